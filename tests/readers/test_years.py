from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reader_samples import PLACE, notes, read, survey

from snowstan import load
from snowstan.base.errors import SnowstanWarning
from snowstan.readers import read_cores, read_sites
from snowstan.readers.firn_cores.hazards import warn_of_melt
from snowstan.readers.options import TableOptions
from snowstan.readers.positions.sites import read_site_places

ROWS, CORES = survey()
YEARS = [2013, np.nan, 1998, 2007]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("year", YEARS),
        ("Year drilled", ["2013", "n.d.", "1998/99", "2007-08"]),
        ("date", ["2013-05-21", "", "21/12/1998", "May 2007"]),
        ("Date/Time", ["2013-05-21T19:30:00", "", "1998-12-21 2005", "2007-01"]),
        ("drilling_date", [20130521, -9999, 19980000, 20070101]),
        ("Date", [41415.5, None, 36150, 39083]),
        ("timestamp", pd.to_datetime(["2013-05-21", None, "1998-12-21", "2007-01-01"])),
    ],
)
def test_a_year_or_a_date_gives_the_year(name, cells, tmp_path):
    table = CORES.assign(**{name: cells})
    table.to_csv(tmp_path / "cores.csv", index=False)
    for source in table, tmp_path / "cores.csv":
        cores = read_cores(ROWS, source, resolution=3)
        for found in cores.table, read_sites(source), read_sites(cores):
            assert found["year"].dtype == float
            np.testing.assert_array_equal(found["year"], YEARS)
    np.testing.assert_array_equal(cores.select(["NA", "Dôme C"]).years(), [2013, 2007])


def test_a_year_comes_before_a_date_and_keeps_its_fraction():
    table = CORES.assign(date="2001-02-03", year=[2013.5, None, None, None], when=1999)
    assert read(ROWS, table).years().tolist() == [2013.5, 2001, 2001, 2001]
    assert read(ROWS, table, columns={"year": "when"}).years().tolist() == [1999] * 4


@pytest.mark.parametrize("name", ["year", "date"])
@pytest.mark.parametrize("cells", [[None] * 4, [13, 98, 7, 7], ["spring", "?", "", "3/4/05"]])
def test_a_column_without_a_year_stops_nothing(name, cells):
    cores = read(ROWS, CORES.assign(**{name: cells}))
    assert "year" not in cores.table and np.isnan(cores.years()).all()
    assert ("give no year" in notes(cores)) == any(cells)


def test_seconds_are_no_years():
    assert "year" not in read_sites({**PLACE, "timestamp": np.arange(0, 5000, 100)})


def test_years_down_a_core_are_not_its_year():
    rows = ROWS.merge(CORES).assign(year=2013)
    rows.loc[rows["core"] == "007", "year"] -= np.arange(20)
    cores = read(rows)
    np.testing.assert_array_equal(cores.years(), [2013, np.nan, 2013, 2013])
    assert "several years" in notes(cores) and "007" in notes(cores)


def test_the_column_goes_with_the_last_dated_core():
    table = CORES.assign(year=[2013, None, None, None])
    assert "year" not in read(ROWS, table, min_depth=5).table


def test_melt_is_noted_on_reading_and_warned_of_only_on_request(recwarn):
    cores = read_cores(ROWS, CORES.assign(temperature_c=[-12, -30, -30, -30]))
    assert not recwarn and [each.core for each in cores.remarks if each.code == "melt"] == ["NA"]
    with pytest.warns(SnowstanWarning, match="melt_svsd.*NA"):
        warn_of_melt(cores)


def test_the_filled_rows_follow_the_sites_that_are_kept():
    class Lookup:
        description = "A test"

        def at(self, lat, lon):
            return pd.DataFrame({"smb_m_we": np.where(lat < -80, np.nan, 0.1)})

    sites = {**PLACE, "lat": [-85, -75, -76], "smb_m_we": [None, None, 0.3]}
    with pytest.warns(SnowstanWarning, match="left out"):
        places = read_site_places(sites, TableOptions(skip_incomplete=True), Lookup())
    assert places.filled["smb_m_we"].tolist() == [True, False]
    assert places.has("climate_filled") and places.notes("climate_filled") == ()


def test_years_are_saved_with_a_fit(small_fit, tmp_path):
    cores = small_fit.cores
    years = np.r_[np.nan, 2000.5 + np.arange(len(cores.table) - 1)]
    spec = replace(small_fit.spec, cores=replace(cores, table=cores.table.assign(year=years)))
    replace(small_fit, spec=spec).save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(load(tmp_path / "fit.nc").cores.table["year"], years)
