"""Kriging from a Vecchia fit, against dense kriging of the same draws."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import places
from scipy import special

import snowstan
from snowstan.fits.labels import VARIABLES
from snowstan.model.smoother import Smoother
from snowstan.model.specification import Specification
from snowstan.physics.geometry import distance_km
from snowstan.prediction import profiles
from snowstan.prediction.spatial.kriging import Kriger
from snowstan.prediction.spatial.shapes import interpolation_nodes

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
SITES, DRAWS = 400, 40


@cache
def survey():
    return snowstan.simulate(
        1, sites=SITES, measurements=11 * SITES, model="layered_svsd", layout="sumup"
    )


@pytest.fixture
def made(small_fit):
    """Makes a fit whose fields are drawn from the prior, with widely spread ranges and nuggets."""

    def make(model="layered_svsd", neighbours=20, nugget=True):
        spec, values = variables(model, nugget)
        spec = replace(spec, model=snowstan.variant(model, neighbours=neighbours))
        dims = {k: ("chain", "draw", *VARIABLES[k][0][: v.ndim - 1]) for k, v in values.items()}
        posterior = xr.Dataset({k: (dims[k], v[None]) for k, v in values.items()})
        stats = xr.Dataset({"lp": (("chain", "draw"), np.zeros((1, DRAWS)))})
        fit = snowstan.Fit(spec, posterior, stats, {})
        vars(fit).update(verdict=small_fit.verdict, _likelihood_gap=0)
        return fit

    return make


@cache
def variables(model, nugget):
    spec, rng = replace(survey().spec, model=snowstan.variant(model)), np.random.default_rng(2)
    if model != "layered_svsd":
        smoother = Smoother.for_depths(spec.cores.measurements["depth_m"], 2, 2)
        spec = replace(spec, prior=snowstan.PRIORS["reference"], smoother=smoother)
    truth = survey().draw | {"tau_expected": survey().draw["tau"], "sigma_tau": 0.0, "eta": -0.5}
    truth["trend"], truth["loadings"] = truth["trend"][: len(spec.trends)], 0.1 * np.eye(12)
    values = {k: np.repeat(np.asarray(v)[None], DRAWS, 0) for k, v in truth.items() if k != "beta"}

    def fields(prefix, count):
        shapes = 700 * rng.lognormal(0, 0.5, DRAWS), special.expit(rng.normal(-1.4, 0.6, DRAWS))
        values[f"{prefix}range_km"], values[f"{prefix}nugget"] = shapes[0], shapes[1] * nugget
        pairs = zip(values[f"{prefix}range_km"], values[f"{prefix}nugget"], strict=True)
        roots = (np.linalg.cholesky(spec.model.correlation(spec.distance, *s)) for s in pairs)
        return 0.1 * np.array([root @ rng.normal(size=(SITES, count)) for root in roots])

    values["theta"] = spec.spatial_mean(values["gamma"], values["trend"], spec.sites)
    values["theta"] += fields("", 12)
    if size := spec.smoother.size:
        values |= {"beta": fields("beta_", size), "sigma_beta": np.full((DRAWS, size), 0.1)}
    return spec, values


def around(count, seed=0):
    """From 50 m to 1,000 km from a fitted site, which may be in a camp."""
    rng, degrees = np.random.default_rng(seed), np.geomspace(0.05, 1000, count) / 111
    start = survey().spec.sites.iloc[rng.integers(SITES, size=count)]
    lat = np.maximum(start["lat"].to_numpy() + degrees * rng.normal(size=count), -89.9)
    lon = start["lon"].to_numpy() + degrees * rng.normal(size=count) / np.cos(np.radians(lat))
    return places(lat, (lon + 180) % 360 - 180, site=[f"s{i}" for i in range(count)])


def mean_and_sd(fit, sites):
    kriger = Kriger(fit, np.arange(DRAWS))
    mean, above = (kriger.sample(sites, np.full((DRAWS, 1, 1), z)) for z in (0.0, 1.0))
    return mean, above - mean


@pytest.mark.parametrize(
    ("model", "nugget"), [("layered_svsd", True), ("smoothed_svsd", True), ("smoothed_svsd", False)]
)
def test_every_draw_is_close_to_dense_kriging(made, model, nugget):
    sites = around(150)
    mean, sd = mean_and_sd(made(model, 20, nugget), sites)
    exact_mean, exact_sd = mean_and_sd(made(model, 0, nugget), sites)
    assert 0 < np.abs((mean - exact_mean) / exact_sd).max() < 0.05
    np.testing.assert_allclose(sd, exact_sd, rtol=0.01)


def test_with_every_neighbour_the_kriging_is_exact(made):
    found, exact = (mean_and_sd(made(neighbours=count), around(5)) for count in (SITES - 1, 0))
    np.testing.assert_array_equal(found, exact)


@pytest.mark.parametrize("model", ["layered_svsd", "smoothed_svsd"])
def test_a_fitted_site_has_its_own_draws(made, model):
    fit = made(model)
    mean, sd = mean_and_sd(fit, fit.spec.sites[::7])
    np.testing.assert_allclose(mean[..., :12], fit.draws("theta").swapaxes(0, 1)[::7], atol=1e-6)
    assert np.abs(sd).max() < 1e-6


def test_the_curve_does_not_jump_where_the_nearest_sites_change(made):
    ends = survey().spec.sites.loc[[0, 60], ["lat", "lon"]].to_numpy()
    line = places(*np.linspace(*ends, 302)[1:-1].T, site="")
    (mean, _), (exact, sd) = (mean_and_sd(made(neighbours=count), line) for count in (20, 0))
    assert np.abs(np.diff(mean - exact, axis=0) / sd[1:]).max() < 0.02


def test_joint_draws_have_the_dense_covariance(made):
    sites = pd.concat([around(70), around(70)[:1]])
    fit, count = made(), len(sites)
    # A draw is linear in its noise, so each unit vector gives a row of the covariance's root.
    noise = np.r_[np.zeros((1, count)), np.eye(count)][..., None]
    kriger = Kriger(fit, np.r_[np.full(count + 1, 7), np.arange(DRAWS)])
    values = kriger.sample(sites, np.r_[noise, np.zeros((DRAWS, count, 1))], joint=True)
    root = (values[:, 1 : count + 1, 0] - values[:, :1, 0]) / 0.1
    lat, lon = (np.r_[sites[name], fit.spec.sites[name]] for name in ("lat", "lon"))
    km, nugget = distance_km(lat, lon, lat, lon), fit.draws("nugget")[7]
    R = (1 - nugget) * np.exp(-km / fit.draws("range_km")[7]) + nugget * np.exp(-km / 2)
    cross = R[count:, :count]
    exact = R[:count, :count] - cross.T @ np.linalg.solve(R[count:, count:], cross)
    sd = np.sqrt(exact.diagonal())
    np.testing.assert_allclose((root @ root.T - exact) / np.outer(sd, sd), 0, atol=0.01)
    np.testing.assert_allclose((root.mean(axis=0) ** 2).sum(), exact.mean(), rtol=0.01)


def test_jobs_and_other_sites_change_nothing(made, monkeypatch):
    fit, sites = made(), around(150)
    one, three = (fit.predict(sites, [0, 30], jobs=jobs, progress=False) for jobs in (1, 3))
    xr.testing.assert_equal(one, three)
    monkeypatch.setattr(profiles, "_KRIGED_AT_ONCE", 800)
    alone = fit.predict(sites.iloc[[140, 3, 77]], [30], progress=False)
    xr.testing.assert_allclose(alone, one.isel(site=[140, 3, 77], depth_m=[1]), atol=0.002, rtol=0)


@pytest.mark.parametrize("goal", ["each", "mean"])
def test_a_plan_gains_what_it_does_with_dense_kriging(made, goal):
    options = {"at": around(70), "depths": [10], "goal": goal, "progress": False}
    exact = snowstan.drill(made(neighbours=0), 2, **options).table
    found = snowstan.drill(made(), 2, **options).table
    assert list(found["site"]) == list(exact["site"])
    np.testing.assert_allclose(found["sd_after"], exact["sd_after"], rtol=0.01)
    np.testing.assert_allclose(found["gain"], exact["gain"], rtol=0.05)


def test_nothing_takes_the_distances_between_all_the_sites(made, monkeypatch):
    fit, sites = made(), around(5)
    monkeypatch.setattr(Specification, "distance", None)
    snowstan.joint_draws(fit, sites, [10], progress=False)
    snowstan.make_map(fit, points=12, progress=False)
    snowstan.drill(fit, 1, at=sites, progress=False)


@pytest.mark.parametrize(("count", "nugget_sd"), [(1, 1), (4, 1), (500, 0), (500, 0.2), (500, 1)])
def test_a_smooth_function_is_interpolated_between_a_few_draws(count, nugget_sd):
    rng = np.random.default_rng(0)
    ranges, nuggets = rng.lognormal(6, 0.3, count), special.expit(rng.normal(-1, nugget_sd, count))

    def weight(range_km, nugget):
        return (1 - nugget) * np.exp(-100 / range_km)

    shapes, shares = interpolation_nodes(ranges, nuggets)
    assert len(shapes) <= min(count, 36)
    found = shares @ weight(*np.transpose(shapes))
    np.testing.assert_allclose(found, weight(ranges, nuggets), atol=0.005)
