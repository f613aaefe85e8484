import json
from dataclasses import replace

import dense
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.special import expit
from shaped_fits import shaped_fit

from snowstan import PRIORS, variant
from snowstan.cli import main
from snowstan.fits import diagnostics
from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.inference_data import arviz
from snowstan.fits.mixing import measures, rhat_and_ess
from snowstan.fits.summary import as_text
from snowstan.model import likelihood
from snowstan.model.core_errors import truncated_log_density
from snowstan.model.parts import StackedDraws
from snowstan.model.specification import specify


def with_one_chain_astray(fit, name, **where):
    posterior = fit.posterior.copy(deep=True)
    posterior[name].loc[{"chain": 0, **where}] += 4 * posterior[name].std(("chain", "draw")).sel(
        where
    )
    return replace(fit, posterior=posterior)


def test_ess_is_that_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 4000, 3))
    for i in range(1, 4000):
        noise[:, i] += noise[:, i - 1] * [0, 0.5, 0.8]
    rhat, ess = rhat_and_ess(noise)
    np.testing.assert_allclose(ess, 16000 * np.array([1, 0.5 / 1.5, 0.2 / 1.8]), rtol=0.15)
    assert rhat.max() < 1.01


@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (1, 60), (2, 4), (2, 7), (4, 12)])
def test_every_measure_is_arvizs(shape):
    rng = np.random.default_rng(1)
    noise = [lfilter([1], [1, -r], rng.normal(size=shape)) for r in np.linspace(-0.9, 0.99, 60)]
    draws, chain = np.dstack(noise), np.arange(shape[0])[:, None, None]
    draws[..., ::3] += chain
    draws[..., ::4] *= 1 + chain
    draws[..., ::5] = np.exp(draws[..., ::5])
    draws[..., 1::7] = np.round(draws[..., 1::7])  # ties, as a rejected step leaves
    data, az = xr.Dataset({"x": (("chain", "draw", "i"), draws)}), arviz()
    with np.errstate(all="ignore"):
        tail = az.ess(data, method="tail", prob=(0.05, 0.95))  # the default is not so in ArviZ 1
        expected = az.rhat(data), az.ess(data, method="bulk"), tail
    varies = np.ptp(draws, axis=(0, 1)) > 0
    for (name, ours), theirs in zip(measures(draws).items(), expected, strict=True):
        np.testing.assert_allclose(ours[varies], theirs["x"][varies], 1e-4, err_msg=name)


def test_a_constant_or_a_nan_has_no_measures():
    draws = np.random.default_rng(0).normal(size=(4, 50, 3))
    draws[..., 0], draws[1, 2, 1] = 5, np.nan
    assert np.isnan(list(measures(draws).values())).tolist() == [[True, True, False]] * 3


@pytest.mark.parametrize(
    "name", ["departure", "campaign_bias", "bias_sd", "layering_top", "surface_scatter", "fade_m"]
)
def test_the_layered_models_shared_parameters_are_checked_loosely(small_fit, name):
    fit = shaped_fit(small_fit.cores, "layered_svsd", chains=4, draws=150)
    fit.sample_stats["diverging"][:] = False
    verdict = with_one_chain_astray(fit, name).verdict
    assert (fit.verdict.status, verdict.status) == ("converged", "mostly converged")
    assert f"have not converged: {name}." in verdict.text
    assert name not in set(fit.diagnostics["variable"])


def test_what_is_reported_is_what_the_models_parts_declare(small_fit):
    fit = shaped_fit(small_fit.cores, "melt_svsd", chains=4, draws=150)
    fit.sample_stats["diverging"][:] = False
    assert set(fit.diagnostics["variable"]) == {*diagnostics.REPORTED, "melt", "melt_trend"}
    assert with_one_chain_astray(fit, "melt_sd").convergence.status == "mostly converged"
    assert with_one_chain_astray(fit, "melt_trend").convergence.status == "not converged"


@pytest.mark.parametrize(
    ("model", "regional"), [("svsd", "Only the regional E"), ("layered_svsd", "So is the regional")]
)
def test_E_is_called_little_more_than_its_prior(small_fit, model, regional):
    caution = caution_on_E(specify(small_fit.cores, model))
    assert "little more than its prior" in caution and regional in caution
    assert caution_on_E(small_fit.spec) in as_text(small_fit)
    assert "cannot tell E" not in small_fit.verdict.text
    assert not caution_on_E(specify(small_fit.cores, "herron_langway_calibrated"))


