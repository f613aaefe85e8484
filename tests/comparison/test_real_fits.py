"""`compare` and `crossval` with CmdStan, on small simulated surveys."""

import numpy as np
import pytest

import snowstan
from snowstan.comparison.criteria import pointwise_criteria, standard_error
from snowstan.sampler.schedule import thinning_range

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
QUICK = {"chains": 2, "draws": 150, "thin": 2, "progress": False}


def waic_gain(table, folder, of, over):
    """How much lower one model's WAIC is than another's, and that difference's SE."""
    table = table.set_index("model")
    fits = (snowstan.load(folder / table.loc[name, "fit"]) for name in (of, over))
    ours, theirs = (pointwise_criteria(fit.log_likelihood())["waic"] for fit in fits)
    assert table.loc[of, "waic"] == pytest.approx(ours.sum())
    return (theirs - ours).sum(), standard_error(theirs - ours)


@pytest.mark.long
def test_waic_finds_heavy_tails_unequal_scales_and_a_deviation(tmp_path):
    cores = snowstan.simulate(1, sites=6, measurements=900, smoother_sd=0.4, nu=4).cores
    # Section length explains most of the simulated scales, and the pooled model has that too.
    # So one of the two finely cut twin cores is made noisier.
    rows = cores.measurements
    twin = rows["core"] == cores.table["core"].iloc[-1]
    noisier = rows.loc[twin, "density_kg_m3"] + 30 * np.random.default_rng(1).standard_t(
        4, twin.sum()
    )
    rows.loc[twin, "density_kg_m3"] = noisier.abs()
    models = ["smoothed_svsd", "svsd", "svsd_normal", "svsd_pooled"]
    table = snowstan.compare(cores, models, out=tmp_path, **QUICK)
    for better, worse in [("smoothed_svsd", "svsd"), *(("svsd", name) for name in models[2:])]:
        gain, error = waic_gain(table, tmp_path, better, worse)
        print(f"{better} over {worse}: {gain:.1f} ± {error:.1f}")
        assert gain > 2 * error


@pytest.mark.long
def test_waic_gives_the_spline_no_clear_win_without_a_deviation(tmp_path):
    cores = snowstan.simulate(1, sites=6, measurements=900, smoother_sd=0, nu=4).cores
    table = snowstan.compare(cores, ["smoothed_svsd", "svsd"], out=tmp_path, **QUICK)
    gain, error = waic_gain(table, tmp_path, "smoothed_svsd", "svsd")
    print(f"smoothed_svsd over svsd, with no deviation: {gain:.1f} ± {error:.1f}")
    assert gain < 2 * error


def test_a_broken_program_fails_alone_and_the_rest_draw_what_fit_does(cores, tmp_path):
    (broken := tmp_path / "broken.stan").write_text("model {\n  x ~ normal(0, 1);\n}\n")
    options = QUICK | {"draws": 20, "seed": 5}
    table = snowstan.compare(cores, [broken, "smoothed_svsd"], out=tmp_path, **options)
    assert list(table["model"]) == ["smoothed_svsd", "broken"]
    assert f"'{broken}', line 2" in table["failure"][1]
    kept, direct = snowstan.load(tmp_path / table["fit"][0]), snowstan.fit(cores, **options)
    assert kept.spec.model == snowstan.MODELS["smoothed_svsd"]
    assert kept.posterior.equals(direct.posterior)


def test_a_fit_that_falls_short_is_carried_on(cores, tmp_path):
    # A minimum ESS of 400 is more than the first run gives, and 1,000 draws are enough to show it.
    options = {"chains": 2, "draws": 500, "seed": 5, "progress": False}
    [row] = snowstan.compare(cores, "smoothed_svsd", out=tmp_path, **options).itertuples()
    kept = snowstan.load(tmp_path / row.fit)
    assert kept.attrs["thin"] > thinning_range(kept.spec)[0]
    assert row.stopped_because or (row.status == "converged" and row.min_ess >= 400)


@pytest.mark.long
def test_crossval_scores_the_published_baseline_as_its_formula_does(cores, tmp_path):
    options = QUICK | {"draws": 50, "keep_fits": True}
    result = snowstan.crossval(cores, "svsd", folds=2, out=tmp_path, **options)
    kept = snowstan.load(tmp_path / result.by_fold["fit"][0])
    assert list(kept.cores.table["core"]) == list(result.folds.query("fold == 2")["core"])
    assert result.scores["span_crps"].gt(0).all()
    assert list(result.scores["curve_width90"] > 0.01) == [True, False, True]
    assert list(result.scores["measurements"]) == [200] * 3
    rows = result.predictions.query("model == 'herron_langway'").merge(cores.table, on="core")
    formula = [
        snowstan.herron_langway([row.depth_m], row.temperature_c, row.smb_m_we, 350)[0]
        for row in rows.itertuples()
    ]
    np.testing.assert_allclose(rows["mean"], formula, atol=0.01)
    mae = result.scores.set_index("model").loc["herron_langway", "mae"]
    assert mae == pytest.approx((rows["density_kg_m3"] - formula).abs().mean(), abs=0.01)
