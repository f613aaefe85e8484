"""Headers that say more, or other, than their rows: simulated tables of each kind."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reader_samples import PLACE, firn, notes, one_core

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.readers import read_sites, site_column
from snowstan.readers.checking import check
from snowstan.readers.columns.headers import meaning

DEPTH = np.arange(1, 9) / 10
RHO = firn(DEPTH)


@pytest.fixture
def write(tmp_path):
    def written(content, name="A.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return written


def rows(*columns, between=" "):
    return "".join(between.join(f"{v:g}" for v in row) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    "header",
    [
        "depth_mm density_kg_m3 remark",
        "# depth_mm rho temperature notes",
        "depth mm density kg/m3",
        "Depth (mm) Density (kg m-3) Comments by the driller",
        "depth density remark\nmm kg/m3 -",
        "depth_mm remark density",
        "# All depths are in millimetres",
    ],
)
def test_units_are_kept_from_a_header_that_does_not_match_its_rows(write, header):
    found = one_core(write(f"{header}\n{rows(DEPTH * 1000, RHO)}")).measurements
    np.testing.assert_allclose(found[["depth_m", "density_kg_m3"]], np.c_[DEPTH, RHO])


@pytest.mark.parametrize("title", ["Density depth profile", "Total depth (cm): 800", "Depth 8 m"])
def test_a_title_is_no_header(write, title):
    found = one_core(write(f"{title}\n{rows(DEPTH * 10, RHO)}")).measurements
    np.testing.assert_allclose(found["depth_m"], DEPTH * 10)


@pytest.mark.parametrize(
    ("header", "role", "units"),
    [
        ("Depth [cm] (middle of each bag)", "depth", "cm"),
        ("Depth (mm, uncorrected)", "depth", "mm"),
        ("Depth (logged) [ft]", "depth", "ft"),
        ("Depth ice/snow [m] (top)", "top", "m"),
        ("Depth [m] (lower end of the piece)", "bottom", "m"),
        (f"Density [g/cm**3] ({'weighed in the trench, ' * 4}twice)", "density", "g/cm³"),
        ("Temperature [K] (10 m)", "firn_temperature", "K"),
        ("Accumulation [kg/(m2 a)] (stakes)", "smb", "mm w.e./yr"),
        ("Latitude [deg] (GPS)", "lat", "°"),
        ("Depth from surface (cm)", "depth", "cm"),
        ("Depth [m] from the snow surface", "depth", "m"),
        ("Depth from (m)", "top", "m"),
        ("Depth [m] (w.e.)", "depth", None),
        ("Depth [m] (ice equivalent)", "depth", None),
        ("Depth (m, a.s.l.)", "depth", None),
        ("Depth [m] (x 100)", "depth", None),
        ("Depth [m] (in cm below 10)", "depth", None),
        ("Density [kg/m3] (std dev)", "density", None),
        ("Temperature [°C] (summer)", "temperature", None),
        ("SMB [m] (of snow)", "smb", None),
    ],
)
def test_a_remark_beside_units_is_passed_over_unless_it_may_change_them(header, role, units):
    said = meaning(header)
    assert (said.role, said.units, bool(said.unclear)) == (role, units, units is None)


def test_a_column_without_a_remark_comes_first():
    table = {"Depth [m]": DEPTH, "Density [kg/m3] (smoothed)": RHO + 9, "Density [kg/m3]": RHO}
    np.testing.assert_array_equal(one_core(table).measurements["density_kg_m3"], RHO)


@pytest.mark.parametrize(
    "head",
    [
        ",".join(["Depth of the middle of each bag in cm,rho"] * 2) + "\nN,N,S,S",
        "N,,S,\ndepth_cm,density,depth_cm,density",
    ],
)
def test_cores_side_by_side(write, head):
    path = write(f"{head}\n{rows(DEPTH * 100, RHO, DEPTH * 200, RHO + 5, between=',')}90,400,,\n")
    found = check(path).by_core
    assert found.iloc[:, :4].to_numpy().tolist() == [["N", 9, 0.1, 0.9], ["S", 8, 0.2, 1.6]]
    second = one_core(path, columns={"density": 4}).measurements
    np.testing.assert_allclose(second[["depth_m", "density_kg_m3"]], np.c_[DEPTH * 2, RHO + 5])


def test_unknown_units_under_a_header_are_no_labels(write):
    with pytest.raises(InputError, match=r"row 2.*not a number"):
        one_core(write(f"depth,density\ninches,pcf\n{rows(DEPTH * 40, RHO, between=',')}"))


def test_depths_in_cm_that_could_be_densities(write):
    depth = np.arange(5, 1205, 5)
    density = np.repeat(np.arange(330, 570, 20), 20)
    for columns in (depth, density), (density, depth):
        assert one_core(write(rows(*columns)), keep_runs=True).measurements["depth_m"].max() == 12


@pytest.mark.parametrize(
    ("name", "value", "column"),
    [
        ("mean annual firn temperature at the site (K)", 243.15, "temperature_c"),
        ("borehole_temperature_at_10_m_depth_degC", -30, "temperature_c"),
        ("Net accumulation rate from stakes [kg m-2 yr-1]", 200, "smb_m_we"),
    ],
)
def test_a_climate_under_a_long_name(name, value, column):
    table = {**{key: v for key, v in PLACE.items() if key != column}, name: value}
    assert read_sites(table)[column][0] == pytest.approx(PLACE[column])


@pytest.mark.parametrize(
    "name", ["freezer temperature (C)", "firn temperature at 1 m (C)", "deep core temperature (C)"]
)
def test_another_temperature_is_not_the_sites(name):
    with pytest.raises(InputError, match="no column temperature_c"):
        read_sites({"lat": -80, "lon": 0, "smb_m_we": 0.1, name: -20})


@pytest.mark.parametrize(
    ("name", "value", "column", "sd"),
    [
        ("T_sd", 2, "temperature_sd_c", 2),
        ("sigma_temperature (°F)", 3.6, "temperature_sd_c", 2),
        ("Standard deviation of temperature [K]", 2, "temperature_sd_c", 2),
        ("SMB std (kg/m2/yr)", 50, "smb_sd_m_we", 0.05),
        ("accumulation_stdev_cm_we", 5, "smb_sd_m_we", 0.05),
    ],
)
def test_an_sd_under_another_name(name, value, column, sd):
    assert site_column(read_sites({**PLACE, name: value}), column) == pytest.approx([sd])


@pytest.mark.parametrize(
    "name", ["smb_sd", "SMB sd (%)", "temp_error", "smb_unc_m_we", "temperat_1"]
)
def test_what_may_be_an_sd_is_named(name):
    with pytest.warns(SnowstanWarning, match="was not used") as caught:
        found = read_sites({**PLACE, name: 20})
    assert repr(name) in str(caught[0].message) and not found.filter(like="_sd_").size


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        ('-80.5,0,-40,0.1,"12,000"', None),
        ('-80,0,-40,0.1,"1,200,000"', None),
        ("-80,5;0;-40;0,1;12.000", None),
        ("-80,5;0;-40;0,1;1,250", None),
        ("-80,5;0;-40;0,1;1,25", 1.25),
        ("-80.5,0,-40,0.1,1.250", 1.25),
    ],
)
@pytest.mark.filterwarnings("ignore:An optional column")
def test_a_mark_that_may_be_of_thousands_is_not_taken_for_a_decimal_one(write, text, cost):
    found = read_sites(write(f"{(';' if ';' in text else ',').join([*PLACE, 'cost'])}\n{text}\n"))
    if cost is None:
        with pytest.raises(InputError, match=r"column 'cost'.*thousands separators"):
            site_column(found, "cost")
    else:
        assert site_column(found, "cost").tolist() == [cost]


@pytest.mark.parametrize("units", ["cm", "mm"])
def test_nor_is_one_in_every_depth_in_small_units(write, units):
    text = f'depth_{units},density\n"1,100",450\n"1,500",470\n"2,000",500\n'
    with pytest.raises(InputError, match="'1,100' can be read two ways"):
        one_core(write(text))
    in_metres = one_core(write(text.replace(units, "m")))
    assert in_metres.measurements["depth_m"].tolist() == [1.1, 1.5, 2]


@pytest.mark.parametrize("name", ["Camp 7", "Camp 7 east", "Camp", "7 8 9"])
def test_a_space_between_tabs_parts_no_cells(write, name):
    header = "site\tlat\tlon\tdeep firn temperature (degC)\tsmb_m_we\n"
    found = read_sites(write(f"{header}{name}\t-72\t-40\t-29\t0.2\n"))
    assert found.to_numpy().tolist() == [[name, -72, -40, -29, 0.2]]


def test_cores_with_positions_and_no_climate_can_be_checked():
    found = check({"lat": -75, "lon": 0, "depth_m": DEPTH, "density_kg_m3": RHO})
    (warning,) = found.warnings
    assert "temperature_c, smb_m_we" in warning and "--climate builtin" in warning


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("[STATION_PARAMETERS]\r\nAltitude= 3000\r\n\r\n[HEADER]\r\n0500,Date\r\n", "SNOWPACK"),
        ('<?xml version="1.0"?>\n<SnowProfile xmlns="http://caaml.org/Schemas"/>', "CAAML"),
        ("NCOLS 2\nNROWS 1\nXLLCENTER 0\nYLLCENTER 0\nCELLSIZE 1\n1 2\n", "ESRI"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ("<!DOCTYPE html><title>Sign in</title>", "web page"),
    ],
)
def test_another_programs_file_is_named(write, text, name, encoding):
    with pytest.raises(InputError, match=name):
        check(write(text.encode(encoding)))


def as_bytes(kind):
    table, buffer = pd.DataFrame({"depth_m": DEPTH, "density_kg_m3": RHO}), io.BytesIO()
    if kind == "gz":
        return gzip.compress(table.to_csv(index=False).encode())
    if kind == "xlsx":
        table.to_excel(buffer, index=False)
        return buffer.getvalue()
    records = ["index"] if kind == "records" else None
    return bytes(xr.Dataset.from_dataframe(table).to_netcdf(engine="scipy", unlimited_dims=records))


@pytest.mark.parametrize("kind", ["gz", "xlsx", "netcdf", "records"])
def test_a_file_cut_short_never_gives_another_answer(write, kind):
    content = as_bytes(kind)
    whole = one_core(write(content))
    for end in [*np.random.default_rng(1).integers(len(content), size=15), -1, -8, -20]:
        try:
            found = one_core(write(content[:end]))
        except InputError:
            continue
        pd.testing.assert_frame_equal(found.measurements, whole.measurements)
        assert notes(found) == notes(whole)


def test_a_missing_library_is_not_blamed_on_the_workbook(write, monkeypatch):
    path = write(as_bytes("xlsx"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="openpyxl"):
        check(path)
