"""`crossval`, with canned fits."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from snowstan import InputError, LayeredPrior, SnowstanWarning, compare, crossval
from snowstan.comparison import tasks

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
ERRORS = {"smoothed_svsd": -4.0, "herron_langway": 40.0, "herron_langway_calibrated": 10.0}


def test_every_core_is_scored_once_by_a_fit_that_lacks_its_site(cores, fits, tmp_path):
    fits.error = ERRORS
    result = crossval(cores, folds=3, out=tmp_path, depth_edges=[0, 10, 5000])
    assert len(fits.ran) == 9
    for task in fits.ran:
        fitted, held_out = task.spec.cores.table, task.held_out.table
        assert sorted([*fitted["core"], *held_out["core"]]) == list(cores.table["core"])
        assert not set(fitted["lat"]) & set(held_out["lat"])
        assert task.spec.smoother.knots[-1] == task.spec.cores.measurements["depth_m"].max()
    error, span = np.array([*ERRORS.values()]), cores.measurements.groupby("core")["bottom_m"].max()
    expected = {
        **dict.fromkeys(["mae", "rmse", "crps", "core_bias"], np.abs(error)),
        "core_bias_signed": error,
        "core_bias_ratio": [0.1, 1, 0.25],
        "core_bias_ratio_calibrated": [0.4, 4, 1],
        **dict.fromkeys(["coverage50", "span_coverage50"], (1, 0, 0)),
        **dict.fromkeys(["coverage90", "span_coverage90"], (1, 0, 1)),
        "span_width90": 50,
        "curve_width90": 4,
        "air_bias_m": -error * span.mean() / 917,
        "measurements": 200,
        "folds_converged": 3,
    }
    saved = pd.read_csv(tmp_path / "crossval.csv")
    assert list(saved["model"]) == list(ERRORS)
    for name, values in expected.items():
        np.testing.assert_allclose(saved[name], values)
    shallow = (cores.measurements["depth_m"] < 10).sum()
    assert list(result.by_depth["measurements"]) == [shallow, 200 - shallow] * 3
    sizes = {"predictions": 600, "by_core": 27, "by_fold": 9, "by_depth": 6, "folds": 9}
    for name, size in sizes.items():
        assert len(pd.read_csv(tmp_path / f"crossval_{name}.csv")) == size


def test_other_depth_bands_are_scored_from_the_same_fits(cores, fits, tmp_path):
    rows = cores.measurements
    for edges, fitted in (([3], 6), ([1, 12, 40], 0)):
        result = crossval(cores, folds=2, out=tmp_path, depth_edges=edges)
        assert len(fits.take()) == fitted
        band = pd.cut(rows["depth_m"], [0, *edges, np.inf], right=False, labels=[0, *edges])
        means = rows.groupby(["core", band.astype(float)])["density_kg_m3"].mean()
        spans = result.spans.query("model == 'smoothed_svsd'").set_index(["core", "top_m"])
        np.testing.assert_allclose(spans["obs_q95"].sort_index(), means + 26)
        for table in (result.scores, result.by_depth, result.by_fold, result.by_core):
            assert table["spans"].sum() == 3 * len(means)
        by_core = result.by_core.query("model == 'smoothed_svsd'").set_index("core")
        assert by_core["spans"].to_dict() == means.groupby("core").size().to_dict()


def test_one_core_at_a_time_is_scored_by_a_fit_that_has_its_twin(cores, fits, tmp_path):
    result = crossval(cores, leave_out="cores", out=tmp_path, prior="paper")
    twins = cores.table[cores.table.duplicated("lat", keep=False)]
    assert list(result.folds["core"]) == list(twins["core"]) and len(fits.ran) == 6
    for task in fits.ran:
        [lat], fitted = task.held_out.table["lat"], task.spec.cores.table
        assert len(fitted) == 8 and list(fitted["lat"]).count(lat) == 1
    assert list(result.scores["cores"]) == [2, 2, 2]
    assert (
        list(crossval(cores, leave_out="cores", folds=1, out=tmp_path).scores["cores"]) == [1] * 3
    )


def test_kept_fits_serve_later_runs_and_replace_nothing(cores, fits, tmp_path):
    assert not crossval(cores, folds=2, out=tmp_path).by_fold["fit"].any()
    before = {path: path.read_bytes() for path in tmp_path.glob("tasks/*/*")}
    with pytest.warns(SnowstanWarning, match="only their predictions were kept"):
        kept = crossval(cores, folds=2, out=tmp_path, keep_fits=True).by_fold["fit"]
    assert kept.is_unique and all((tmp_path / path).read_bytes() == b"a fit" for path in kept)
    for keep in (True, False):
        assert crossval(cores, folds=2, out=tmp_path, keep_fits=keep).by_fold["fit"].equals(kept)
    assert len(fits.take()) == 12
    assert all(path.read_bytes() == content for path, content in before.items())


def test_folds_stored_without_joint_draws_are_neither_used_nor_touched(
    cores, fits, tmp_path, monkeypatch
):
    parts = tasks.Task.parts.func
    with monkeypatch.context() as patch:
        # The first release's digest had these seven parts, and its folds had no draws.
        patch.setattr(tasks.Task, "parts", property(lambda t: dict([*parts(t).items()][:7])))
        crossval(cores, folds=2, out=tmp_path)
    for path in tmp_path.glob("tasks/*/new_cores.npy"):
        path.unlink()
    before = {path: path.read_bytes() for path in tmp_path.glob("tasks/*/*")}
    fits.error = ERRORS
    with pytest.warns(SnowstanWarning, match="change in the way that held-out cores"):
        result = crossval(cores, folds=2, out=tmp_path)
    np.testing.assert_allclose(result.scores["mae"], [4, 40, 10])
    assert all(path.read_bytes() == content for path, content in before.items())
    earlier = json.loads((tmp_path / "earlier/crossval-1/crossval.json").read_text())
    assert set(earlier["tasks"]) == {path.parent.name for path in before}


@pytest.mark.parametrize("keep", [0, 50, 1000])
def test_damaged_draws_are_set_aside_and_fitted_again(cores, fits, tmp_path, keep):
    first = crossval(cores, folds=2, out=tmp_path)
    path = next(tmp_path.glob("tasks/*/new_cores.npy"))
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.warns(SnowstanWarning, match="cannot be read"):
        assert crossval(cores, folds=2, out=tmp_path).spans.equals(first.spans)
    assert len(fits.take()) == 7


def test_baselines_take_the_reference_prior_beside_a_layered_one(cores, fits, tmp_path):
    options = {"prior": replace(LayeredPrior.of(), name="mine"), "out": tmp_path}
    result = crossval(cores, "layered_svsd", folds=2, **options)
    assert list(result.scores["prior"]) == ["mine", "reference", "reference"]
    table = compare(cores, ["herron_langway", "layered_svsd"], **options).set_index("model")
    assert table["prior"].to_dict() == {"herron_langway": "reference", "layered_svsd": "mine"}


def test_folds_and_finished_fits_are_shared_among_runs(cores, fits, tmp_path):
    first = crossval(cores, folds=2, out=tmp_path)
    fits.take()
    second = crossval(cores, ["svsd", "herron_langway"], folds=2, out=tmp_path, depth_edges=[7])
    assert fits.take() == ["svsd fold 1", "svsd fold 2"]
    third = crossval(cores, folds=2, out=tmp_path, prior="paper")
    assert first.folds.equals(second.folds) and first.folds.equals(third.folds)
    with pytest.warns(SnowstanWarning, match="change in the folds\\."):
        crossval(cores, folds=3, out=tmp_path)


@pytest.mark.parametrize("broken", ERRORS)
def test_a_model_that_lacks_a_fold_is_not_scored_beside_the_rest(cores, fits, tmp_path, broken):
    fits.trouble = {f"{broken} fold 1": "fail", "svsd fold 2": "not converged"}
    result = crossval(cores, ["smoothed_svsd", "svsd"], folds=2, out=tmp_path)
    table = result.scores.set_index("model")
    assert list(table.index[table["mae"].isna()]) == [broken]
    assert table.loc[broken, "status"] == "failed" and "died" in table.loc[broken, "failure"]
    assert list(table.loc["svsd", ["status", "folds_converged"]]) == ["not converged", 1]
    assert broken not in set(result.by_depth["model"])
    assert result.by_fold["mae"].notna().sum() == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "paper", "together_km": 1}, "must be 2 or more"),
        *(({"depth_edges": e}, "increasing depths") for e in ([5, 2], [-1], ["x"], [np.nan], 3)),
        ({"folds": 9}, "these cores form 8"),
        ({"models": ["svsd", "layered_svsd"], "together_km": 0}, "must be 0.1 or more"),
        ({"leave_out": "core"}, "sites or cores"),
        ({"leave_out": "cores", "block_km": 50}, "only one"),
        ({"leave_out": "cores", "folds": 0}, "1 or more"),
        ({"prior": LayeredPrior.of()}, "is for .*layered_svsd.* alone"),
    ],
)
def test_bad_input_is_refused_before_any_fit(cores, fits, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        crossval(cores, out=tmp_path, **options)
    assert not fits.ran
