import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from built_fits import assemble, herron_langway_fit, places, spatial_variables
from scipy import special, stats

import snowstan
from snowstan import physics
from snowstan.model.core_errors import MEASURABLE
from snowstan.model.specification import specify
from snowstan.prediction import profiles
from snowstan.prediction.profiles import Predictor, quantiles
from snowstan.prediction.quantities import density

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
SITE = places(-82.0, -110.0, site="here")


def table(dataset):
    return dataset.to_dataarray().to_numpy()


def said(fit, sites, depths=(1,), **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", snowstan.SnowstanWarning)
        fit.predict(sites, depths, **options)
    return "\n".join(str(w.message) for w in caught if w.category is snowstan.SnowstanWarning)


def fitted_curves(fit, core):
    """A core's depths, and each draw's mean density there by the literal ridge projection."""
    spec, site = fit.spec, fit.spec.core_site[core]
    depth = fit.cores.measurements["depth_m"].to_numpy()[spec.core_rows[core]]
    temperature, smb = spec.sites.loc[site, ["temperature_c", "smb_m_we"]]
    result, basis = [], spec.smoother.basis(depth)
    for theta, beta in zip(fit.draws("theta")[:, site], fit.draws("beta")[:, site], strict=True):
        curve = physics.Curves.of(physics.arrhenius_shift(theta, spec.cooling(temperature)), smb)
        edges = np.r_[0, curve.critical_depth, np.inf]
        z = np.clip(depth[:, None] - edges[:-1], 0, np.diff(edges))
        overlap = np.linalg.solve(z.T @ z + spec.smoother.ridge * np.eye(4), z.T @ basis @ beta)
        result.append(917 * special.expit(theta[0] + z @ (curve.slope - overlap) + basis @ beta))
    return depth, np.array(result)


@pytest.mark.parametrize("core", [0, 1, 3, 6, 10])
def test_on_top_of_a_core_is_its_fitted_curve(small_fit, core):
    depth, curves = fitted_curves(small_fit, core)
    found = small_fit.predict(small_fit.cores, depth).isel(site=core)
    np.testing.assert_allclose(found["mean"], curves.mean(axis=0), atol=0.005)
    np.testing.assert_allclose(found["sd"], curves.std(axis=0), atol=0.005)
    expected = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
    np.testing.assert_allclose(table(found[["q05", "median", "q95"]]), expected, atol=0.005)


def test_so_is_a_core_that_was_joined_to_a_site_with_another_climate(small_fit):
    cores = small_fit.cores.table.copy()
    cores.loc[10, ["lat", "temperature_c", "smb_m_we"]] += [0.01, 2, 0.05]
    spec, variables = spatial_variables(small_fit, "smoothed_svsd", False, True)
    prior = replace(spec.prior, same_site_km=2.0, trends=())
    variables.pop("trend")
    joined = specify(replace(small_fit.cores, table=cores), prior=prior)
    fit = assemble(small_fit, joined, variables)
    for core in (1, 10):
        depth, curves = fitted_curves(fit, core)
        found = fit.predict(fit.cores, depth)["mean"][core]
        np.testing.assert_allclose(found, curves.mean(axis=0), atol=0.005)
    warmer = fit.predict(cores.assign(temperature_c=cores["temperature_c"] + 5), depth)
    assert warmer["mean"][10, -1] > found[-1] + 5


def test_a_curve_is_continuous_at_a_cores_bottom_and_at_the_deepest(small_fit):
    bottoms = small_fit.cores.measurements.groupby("core")["depth_m"].max().to_numpy()
    above, below = (small_fit.predict(small_fit.cores, bottoms + e) for e in (0, 1e-4))
    np.testing.assert_allclose(table(above), table(below), atol=0.05)


def test_every_curve_rises_to_ice_below_the_deepest_measurement(small_fit):
    spec, variables = spatial_variables(small_fit, "smoothed_svsd", True, False, draws=200)
    variables["sigma_beta"] *= 20
    predictor = Predictor(assemble(small_fit, spec, variables))
    (part,) = predictor.profiles(places([-82.0, -88], 0.0, [-30, -36], site=""))
    assert (part.curve._net.slope[..., 3] < 0).any(), "the case must be one that could fail"
    curves = part.density(np.geomspace(predictor.deepest_m, 5000, 50))
    assert np.diff(curves, axis=1).min() > -0.01
    np.testing.assert_allclose(curves[:, -1], 917, atol=0.01)


@pytest.mark.parametrize(("lat", "lon"), [(-90.0, [0.0, 77, -180]), (-80.0, [180.0, -180, 180])])
def test_one_place_has_one_prediction_whatever_its_longitude(small_fit, lat, lon):
    found = table(small_fit.predict(places([lat] * 3, lon), [0, 10, 100]))
    nearby = table(small_fit.predict(places(lat + 1e-5, -179.9999), [0, 10, 100]))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, nearby.repeat(3, axis=1), atol=0.01)