def test_a_converged_fit_says_so(small_fit):
    assert (small_fit.verdict.status, small_fit.verdict.sites) == ("converged", ())
    assert len(small_fit.diagnostics) == 10 * 12 + 11 + 8 + 1


@pytest.mark.parametrize(
    ("model", "prior", "warned"),
    [
        ("smoothed_svsd", "paper", True),
        ("smoothed_svsd", "reference", False),
        ("herron_langway_calibrated", "paper", False),
    ],
)
def test_convergence_does_not_vouch_for_E_under_the_paper_prior(small_fit, model, prior, warned):
    spec = replace(small_fit.spec, model=variant(model), prior=PRIORS[prior])
    fit = replace(small_fit, spec=spec)
    assert fit.verdict.status == "converged"
    assert ("pull E and A far below" in as_text(fit)) == warned


@pytest.mark.parametrize(
    ("name", "where", "site"),
    [
        ("critical_density", {"site": "sim-04", "transition": 1}, "sim-04"),
        ("tau", {"core": "sim-11"}, "sim-02"),  # the second core on that site
    ],
)
def test_a_site_that_has_not_converged_is_named(small_fit, name, where, site):
    verdict = with_one_chain_astray(small_fit, name, **where).verdict
    assert (verdict.status, verdict.sites, verdict.trusted) == ("mostly converged", (site,), True)
    assert f"{site} ({name})" in str(verdict)


@pytest.mark.parametrize("name", ["E", "k", "nu", "gamma"])
def test_wide_or_shared_trouble_is_not_trusted(small_fit, name):
    verdict = with_one_chain_astray(small_fit, name).verdict
    assert not verdict.trusted
    assert "cannot be trusted" in str(verdict)
    assert ("Do not use A or E" in str(verdict)) == (name == "E")


def test_an_unmixed_range_is_named(small_fit):
    verdict = with_one_chain_astray(small_fit, "range_km").verdict
    assert verdict.status == "mostly converged"
    assert "range_km" in str(verdict)


def test_divergences_spoil_a_fit(small_fit):
    stats = small_fit.sample_stats.copy(deep=True)
    stats["diverging"][0, :3] = True
    verdict = replace(small_fit, sample_stats=stats).verdict
    assert (verdict.trusted, verdict.divergences) == (False, 3)


@pytest.mark.parametrize(
    "part", [{"chain": [0]}, {"draw": [0, 1]}, {"chain": [0] * 4, "draw": [0] * 50}]
)
def test_too_little_to_judge_is_never_called_converged(small_fit, part):
    fit = replace(small_fit, posterior=small_fit.posterior.isel(part))
    assert not fit.verdict.trusted
    assert "cannot be judged" in str(fit.verdict)


def test_summary_is_the_papers_table(small_fit):
    table, gamma = small_fit.summary(), small_fit.draws("gamma")
    A2 = np.exp(gamma[:, 2] + np.exp(gamma[:, 4]) / (8.314 * 243.15))
    rho3 = 780 + 100 * expit(gamma[:, 7])
    assert table.loc["surface_density", "mean"] == pytest.approx(917 * expit(gamma[:, 0]).mean())
    assert table.loc["A2", "median"] == pytest.approx(np.median(A2))
    assert list(table.index[table[["mean", "sd"]].isna().all(axis=1)]) == ["A1", "A2"]
    assert table.loc["E1", "q95"] == pytest.approx(np.quantile(np.exp(gamma[:, 3]), 0.95))
    assert table.loc["A2", "previous_quantile"] == np.mean(A2 < 575)
    assert table.loc["critical_density3", "previous_quantile"] == np.mean(rho3 < 830)


