"""
Two models, cross-validated
===========================

Each model is fitted to half of a simulated survey, and predicts the other half. Herron and
Langway's published curve is scored beside them.
"""

from tempfile import TemporaryDirectory

import snowstan
from snowstan import plots

cores = snowstan.simulate(1, sites=24, measurements=1500, model="layered_svsd").cores
models = ["layered_svsd", "smoothed_svsd"]
with TemporaryDirectory() as folder:
    result = snowstan.crossval(
        cores, models, baselines=["herron_langway"], folds=2, draws=500, out=folder, progress=False
    )
print(result.scores[["model", "core_bias", "span_coverage90", "status"]].round(2))

figure = plots.plot_calibration(result)
