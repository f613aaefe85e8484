"""`compare`, with canned fits: its table, and what it keeps and resumes."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from built_fits import herron_langway_fit
from shaped_fits import shaped_fit

import snowstan
from snowstan import InputError, SnowstanError, SnowstanWarning, compare
from snowstan.comparison.criteria import pointwise_criteria

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
TWO = ["smoothed_svsd", "svsd"]


def test_only_converged_models_are_ranked_or_the_reference(cores, fits, tmp_path):
    fits.error = {"svsd": 5, "smoothed_svsd": 2, "svsd_normal": 1}
    fits.trouble = {"svsd_normal": "not converged", "svsd_pooled": "fail"}
    fits.trouble["svsd"] = "mostly converged"
    with pytest.warns(SnowstanWarning) as caught:
        table = compare(cores, ["svsd_pooled", "svsd_normal", *TWO[::-1]], out=tmp_path)
    depth = cores.measurements["depth_m"]
    total, se = depth.sum(), depth.std() * len(depth) ** 0.5
    assert list(table.columns[:4]) == ["model", "waic", "delta_waic", "se"]
    assert list(table["model"]) == [*TWO, "svsd_normal", "svsd_pooled"]
    assert list(table["rank"].fillna(0)) == [1, 2, 0, 0]
    expected = {
        "waic": total * np.array([2, 5, 1]),
        "delta_waic": total * np.array([0, 3, -1]),
        "delta_loo": total * np.array([0, 3, -1]),
        "se": se * np.array([2, 5, 1]),
        "delta_se": se * np.array([0, 3, 1]),
        "pareto_k_high": [2, 2, 2],
        "pareto_k_above_1": [1, 1, 1],
    }
    saved = pd.read_csv(tmp_path / "comparison.csv")
    for name, values in expected.items():
        np.testing.assert_allclose(saved[name], [*values, np.nan], atol=1e-8)
    assert list(saved["status"][2:]) == ["not converged", "failed"]
    assert saved["failure"][3] == "Chain 1 died. Its last output"
    said = " ".join(str(warning.message) for warning in caught)
    assert "svsd_pooled failed" in said and "trusted: svsd_normal" in said and "Pareto" in said


def test_with_no_converged_model_there_is_no_difference(cores, fits, tmp_path):
    fits.trouble = dict.fromkeys(TWO, "not converged")
    table = compare(cores, TWO, out=tmp_path)
    assert table[["rank", "delta_waic", "delta_se"]].isna().all(axis=None)
    assert table["waic"].notna().all()


@pytest.mark.parametrize("prior", ["reference", "paper"])
def test_every_model_runs_by_default_and_each_warning_comes_once(cores, fits, tmp_path, prior):
    fits.warnings = ["The C++ kernel did not compile."]
    with pytest.warns(SnowstanWarning) as caught:
        compare(cores, out=tmp_path, prior=replace(snowstan.PRIORS[prior], same_site_km=200))
    assert fits.take() == sorted(snowstan.MODELS)
    said = [str(warning.message) for warning in caught]
    assert len(said) == len(set(said))
    assert fits.warnings[0] in said and any("as one site" in text for text in said)


def test_an_interrupted_run_resumes_without_a_seed(cores, fits, tmp_path):
    fits.trouble = {"svsd": "interrupt"}
    with pytest.raises(KeyboardInterrupt):
        compare(cores, TWO, out=tmp_path, jobs=1)
    fits.take()
    partial = compare(cores, TWO, out=tmp_path, finished_only=True)
    assert list(partial["status"]) == ["converged", "not fitted yet"] and not fits.take()
    for trouble, ran in (("fail", ["svsd"]), (None, ["svsd"]), (None, [])):
        fits.trouble = {"svsd": trouble}
        table = compare(cores, TWO, out=tmp_path)
        assert fits.take() == ran
    assert list(table["rank"]) == [1, 2]


def test_runs_of_other_models_and_priors_share_a_folder_in_silence(cores, fits, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The earlier fits")
        compare(cores, "svsd", out=tmp_path)
        compare(cores, "svsd", out=tmp_path, prior="paper")
        compare(cores, TWO, out=tmp_path, jobs=3)
    assert fits.take() == ["smoothed_svsd", "svsd", "svsd"]
    assert list(pd.read_csv(tmp_path / "earlier/comparison-2/comparison.csv")["prior"]) == ["paper"]


def nudged(cores, frame, column, by):
    changed = getattr(cores, frame).copy()
    changed.loc[0, column] += by
    return replace(cores, **{frame: changed})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        *(({"cores": ("measurements", c, 1e-6)}, "data") for c in ("density_kg_m3", "depth_m")),
        *(({"cores": ("table", c, 1e-6)}, "data") for c in ("lat", "temperature_c", "smb_m_we")),
        ({"cores": ("table", "campaign", "x")}, "data"),
        ({"seed": 2}, "seed"),
        *(({name: 20}, "sampler options") for name in ("draws", "chains", "thin")),
        ({"engine": "stan"}, "sampler options"),
        ({"prior": replace(snowstan.PRIORS["reference"], V_dof=30)}, "model or prior settings"),
        ({"models": snowstan.variant(knots=3)}, "model or prior settings"),
        ({"models": snowstan.variant(data={"ridge": np.float64(2)})}, "model or prior settings"),
    ],
)
def test_a_change_is_said_and_destroys_nothing(cores, fits, tmp_path, change, named):
    first = {"cores": cores, "models": "smoothed_svsd", "out": tmp_path}
    table = compare(**first)
    written = (tmp_path / "comparison.csv").read_bytes()
    if "cores" in change:
        change = {"cores": nudged(cores, *change["cores"])}
    fits.error["smoothed_svsd"] = 7
    with pytest.warns(SnowstanWarning, match=f"change in the {named}\\."):
        assert compare(**first | change)["waic"][0] == pytest.approx(7 * table["waic"][0])
    assert (tmp_path / "earlier/comparison-1/comparison.csv").read_bytes() == written
    pd.testing.assert_frame_equal(compare(**first), table)
    assert len(fits.take()) == 2


def test_a_program_counts_by_its_text_and_includes_not_its_place(cores, fits, tmp_path):
    (folder := tmp_path / "a").mkdir()
    (folder / "mine.stan").write_text("#include note.stan\n" + snowstan.stan_file().read_text())
    (folder / "note.stan").write_text("// one\n")
    compare(cores, folder / "mine.stan", out=tmp_path)
    folder = folder.rename(tmp_path / "b")
    compare(cores, folder / "mine.stan", out=tmp_path)
    assert fits.take() == ["mine"]
    (folder / "note.stan").write_text("// two\n")
    with pytest.warns(SnowstanWarning, match="change in the Stan program"):
        compare(cores, folder / "mine.stan", out=tmp_path)
    assert fits.take() == ["mine"]


@pytest.mark.parametrize("keep", [0, 100])
@pytest.mark.parametrize("name", ["task.json", "values.npz"])
def test_a_damaged_result_is_set_aside_and_fitted_again(cores, fits, tmp_path, name, keep):
    table = compare(cores, "svsd", out=tmp_path)
    [path] = tmp_path.glob(f"tasks/*/{name}")
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.warns(SnowstanWarning, match="cannot be read"):
        pd.testing.assert_frame_equal(compare(cores, "svsd", out=tmp_path), table)
    assert len(fits.take()) == len(list(tmp_path.glob(f"tasks/*/{name}"))) == 2


def test_a_run_in_which_all_fail_keeps_the_earlier_table(cores, fits, tmp_path):
    compare(cores, "smoothed_svsd", out=tmp_path)
    fits.trouble = {"svsd": "fail"}
    with pytest.raises(SnowstanError, match=r"svsd failed\. Chain 1 died"):
        compare(cores, "svsd", out=tmp_path)
    assert list(pd.read_csv(tmp_path / "comparison.csv")["model"]) == ["smoothed_svsd"]


@pytest.mark.parametrize(("jobs", "shares"), [(1, [1, 1]), (2, [1, 1]), (5, [2, 3]), (64, [4, 4])])
def test_spare_cores_go_to_chains(cores, fits, tmp_path, jobs, shares):
    compare(cores, TWO, out=tmp_path, jobs=jobs)
    assert sorted(fits.jobs) == shares


def test_a_name_cannot_lead_out_of_the_folder(cores, fits, tmp_path):
    compare(cores, snowstan.variant(name="../../a/b"), out=tmp_path / "out")
    assert len(list(tmp_path.glob("out/tasks/*/task.json"))) == len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["svsd", "svds"]}, "no model 'svds'"),
        ({"models": []}, "No model"),
        ({"models": ["smoothed_svsd", snowstan.variant(knots=1)]}, "Two different models"),
        ({"draws": 2}, "10 draws or more"),
        ({"jobs": 0}, "jobs must be"),
        ({"engine": "fast"}, "Unknown engine"),
        ({"prior": "flat"}, "no prior"),
        ({"finished_only": True}, "no finished fit"),
        ({"jobs": 2, "scheduler": object()}, "leave it out"),
    ],
)
def test_bad_input_is_refused_before_any_fit(cores, fits, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        compare(cores, out=tmp_path, **options)
    assert not fits.ran


@pytest.mark.parametrize("thin", [None, 3])
@pytest.mark.parametrize("run", [compare, snowstan.crossval])
def test_each_model_runs_as_long_as_its_own_fit_would(cores, fits, tmp_path, run, thin):
    run(cores, ["smoothed_svsd", "layered_svsd"], thin=thin, out=tmp_path)
    assert {task.sampler.thin for task in fits.ran} == {thin}


def test_a_fit_that_gave_up_says_why(cores, fits, tmp_path):
    fits.trouble, fits.stopped_because = {"svsd": "not converged"}, "It diverged."
    with pytest.warns(SnowstanWarning, match=r"cannot be trusted: svsd\. It diverged\.$"):
        assert compare(cores, "svsd", out=tmp_path)["stopped_because"][0] == "It diverged."


@pytest.fixture(scope="module")
def made(small_fit):
    """Fits of three models, with made-up draws that have converged."""
    models = ["svsd", "svsd_normal", "layered_svsd"]
    fits = [shaped_fit(small_fit.cores, model, draws=20) for model in models]
    for fit in fits:
        vars(fit)["verdict"] = small_fit.verdict
    return fits


def test_fits_that_are_made_are_ranked_with_no_folder(made):
    waic = {f.spec.model.name: pointwise_criteria(f.log_likelihood())["waic"].sum() for f in made}
    table = compare(made)
    assert list(table["model"]) == sorted(waic, key=waic.get) and list(table["rank"]) == [1, 2, 3]
    np.testing.assert_allclose(
        table["delta_waic"], np.sort([*waic.values()]) - min(waic.values()), atol=1e-6
    )
    assert set(compare({"a": made[0], "b": made[1]})["model"]) == {"a", "b"}
    twice = compare(made[0], made[0])
    assert list(twice["model"]) == ["svsd (fit 1)", "svsd (fit 2)"] and not twice["delta_se"].any()


def test_a_saved_fit_stands_beside_a_model_to_fit(small_fit, small_fit_path, fits, tmp_path):
    table = compare(small_fit.cores, [small_fit_path, "svsd"], out=tmp_path)
    assert list(table["model"]) == TWO and list(table["rank"]) == [1, 2] and fits.take() == ["svsd"]


def test_the_order_of_the_cores_does_not_make_other_rows(small_fit):
    table, rows = small_fit.cores.table, small_fit.cores.measurements
    backwards = rows.sort_values("core", ascending=False, kind="stable", ignore_index=True)
    other = snowstan.Cores(table[::-1].reset_index(drop=True), backwards)
    pair = [herron_langway_fit(small_fit, 40, cores=each) for each in (small_fit.cores, other)]
    found = compare(pair)
    assert found["comparable"].all() and found["delta_se"].max() < 1e-6


@pytest.mark.parametrize("others", [1, 2])
def test_a_fit_of_other_rows_is_never_ranked_against_the_rest(small_fit, made, others):
    fewer = replace(small_fit.cores, measurements=small_fit.cores.measurements[1:])
    odd = herron_langway_fit(small_fit, 40, cores=fewer)
    with pytest.warns(SnowstanWarning, match=r"no rank: herron_langway \(.* crossval"):
        table = compare([odd, *made[:others]]).set_index("model")
    assert table.loc["herron_langway", ["rank", "delta_waic", "delta_loo"]].isna().all()
    assert table["rank"].count() == table["comparable"].sum() == {1: 0, 2: 2}[others]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["svsd"], "a list that is neither"),
        ([], "a list that is neither"),
        (pd.DataFrame({"depth": [1]}), "read_cores"),
        (["builtin:greenland"], "needs the measurements"),
    ],
)
def test_what_is_neither_cores_nor_fits_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        compare(given)


def test_models_to_fit_need_a_folder(cores):
    with pytest.raises(InputError, match="out="):
        compare(cores, "svsd")
