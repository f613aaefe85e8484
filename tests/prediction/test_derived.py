import numpy as np
import pandas as pd
import pytest
import xarray as xr
from built_fits import herron_langway_fit, places
from icy_fits import ice_share, melting_fit, with_ice
from scipy.integrate import cumulative_trapezoid

import snowstan
from snowstan.prediction.profiles import Predictor
from snowstan.prediction.quantities.firn import INTEGRALS, Column

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
SITE = places(-82.0, -110.0)
# Their equations for age, in two stages.
HL_AGE_830 = np.log(557 / 367) / (11 * np.exp(-10160 / 8.314 / 243.15) * 0.2) + np.log(367 / 87) / (
    575 * np.exp(-21400 / 8.314 / 243.15) * np.sqrt(0.2)
)


@pytest.fixture(scope="module")
def melt_fit():
    return melting_fit()


@pytest.fixture(scope="module")
def icy_fit(small_fit):
    return with_ice(herron_langway_fit(small_fit, surface=np.linspace(0.3, 0.36, 400)))


def test_herron_and_langways_values(small_fit):
    fit = herron_langway_fit(small_fit)
    found = snowstan.predict_derived(fit, SITE, [100, 1000]).isel(site=0)
    draws = snowstan.joint_draws(fit, SITE, [100]).isel(site=0, depth_m=0)
    # Each with one unit of its last digit.
    known = {
        "depth_550": (12.698, 0.001),
        "depth_830": (74.827, 0.001),
        "age_830": (HL_AGE_830, 0.01),
        "firn_air_content": (21.935, 0.001),
        "water_equivalent_depth": (71.585, 0.001),
        "age": (357.93, 0.01),
        "two_way_time": (1070.7, 0.1),
    }
    for name, (value, error) in known.items():
        np.testing.assert_allclose(draws[name], value, atol=error, rtol=0)
        for key in ("median", "q05", "q95"):
            assert found.sel(depth_m=100)[f"{name}_{key}"] == pytest.approx(value, abs=error)
    np.testing.assert_allclose(draws["density"], 873.74, atol=0.01, rtol=0)
    assert found["firn_air_content_median"].sel(depth_m=1000) == pytest.approx(23.557, abs=0.001)


@pytest.mark.parametrize("name", ["small_fit", "layered_fit", "icy_fit", "melt_fit"])
def test_each_draw_equals_brute_force_on_and_off_the_cores(name, request):
    fit = request.getfixturevalue(name)
    predictor = Predictor(fit, 30)
    fine = np.r_[np.arange(0, 250.001, 0.01), np.arange(250.1, 1000.01, 0.1), 1002:5001:2]
    cores = snowstan.read_sites(fit.cores).iloc[:3]
    depth = np.array([0, 0.03, 2, 17.77, 100, 250])
    column = Column(depth, predictor.deepest_m, [550, 830, 910], "all")
    for sites in (cores, cores.assign(lat=cores["lat"] + 0.5)):
        (part,) = predictor.profiles(sites)
        air, found = column.draws(part)
        density = part.curve.density(fine)
        summed = cumulative_trapezoid(1 - density / 917, fine, axis=1, initial=0)
        np.testing.assert_allclose(air, summed[:, np.rint(100 * depth).astype(int)], atol=0.002)
        np.testing.assert_allclose(found["total_air_content"], summed[:, -1], atol=0.003)
        for level in (550, 830, 910):
            first = np.where(density >= level, fine[:, None] - 0.005, np.inf).min(axis=1)
            first[first > column.limit_m] = np.inf
            # A chord cuts a rounded bend, and below 250 m the fine depths are 0.1 m apart.
            share = 1e-3 if name in ("layered_fit", "melt_fit") or level == 910 else 0
            np.testing.assert_allclose(found[f"depth_{level}"], first, atol=0.03, rtol=share)
            for (site, draw), at in np.ndenumerate(found[f"depth_{level}"]):
                water = 0.917 * (at - np.interp(at, fine, summed[site, :, draw]))
                mass = found[f"age_{level}"][site, draw] * part.climate("smb_m_we")[site, 0]
                assert mass == pytest.approx(water, abs=0.005)


