import json
from dataclasses import replace

import dense
import numpy as np
import pytest
from scipy.special import expit

from snowstan import PRIORS, variant
from snowstan.cli import main
from snowstan.fits.diagnostics import rhat_and_ess
from snowstan.model.core_errors import truncated_log_density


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
    verdict = replace(small_fit, spec=spec).verdict
    assert verdict.status == "converged"
    assert ("pull E and A far below" in str(verdict)) == warned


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
    assert [row["mean"] for row in found["parameters"]] == list(small_fit.summary()["mean"])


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
