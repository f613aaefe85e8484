"""Look-alikes of real files that are easy to misread, which are kept outside this repository."""

import warnings

import numpy as np
import pytest

from snowstan.base.errors import InputError
from snowstan.climate import read_climate
from snowstan.prediction.sites import sites_for
from snowstan.readers.checking import check

ALDER = [-78, 112, -45, 0.125]


@pytest.fixture(autouse=True)
def folder(real_data, monkeypatch):
    monkeypatch.chdir(real_data / "field-cases")


@pytest.fixture
def sites(small_fit):
    def with_warnings(source, grid="grid.nc", units=None, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = sites_for(small_fit, source, read_climate(grid, smb_units=units), **options)
        return table, " ".join(str(warning.message) for warning in caught)

    return with_warnings


@pytest.mark.parametrize(
    ("arguments", "expected", "warning"),
    [
        (["sites-own-climate.csv"], [-77.5, 112.5, -41.5, 0.155], "was not used"),
        (["sites.csv", "grid-units.nc"], ALDER, ""),
        (["sites.csv", "grid-12-months.nc"], [-78, 112, -45.025, 0.12], "only one year"),
        (["sites.csv", "grid-sea-and-air.nc"], ALDER, "air or surface"),
        (["sites.csv", "grid-sectors.nc"], ALDER, ""),
        (["sites.csv", "points-daily-smb.csv", "mm w.e./day"], [-78, 112, -45, 0.1461], ""),
        *(([f"sites{end}"], ALDER, "") for end in ("-xy.csv", ".geojson", ".kml", ".gpkg")),
    ],
)
def test_sites_and_climates(sites, arguments, expected, warning):
    table, said = sites(*arguments)
    assert table["site"][0] == "Alder" and warning in said and bool(warning) == bool(said)
    np.testing.assert_allclose(table.iloc[0, 1:5].astype(float), expected, rtol=1e-5)


def test_sites_and_climates_that_need_a_word(sites):
    assert sites("sites-one-position.csv")[0]["climate_source"].tolist() == ["sites", "climate"]
    with pytest.raises(InputError, match="one dated step"):
        sites("sites.csv", "grid-one-january.nc")
    with pytest.warns(UserWarning, match="temperature of the sea"):
        assert read_climate("grid-sea-only.nc").at(-78, 112).to_dict("list") == {
            "smb_m_we": [0.125]
        }
    with pytest.raises(InputError, match=r"position of site 'Birch' \(row 3\), 78.5, 114.5"):
        sites("sites-bad-position.csv")
    table, said = sites("sites-bad-position.csv", skip_incomplete=True)
    assert table["site"].tolist() == ["Alder"] and "'Birch'" in said


def test_a_cores_own_climate():
    table = check("cores-own-climate.csv", climate=read_climate("grid.nc")).cores.table
    assert table[["temperature_c", "smb_m_we"]].to_numpy().tolist() == [[-41.5, 0.155]]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("icy-core-cm.txt", {}, [[40, 0.3, 12, 552.1]]),
        ("pit-heights.csv", {}, [[4, 0.1, 0.7, 240]]),
        ("pit-replicates.csv", {}, [[4, 0.1, 0.7, 240]]),
        ("sheet-per-core.xlsx", {"sheet": "North"}, [[4, 1, 7, 406]]),
        ("sheet-per-core.xlsx", {"sheet": "North", "cores_sheet": "North"}, [[4, 1, 7, 406]]),
        ("group-headings.xlsx", {}, [[4, 0.5, 3.4, 395]]),
        ("group-headings.xlsx", {"columns": {"depth": 4, "density": 5}}, [[4, 0.5, 3.4, 395]]),
        ("computed-density.csv", {}, [[5, 0.6, 6, 402]]),
        ("averaged-density.csv", {}, [[3, 0.2, 1.25, 390], [3, 0.25, 1.4, 380]]),
    ],
)
def test_cores(name, options, expected):
    found = check(name, **options)
    np.testing.assert_allclose(found.by_core.iloc[:, 1:], expected, rtol=1e-4)
    assert [text for text in found.warnings if not text.startswith("A fit will also need")] == []


def test_the_pit_is_never_upside_down_and_the_stray_row_is_named():
    for columns in {}, {"top": "bottom_cm", "bottom": "top_cm"}:
        rows = check("pit-heights.csv", columns=columns).cores.measurements
        assert rows["density_kg_m3"].tolist() == [140, 205, 275, 340]
    with pytest.raises(InputError, match="row 23, column 'depth': 225"):
        check("stray-last-row.csv")


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("empty_last_column_mm.txt", {}, [10, 0.95, 365.9]),
        ("empty_last_column_ft.txt", {}, [13, 30.175, 533.5]),
        ("unit_then_remark.tab", {}, [12, 11.5, 435.9]),
        ("top_bottom_remarks.tab", {}, [12, 11.5, 435.9]),
        ("top_bottom_remarks.tab", {"columns": {"top": 1, "bottom": 2}}, [12, 11.5, 435.9]),
        ("positions_no_climate.tab", {}, [12, 11.5, 435.9]),
        ("headerless_runs_cm.csv", {"keep_runs": True}, [700, 14, 579.3]),
        ("labels_under_header.xlsx", {}, [10, 9.6, 426.1]),
        ("labels_under_header.xlsx", {"columns": {"density": 4}}, [6, 5.4, 398.2]),
        (
            "fraction_of_ice.txt",
            {"columns": {"density": "rel_dens"}, "density_units": "fraction of ice"},
            [20, 800, 780.9],
        ),
    ],
)
def test_more_cores(name, options, expected):
    found = check(f"../more-cases/{name}", **options).by_core
    np.testing.assert_allclose(found.iloc[0, [1, 3, 4]].astype(float), expected, rtol=2e-4)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("fraction_of_ice.txt", {"columns": {"density": "rel_dens"}}, "relative density"),
        ("pit_heights_cm.csv", {"snow_height": 100}, "in cm"),
        ("pit_total_in_cm.csv", {}, "in cm"),
        ("model_profile.pro", {}, "SNOWPACK"),
        ("pit_caaml.xml", {}, "CAAML"),
    ],
)
def test_more_refusals(name, options, cause):
    with pytest.raises(InputError, match=cause):
        check(f"../more-cases/{name}", **options)