def test_a_horizon_is_the_first_crossing_of_a_curve_that_falls_back(icy_fit):
    draws = snowstan.joint_draws(icy_fit, SITE, [5, 11], horizons=[550, 600]).isel(site=0)
    assert (draws["density"][0] > 600).all() and (draws["density"][1] < 550).all()
    assert (draws["depth_600"] < 5).all() and (draws["depth_550"] < draws["depth_600"]).all()
    assert "first reached" in draws["age_600"].attrs["long_name"]


def test_a_curves_own_quantities_reach_every_output(icy_fit, tmp_path):
    expected = ice_share(np.array([1.0, 5.0]))
    found = snowstan.predict_derived(icy_fit, SITE, [1, 5], temperature_sd=1).isel(site=0)
    np.testing.assert_allclose(found["ice_fraction_q05"], expected)
    np.testing.assert_allclose(found["ice_fraction_climate_share"], 0)
    draws = snowstan.joint_draws(icy_fit, SITE, [1, 5])["ice_fraction"]
    np.testing.assert_allclose(draws.mean(["site", "draw"]), expected)
    files = {"path": tmp_path / "a.csv", "derived": tmp_path / "b.csv"}
    snowstan.write_predictions(icy_fit, SITE, [1, 5], horizons="815", **files)
    table = pd.read_csv(files["derived"])
    np.testing.assert_allclose(table["ice_fraction_median"], expected, atol=0.0005)
    assert {"depth_815_m_q95", "age_815_yr_median"} <= set(table) and "depth_550_m_q95" not in table
    assert "0.50 [0.50, 0.50]" in snowstan.describe_site(icy_fit, -82, -110, -30, 0.2)


@pytest.mark.parametrize(("celsius", "smb"), [(-15, 1.0), (-30, 0.2), (-58, 0.025), (-58, 0.4)])
def test_the_whole_column_has_herron_and_langways_air(small_fit, celsius, smb):
    found = snowstan.predict_derived(
        herron_langway_fit(small_fit), places(-82.0, 0.0, celsius, smb), 1, air_content_depth="all"
    )
    # In each stage the air is the logarithm of its densities' ratio, over the logit's slope.
    first, second = np.array([11, 575 / np.sqrt(smb)]) * np.exp(
        np.array([-10160, -21400]) / 8.314 / (celsius + 273.15)
    )
    air = (np.log(550 / 360) / first + np.log(917 / 550) / second) / 0.917
    assert found["total_air_content_median"].item() == pytest.approx(air, abs=0.002)


@pytest.mark.parametrize("wrong", [0.83, 917, "550;830", [550, np.nan], 812.5, ""])
def test_a_horizon_that_is_no_firn_density_is_refused(small_fit, wrong):
    with pytest.raises(snowstan.InputError, match=r"--horizons .* whole kg/m³"):
        snowstan.predict_derived(small_fit, SITE, 1, horizons=wrong)


def test_an_air_content_depth_that_is_no_depth_is_refused(small_fit):
    with pytest.raises(snowstan.InputError, match=r"'whole'. Give a depth in m, or `all`"):
        snowstan.predict_derived(small_fit, SITE, 1, air_content_depth="whole")


def test_summaries_are_the_quantiles_of_each_draws_value(small_fit):
    # On top of a core, and above its bottom, no random number enters.
    found = snowstan.predict_derived(small_fit, small_fit.cores, [1, 30])
    draws = snowstan.joint_draws(small_fit, small_fit.cores, [1, 30])
    for name in (*INTEGRALS, "depth_550", "age_550"):
        for key, level in {"q05": 0.05, "median": 0.5, "q95": 0.95}.items():
            expected = draws[name].quantile(level, "draw")
            np.testing.assert_allclose(found[f"{name}_{key}"], expected, rtol=1e-5)
    chosen = small_fit.predict(small_fit.cores, [1, 30])["mean"]
    np.testing.assert_allclose(draws["density"].mean("draw"), chosen, atol=0.002)


