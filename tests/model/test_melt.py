"""The melt model's Python side, against its formulas written out. The cores are simulated."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from built_fits import assemble, places
from melt_cases import dense_melt, site_curve
from scipy import integrate

import snowstan
from snowstan import InputError, SnowstanWarning
from snowstan.model import sections
from snowstan.model.specification import specify
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.latent import LatentLayout

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def built(like, seed=1, draws=2, **changes):
    """A fit whose draws all equal a survey's truth, and that truth."""
    survey = snowstan.simulate(seed, sites=8, measurements=1600, model="melt_svsd")
    truth = {name: value for name, value in survey.draw.items() if name != "beta"}
    truth |= {"tau_expected": truth["tau"], "sigma_tau": 0.0} | changes
    truth["loadings"] = np.diag(np.sqrt(np.array(survey.spec.prior.V_scale) / 11))
    variables = {name: np.repeat(np.asarray(v)[None], draws, 0) for name, v in truth.items()}
    return assemble(like, survey.spec, variables), truth


def written_out(spec, truth, site, year):
    """Density in kg/m³ and the ice fraction, as a function of depth."""
    temperature, smb = spec.sites[["temperature_c", "smb_m_we"]].iloc[site]
    curve = dense.curve(truth["theta"][site], spec.cooling(temperature), smb)
    rest = curve, truth["melt_anomaly"][site], temperature + 273.15, smb, year

    def at(depth):
        density, ice = site_curve(np.atleast_1d(depth), truth, *rest)
        return 1000 * density, ice

    return at


def cores_of(depth, density, top=np.nan, bottom=np.nan, **columns):
    table = places(67.0, -47.0, -17.0, 0.3, core="a", campaign="simulated", **columns)
    rows = {"core": "a", "depth_m": depth, "density_kg_m3": density}
    return snowstan.Cores(table, pd.DataFrame(rows | {"top_m": top, "bottom_m": bottom}))


@pytest.mark.parametrize("seed", range(3))
def test_the_pointwise_likelihood_is_the_dense_one(small_fit, seed):
    fit, truth = built(small_fit, seed, nu=2.5)
    data = fit.spec.stan_data()
    expected = dense.error_log_density(data["density"], *dense_melt(data, truth)[:2], 2.5)
    found = np.concatenate([values[0, 0] for _, values in fit.log_likelihood()])
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("seed", "year"), [(0, 1980), (1, 2005), (2, 2100)])
def test_predictions_at_a_site_are_its_curve_in_that_year(small_fit, seed, year):
    fit, truth = built(small_fit, seed)
    depth, sites = np.array([0, 1, 7.3, 14, 40, 300]), fit.spec.sites
    found = snowstan.joint_draws(fit, sites, depth, year=year).isel(draw=0)
    fine = np.linspace(0, 40, 8001)
    for site in range(len(sites)):
        # The rise of melt is held from the year of the latest core.
        curve = written_out(fit.spec, truth, site, min(year, fit.cores.table["year"].max()))
        np.testing.assert_allclose(found["density"][site], curve(depth)[0], atol=0.02)
        np.testing.assert_allclose(found["ice_fraction"][site], curve(depth)[1], atol=1e-5)
        air = integrate.trapezoid(1 - curve(fine)[0] / 917, fine)
        assert found["firn_air_content"][site, 4] == pytest.approx(air, abs=0.005)


def test_recent_melt_can_make_a_curve_denser_at_5_m_than_at_15(small_fit):
    fit, _ = built(small_fit, melt_trend=np.array([-1.0, 1, 0, 8]))
    warmest = fit.spec.sites.nlargest(1, "temperature_c")
    now, then = (fit.predict(warmest, [5, 15], year=y)["median"].data[0] for y in (2020, 1990))
    assert now[0] > now[1] and then[0] < then[1]


def test_a_new_cores_measurements_can_be_measured_however_heavy_the_tails(small_fit):
    fit, _ = built(small_fit, draws=2000, nu=2.01, ice_scatter=5.0, layering_top=300.0)
    new = snowstan.joint_draws(fit, fit.spec.sites, np.arange(20.0), draws=2000)["new_core"]
    assert (new.min(), new.max()) == (10, 1500)


