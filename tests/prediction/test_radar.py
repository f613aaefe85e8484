"""Every line and pick here is simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from built_fits import herron_langway_fit, places
from icy_fits import melting_fit, with_ice
from scipy import special
from scipy.integrate import cumulative_trapezoid

import snowstan
from snowstan.prediction.profiles import Predictor
from snowstan.prediction.radar_lines import picks as sharing
from snowstan.prediction.radar_lines.depths import Ruler, TravelTimes
from snowstan.prediction.radar_lines.table import radar

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
KEYS = ("q05", "median", "q95")


@pytest.fixture(scope="module")
def exact_fit(small_fit):
    return herron_langway_fit(small_fit)


@pytest.fixture(scope="module")
def melt_fit():
    return melting_fit()


@pytest.fixture(scope="module")
def icy_fit(small_fit):
    return with_ice(herron_langway_fit(small_fit, 100, np.linspace(0.3, 0.36, 100)))


def timed(depth, density):
    """The two-way time and the water-equivalent depth at each of these fine depths."""
    slowness = 2 * (1 + 0.845 * density / 1000) / 0.299792458
    return (cumulative_trapezoid(each, depth, initial=0) for each in (slowness, density / 1000))


def levels(table, name):
    return table[[f"{name}_{key}" for key in KEYS]].to_numpy()


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        radar(*arguments, **options)
    return " ".join(str(each.message) for each in caught)


def test_herron_and_langways_values(exact_fit):
    found = radar(exact_fit, places([-82.0] * 2, 0.0, twt_ns=1070.7, age_yr=[np.nan, 357.93]))
    np.testing.assert_allclose(levels(found, "depth_m"), 100, atol=0.01)
    np.testing.assert_allclose(levels(found, "water_equivalent_depth_m"), 71.585, atol=0.01)
    np.testing.assert_allclose(found["age_yr_median"], [357.93, np.nan], atol=0.05)
    np.testing.assert_allclose(found["accumulation_m_we_median"], [np.nan, 0.2], atol=3e-5)


@pytest.mark.parametrize("name", ["small_fit", "layered_fit", "icy_fit", "melt_fit"])
def test_each_draw_equals_an_independent_integration(name, request):
    fit, rng = request.getfixturevalue(name), np.random.default_rng(0)
    cores = snowstan.read_sites(fit.cores).iloc[:2]
    predictor = Predictor(fit, 12)
    (part,) = predictor.profiles(pd.concat([cores, cores.assign(lat=cores["lat"] + 0.5)]))
    twt = np.repeat([0, 0.7, 12, 45, 200, 1100, 4000, 30000], 4)[:, None]
    twt = (twt * rng.lognormal(0, rng.choice([0, 0.2], twt.shape), (32, 12))).astype(np.float32)
    site, ruler = np.arange(32) % 4, Ruler(predictor.deepest_m)
    fine = np.r_[0:300:0.01, 300:5000]
    density = part.curve.density(fine)
    # All the times together, and then some deep ones alone, which leave out the upper nodes.
    for rows in (slice(None), slice(20, 24)):
        times = TravelTimes(part, ruler, twt[rows].min(), twt[rows].max())
        depth, water = times.depths(site[rows], twt[rows])
        for (pick, draw), time in np.ndenumerate(twt[rows]):
            if pick < 4:  # The picks go round the four sites.
                clock, mass = timed(fine, density[pick, :, draw])
                expected = [np.interp(twt[rows][pick::4, draw], clock, y) for y in (fine, mass)]
                found = depth[pick::4, draw], water[pick::4, draw]
                np.testing.assert_allclose(found, expected, atol=0.005, err_msg=f"from {time} ns")


@pytest.mark.parametrize("name", ["layered_fit", "melt_fit", "builtin"])
def test_a_time_from_predict_comes_back_to_its_depth_within_a_centimetre(name, request):
    fit = snowstan.load("builtin:greenland") if name == "builtin" else request.getfixturevalue(name)
    core, depths = fit.cores.table.iloc[0], np.array([0.3, 5, 20, 100, 180])
    # Runs of close traces: from a core, a few km from it, and far away.
    north = np.add.outer([0, 0.03, 1], np.arange(12) * 1e-4).ravel()
    sites = places(core["lat"] + north, core["lon"], core["temperature_c"] + 5 * north % 1, 0.2)
    times = snowstan.predict_derived(fit, sites, depths, draws=201)
    # A draw with a longer time to a depth has a lesser depth at a time.
    for key, opposite in zip(KEYS, reversed(KEYS), strict=True):
        twt = times[f"two_way_time_{key}"].to_numpy()
        picks = sites.assign(**{f"at_{i}_twt_ns": twt[:, i] for i in range(5)})
        found = radar(fit, picks, draws=201)
        np.testing.assert_allclose(found[f"depth_m_{opposite}"], np.tile(depths, 36), atol=0.01)


def test_sharing_a_curve_between_close_traces_changes_little(layered_fit, monkeypatch):
    along = np.linspace(0, 0.01, 200)
    line = places(-81 + along, -100.0, -30 + 5 * along, 0.2 + along / 10, twt_ns=1100, twt_sd_ns=3)
    groups, own = [], sharing._groups
    monkeypatch.setattr(sharing, "_groups", lambda each: groups.append(own(each)) or groups[0])
    shared = radar(layered_fit, line, draws=100, smb_sd_percent=10)
    monkeypatch.setattr(sharing, "_groups", lambda _: np.arange(200))
    alone = radar(layered_fit, line, draws=100, smb_sd_percent=10, jobs=1)
    assert groups[0].max() < 60
    np.testing.assert_allclose(levels(shared, "depth_m"), levels(alone, "depth_m"), atol=0.004)
    np.testing.assert_allclose(levels(shared, "age_yr"), levels(alone, "age_yr"), rtol=2e-4)


def test_intervals_cover_the_truth_of_noisy_picks_ages_and_climates(small_fit):
    """Each pick has a firn of its own, so that their coverages are independent."""
    rng, count, fine = np.random.default_rng(1), 2500, np.arange(0, 70, 0.1)
    surfaces = 0.35 + 0.03 * special.ndtri((np.arange(1000) + 0.5) / 1000)
    fit = herron_langway_fit(small_fit, 1000, surfaces)
    surface, celsius = rng.normal(350, 30, count), rng.normal(-30, 2, count)
    smb, depth = (
        0.2 * rng.lognormal(0, np.sqrt(np.log1p(0.15**2)), count),
        rng.uniform(5, 60, count),
    )
    twt, water = np.transpose(
        [
            [np.interp(z, fine, y) for y in timed(fine, snowstan.herron_langway(fine, *firn))]
            for z, *firn in zip(depth, celsius, smb, surface, strict=True)
        ]
    )
    line = places(np.full(count, -82.0), 0.0, twt_ns=twt + rng.normal(0, 3, count), twt_sd_ns=3)
    errors = {"temperature_sd": 2, "smb_sd_percent": 15, "same_climate": False}
    undated = radar(fit, line, **errors)
    # These ages owe nothing to the SMB, so that the accumulation is no prior's own value.
    age = rng.uniform(20, 200, count)
    told = age + rng.normal(0, 0.03 * age)
    dated = radar(fit, line.assign(age_yr=told, age_sd_yr=0.03 * age), **errors)
    for table, name, truth in [
        (undated, "depth_m", depth),
        (undated, "water_equivalent_depth_m", water),
        (undated, "age_yr", water / smb),
        (dated, "accumulation_m_we", water / age),
    ]:
        covered = truth == truth.clip(table[f"{name}_q05"], table[f"{name}_q95"])
        print(f"{name}: {covered.mean():.1%} covered")
        assert 0.86 < covered.mean() < 0.94, name


def test_a_lines_mean_is_that_of_joint_draws_at_every_trace(layered_fit):
    """There are more traces than blocks, and the reference has its own random numbers."""
    rng, fine = np.random.default_rng(2), np.linspace(10, 30, 9)
    line = places(np.linspace(-84, -78, 160), -100.0, np.linspace(-35, -27, 160))
    twt = 190 + 15 * np.sin(np.arange(160) / 9)
    drawn = snowstan.joint_draws(layered_fit, line, fine, seed=5)
    clock, mass = (drawn[n].to_numpy() for n in ("two_way_time", "water_equivalent_depth"))
    above = (clock < twt[:, None, None]).sum(axis=1, keepdims=True) - 1
    t0, t1, w0, w1 = (
        np.take_along_axis(v, above + i, 1)[:, 0] for v in (clock, mass) for i in (0, 1)
    )
    water = (w0 + (w1 - w0) * (twt[:, None] - t0) / (t1 - t0)).mean(axis=0)
    for age_sd in (0, 2):
        found = radar(
            layered_fit,
            line.assign(twt_ns=twt).sample(frac=1, random_state=1),
            age=50,
            age_sd=age_sd,
        )
        expected, (mean,) = water / rng.normal(50, age_sd, len(water)), found.attrs["line_means"]
        # Four standard errors of the difference between two estimates of a 5% quantile.
        error = 4 * 2.11 * np.sqrt(2 / len(water)) * expected.std()
        quantiles = np.quantile(expected, [0.05, 0.5, 0.95])
        np.testing.assert_allclose([mean[key] for key in KEYS], quantiles, atol=error)
        if not age_sd:
            each = np.ptp(levels(found, "accumulation_m_we"), axis=1).mean()
            assert mean["q95"] - mean["q05"] < 0.85 * each


def test_the_errors_of_picks_average_out_along_a_line_and_that_of_the_age_does_not(exact_fit):
    line = places(np.linspace(-82, -81, 100), 0.0, twt_ns=200.0)

    def narrowing(**errors):
        found = radar(exact_fit, line, age=50, **errors)
        (mean,) = found.attrs["line_means"]
        return (mean["q95"] - mean["q05"]) / np.ptp(levels(found, "accumulation_m_we")[0])

    # The width of an interval from 400 draws has an error of 4.6%.
    assert narrowing(twt_sd=5) == pytest.approx(0.1, rel=0.18)
    assert narrowing(age_sd=5) == pytest.approx(1, rel=0.18)


def test_reflectors_and_gaps_give_the_same_in_both_layouts(exact_fit):
    traces = places(np.linspace(-82, -81.9, 4), 0.0, trace=[7, 8, 9, 10])
    twt = {"upper": [np.nan, 100, 105, 110], "lower": [300, 310, np.nan, np.nan]}
    wide = radar(
        exact_fit, traces.assign(**{f"{k}_twt_ns": v for k, v in twt.items()}), age=[23, 80]
    )
    long = pd.concat([traces.assign(layer=k, twt_ns=v) for k, v in twt.items()]).dropna()
    long = radar(exact_fit, long, age="23,80")
    assert wide["trace"].tolist() == [7, 7, 8, 8, 9, 9, 10, 10]
    assert wide["depth_m_median"].isna().tolist() == [1, 0, 0, 0, 0, 1, 0, 1]
    names = ["reflector", "trace", "along_track_km", "depth_m_q05", "accumulation_m_we_q95"]
    one, other = (t[names].dropna().sort_values(names[:2], ignore_index=True) for t in (wide, long))
    pd.testing.assert_frame_equal(one, other, atol=1e-5)
    assert wide["along_track_km"].max() == pytest.approx(11.12, abs=0.01)
    means = {mean["reflector"]: mean for mean in wide.attrs["line_means"]}
    for name, rows in wide.groupby("reflector"):
        assert means[name]["picks"] == rows["depth_m_median"].count()
        assert means[name]["median"] == pytest.approx(rows["accumulation_m_we_median"].mean())


def test_the_users_columns_come_first_and_stay_with_their_rows(exact_fit):
    line = places([-82, np.nan, -81], -110.0, twt_ns=[100, 200, 300], note=list("abc"))
    line = line.assign(depth_m_median=5, smb_m_we=[0.2, 0.2, np.nan])
    found = radar(exact_fit, line, skip_incomplete=True)
    own = [
        "lat",
        "lon",
        "temperature_c",
        "input_smb_m_we",
        "twt_ns",
        "note",
        "input_depth_m_median",
    ]
    results = ["depth_m", "water_equivalent_depth_m", "age_yr"]
    expected = own + [f"{name}_{key}" for name in results for key in ("median", "q05", "q95")]
    assert list(found)[:16] == expected
    assert found["note"].tolist() == ["a", "c"] and found["smb_m_we"].notna().all()
    np.testing.assert_allclose(found["depth_m_median"], found["twt_ns"] / 9.6, rtol=0.06)


@pytest.mark.parametrize(
    ("ages", "words"),
    [
        (50, None),
        (1815, "typically 0.029 times that SMB"),
        (np.r_[10.0, 11, np.arange(48, 56)], "over twice that at 20% of picks"),
    ],
)
def test_an_accumulation_far_from_the_smb_gets_a_warning(exact_fit, ages, words):
    text = said(exact_fit, places(np.full(10, -82.0), 0.0, twt_ns=200, age_yr=ages))
    assert words in text if words else "disagrees" not in text