@pytest.mark.parametrize("depth", [0.4, 30, 185, 400])
def test_other_depths_change_nothing(small_fit, depth):
    alone = snowstan.predict_derived(small_fit, SITE, [depth])
    among = snowstan.predict_derived(small_fit, SITE, [3000, depth, 0.2, 7]).sel(depth_m=[depth])
    xr.testing.assert_allclose(alone, among, rtol=1e-6)


def test_a_horizon_far_below_the_cores_is_found_with_a_warning(small_fit):
    fit, site = herron_langway_fit(small_fit), places(-82.0, 0.0, -60, 0.5)
    with pytest.warns(snowstan.SnowstanWarning, match="830 kg/m³ horizon .* an extrapolation.$"):
        depth = snowstan.predict_derived(fit, site, 1)["depth_830_median"].item()
    assert depth > 2 * fit.spec.deepest_m
    assert snowstan.herron_langway(depth, -60, 0.5, 360) == pytest.approx(830, abs=0.01)


def test_a_horizon_below_any_firn_is_not_a_number(small_fit):
    fit = herron_langway_fit(small_fit, surface=np.linspace(0.25, 0.5, 400))
    sites = places([-82.0] * 3, 0.0, [-30, -60, -70], [0.2, 2.51, 5])
    with pytest.warns(snowstan.SnowstanWarning, match="830 kg/m³ horizon .* 2 of 3 .* left blank"):
        found = snowstan.predict_derived(fit, sites, [3000])
    surfaces = np.linspace(250, 500, 400)
    share = np.mean([snowstan.herron_langway(1000, -60, 2.51, s) >= 830 for s in surfaces])
    assert 0.05 < share < 0.95
    np.testing.assert_allclose(found["depth_830_p_reached"], [1, share, 0])
    for name in ("depth_830", "age_830"):
        assert np.isfinite(found[f"{name}_q05"]).values.tolist() == [True, True, False]
        assert np.isfinite(found[f"{name}_q95"]).values.tolist() == [True, False, False]
    assert np.isinf(snowstan.joint_draws(fit, sites, [1])["depth_830"].mean("site")).all()


def test_a_surface_denser_than_a_horizon_has_it_at_zero(small_fit):
    found = snowstan.predict_derived(herron_langway_fit(small_fit, surface=0.6), SITE, [1])
    assert found["depth_550_q95"] == 0
    assert found["depth_830_q05"] > 10


def test_a_basins_mean_lies_between_independent_and_identical_sites(small_fit):
    lat, lon = np.meshgrid(np.linspace(-84, -80, 4), np.linspace(-120, -100, 4))
    sites = places(np.r_[lat.ravel(), -84], np.r_[lon.ravel(), -120])
    air = snowstan.joint_draws(small_fit, sites, [50])["firn_air_content"].isel(depth_m=0)
    each, basin = air.std("draw").mean(), air.mean("site").std()
    assert 1.3 * each / np.sqrt(len(sites)) < basin < 0.85 * each
    np.testing.assert_allclose(air[0], air[-1], atol=0.002)
    alone = snowstan.predict_derived(small_fit, sites, [50])["firn_air_content_median"][:, 0]
    assert np.abs(air.median("draw") - alone).max() < 0.3 * each


@pytest.mark.parametrize(("sites", "depths", "words"), [(2001, 1, "at most"), (900, 900, "GB")])
def test_joint_draws_that_would_not_fit_are_refused(small_fit, sites, depths, words):
    with pytest.raises(snowstan.InputError, match=words):
        snowstan.joint_draws(small_fit, places(np.linspace(-85, -80, sites), 0.0), range(depths))
