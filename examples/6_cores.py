"""
A fit of your own cores
=======================

A small simulated survey stands for yours. Each core's curve is carried down to close-off.
"""

import snowstan
from snowstan import plots

cores = snowstan.simulate(1, sites=12, measurements=1500, model="melt_svsd").cores
fit = snowstan.fit(cores, "melt_svsd", draws=500, seed=1, progress=False)
print(fit.verdict)

deepest = cores.measurements.groupby("core")["depth_m"].max().nlargest(3).index.tolist()
figure = plots.plot_core(fit, deepest)

# %%
# A residual is a measurement less the core's own curve. Nine in ten should lie in the band.

figure = plots.plot_each_core(fit, deepest)
