import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import assemble, herron_langway_fit, layered_variables, places, spatial_variables
from monte_carlo import assert_mean
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import snowstan
from snowstan.climate.interpolation_error import InterpolationError
from snowstan.model.specification import specify
from snowstan.physics.geometry import distance_km
from snowstan.prediction import profiles
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.profiles import Predictor
from snowstan.prediction.site_climate.climate_draws import variance_share
from snowstan.prediction.site_climate.climate_sd import ClimateSd

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
SITES = places([-82.0, -85], [-110.0, -100], [-30.0, -35], [0.2, 0.15], site=["a", "b"])
BARE = SITES[["site", "lat", "lon"]]
SD = {"temperature_sd": 3.0, "smb_sd_percent": 30.0}
EXACT = dict.fromkeys(SD, 0)
LOG_SD = np.sqrt(np.log(1.09))
FUNCTIONS = [snowstan.predict, snowstan.predict_derived, snowstan.joint_draws]


@pytest.fixture(scope="module")
def made_up_fit(small_fit):
    return assemble(small_fit, *layered_variables())


def said(fit, sites, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", snowstan.SnowstanWarning)
        fit.predict(sites, 1, **options)
    return "\n".join(str(w.message) for w in caught)


def assert_covariance(draws, expected):
    centred = draws.T - draws.mean(axis=1)
    assert_mean(centred[:, :, None] * centred[:, None], expected)


def grid(**more):
    lat, lon = np.meshgrid(np.arange(-90, -69.0), np.arange(-180, 180.0, 5))
    lat, lon = lat.ravel(), lon.ravel()
    return places(lat, lon, -45 + (lat + 90), 0.1 + 0.01 * (lat + 90), **more)


def fit_on(climate, like):
    """A fit whose cores have this climate's values."""
    table = like.cores.table
    found = climate.at(table["lat"], table["lon"]).round(3)
    return herron_langway_fit(like, cores=replace(like.cores, table=table.assign(**found)))


def test_an_exact_climate_keeps_its_draws(small_fit):
    """The numbers come from code that could not draw a climate."""
    first, second, third = (
        f(small_fit, SITES, [10, 50]).isel(site=1, depth_m=1) for f in FUNCTIONS
    )
    density = [721.67, 727.279, 40.566, 648.374, 779.655, 645.808, 785.823]
    np.testing.assert_allclose(first.to_dataarray(), density, atol=0.002)
    ages = [second["age_q05"], second["age_q95"]]
    np.testing.assert_allclose(ages, [175.009, 210.819], atol=0.002)
    ends = third[["density", "new_core", "age"]].isel(draw=[0, -1]).to_dataarray()
    joint = [[755.383, 775.324], [702.304, 758.061], [197.246, 195.904]]
    np.testing.assert_allclose(ends, joint, atol=0.002)


@pytest.mark.parametrize("fit", ["small_fit", "made_up_fit"])
def test_an_sd_of_zero_or_of_another_site_changes_nothing(request, fit):
    fit = request.getfixturevalue(fit)
    for function in FUNCTIONS:
        result = function(fit, SITES, [10, 50])
        zero = SITES.assign(temperature_sd_c=0.0, smb_sd_m_we=np.nan)
        xr.testing.assert_identical(function(fit, zero, [10, 50], same_climate=True), result)
        beside = function(fit, SITES.assign(temperature_sd_c=[2, 0]), [10, 50])
        for name in result:
            np.testing.assert_allclose(beside[name][1], result[name][1], rtol=1e-5)


def test_herron_and_langways_quantiles_are_those_of_the_climate(small_fit):
    fit, z = herron_langway_fit(small_fit, 1000), stats.norm.ppf(0.95)
    warm = fit.predict(SITES[:1], [30], temperature_sd=3)
    snowy = fit.predict(SITES[:1], [30], smb_sd_percent=30)
    ages = snowstan.predict_derived(fit, SITES[:1], [5], smb_sd_percent=30)
    exact = snowstan.predict_derived(fit, SITES[:1], [5])["age_median"].item()
    for key, at in {"q05": -z, "median": 0, "q95": z}.items():
        expected = snowstan.herron_langway([30], -30 + 3 * at, 0.2, 360)
        np.testing.assert_allclose(warm[key][0], expected, atol=0.3)
        expected = snowstan.herron_langway([30], -30, 0.2 * np.exp(-LOG_SD * at), 360)
        np.testing.assert_allclose(snowy[key][0], expected, atol=0.3)
        # The first stage's density does not depend on SMB.
        np.testing.assert_allclose(ages[f"age_{key}"], exact * np.exp(LOG_SD * at), rtol=0.004)
    assert warm["climate_share"] > 0.999 and ages["age_climate_share"] > 0.999


@pytest.mark.parametrize("model", ["smoothed_svsd", "layered_svsd"])
def test_each_draw_is_that_of_a_site_with_its_climate(small_fit, made_up_fit, model):
    fit = made_up_fit
    if model == "smoothed_svsd":
        fit = assemble(small_fit, *spatial_variables(small_fit, model, True, True, draws=100))
    found = snowstan.joint_draws(fit, SITES, [1, 40], **SD)
    for draw in (0, 57):
        one = found.isel(draw=draw)
        sites = SITES.assign(
            temperature_c=one["drawn_temperature_c"], smb_m_we=one["drawn_smb_m_we"]
        )
        expected = snowstan.joint_draws(fit, sites, [1, 40]).isel(draw=draw)
        for name in expected:
            np.testing.assert_allclose(one[name], expected[name], rtol=1e-5)


def test_intervals_cover_a_simulated_truth_only_with_the_sd(small_fit):
    """scripts/validate_climate.py in small, with the true parameters in place of Stan's draws."""
    count, depth, fine, rng = (
        240,
        np.array([10, 30, 60]),
        np.arange(601) / 10,
        np.random.default_rng(0),
    )
    survey = snowstan.simulate(3, sites=count, measurements=11 * count, model="layered_svsd")
    spec, draw, table = survey.spec, survey.draw, survey.cores.table[:count]
    drilled = rng.permutation(count) < 40
    deviation = draw["theta"] - spec.spatial_mean(draw["gamma"], draw["trend"], spec.sites)
    correlation = spec.model.correlation(spec.distance, draw["range_km"], draw["nugget"])
    V = deviation.T @ np.linalg.solve(correlation, deviation) / count
    fitted = specify(survey.cores.select(table["core"][drilled]), "layered_svsd")
    # Trends are centred on the fitted sites, so theta's mean moves by a constant.
    shift = fitted.spatial_mean(draw["gamma"], draw["trend"], table[:1])
    shift -= spec.spatial_mean(draw["gamma"], draw["trend"], table[:1])
    truth = {name: value for name, value in draw.items() if name != "beta"} | {
        "gamma": draw["gamma"] - shift[0, [0, 1, 2, 5, 6, 9, 10, 11]],
        "theta": draw["theta"][drilled],
        "loadings": np.linalg.cholesky(V),
        "layering": np.zeros(fitted.model.errors.own_sizes(fitted).sum()),
        "campaign_bias": np.zeros(len(fitted.campaigns[1])),
        "sigma_tau": 0.0,
        "eta": 0.0,
        **dict.fromkeys(["tau", "tau_expected"], np.full(40, 5.0)),
    }
    fit = assemble(small_fit, fitted, {k: np.repeat([v], 300, axis=0) for k, v in truth.items()})

    sites, density = table[~drilled], survey.density(fine)[:count][~drilled]
    water = cumulative_trapezoid(density / 1000, fine, initial=0)[:, 10 * depth]
    age = water / sites[["smb_m_we"]].to_numpy()
    wrong = sites.assign(
        temperature_c=sites["temperature_c"] + rng.normal(0, 3, len(sites)),
        smb_m_we=sites["smb_m_we"] * rng.lognormal(0, LOG_SD, len(sites)),
    )

    def covered(**options):
        rho, firn = (function(fit, wrong, depth, **options) for function in FUNCTIONS[:2])
        true = density[:, 10 * depth]
        return (
            float(((rho["q05"] < true) & (true < rho["q95"])).mean()),
            float(((firn["age_q05"] < age) & (age < firn["age_q95"])).mean()),
        )

    assert covered(**SD) == pytest.approx((0.9, 0.9), abs=0.04)
    rho, years = covered()
    assert rho < 0.75 and years < 0.3


def test_the_share_is_what_the_variance_gains(made_up_fit):
    with_sd, exact = (snowstan.joint_draws(made_up_fit, SITES, [20], **sd) for sd in (SD, {}))
    found = snowstan.predict_derived(made_up_fit, SITES, [20], **SD)
    found["density_climate_share"] = made_up_fit.predict(SITES, [20], **SD)["climate_share"]
    for name in set(exact) - {"new_core"}:
        gain = 1 - exact[name].var("draw") / with_sd[name].var("draw")
        np.testing.assert_allclose(found[f"{name}_climate_share"], gain, atol=0.12)


def test_a_share_skips_a_few_infinite_draws_and_no_more():
    exact, change = np.random.default_rng(0).normal(size=(2, 1, 4000)).repeat(4, axis=1)
    exact[3], drawn = 0, exact + 2 * change
    drawn[1, :100], drawn[2, :400], drawn[3] = np.inf, np.inf, 0
    np.testing.assert_allclose(variance_share(drawn, exact), [0.8, 0.8, np.nan, 0], atol=0.02)


def test_other_sites_and_batches_change_nothing(small_fit, monkeypatch):
    sites = pd.concat([SITES, BARE.assign(site=["c", "d"], lon=-105.0)], ignore_index=True)
    sites["temperature_sd_c"] = [1, 2, np.nan, np.nan]
    alone = snowstan.predict_derived(small_fit, sites.iloc[[3, 1]], [30])
    monkeypatch.setattr(profiles, "_KRIGED_AT_ONCE", 1200)
    monkeypatch.setattr(profiles, "_VALUES_AT_ONCE", 1)
    among = snowstan.predict_derived(small_fit, sites, [30]).isel(site=[3, 1])
    xr.testing.assert_allclose(alone, among, atol=0.002)


@pytest.mark.parametrize("range_km", [0, None, np.inf])
def test_stated_errors_correlate_with_distance(small_fit, range_km):
    fit, sites = herron_langway_fit(small_fit, 4000), places([-82, -82, -83, -87.0], -110.0)
    chosen = {} if range_km is None else {"climate_range_km": range_km}
    found = snowstan.joint_draws(fit, sites, 1, draws=4000, **SD, **chosen)
    errors = np.r_[found["drawn_temperature_c"] / 3, np.log(found["drawn_smb_m_we"]) / LOG_SD]
    distance = distance_km(*[sites["lat"], sites["lon"]] * 2)
    expected = np.eye(4) if range_km == 0 else np.exp(-distance / (range_km or 300))
    assert_covariance(errors, np.kron(np.eye(2), expected))


def test_a_climate_from_the_cores_has_the_interpolations_error(small_fit):
    fit, error = herron_langway_fit(small_fit, 4000), InterpolationError(small_fit.cores.table)
    sites = pd.concat([BARE, BARE[:1].assign(lat=-82.2), small_fit.cores.table[["lat", "lon"]][:1]])
    found = snowstan.joint_draws(fit, sites, 20, draws=4000)
    drawn = {"temperature_c": found["drawn_temperature_c"]}
    drawn["smb_m_we"] = np.log(found["drawn_smb_m_we"])
    for name, values in drawn.items():
        expected = error.covariance(name, sites)
        assert_covariance(values.values[:3], expected[:3, :3])
        assert values[3].var() < 0.01 * expected.max()
    (part,) = prepare(fit, BARE[:1], PredictionOptions(draws=4000)).parts(1)
    alone = part.climate("temperature_c")[0], np.log(part.climate("smb_m_we")[0])
    for pair in alone, [values[0] for values in drawn.values()]:
        assert np.corrcoef(pair)[0, 1] == pytest.approx(
            error.correlation(BARE)[0], abs=4 / 4000**0.5
        )
    # No grid's error can have been absorbed here, and zero takes it as exact.
    assert (fit.predict(BARE, 20, same_climate=True)["climate_share"] > 0.99).all()
    given = fit.predict(BARE, 20, climate=snowstan.climate_from_cores(fit.cores))
    np.testing.assert_allclose(given["smb_sd_m_we"], found["smb_sd_m_we"][:2])
    assert "climate_share" not in fit.predict(BARE, 20, **EXACT)


def test_too_few_cores_say_that_the_error_is_left_out(small_fit):
    few = small_fit.cores.select(small_fit.cores.table["core"][:4])
    assert "intervals at a, b leave it out" in said(herron_langway_fit(small_fit, cores=few), BARE)


def test_the_cores_own_grid_widens_age_alone(small_fit):
    climate = snowstan.read_climate(grid())
    fit = fit_on(climate, small_fit)
    exact = snowstan.joint_draws(fit, BARE, 40, climate=climate)
    values = SITES.assign(temperature_c=exact["temperature_c"], smb_m_we=exact["smb_m_we"])
    for sites, options in (BARE, {"climate": climate}), (values, {"same_climate": True}):
        found = snowstan.joint_draws(fit, sites, 40, **options, **SD)
        np.testing.assert_allclose(found["density"], exact["density"], atol=0.001)
        np.testing.assert_allclose(np.log(found["age"]).std("draw"), LOG_SD, rtol=0.1)
        assert "same source" in found.attrs["climate_error"]
    others = [
        (fit, BARE, {"climate": climate, "same_climate": False}),
        (fit, values, {}),
        (herron_langway_fit(small_fit), BARE, {"climate": climate}),
        (fit, BARE, {"climate": snowstan.read_climate(fit.cores.table)}),
    ]
    for other, sites, options in others:
        assert (other.predict(sites, 40, **options, **SD)["sd"] > 20).all()


def test_each_quantity_has_its_own_source(small_fit):
    fit = fit_on(snowstan.read_climate(grid()), small_fit)
    climate = snowstan.read_climate(grid().eval("smb_m_we = 1.3 * smb_m_we"))
    assert (fit.predict(BARE, 40, climate=climate, temperature_sd=3)["sd"] < 0.01).all()
    assert (fit.predict(BARE, 40, climate=climate, smb_sd_percent=30)["sd"] > 10).all()


def test_a_climate_tables_sd_counts_where_it_exceeds_that_at_the_cores(small_fit):
    """As `snowstan temperature` writes it."""
    table = grid(smb_sd_m_we=0.02)
    table["temperature_sd_c"] = np.where(table["lon"].between(40, 60), 5.0, 3.0)
    climate, sites = snowstan.read_climate(table), BARE.assign(lon=[-110, 50])
    fit, other = fit_on(climate, small_fit), herron_langway_fit(small_fit)
    for each, left in (fit, [0, 4]), (other, [3, 5]):
        found = prepare(each, sites, PredictionOptions(climate=climate)).sites
        np.testing.assert_allclose(
            found.table[["temperature_sd_c", "smb_sd_m_we"]], [[3, 0.02], [5, 0.02]]
        )
        (part,) = Predictor(each).profiles(found)
        np.testing.assert_allclose(part.climate("temperature_c").std(axis=1), left, atol=0.05)
    assert "replaces a larger one" in said(fit, sites, climate=climate, temperature_sd=1)
    assert "climate_share" not in other.predict(SITES, 1, climate=climate)


@pytest.mark.parametrize(("sd", "words"), [("high", "row"), (-1.0, "0 or more"), (20.0, "m w.e.")])
def test_a_climate_tables_bad_sd_is_refused_only_where_it_is_needed(small_fit, sd, words):
    climate = snowstan.read_climate(grid(smb_sd_m_we=sd))
    assert climate.at(-80, 0).notna().all(axis=None)
    with pytest.raises(snowstan.InputError, match=words):
        small_fit.predict(BARE, 1, climate=climate)


@pytest.mark.parametrize("fit", ["small_fit", "made_up_fit"])
def test_a_measured_curve_is_not_widened(request, fit):
    fit = request.getfixturevalue(fit)
    exact, found = (snowstan.predict_derived(fit, fit.cores, 10, **sd) for sd in ({}, SD))
    np.testing.assert_allclose(found["firn_air_content_q95"], exact["firn_air_content_q95"], 1e-5)
    assert (found["age_q95"] > 1.4 * exact["age_q95"]).all()
    warmer = fit.cores.table.assign(temperature_c=fit.cores.table["temperature_c"] + 1)
    assert (fit.predict(warmer, 10, **SD)["climate_share"] > 0.01).all()


def test_a_column_comes_before_the_option_and_a_blank_is_named(small_fit):
    sites = SITES.assign(temperature_sd_c=[1, np.nan], smb_sd_m_we=[np.nan, 0.03])
    found = small_fit.predict(sites, 1, **SD)
    np.testing.assert_allclose(found["temperature_sd_c"], [1, 3])
    np.testing.assert_allclose(found["smb_sd_m_we"], [0.06, 0.03])
    assert said(small_fit, sites, **SD) == ""
    assert "no temperature_sd_c at b, so" in said(small_fit, sites)
    assert "was not used" in said(small_fit, SITES.assign(temperature_sd_c=1), **SD)
    assert "For 20%, give 20" in said(small_fit, SITES, smb_sd_percent=0.2)


def test_a_table_that_is_given_again_keeps_its_errors(small_fit):
    sites = prepare(
        small_fit, BARE.assign(smb_m_we=0.2), PredictionOptions(sd=ClimateSd(None, 30, True))
    ).sites.to_frame()
    first = small_fit.predict(BARE.assign(smb_m_we=0.2), 30, smb_sd_percent=30, same_climate=True)
    xr.testing.assert_identical(small_fit.predict(sites, 30), first)
    exact = sites.assign(temperature_sd_c=0.0, smb_sd_m_we=0.0)
    assert "climate_share" not in small_fit.predict(exact, 30)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_largest_errors_still_give_firn(small_fit):
    sites = SITES.assign(temperature_c=[-1, -60])
    found = snowstan.joint_draws(small_fit, sites, [0, 100], temperature_sd=20, smb_sd_percent=1000)
    assert found["drawn_temperature_c"].max() == 0
    assert ((found["density"] > 0) & (found["density"] <= 917) & np.isfinite(found["age"])).all()


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({}, {"temperature_sd": -1}, "--temperature-sd"),
        ({}, {"temperature_sd": [1, 2]}, "column temperature_sd_c"),
        ({}, {"smb_sd_percent": np.nan}, "--smb-sd-percent"),
        ({}, {"same_climate": "no"}, "same_climate"),
        ({}, {"climate_range_km": -5}, "climate_range_km"),
        ({"smb_sd_m_we": [0.02, 20]}, {}, "at b. Give it in m w.e./yr"),
        ({"temperature_sd_c": [243, 1]}, {}, "over 20 °C at a"),
        ({"temperature_sd_c": [1, -1]}, {}, "0 or more"),
    ],
)
def test_bad_errors_are_refused(small_fit, columns, options, words):
    with pytest.raises(snowstan.InputError, match=words):
        snowstan.joint_draws(small_fit, SITES.assign(**columns), 1, **options)
