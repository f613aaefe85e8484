"""A model that averages its sections and has years, beside models that do neither."""

from dataclasses import replace

import numpy as np
import pytest
from shaped_fits import changed, shaped_fit

import snowstan
from snowstan import SnowstanWarning, compare, crossval
from snowstan.comparison.scores import predict_held_out

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


@pytest.fixture(scope="module")
def fine():
    cores = snowstan.simulate(3, sites=5, measurements=1500).cores
    return changed(cores, year=np.linspace(1990, 2015, 6), temperature_c=-17.0)


def test_compare_does_not_rank_it_against_the_rest(fine, fits, tmp_path):
    fits.error = {"melt_svsd": -100}
    with pytest.warns(SnowstanWarning, match=r"no rank: melt_svsd \("):
        table = compare(fine, ["melt_svsd", "svsd", "layered_svsd"], out=tmp_path)
    assert list(table["rank"].fillna(0)) == [1, 2, 0] and table["model"][2] == "melt_svsd"
    assert list(table["measurements"] < 1500) == list(table["delta_waic"].isna())


def test_crossval_scores_all_on_its_rows_and_fits_each_to_its_own(fine, fits, tmp_path):
    with pytest.warns(SnowstanWarning, match="Every model is scored on the .* averaged sections"):
        result = crossval(fine, ["svsd", "melt_svsd"], folds=2, out=tmp_path, baselines=[])
    averaged = snowstan.MODELS["melt_svsd"].errors.averaged(fine)
    assert list(result.scores["measurements"]) == [len(averaged.measurements)] * 2
    assert result.scores["spans"].nunique() == 1
    for task in fits.ran:
        given = averaged if task.spec.model.name == "melt_svsd" else fine
        own = given.select(task.spec.cores.table["core"])
        assert task.spec.cores.measurements.equals(own.measurements)
    with pytest.warns(SnowstanWarning, match="change in the data"):
        crossval(changed(fine, year=2000.0), "melt_svsd", folds=2, out=tmp_path, baselines=[])


def test_a_held_out_core_is_predicted_for_its_own_year(fine):
    fit = shaped_fit(fine, "melt_svsd")
    core = fit.cores.select(["sim-01"])
    site, depths = core.table.assign(site="here"), core.measurements["depth_m"]
    means = {}
    for year in 1990.0, 2015.0:
        means[year] = predict_held_out(fit, replace(core, table=core.table.assign(year=year)))[
            "mean"
        ]
        expected = fit.predict(site.drop(columns=["core", "year"]), depths, year=year)
        np.testing.assert_allclose(means[year], expected["mean"][0], atol=0.1)
    assert (means[2015] - means[1990]).max() > 20
