from dataclasses import replace

import numpy as np
import pytest
from built_fits import herron_langway_fit, places

import snowstan
from snowstan.base.errors import collected_warnings
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare

SITES = places([-82.0, -83, -84], -110.0, site=["a", "b", "c"])


@pytest.fixture
def dated(small_fit, monkeypatch):
    """A fit whose latest core is of 2012, and whose curve says that it uses the year."""
    table = small_fit.cores.table
    cores = replace(small_fit.cores, table=table.assign(year=np.linspace(1990, 2012, len(table))))
    fit = herron_langway_fit(small_fit, 100, cores=cores)
    monkeypatch.setattr(fit.spec.model.curve, "uses_year", True)
    return fit


@pytest.mark.parametrize(
    ("own", "option", "stated", "warning"),
    [
        (np.nan, None, [2012, 2012, 2012], ""),
        (np.nan, 2000, [2000, 2000, 2000], ""),
        ([1998, np.nan, 2005], None, [1998, 2012, 2005], ""),
        ([1998, np.nan, 2030], 2001, [1998, 2001, 2030], "2012, at c. The trend is held"),
        (1998, 2001, [1998, 1998, 1998], "has its own year"),
    ],
)
def test_a_column_comes_before_the_option_and_then_the_latest_core(
    dated, own, option, stated, warning
):
    with collected_warnings() as texts:
        prediction = prepare(dated, SITES.assign(year=own), PredictionOptions(year=option))
    assert len(texts) == bool(warning) and warning in "".join(texts)
    (part,) = prediction.parts(1)
    np.testing.assert_array_equal(part.year[:, 0], np.minimum(stated, 2012))
    assert prediction.labelled({}, np.ones(1))["year"].values.tolist() == stated


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
def test_a_map_states_its_year(dated):
    mapped = snowstan.make_map(dated, points=9, year=2003, progress=False)
    assert mapped.attrs["year"] == 2003 and "year 2003" in mapped.attrs["year_note"]


def test_a_year_that_cannot_be_used_is_named_once(small_fit):
    with pytest.warns(snowstan.SnowstanWarning, match="same in every year") as caught:
        found = small_fit.predict(SITES.assign(year=1999), 5, year=2000, draws=100)
    assert len(caught) == 1 and "year" not in found.coords
    found = small_fit.predict(SITES.assign(year=1999), 5, draws=100)
    assert "the sites' year was not used" in found.attrs["year_note"]


@pytest.mark.parametrize("year", [15, np.nan, "2015", [2000, 2001]])
def test_a_bad_year_is_refused(small_fit, year):
    with pytest.raises(snowstan.InputError, match="--year"):
        small_fit.predict(SITES, 5, year=year)
