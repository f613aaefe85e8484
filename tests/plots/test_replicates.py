import re
from dataclasses import replace

import numpy as np

from snowstan import plots


def cores_within(fit):
    """The share of cores within their intervals, for the steps and for the densest section."""
    titles = [axes.get_title() for axes in plots.plot_predictive_check(fit).axes[1:]]
    return [int(n) / int(of) for title in titles for n, of in re.findall(r"(\d+) of (\d+)", title)]


def with_densities(fit, density):
    cores = replace(fit.cores, measurements=fit.cores.measurements.assign(density_kg_m3=density))
    other = replace(fit, spec=replace(fit.spec, cores=cores))
    vars(other)["_likelihood_gap"] = 0.0  # The draws stay those of the true densities.
    return other


def test_cores_that_follow_the_model_pass_and_smooth_or_icy_ones_do_not(small_fit):
    assert min(cores_within(small_fit)) > 0.7
    by_core = small_fit.cores.measurements.groupby("core")["density_kg_m3"]
    smooth = by_core.transform(lambda core: core.rolling(5, 1, center=True).mean())
    assert cores_within(with_densities(small_fit, smooth))[0] < 0.4
    icy = np.where(by_core.cumcount() == 3, 915, small_fit.cores.measurements["density_kg_m3"])
    assert cores_within(with_densities(small_fit, icy))[1] < 0.4
