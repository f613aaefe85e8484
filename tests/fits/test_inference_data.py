"""A fit in ArviZ and in a notebook. These pass under ArviZ 0.23 and 1."""

import numpy as np
import pytest
from built_fits import herron_langway_fit
from matplotlib import pyplot
from scipy import stats
from shaped_fits import ODD_NAME, oddly_named

import snowstan
from snowstan.fits import inference_data
from snowstan.fits.inference_data import OBSERVED, arviz, replicated
from snowstan.model.parts import StackedDraws

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def data(layered_fit):
    return layered_fit.to_arviz()


def test_arvizs_summary_is_the_fits(layered_fit, data):
    table = arviz().summary(data, var_names=["nu"], round_to=6)
    assert table.loc["nu", "mean"] == pytest.approx(layered_fit.draws("nu").mean(), 1e-4)
    ess = layered_fit.diagnostics.loc["nu", "ess_bulk"]
    assert table.loc["nu", "ess_bulk"] == pytest.approx(ess, 1e-2)


def test_arvizs_loo_is_compares(layered_fit, data):
    row, found = snowstan.compare([layered_fit]).iloc[0], arviz().loo(data)
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    # ArviZ smooths a longer tail, since it allows for the draws' autocorrelation.
    assert -2 * elpd == pytest.approx(row["loo"], abs=0.01 * row["loo_se"])


def test_arviz_draws_the_posterior_predictive_plot(data):
    pyplot.switch_backend("agg")
    if hasattr(arviz(), "plot_ppc_dist"):
        arviz().plot_ppc_dist(data, num_samples=5, backend="matplotlib")
    else:
        arviz().plot_ppc(data, num_pp_samples=5)
    assert len(pyplot.gcf().axes[0].lines) > 5
    pyplot.close("all")


def test_every_group_is_thinned_alike(layered_fit, data):
    few = layered_fit.to_arviz(draws=10 * layered_fit.posterior.sizes["chain"])
    kept = few.posterior["draw"].to_numpy()
    assert len(kept) == 10
    for group, name in [("posterior", "tau"), ("sample_stats", "lp"), ("log_likelihood", OBSERVED)]:
        np.testing.assert_allclose(few[group][name], data[group][name].sel(draw=kept), 1e-6)
    total = few.log_likelihood[OBSERVED].sum("measurement")
    np.testing.assert_allclose(total, few.sample_stats["total_log_likelihood"], atol=0.05)


def test_the_default_keeps_to_its_memory_and_says_so(layered_fit, monkeypatch, capsys):
    monkeypatch.setattr(inference_data, "MAX_BYTES", 200_000)
    found = layered_fit.to_arviz()
    size = found.log_likelihood[OBSERVED].nbytes + found.posterior_predictive[OBSERVED].nbytes
    assert 150_000 < size <= 200_000 and "draws=" in capsys.readouterr().err


@pytest.mark.parametrize("draws", [0, 1, 2.5, "all"])
def test_a_count_of_draws_that_cannot_be_kept_is_refused(layered_fit, draws):
    with pytest.raises(snowstan.InputError, match="whole number"):
        layered_fit.to_arviz(draws)


@pytest.mark.parametrize(("nu", "law"), [(5.0, stats.t(5)), (None, stats.norm())])
def test_replicated_measurements_follow_the_errors_about_the_curve(small_fit, nu, law):
    fit = herron_langway_fit(small_fit, 20, nu=nu and np.full(20, nu))
    new = replicated(fit.spec, StackedDraws(fit.posterior), np.random.default_rng(0))
    sites = fit.spec.sites.iloc[fit.spec.core_site]
    curve = [
        snowstan.herron_langway(fit.spec.core_depths(core), site.temperature_c, site.smb_m_we, 360)
        for core, site in enumerate(sites.itertuples())
    ]
    assert stats.kstest(((new - np.concatenate(curve)) / 10).ravel(), law.cdf).pvalue > 1e-4


def test_one_of_a_kind_is_not_plural(small_fit):
    fit = herron_langway_fit(small_fit, 2, cores=small_fit.cores.select(["sim-01"]))
    assert "to 1 core at 1 site: " in repr(fit)


def test_a_fit_shows_briefly_and_escapes_its_cores_names(small_fit):
    fit = oddly_named(small_fit)
    fit.cores.measurements.loc[fit.cores.measurements["core"] == ODD_NAME, "density_kg_m3"] += 200
    page = fit._repr_html_()
    assert len(repr(fit)) < 120 and "&lt;b&gt;$x_1" in page and ODD_NAME not in page
    assert page.index("does not explain") < page.index("<table") < page.index("cannot tell E")