def test_other_sites_depths_and_batches_change_nothing(small_fit, monkeypatch):
    rng = np.random.default_rng(1)
    sites = places(rng.uniform(-88, -78, 7), rng.uniform(-130, -90, 7), site=list("abcdefg"))
    sites.loc[3, ["lat", "lon"]] = small_fit.cores.table.loc[4, ["lat", "lon"]].astype(float)
    depth = rng.uniform(0, 200, 9)
    alone = small_fit.predict(sites.iloc[[5, 3]], depth[[7, 2]])
    monkeypatch.setattr(profiles, "_KRIGED_AT_ONCE", 1200)
    monkeypatch.setattr(profiles, "_VALUES_AT_ONCE", 13_000)
    monkeypatch.setattr(density, "_DEPTHS_AT_ONCE", 4)
    among = small_fit.predict(sites, depth).isel(site=[5, 3], depth_m=[7, 2])
    xr.testing.assert_allclose(alone, among, atol=0.002, rtol=0)


def test_a_seed_moves_the_result_only_by_monte_carlo_error(small_fit):
    one, other = (small_fit.predict(SITE, [0, 20, 80], seed=seed) for seed in (0, 1))
    assert 0 < np.abs(table((one - other) / one["sd"])).max() < 0.5


@pytest.mark.parametrize("nu", [5.0, None])
@pytest.mark.parametrize("tau", [10.0, 400.0])
def test_a_new_measurement_has_scipys_truncated_band(small_fit, nu, tau):
    errors = {"tau_expected": np.full((1000, 11), tau), "nu": nu and np.full(1000, nu)}
    found = herron_langway_fit(small_fit, 1000, **errors).predict(SITE, [0, 50])
    mean = snowstan.herron_langway([0, 50], -30, 0.2, 360)
    law = stats.t(nu, mean, tau) if nu else stats.norm(mean, tau)
    np.testing.assert_allclose(found["mean"][0], mean, atol=0.002)
    for name, level in {"obs_q05": 0.05, "obs_q95": 0.95}.items():
        share = 1 - law.sf(found[name][0]) / law.sf(0)
        # A quantile beyond the densities that can be measured is given as their limit.
        expected = np.clip(level, *(1 - law.sf(end) / law.sf(0) for end in MEASURABLE))
        np.testing.assert_allclose(share, expected, atol=0.002 if tau == 10 else 0.008)


def test_a_new_cores_scale_comes_from_its_campaign_and_the_hierarchy(small_fit):
    expected = np.where(small_fit.cores.table["campaign"] == "simulated-dense", 30.0, 5.0)
    errors = {"tau_expected": np.tile(expected, (4000, 1)), "sigma_tau": np.full(4000, 1.5)}
    fit = herron_langway_fit(small_fit, 4000, **errors)
    sites = places([-82.0] * 4, 0.0, campaign=["simulated-dense", "simulated-pits", None, "new"])
    found = fit.predict(sites, [50], draws=4000)
    rng, n = np.random.default_rng(0), 400_000
    unit = np.exp(rng.normal(0, 1.5, n) / 2) * rng.standard_t(5, n)
    scales = [30, 5, *[rng.choice(expected, n)] * 2]
    widths = [2 * np.quantile(scale * unit, 0.95) for scale in scales]
    np.testing.assert_allclose((found["obs_q95"] - found["obs_q05"])[:, 0], widths, rtol=0.08)


def test_the_band_covers_nine_tenths_of_the_fitted_measurements(small_fit):
    rows = small_fit.cores.measurements
    found = small_fit.predict(small_fit.cores, rows["depth_m"])
    own = small_fit.cores.core_index(), np.arange(len(rows))
    low, high = (found[name].to_numpy()[own] for name in ("obs_q05", "obs_q95"))
    assert 0.85 < rows["density_kg_m3"].between(low, high).mean() < 0.97


