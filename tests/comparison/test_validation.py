"""`crossval`, with canned fits."""

import numpy as np
import pandas as pd
import pytest

from snowstan import InputError, SnowstanWarning, crossval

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
        "coverage50": [1, 0, 0],
        "coverage90": [1, 0, 1],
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
    ],
)
def test_bad_input_is_refused_before_any_fit(cores, fits, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        crossval(cores, out=tmp_path, **options)
    assert not fits.ran