@pytest.mark.parametrize("seed", range(5))
def test_averaging_keeps_each_sections_mass_and_is_done_once(seed):
    rng = np.random.default_rng(seed)
    edges = np.r_[0, np.cumsum(rng.uniform(0.02, 0.6, 250))]
    top, bottom, density = edges[:-1], edges[1:], rng.uniform(300, 917, 250)
    middle = (top + bottom) / 2
    averaged = sections.averaged(cores_of(middle, density, top, bottom))
    standard = np.r_[0, 0.5, 1:20, 20:40:2, 40:200:5]
    group, rows = np.digitize(middle, standard), averaged.measurements
    expected = [
        np.average(density[group == each], weights=(bottom - top)[group == each])
        for each in np.unique(group)
    ]
    np.testing.assert_allclose(rows["density_kg_m3"], expected)
    mass = rows["density_kg_m3"] @ (rows["bottom_m"] - rows["top_m"])
    assert mass == pytest.approx(density @ (bottom - top))
    pd.testing.assert_frame_equal(sections.averaged(averaged).measurements, rows)


def test_averaging_is_said_and_points_count_alike(capsys):
    depth = np.arange(2.05, 4, 0.1)
    spec = specify(cores_of(depth, 300 + 100 * depth, year=2010.0), "melt_svsd")
    np.testing.assert_allclose(spec.cores.measurements["density_kg_m3"], [550, 650])
    np.testing.assert_allclose(spec.stan_data()["section_m"], 1)
    assert "these 20 measurements as 2 sections" in spec.cores.notes[-1]
    assert spec.cores.notes[-1] in capsys.readouterr().err


def test_what_is_assumed_for_a_core_with_no_year_is_said():
    cores = snowstan.simulate(1, sites=4, measurements=200, model="melt_svsd").cores
    table = cores.table.assign(temperature_c=-15.0, year=[2000, 2004, np.nan, 2018, 2010])
    with pytest.warns(SnowstanWarning, match="1 of 5 cores lack one.*the year 2007 is assumed"):
        assert snowstan.stan_data(replace(cores, table=table), "melt_svsd")["year"][2] == 2007
    with pytest.warns(SnowstanWarning, match="no change over the years is assumed"):
        data = snowstan.stan_data(replace(cores, table=table.drop(columns="year")), "melt_svsd")
    assert (data["year"] == 1995).all()


def test_a_prior_serves_only_the_model_that_it_was_made_for():
    cores = snowstan.simulate(1, sites=4, measurements=200, model="melt_svsd").cores
    with pytest.raises(InputError, match="made for layered_svsd, and not for melt_svsd"):
        specify(cores, "melt_svsd", snowstan.LayeredPrior.of())
    with pytest.raises(InputError, match="made for melt_svsd, and not for layered_svsd"):
        specify(cores, "layered_svsd", snowstan.MeltPrior.of())
    with pytest.raises(InputError, match="node_density"):
        specify(cores, "melt_svsd", replace(snowstan.MeltPrior.of(), node_density=(350.0, 920.0)))


def test_the_warm_ups_gradient_and_curvature_are_those_of_its_cost():
    survey = snowstan.simulate(2, sites=6, measurements=1200, model="melt_svsd")
    curvature = Curvature(LatentLayout(specify(survey.cores, "melt_svsd")))
    latent, scales = curvature.start()
    precision, gradient = curvature._system([latent], [scales])
    steps = 0.05 * np.linalg.inv(np.linalg.cholesky(precision))
    up, down = (curvature._cost(latent + sign * steps, scales) for sign in (1, -1))
    np.testing.assert_allclose((down - up) / 2, steps @ gradient, atol=2e-4)
    bend = (up + down - 2 * curvature._cost(latent[None], scales)) / 0.05**2
    assert np.median(np.abs(bend - 1)) < 0.02
