from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from built_fits import assemble, layered_variables
from scipy import stats

import snowstan
from snowstan.comparison import scores
from snowstan.comparison.band_means import band_mean_table, summarise_band_means


@pytest.mark.parametrize("count", [1, 2, 37])
def test_crps_is_its_double_sum(count):
    rng = np.random.default_rng(count)
    draws, y = rng.standard_t(4, size=(6, count)), rng.normal(size=6)
    pairs = np.abs(draws[:, :, None] - draws[:, None]).mean(axis=(1, 2))
    expected = np.abs(draws - y[:, None]).mean(axis=1) - pairs / 2
    np.testing.assert_allclose(scores.crps(draws, y), expected)


def test_crps_of_a_normal_is_the_closed_form():
    z = np.array([-3, -0.5, 0, 1.2])
    draws = np.tile(stats.norm.ppf((np.arange(5000) + 0.5) / 5000, 500, 20), (4, 1))
    exact = 20 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(scores.crps(draws, 500 + 20 * z), exact, rtol=1e-4)


def test_scores_of_a_worked_example():
    measured, error = np.array([400.0, 500, 600, 700]), np.array([10.0, -40, 0, 30])
    mean = measured + error
    predictions = pd.DataFrame(
        {
            "core": ["a", "a", "a", "b"],
            "density_kg_m3": measured,
            "thickness_m": [1, 2, 1, 10],
            "mean": mean,
            "crps": [1, 2, 3, 10],
            **{f"obs_q{q}": mean + d for q, d in {"05": -35, "25": -5, "75": 5, "95": 35}.items()},
        }
    )
    by_core = scores.core_scores(predictions)
    assert by_core.loc["b", "air_content_m"] == pytest.approx(10 * 217 / 917)
    assert scores.summarise(by_core) == pytest.approx(
        {
            "cores": 2,
            "measurements": 4,
            "mae": 20,
            "rmse": 650**0.5,
            "crps": 4,
            "coverage50": 1 / 4,
            "coverage90": 3 / 4,
            "width90": 70,
            "core_bias": 20,
            "core_bias_signed": 10,
            "core_mae": (50 / 3 + 30) / 2,
            "core_crps": 6,
            "core_coverage50": 1 / 6,
            "core_coverage90": 5 / 6,
            "air_mae_m": (70 + 300) / 917 / 2,
            "air_bias_m": (70 - 300) / 917 / 2,
        }
    )


def test_band_means_of_correlated_normal_draws_have_the_closed_forms():
    rng, depth = np.random.default_rng(1), np.array([0.0, 1, 1.5, 1.9, 2, 1, 30])
    rows = pd.DataFrame({"core": [*"bbbbbaa"], "depth_m": depth, "mean": 400 + depth, "q05": 0})
    rows = rows.assign(model="m", prior="p", fold=1, q95=[1, 2, 3, 6, 5, 7, 9])
    rows["density_kg_m3"] = rows["mean"] + [40, -10, 10, 20, 0, 45, -20]
    draws = rng.normal(rows[["mean"]], 20, (7, 100_000)) + rng.normal(0, 10, 100_000)
    spans = band_mean_table(rows, draws.astype(np.float16), [2, 10])
    assert list(spans["core"]) == [*"bbaa"] and list(spans["top_m"]) == [0, 2, 0, 10]
    sd = np.sqrt(10**2 + 20**2 / np.array([4, 1, 1, 1]))
    z = np.array([15, 0, 45, -20]) / sd
    np.testing.assert_allclose(spans["pit"], stats.norm.cdf(z), atol=0.005)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    expected = {"spans": 4, "span_coverage50": 1 / 4, "span_coverage90": 3 / 4, "curve_width90": 6}
    expected |= {"span_width90": 2 * 1.645 * sd.mean(), "span_crps": crps.mean()}
    assert summarise_band_means(spans) == pytest.approx(expected, rel=0.01)


