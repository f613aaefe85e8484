import numpy as np
import pytest
import xarray as xr
from built_fits import herron_langway_fit, places
from scipy.integrate import cumulative_trapezoid

import snowstan
from snowstan.prediction.profiles import Predictor
from snowstan.prediction.quantities.firn import HORIZONS, INTEGRALS, Column
from snowstan.prediction.sites import sites_for

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
SITE = places(-82.0, -110.0)


def test_herron_and_langways_values(small_fit):
    fit = herron_langway_fit(small_fit)
    found = snowstan.predict_derived(fit, SITE, [100, 1000]).isel(site=0)
    draws = snowstan.joint_draws(fit, SITE, [100]).isel(site=0, depth_m=0)
    # Each with one unit of its last digit.
    known = {
        "depth_550": (12.698, 0.001),
        "depth_830": (74.827, 0.001),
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


def test_each_draw_equals_brute_force_on_and_off_the_cores(small_fit):
    predictor, fine = Predictor(small_fit, 30), np.arange(0, 250.001, 0.01)
    cores = sites_for(small_fit, small_fit.cores)
    depth = np.array([0, 0.03, 2, 17.77, 100, 250])
    column = Column(depth, predictor.deepest_m)
    for sites in (cores, cores.assign(lat=cores["lat"] + 0.5)):
        (part,) = predictor.profiles(sites)
        air, horizons = column.draws(part)
        density = part.density(fine).astype(float)
        summed = cumulative_trapezoid(1 - density / 917, fine, axis=1, initial=0)
        np.testing.assert_allclose(air, summed[:, np.rint(100 * depth).astype(int)], atol=0.002)
        for name, level in HORIZONS.items():
            first = np.where(density >= level, fine[:, None] - 0.005, np.inf).min(axis=1)
            first[first > column.limit_m] = np.inf
            np.testing.assert_allclose(horizons[name], first, atol=0.03)


def test_summaries_are_the_quantiles_of_each_draws_value(small_fit):
    # On top of a core, and above its bottom, no random number enters.
    found = snowstan.predict_derived(small_fit, small_fit.cores, [1, 30])
    draws = snowstan.joint_draws(small_fit, small_fit.cores, [1, 30])
    for name in (*INTEGRALS, "depth_550"):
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


def test_a_horizon_far_below_the_cores_is_not_a_number(small_fit):
    fit = herron_langway_fit(small_fit, surface=np.linspace(0.25, 0.5, 400))
    sites = places([-82.0] * 3, 0.0, [-30, -47, -60], [0.2, 0.3, 0.5])
    with pytest.warns(snowstan.SnowstanWarning, match="830 kg/m³ horizon .* 2 of 3 .* left blank"):
        found = snowstan.predict_derived(fit, sites, [3000])
    limit = 1.5 * fit.cores.measurements["depth_m"].max()
    surfaces = np.linspace(250, 500, 400)
    share = np.mean([snowstan.herron_langway(limit, -47, 0.3, s) >= 830 for s in surfaces])
    assert 0.05 < share < 0.95
    np.testing.assert_allclose(found["depth_830_p_reached"], [1, share, 0])
    assert np.isfinite(found["depth_830_q05"]).values.tolist() == [True, True, False]
    assert np.isfinite(found["depth_830_q95"]).values.tolist() == [True, False, False]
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