def test_summary_command(small_fit, small_fit_path, capsys):
    assert main(["summary", str(small_fit_path)]) == 0
    text = capsys.readouterr().out
    assert text.index("critical_density3") < text.index("can be trusted")
    assert main(["summary", str(small_fit_path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert found["verdict"]["trusted"] is True
    for column in ("mean", "ess_tail"):
        values = np.array([row[column] for row in found["parameters"]], dtype=float)
        np.testing.assert_array_equal(values, small_fit.summary()[column])
    least = small_fit.diagnostics["ess_tail"].min()
    assert found["ess_tail"]["min"] == least and f"at {least:.0f}; its median" in text


@pytest.mark.parametrize("nu", [4, 9.5, 30, np.inf])
def test_pointwise_density_is_scipys(nu):
    y, mu = np.random.default_rng(0).uniform(0.05, 0.95, (2, 60, 40))
    tau = np.geomspace(1e-3, 2, 60)[:, None]
    found = truncated_log_density(y, mu, tau, np.full((60, 1), nu))
    np.testing.assert_allclose(found, dense.error_log_density(y, mu, tau, nu), 1e-10, 1e-7)


def test_pointwise_likelihood_is_the_dense_one(small_fit):
    data, found = small_fit.spec.stan_data(), np.dstack([v for _, v in small_fit.log_likelihood()])
    at = {name: value.data for name, value in small_fit.posterior.isel(chain=2, draw=7).items()}
    curves = list(map(dense.curve, at["theta"], 1 / data["temperature"] - 1 / 243.15, data["smb"]))
    expected = dense.pointwise(data, curves, at["beta"], at["tau"] / 1000, at["nu"])
    np.testing.assert_allclose(found[2, 7], expected, atol=1e-6)


def test_a_large_survey_names_its_worst_sites_and_counts_the_rest(small_fit, monkeypatch):
    monkeypatch.setattr(diagnostics, "_ALL_NAMED_UP_TO", 9)
    monkeypatch.setattr(diagnostics, "_MOST_NAMED", 2)
    rows = small_fit.diagnostics.copy()
    for site, rhat in {"sim-01": 1.1, "sim-03": 1.3, "sim-05": 1.2, "sim-07": 1.4}.items():
        rows.loc[f"surface_density[{site}]", "r_hat"] = rhat
    verdict = diagnostics.judge(small_fit.spec, rows, small_fit.sample_stats, None)
    assert verdict.sites == ("sim-01", "sim-03", "sim-05", "sim-07")
    assert "4 of 10 sites have not converged" in verdict.text and "--json" in verdict.text
    assert "sim-07 (surface_density); sim-03 (surface_density)." in verdict.text
    assert "sim-01" not in verdict.text


@pytest.mark.parametrize("model", ["smoothed_svsd", "layered_svsd"])
@pytest.mark.parametrize("chunk", [40, 400, 10**6])
def test_cores_taken_together_or_in_parts_give_what_each_gives_alone(
    small_fit, model, chunk, monkeypatch
):
    fit = shaped_fit(small_fit.cores, model, draws=1)
    spec, draws, expected = fit.spec, StackedDraws(fit.posterior), []
    depth, measured = spec.cores.measurements[["depth_m", "density_kg_m3"]].to_numpy().T
    for core, rows in enumerate(spec.core_rows):
        density = spec.core_curve(draws, core).density(depth[rows])
        errors = spec.model.errors.fitted(spec, draws, [core])
        expected.append(errors.log_density(measured[rows], density, depth[rows])[0].T)
    monkeypatch.setattr(likelihood, "_CHUNK", chunk)
    rows, values = zip(*likelihood.pointwise(spec, fit.posterior), strict=True)
    assert np.array_equal(np.r_[rows], np.arange(len(depth)))
    np.testing.assert_allclose(np.hstack(values), np.hstack(expected), 1e-10)


def test_separate_modes_are_told_from_slow_chains(small_fit):
    assert small_fit.convergence.obstacle == ""
    assert small_fit.convergence.min_ess == small_fit.verdict.min_ess
    shape, rng = small_fit.posterior["nu"].shape, np.random.default_rng(0)

    def with_nu(values):
        nu = small_fit.posterior["nu"].copy(data=values)
        return replace(small_fit, posterior=small_fit.posterior.assign(nu=nu)).convergence

    apart = with_nu(rng.normal(size=shape) + 8 * (np.arange(shape[0]) == 0)[:, None])
    assert apart.status == "not converged" and "separate modes of nu" in apart.obstacle
    slow = with_nu(rng.normal(size=shape).cumsum(axis=1) + 100 * np.arange(shape[0])[:, None])
    assert (slow.status, slow.obstacle) == ("not converged", "")


def test_more_draws_cannot_help_divergences_or_one_chain(small_fit):
    stats = small_fit.sample_stats.copy(deep=True)
    stats["diverging"][0, :3] = True
    assert "divergences" in replace(small_fit, sample_stats=stats).convergence.obstacle
    alone = replace(small_fit, posterior=small_fit.posterior.isel(chain=[0]))
    assert "single chain" in alone.convergence.obstacle