def test_quantiles_are_numpys():
    values, levels = np.random.default_rng(0).normal(size=(3, 4, 37)), [0, 0.05, 0.5, 1]
    np.testing.assert_allclose(quantiles(values, levels), np.quantile(values, levels, axis=-1))


@pytest.mark.parametrize("count", [1, 2, 21, 1000])
@pytest.mark.parametrize("centre", [0, 500])
@pytest.mark.parametrize("levels", [[0.5, 0.05, 0.95], [1, 0], [0.5, 0.5001], [0.1, 0.2, 0.3, 0.9]])
def test_quantiles_of_singles_are_numpys_with_ties_and_either_sign(count, centre, levels):
    values = np.random.default_rng(0).normal(centre, 9, (3, 40, count)).round(1).astype(np.float32)
    kept, expected = values.copy(), np.quantile(values.astype(float), levels, axis=-1)
    np.testing.assert_allclose(quantiles(values, levels), expected, atol=1e-5, rtol=0)
    np.testing.assert_array_equal(values, kept)
    np.testing.assert_allclose(quantiles(values, levels, True), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("draws", [1, 7, 1000])
@pytest.mark.parametrize("kind", ["paper", "layered", "truncated", "own"])
def test_the_band_from_bounds_is_that_of_all_the_measurements(small_fit, layered_fit, kind, draws):
    class ReadsCurved(snowstan.CoreErrors):
        def location(self, density, depth):
            return density**2 / 600

    fit = layered_fit if kind == "layered" else small_fit
    if kind == "truncated":
        fit = herron_langway_fit(fit, 1000, tau_expected=np.full((1000, 11), 200.0))
    if kind == "own":
        fit = replace(fit, spec=replace(fit.spec, model=snowstan.variant(errors=ReadsCurved)))
        vars(fit)["_likelihood_gap"] = 0
    core = fit.cores.table.loc[0]
    sites = places(core["lat"] + np.array([0, 0.1, 5]), core["lon"], [-30, -25, -45], site="")
    (part,) = Predictor(fit, draws).profiles(sites)
    depth = np.r_[np.arange(64) / 2, np.random.default_rng(0).uniform(0, 200, 32)]
    assert (part.linear_measurements(depth) is None) == (kind == "own")
    found, curves = density.statistics(part, depth), part.density(depth)
    both = np.dstack([part.measurements(curves, depth, side) for side in (False, True)])
    expected = np.quantile(both, [0.05, 0.95], axis=-1)
    np.testing.assert_allclose([found["obs_q05"], found["obs_q95"]], expected, atol=0.002, rtol=0)


def test_a_few_depths_at_a_time_give_the_curve_of_the_formula(small_fit):
    (part,) = Predictor(small_fit).profiles(places([-82.0, -88], 0.0, [-30, -36], site=""))
    for depth in np.linspace(0, small_fit.spec.deepest_m, 120).reshape(-1, 4):
        beta, smoother = part.values[..., 12:], small_fit.spec.smoother
        net = smoother.net_curves(part.curve.stages, beta, smoother.grid)
        exact = 917 * special.expit(net.logit(depth) + beta @ smoother.basis(depth).T)
        np.testing.assert_allclose(part.density(depth), exact.swapaxes(1, 2), atol=0.002, rtol=0)


def test_nothing_is_said_within_the_fitted_range(small_fit):
    assert said(small_fit, small_fit.cores, [0, small_fit.cores.measurements.depth_m.max()]) == ""


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"temperature_c": -58.0}, "Temperature (°C) is outside the fitted range"),
        ({"smb_m_we": 0.9}, "SMB (m w.e./yr) is outside the fitted range"),
        ({"lat": 75.0, "lon": -40.0}, "other hemisphere"),
        ({"campaign": "new"}, "not among the fitted ones"),
    ],
)
def test_a_doubtful_site_is_named(small_fit, change, words):
    (line,) = (s for s in said(small_fit, SITE.assign(**change)).splitlines() if words in s)
    assert "here" in line


def test_deep_depths_and_few_draws_are_warned_of(small_fit):
    assert "Depths to 300 m are outside" in said(small_fit, SITE, [300])
    assert "from 5 draws" in said(small_fit, SITE, draws=5)


def test_a_fit_that_has_not_converged_is_warned_of(small_fit):
    fit = herron_langway_fit(small_fit)
    fit.__dict__["verdict"] = replace(fit.verdict, status="not converged")
    assert "cannot be trusted" in said(fit, SITE)
    assert fit.predict(SITE, 1).attrs["verdict"] == "not converged"
    fit.__dict__["verdict"] = replace(fit.verdict, status="mostly converged", sites=("sim-04",))
    assert "nearest to sim-04, so" in said(fit, fit.cores)