def test_held_out_draws_share_a_cores_layering_and_follow_its_sections(small_fit):
    spec, variables = layered_variables(draws=1000)
    variables["nu"][:], variables["tau_expected"][:] = 200, 8
    truth, core = {name: value[0] for name, value in variables.items()}, spec.cores.table["core"][9]
    fit, cores = assemble(small_fit, spec, variables), spec.cores.select([core])
    for section_m in (0.01, 1):
        rows = pd.DataFrame({"core": [core] * 100, "depth_m": 14.0, "density_kg_m3": 500.0})
        rows = rows.assign(top_m=14 - section_m / 2, bottom_m=14 + section_m / 2)
        draws = scores.draw_held_out(fit, replace(cores, measurements=rows)).astype(float)
        fade, like = np.exp(-14 / truth["fade_m"]), spec.cores_like(cores.table["campaign"][0])
        tau2 = 8**2 * np.mean((section_m / spec.section_length[like]) ** truth["eta"])
        scatter = 4**2 + tau2 * (1 + truth["surface_scatter"] * fade) ** 2
        layering = truth["layering_deep"] ** 2 + (truth["layering_top"] * fade) ** 2
        assert draws.var(axis=0, ddof=1).mean() == pytest.approx(scatter, rel=0.05)
        # The layering is a t with 3 degrees of freedom, whose sample variance never settles.
        rng = np.random.default_rng(0)
        means = rng.normal(layering**0.5 * rng.standard_t(3, 10**5), (scatter / 100) ** 0.5)
        assert stats.iqr(draws.mean(axis=0)) == pytest.approx(stats.iqr(means), rel=0.1)


def test_layers_fill_the_measured_span():
    nothing = [np.nan] * 5
    rows = pd.DataFrame(
        {
            "core": ["sections"] * 2 + ["points"] * 4 + ["lone"],
            "depth_m": [1.5, 2.5, 1, 3, 3, 9, 4],
            "top_m": [1, 2, *nothing],
            "bottom_m": [2, 3, *nothing],
        }
    )
    layers = scores.thickness(snowstan.Cores(pd.DataFrame(), rows))
    np.testing.assert_allclose(layers, [1, 1, 1, 2, 2, 3, 0])


def test_the_error_of_the_bias_ratio_is_its_spread_over_surveys():
    rng = np.random.default_rng(0)
    # Cores come in identical pairs, which must count once.
    group, results = pd.Series(np.repeat(np.arange(40), 2)), []
    for _ in range(200):
        ours = rng.normal(0, 10, 40)
        both = (pd.DataFrame({"bias": b.repeat(2)}) for b in (ours, ours + rng.normal(0, 10, 40)))
        results.append(scores.bias_ratio(*both, group))
    table = pd.DataFrame(results)
    assert table["core_bias_ratio"].mean() == pytest.approx(0.5**0.5, abs=0.03)
    spread = table["core_bias_ratio"].std()
    assert table["core_bias_ratio_se"].mean() == pytest.approx(spread, rel=0.15)


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
def test_held_out_predictions_are_what_a_user_would_get(small_fit, monkeypatch):
    monkeypatch.setattr(scores, "_DEPTHS_AT_ONCE", 7)
    cores = small_fit.cores.select(small_fit.cores.table["core"].iloc[[0, 2, 8]])
    cores = replace(cores, table=cores.table.assign(lat=cores.table["lat"] + 0.3))
    table = scores.predict_held_out(small_fit, cores, seed=4)
    assert len(table) == len(cores.measurements)
    for i, (_, rows) in enumerate(cores.measurements.groupby("core", sort=False)):
        site = cores.table.iloc[[i]].assign(section_m=(rows["bottom_m"] - rows["top_m"]).mean())
        expected = small_fit.predict(site, rows["depth_m"], seed=4)
        for name in ("mean", "sd", "q05", "q95", "obs_q05", "obs_q95"):
            np.testing.assert_allclose(table.loc[rows.index, name], expected[name][0], atol=0.01)
    measured = cores.measurements["density_kg_m3"]
    clear = (table["pit"] - 0.25).abs() > 0.02
    assert ((table["pit"] < 0.25) == (measured < table["obs_q25"]))[clear].all()
