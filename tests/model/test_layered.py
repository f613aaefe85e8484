"""The layered model's Python side, against its formulas written out."""

from dataclasses import replace

import numpy as np
import pytest
from built_fits import assemble, layered_variables, places
from monte_carlo import FALSE_ALARM
from scipy import integrate, optimize, special, stats

import snowstan
from snowstan import physics
from snowstan.model.simulation import draw_effects
from snowstan.model.specification import specify
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.latent import LatentLayout

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
NODES = np.array([0, 2, 6, 14, 30, 62, 126, 254.0])


def site_curve(spec, draw, site, depth):
    temperature, smb = spec.sites[["temperature_c", "smb_m_we"]].iloc[site]
    state = physics.arrhenius_shift(draw["theta"][site], 1 / (temperature + 273.15) - 1 / 243.15)
    stages = physics.Curves.of(state, smb)
    logit = stages.alpha + stages.slope[0] * depth + np.interp(depth, NODES, draw["departure"])
    for change, kappa in zip(np.diff(stages.slope), stages.critical_depth, strict=True):
        u = depth - kappa
        logit = logit + change * np.where(np.abs(u) < 4, (u + 4) ** 2 / 16, np.maximum(u, 0))
    return 917 * special.expit(logit)


def scale(draw, tau, depth):
    return np.hypot(4, tau * (1 + draw["surface_scatter"] * np.exp(-depth / draw["fade_m"])))


def built(like, seed=1, draws=2, layering_dof=3.0, **changes):
    spec, variables = layered_variables(seed, draws=draws)
    spec = replace(spec, prior=replace(spec.prior, layering_dof=layering_dof))
    variables |= {name: np.full(variables[name].shape, value) for name, value in changes.items()}
    return assemble(like, spec, variables), {name: value[0] for name, value in variables.items()}


@pytest.mark.parametrize("seed", range(3))
def test_the_pointwise_likelihood_is_the_truncated_t(small_fit, seed):
    fit, draw = built(small_fit, seed, nu=2.5)
    spec, expected, start = fit.spec, [], 0
    for core, (_, rows) in enumerate(fit.cores.measurements.groupby("core", sort=False)):
        depth = rows["depth_m"].to_numpy()
        count = 1 + np.sum(depth.max() > NODES)
        own = np.interp(depth, NODES[:count], draw["layering"][start : start + count])
        bias, start = draw["campaign_bias"][spec.campaigns[0][core]], start + count
        mean = site_curve(spec, draw, spec.core_site[core], depth) * (1 + bias) + own
        t = stats.t(2.5, mean / 1000, scale(draw, draw["tau"][core], depth) / 1000)
        expected.append(t.logpdf(rows["density_kg_m3"] / 1000) - t.logsf(0))
    assert start == len(draw["layering"])
    found = np.concatenate([values[0, 0] for _, values in fit.log_likelihood()])
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_predictions_at_a_site_are_its_curve_and_what_follows_from_it(small_fit, seed):
    fit, draw = built(small_fit, seed)
    depth, sites = np.array([0, 1, 7.3, 14, 40, 300]), fit.spec.sites
    found = snowstan.joint_draws(fit, sites, depth).isel(draw=0)
    for site in range(len(sites)):

        def curve(x, site=site):
            return site_curve(fit.spec, draw, site, x)

        np.testing.assert_allclose(found["density"][site], curve(depth), atol=0.02)
        air = integrate.quad(lambda x: 1 - curve(x) / 917, 0, 40, points=NODES[:5])[0]
        assert found["firn_air_content"][site, 4] == pytest.approx(air, abs=0.002)
        fine = np.arange(0, 100, 0.01)
        first = fine[np.argmax(curve(fine) >= 550)]
        horizon = optimize.brentq(lambda x: curve(x) - 550, first - 0.011, first)
        assert found["depth_550"][site] == pytest.approx(horizon, abs=0.02)


def test_a_prediction_is_continuous_at_every_core(small_fit):
    fit, _ = built(small_fit, draws=400)
    cores = fit.cores.table[["lat", "lon", "temperature_c", "smb_m_we"]]
    here, metre, far = (
        fit.predict(cores.assign(lat=cores["lat"] + step / 111_195), [0, 5, 30]).to_array()
        for step in (0, 1, 10_000)
    )
    assert np.abs(here.data - metre.data).max() < 3 < np.abs(here.data - far.data).max()


@pytest.mark.parametrize("campaign", [None, "simulated-dome"])
def test_a_new_core_has_the_models_covariance_along_depth(small_fit, campaign):
    # Tails this light leave a covariance that draws can estimate.
    fit, draw = built(small_fit, draws=8000, layering_dof=20.0, nu=30.0, tau_expected=4.0)
    depth, site = np.array([0, 1, 2, 6, 20, 21, 62.0]), fit.spec.sites[:1]
    site = site.assign(campaign=campaign) if campaign else site
    new = snowstan.joint_draws(fit, site, depth, draws=8000)["new_core"].data[0]
    mean = site_curve(fit.spec, draw, 0, depth)
    sd = np.hypot(5, 30 * np.exp(-NODES / 4))
    at_nodes = np.outer(sd, sd) * 0.4 ** np.abs(np.subtract.outer(range(8), range(8)))
    hats = np.array([np.interp(depth, NODES, unit) for unit in np.eye(8)]).T
    covariance = hats @ at_nodes @ hats.T * 20 / 18 + np.diag(scale(draw, 4, depth) ** 2 * 30 / 28)
    if campaign:
        mean *= 1 + draw["campaign_bias"][fit.spec.campaigns[1].index(campaign)]
    else:
        covariance += 0.013**2 * np.outer(mean, mean)
    spread = np.sqrt(np.diag(covariance))
    assert np.abs((new.mean(axis=1) - mean) / spread).max() < 0.04
    np.testing.assert_allclose(
        *(c / np.outer(spread, spread) for c in (np.cov(new), covariance)), atol=0.05
    )
    band = fit.predict(site, depth, draws=8000)
    for name, level in (("obs_q05", 0.05), ("obs_q95", 0.95)):
        assert np.abs((band[name].data[0] - np.quantile(new, level, axis=1)) / spread).max() < 0.1


