"""The choice of Gaussian process in `compare` and `crossval`."""

import pandas as pd
import pytest

from snowstan import InputError, SnowstanWarning, compare, crossval, load, stan_file
from snowstan.cli import main
from snowstan.comparison import batch, ranking, tasks, validation
from snowstan.model import limits
from snowstan.toolchain import shipped
from snowstan.toolchain.compile import source_digest

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def taken(fits):
    found = {(task.spec.model.name, task.spec.model.neighbours or 0) for task in fits.ran}
    fits.take()
    return found


def test_compare_gives_them_to_the_models_that_can_and_fits_only_those_again(cores, fits, tmp_path):
    models = ["svsd", "svsd_normal"]
    compare(cores, models, out=tmp_path, neighbours=0)
    assert taken(fits) == {("svsd", 0), ("svsd_normal", 0)}
    for count in 3, 4:
        table = compare(cores, models, out=tmp_path, neighbours=count).set_index("model")
        assert "n_neighbours" in fits.ran[0].program.text and taken(fits) == {("svsd", count)}
        assert table["neighbours"].to_dict() == {"svsd": count, "svsd_normal": 0}
    compare(cores, models, out=tmp_path)
    assert not taken(fits)
    with pytest.raises(InputError, match="no Vecchia process"):
        compare(cores, "svsd_normal", out=tmp_path, neighbours=3)


@pytest.mark.parametrize(("exact_to", "given", "used"), [(7, None, 20), (2, 0, 0), (150, 3, 3)])
def test_every_fold_has_the_process_of_the_whole_survey(
    cores, fits, tmp_path, monkeypatch, exact_to, given, used
):
    monkeypatch.setattr(limits, "EXACT_TO", exact_to)
    result = crossval(cores, "svsd", folds=2, out=tmp_path, neighbours=given)
    assert taken(fits) == {("svsd", used), *((name, 0) for name in validation.BASELINES)}
    assert list(result.by_fold["neighbours"]) == [used] * 2 + [0] * 4


def test_past_the_exact_limit_the_rest_still_runs_and_says_how(cores, fits, tmp_path, monkeypatch):
    for module in limits, ranking, tasks, validation:
        monkeypatch.setattr(module, "MAX_EXACT_SITES", 6)
    with pytest.warns(SnowstanWarning, match="Left out, as they take at most 6 sites: svsd_normal"):
        table = compare(cores, out=tmp_path, neighbours=3)
    assert {"layered_svsd", "svsd"} < set(table["model"]) and set(table["neighbours"]) == {3}
    fits.take()
    with pytest.warns(SnowstanWarning, match="6 cores drawn at random"):
        result = crossval(cores, "svsd", folds=2, out=tmp_path, neighbours=3)
    assert list(result.scores["cores"]) == [9] * 3
    for task in fits.ran:
        assert not set(task.spec.cores.table["core"]) & set(task.held_out.table["core"])


def test_the_command_passes_them_on(cores, fits, tmp_path):
    cores.table.to_csv(tmp_path / "cores.csv", index=False)
    cores.measurements.to_csv(tmp_path / "rows.csv", index=False)
    words = [tmp_path / "rows.csv", "--cores", tmp_path / "cores.csv", "--out", tmp_path / "out"]
    assert main(["compare", *map(str, words), "--models=svsd", "--neighbours=5"]) == 0
    assert list(pd.read_csv(tmp_path / "out" / "comparison.csv")["neighbours"]) == [5]


@pytest.mark.parametrize(("model", "needed"), [("smoothed_cubic1", False), ("svsd", True)])
def test_cmdstan_is_fetched_only_for_what_does_not_come_compiled(
    cores, fits, tmp_path, monkeypatch, model, needed
):
    fetched, ours = [], source_digest(stan_file("smoothed_svsd"))
    monkeypatch.setattr(shipped, "lists", ours.__eq__)
    monkeypatch.setattr(batch, "get_cmdstan", lambda: fetched.append(True))
    compare(cores, ["smoothed_svsd", model], out=tmp_path)
    assert bool(fetched) == needed


def test_a_real_vecchia_fit_is_scored_and_saved(cores, tmp_path):
    quick = {"chains": 1, "thin": 1, "draws": 10, "progress": False}
    (row,) = compare(cores, "layered_svsd", out=tmp_path, neighbours=4, **quick).itertuples()
    fit = load(tmp_path / row.fit)
    assert not row.failure and row.p_waic > 0
    assert fit.attrs["neighbours"] == 4 and "n_neighbours" in fit.attrs["stan_code"]