def test_a_core_that_the_fit_does_not_explain_is_named_wherever_it_lies(small_fit):
    fit = herron_langway_fit(small_fit)
    fit.__dict__["verdict"] = replace(fit.verdict, unexplained_cores=("sim-04",))
    elsewhere = fit.cores.select(["sim-02"])
    assert said(fit, elsewhere).count("does not explain sim-04") == 1


def test_each_site_says_where_its_climate_came_from(small_fit):
    cores = small_fit.cores.table.iloc[[3, 4, 5]]
    sites = places(cores["lat"], cores["lon"].to_numpy(), [-30, np.nan, np.nan], [0.2, 0.2, np.nan])
    grid = places([-70.0, -70, -70], [0.0, 120, -120], -33.0).drop(columns="smb_m_we")
    climate = snowstan.read_climate(grid)

    found = small_fit.predict(sites, 10, climate=climate)
    assert found["climate_source"].values.tolist() == ["sites", "climate", "cores"]
    np.testing.assert_allclose(found["temperature_c"], [-30, -33, -33])
    np.testing.assert_allclose(found["smb_m_we"], [0.2, 0.2, cores["smb_m_we"].iloc[2]])
    assert climate.description in found.attrs["climate"]
    assert "SMB: the cores' own values" in found.attrs["climate"]
    assert "1 of 3 sites have no smb_m_we" in said(small_fit, sites, climate=climate)
    assert "2 of 3 sites have no temperature_c" in said(small_fit, sites)
    assert "was not used" in said(small_fit, SITE, climate=climate)


def test_a_gap_in_the_given_climate_is_refused_and_not_patched(small_fit):
    climate = snowstan.read_climate(places([70.0, 72, 75], [-40.0, -45, -40]))
    with pytest.raises(snowstan.InputError, match="'here'"):
        small_fit.predict(SITE[["site", "lat", "lon"]], 1, climate=climate)


def test_only_simulated_cores_are_called_so(small_fit):
    assert "simulated cores" in small_fit.predict(SITE, 1).attrs["simulated"]
    renamed = small_fit.cores.table.assign(campaign="traverse", reference=None)
    fit = herron_langway_fit(small_fit, cores=replace(small_fit.cores, table=renamed))
    assert "simulated" not in fit.predict(SITE, 1).attrs


@pytest.mark.parametrize("depths", [[], [-1], [np.nan], [np.inf], [[1, 2]], "deep", None, [1e5]])
def test_bad_depths_are_refused(small_fit, depths):
    with pytest.raises(snowstan.InputError, match=r"[Dd]epths"):
        small_fit.predict(SITE, depths)


@pytest.mark.parametrize("options", [{"draws": 0}, {"seed": -1}, {"climate": "grid.nc"}])
def test_bad_options_are_refused(small_fit, options):
    with pytest.raises(snowstan.InputError, match=next(iter(options)).rstrip("s")):
        small_fit.predict(SITE, 1, **options)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("stage", range(4))
@pytest.mark.parametrize("log_rate", [-110, 3, 14])
def test_an_extreme_rate_in_one_stage_does_not_spoil_the_others(small_fit, stage, log_rate):
    """The paper's prior draws such rates for stages that no core reaches."""
    predictor = Predictor(herron_langway_fit(small_fit, 2), 2, 0)
    part = next(predictor.profiles(SITE, 8))
    state = np.tile(physics.herron_langway_gamma(1 / 243.15)[physics.GAMMA_OF_FIELD], (1, 2, 1))
    state[0, 0, 1 + stage] = log_rate
    curves = part.curve.__dict__["stages"] = physics.Curves.of(state, np.array(0.2))
    depth = np.array([0, 0.7, 9.3, 31.7, 55.1, 83.9, 170.3, 300.7])
    assert depth[1] < predictor.deepest_m < depth[-1]
    for draw in range(2):
        edges = np.r_[0, curves.critical_depth[0, draw], np.inf]
        z = np.clip(depth[:, None] - edges[:-1], 0, np.diff(edges))
        exact = 917 * special.expit(curves.alpha[0, draw] + z @ curves.slope[0, draw])
        np.testing.assert_allclose(part.density(depth)[0, :, draw], exact, atol=0.01)