def test_new_and_simulated_cores_have_multivariate_t_layering():
    spec, variables = layered_variables(draws=4000)
    rng, errors = np.random.default_rng(0), spec.model.errors
    noise = rng.normal(size=(4000, 2 + errors.n_effects(spec)))
    new = errors.new(spec, variables, None, np.nan, noise).layering[0, :2].T
    draw = {name: values[0] for name, values in variables.items()}
    tops = np.cumsum(errors.own_sizes(spec)) - errors.own_sizes(spec)
    each = [draw_effects(spec, draw, rng)["layering"][[tops, tops + 1]].T for _ in range(400)]
    sd = np.hypot(5, 30 * np.exp(-NODES[:2] / 4))
    inverse = np.linalg.inv(np.outer(sd, sd) * [[1, 0.4], [0.4, 1]])
    for values in new, np.concatenate(each):
        size = np.sum(values @ inverse * values, axis=1) / 2
        assert stats.kstest(size, stats.f(2, 3).cdf).pvalue > FALSE_ALARM


def test_new_cores_share_a_bias_only_within_a_named_campaign(small_fit):
    fit, _ = built(small_fit, draws=2000, bias_sd=0.1)
    sites = fit.spec.sites[:3].assign(campaign=["next year", "next year", "another"])
    alike = np.corrcoef(snowstan.joint_draws(fit, sites, 60, draws=2000)["new_core"].data[:, 0])
    assert alike[0, 1] > 0.9 and abs(alike[0, 2]) < 0.1


def test_scatter_follows_the_section_length(small_fit):
    quiet = {"layering_deep": 0.0, "layering_top": 0.0, "bias_sd": 0.0, "surface_scatter": 0.0}
    spec, variables = layered_variables(draws=2000)
    variables |= {name: 0 * variables[name] for name in quiet}
    variables["tau_expected"] = np.tile(10 * spec.section_length**-0.25, (2000, 1))
    sites = spec.sites.iloc[[0, 0]].assign(site=["a", "b"], section_m=[1 / 16, 1])
    band = assemble(small_fit, spec, variables).predict(sites, 30, draws=2000)
    half = (band["obs_q95"] - band["median"]).data[:, 0]
    np.testing.assert_allclose(half, np.hypot(4, [20, 10]) * stats.t(6).ppf(0.95), rtol=0.01)


@pytest.mark.parametrize("length", [-1, 0, "long"])
def test_a_section_that_is_no_length_is_refused(small_fit, length):
    with pytest.raises(snowstan.InputError, match="section_m"):
        small_fit.predict(places(-80.0, 0.0, section_m=length), 5)


def test_the_papers_model_takes_a_new_cores_scale_from_cores_cut_like_it(small_fit):
    lengths = small_fit.spec.section_length
    sites = places([-82.0] * 3, -110.0, section_m=[lengths.min(), lengths.max(), 1e-4])
    with pytest.warns(snowstan.SnowstanWarning, match="section_m is outside.*a guess"):
        draws = snowstan.joint_draws(small_fit, sites, np.arange(40.0))
    sizes = np.abs(draws["new_core"] - draws["density"]).median(["depth_m", "draw"])
    fine, coarse, absurd = sizes.to_numpy()
    assert 4 < coarse < 0.7 * fine < 20 and absurd == pytest.approx(fine, rel=0.2)


def test_the_prior_keeps_what_was_changed_and_names_what_it_cannot_use():
    changed = replace(snowstan.PRIORS["reference"], eta_prior=(0.0, 0.1), nu_bounds=(3.0, 9.0))
    with pytest.warns(snowstan.SnowstanWarning, match="does not use the prior's nu_bounds"):
        prior = snowstan.LayeredPrior.of(changed)
    assert (prior.eta_prior, prior.gamma_sd[6:], len(prior.trends)) == ((0, 0.1), (0.1, 0.1), 8)
    with pytest.raises(snowstan.InputError, match="layered_svsd alone"):
        specify(snowstan.simulate(sites=4).cores, "svsd", prior)


def test_the_warm_ups_gradient_and_curvature_are_those_of_its_cost():
    survey = snowstan.simulate(2, sites=6, measurements=400, model="layered_svsd")
    curvature = Curvature(LatentLayout(specify(survey.cores, "layered_svsd")))
    latent, scales = curvature.start()
    precision, gradient = curvature._system([latent], [scales])
    steps = 0.05 * np.linalg.inv(np.linalg.cholesky(precision))
    up, down = (curvature._cost(latent + sign * steps, scales) for sign in (1, -1))
    np.testing.assert_allclose((down - up) / 2, steps @ gradient, atol=2e-4)
    bend = (up + down - 2 * curvature._cost(latent[None], scales)) / 0.05**2
    assert np.median(np.abs(bend - 1)) < 0.02
