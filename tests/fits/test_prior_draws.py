"""Draws from the prior, against the moments that its numbers imply."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import snowstan
from snowstan import MODELS, PRIORS, physics, prior_predictive
from snowstan.fits.prior_draws import from_prior
from snowstan.model.specification import specify

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
COUNT = 300


@pytest.fixture(scope="module")
def cores():
    return snowstan.simulate(1, sites=4, measurements=60).cores


def drawn(cores, model, prior="reference", count=COUNT, **options):
    spec = specify(cores, model, prior, **options)
    return spec, from_prior(spec, count, np.random.default_rng(0))


def assert_mean(values, expected):
    """Within five standard errors."""
    assert (np.abs(values.mean(axis=0) - expected) < 5 * stats.sem(values)).all()


@pytest.mark.parametrize("model", MODELS)
def test_every_model_gives_curves_and_measurements_with_no_cmdstan(cores, model):
    found = prior_predictive(cores, model, draws=3)
    rows = specify(cores, model).cores.measurements
    assert found["density"].shape == found["mean_density"].shape == (3, len(rows))
    assert found["mean_density"].min() > 0 and found["mean_density"].max() <= 917
    assert found["density"].notnull().all() and list(found["core"]) == list(rows["core"])


def test_the_draws_follow_the_seed_and_owe_nothing_to_the_densities(cores):
    other = replace(cores, measurements=cores.measurements.assign(density_kg_m3=500.0))
    one, same, another = (
        prior_predictive(each, draws=3, seed=seed)["density"]
        for each, seed in [(cores, 1), (other, 1), (cores, 2)]
    )
    assert one.equals(same) and not one.equals(another)


def test_the_published_baseline_has_one_curve(cores):
    found, core = prior_predictive(cores, "herron_langway", draws=2), cores.table.iloc[2]
    own = found.isel(measurement=found["core"] == core["core"])
    formula = snowstan.herron_langway(own["depth_m"].data, core["temperature_c"], core["smb_m_we"])
    np.testing.assert_allclose(own["mean_density"], [formula] * 2)


@pytest.mark.parametrize(
    ("model", "neighbours"),
    [("smoothed_svsd", 0), ("svsd", 3), ("svsd_independent", 0), ("svsd_factor4", 0)],
)
def test_theta_has_the_priors_variance_and_correlation(cores, model, neighbours):
    prior = replace(PRIORS["reference"], range_bounds=(900.0, 1000.0))
    spec, draws = drawn(cores, model, prior, neighbours=neighbours)
    assert_mean(draws["gamma"], prior.gamma_mean)
    assert_mean((draws["gamma"] - prior.gamma_mean) ** 2, np.square(prior.gamma_sd))
    variance = np.array(prior.V_scale) / (prior.V_dof - 13)
    unit = (draws["theta"] - draws["gamma"][:, None, physics.GAMMA_OF_FIELD]) / variance**0.5
    correlation = 0.5 * np.exp(-spec.distance / 950) + 0.5 * np.eye(4)  # a mean nugget of a half
    assert_mean(unit @ unit.swapaxes(1, 2) / 12, correlation)


def test_the_lesser_variants_have_their_own_errors(cores):
    assert "nu" not in drawn(cores, "svsd_normal", count=1)[1]
    assert np.ptp(drawn(cores, "svsd_pooled_unweighted", count=2)[1]["tau"], axis=1).max() == 0
    spec, draws = drawn(cores, "layered_svsd")
    expected = spec.prior.campaign_prior[0] + spec.prior.eta_prior[0] * np.log(spec.section_length)
    assert_mean(2 * np.log(draws["tau"] / 1000), expected)


def test_the_melt_field_is_wider_in_antarctica(cores):
    _, draws = drawn(cores, "melt_svsd")
    unit = draws["melt_anomaly"] / (draws["melt_sd"] * draws["antarctic_spread"])[:, None]
    assert_mean(unit**2, 1)
    assert_mean(draws["melt_trend"], [-1, 4, -1, 0])


def test_a_users_program_is_told_that_its_own_priors_are_not_drawn(cores, tmp_path):
    shutil.copy(snowstan.stan_file("svsd"), tmp_path / "mine.stan")
    with pytest.warns(snowstan.SnowstanWarning, match="only in its Stan program"):
        prior_predictive(cores, tmp_path / "mine.stan", draws=1)
