import re

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from reader_samples import NAMES, PLACE, FlatClimate, notes, read, survey

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.readers import read_points, read_sites, site_column

ROWS, CORES = survey()
SITES = CORES.rename(columns={"core": "site"})[["site", *PLACE, "campaign"]]


def test_cores_are_sites(tmp_path):
    CORES.to_csv(tmp_path / "cores.csv", index=False, sep=";", decimal=",")
    for source in tmp_path / "cores.csv", CORES, CORES.to_dict("list"), read(ROWS, CORES):
        sites = read_sites(source)
        assert sites.to_dict("list") == SITES.to_dict("list")
        assert sites.attrs["notes"] == ()
        assert read_sites(sites).to_dict("list") == SITES.to_dict("list")


def test_names_are_made_where_absent_or_repeated():
    places = {**PLACE, "lat": [-90, -80, -80], "lon": [0, 180, -180]}
    sites = read_sites(places)
    assert sites["site"].tolist() == ["1", "2", "3"] and sites["lon"].tolist() == [0, 180, -180]
    assert "campaign" not in sites
    assert read_sites(PLACE)["site"].tolist() == ["1"]
    with pytest.warns(SnowstanWarning, match="Repeated site names"):
        sites = read_sites({**places, "site": ["A", "A", "A (2)"]})
    assert sites["site"].tolist() == ["A", "A (3)", "A (2)"]
    assert read_sites(CORES.assign(site="one"))["site"].tolist() == NAMES


def test_the_climate_fills_sites_or_they_are_refused_by_name():
    sites = read_sites(SITES[["site", "lat", "lon"]][:3], climate=FlatClimate())
    assert sites["smb_m_we"].tolist() == [0.1] * 3
    assert "a flat climate" in sites.attrs["notes"][0]
    with pytest.raises(InputError, match=r"missing for site 'Dôme C' \(row 4\)"):
        read_sites(SITES[["site", "lat", "lon"]], climate=FlatClimate())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SITES.drop(columns="temperature_c"), "no column temperature_c.*--climate"),
        (SITES.assign(lat=91), "not from -90 to 90"),
        (SITES.assign(smb_m_we=0), "zero or less"),
        (SITES[:0], "no rows"),
        ({"lat": [1, 2], "lon": [1]}, "not a table"),
    ],
)
def test_bad_sites(source, message):
    with pytest.raises(InputError, match=message):
        read_sites(source)


def test_swapped_sites_are_warned_of():
    with pytest.warns(SnowstanWarning, match="swapped: site 1"):
        read_sites({**PLACE, "lat": -38.5, "lon": 72.6})


def test_points_keep_blanks_and_ablation(tmp_path):
    text = "Latitude;Longitude;T10m (K);Air temp;SMB (mm w.e./yr)\n"
    text += "-80;200;243,15;-29;150\n-81;10;;-31;-20\n;;250;-20;80\n-82;20;-9999;-33;0\n"
    (tmp_path / "points.csv").write_text(text)
    wanted = ("firn_temperature_c", "air_temperature_c", "temperature_c")
    with pytest.warns(SnowstanWarning, match="without a position.*row 4"):
        points = read_points(tmp_path / "points.csv", required=("smb_m_we",), optional=wanted)
    expected = {
        "lat": [-80, -81, -82],
        "lon": [-160, 10, 20],
        "smb_m_we": [0.15, -0.02, 0],
        "firn_temperature_c": [-30, np.nan, np.nan],
        "air_temperature_c": [-29, -31, -33],
    }
    pd.testing.assert_frame_equal(points, pd.DataFrame(expected, dtype=float))


def test_points_need_their_required_columns_and_true_headers():
    with pytest.raises(InputError, match="no column air_temperature_c"):
        read_points(SITES, required=("air_temperature_c",))
    with pytest.raises(InputError, match=r"says m w\.e\./yr, but.*'mm w\.e\.' would give 0\.2 "):
        read_points(SITES.assign(smb_m_we=200), optional=("smb_m_we",))


X, Y = Transformer.from_crs(4326, 3031, always_xy=True).transform(SITES["lon"], SITES["lat"])


def projected(path, x="x_m", y="y_m", metres=1.0, above="", **more):
    table = SITES.drop(columns=["lat", "lon"]).assign(**{x: X / metres, y: Y / metres}, **more)
    path.write_text(above + table.to_csv(index=False), "utf-8")
    return path


def assert_placed(sites):
    np.testing.assert_allclose(sites[["lat", "lon"]], SITES[["lat", "lon"]], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ({}, {"crs": "EPSG:3031"}),
        ({"x": "X", "y": "Y"}, {"crs": 3031}),
        ({"x": "Easting (km)", "y": "Northing (km)", "metres": 1e3}, {"crs": "epsg:3031"}),
        ({"x": "psx", "y": "psy", "above": "# Projection: EPSG 3031\n"}, {}),
        ({"x": "x (m, EPSG:3031)", "y": "y (m, EPSG:3031)"}, {}),
        ({"x": "x_3031", "y": "y_3031"}, {}),
        ({"epsg": 3031}, {}),
        ({"x": "a", "y": "b"}, {"crs": 3031, "columns": {"x": "a", "y": "b"}}),
        ({}, {"crs": 3031, "columns": {"lat": "y_m", "lon": "x_m"}}),
    ],
)
def test_x_and_y(tmp_path, layout, options):
    path = projected(tmp_path / "a.csv", **layout)
    assert_placed(read_sites(path, **options))
    assert_placed(read_points(path, **options))
    assert_placed(read(ROWS, path, **options).table)


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ({}, {}, "need a projection.*--crs"),
        ({}, {"columns": {"lat": "y_m", "lon": "x_m"}}, "need a projection.*--crs"),
        ({"x": "x", "y": "y", "metres": 1e3}, {"crs": 3031}, "small enough to be km.*x_km"),
        ({"x": "x (miles)", "y": "y (miles)"}, {"crs": 3031}, "not understood"),
        ({}, {"crs": 4326}, "not in degrees"),
        ({}, {"crs": "south"}, "not a projection"),
        ({"above": "# EPSG:3031, from EPSG:3413\n"}, {}, "several projections.*--crs"),
        ({"epsg": [3031, 3031, 3413, 3031]}, {"crs": 3031}, "rows are in several"),
    ],
)
def test_doubtful_x_and_y(tmp_path, layout, options, message):
    with pytest.raises(InputError, match=message):
        read_sites(projected(tmp_path / "a.csv", **layout), **options)


def test_degrees_come_before_x_and_y():
    assert_placed(read_sites(SITES.assign(x=1e5, y=2e5, epsg=3413)))


@pytest.mark.parametrize(
    ("temperature", "smb", "scale"),
    [
        ("model_temp_c", "model_smb_m_we", 1),
        ("RACMO2.3p2 T10m (°C)", "SMB RACMO2.3p2 (mm w.e./yr)", 1000),
        ("Temperature 1979-2014", "Modelled accumulation 1979-2014 [kg m-2 a-1]", 1000),
        ("MeasuredTemp", "smb_mar_mm_we_day", 1000 / 365.25),
    ],
)
def test_a_tables_own_climate_under_a_longer_name_is_used(temperature, smb, scale):
    own = SITES.assign(smb_m_we=SITES["smb_m_we"] * scale)
    own = own.rename(columns={"temperature_c": temperature, "smb_m_we": smb})
    cores = read(ROWS, own, climate=FlatClimate()).table
    for found in read_sites(own, climate=FlatClimate()), cores:
        np.testing.assert_allclose(found[list(PLACE)], SITES[list(PLACE)], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "value", "column"),
    [
        ("summer_temp", -15, "temperature_c"),
        ("Tair_drilling", -15, "temperature_c"),
        ("mine (°C)", -5, "temperature_c"),
        ("kaelte", -33.5, "temperature_c"),
        ("snowfall", 150, "smb_m_we"),
        ("b (m w.e./yr)", 2, "smb_m_we"),
        ("zuwachs", 0.15, "smb_m_we"),
    ],
)
def test_a_column_that_may_hold_what_was_looked_up_is_named(name, value, column):
    table = SITES[:3].drop(columns=column).assign(**{name: value})
    said = f"{column} was looked up.*{re.escape(repr(name))}"
    with pytest.warns(SnowstanWarning, match=said):
        read_sites(table, climate=FlatClimate())
    assert re.search(said, notes(read(ROWS[:60], table, climate=FlatClimate())))


@pytest.mark.filterwarnings("error")
def test_optional_columns_are_carried_and_are_no_climate():
    optional = {"section_m": [0.1, 1, None], "temperature_sd_c": [0, 1.5, None]}
    optional |= {"smb_sd_m_we": [0.02, None, 0.03], "weight": [0.2, 0.3, 0.5], "cost": [0, 3, 1]}
    optional |= {"depth_m": [10, 30, 100]}
    table = SITES[:3][["site", "lat", "lon"]].assign(**optional, elevation_m=2000)
    sites = read_sites(table, climate=FlatClimate())
    assert list(sites) == ["site", *PLACE, *optional]
    assert sites[["temperature_c", "smb_m_we"]].to_numpy().tolist() == [[-40, 0.1]] * 3
    for name, values in optional.items():
        np.testing.assert_array_equal(site_column(read_sites(sites), name), np.array(values, float))
    assert site_column(read_sites(SITES), "weight") is None


@pytest.mark.parametrize(
    ("name", "value"), [("section_m", 0), ("smb_sd_m_we", -1), ("weight", -2), ("cost", "high")]
)
def test_a_faulty_optional_column_is_refused_only_where_it_is_needed(name, value):
    with pytest.warns(SnowstanWarning, match=f"row 2, column '{name}'"):
        sites = read_sites(SITES.assign(**{name: [1, value, 1, 1]}))
    for table in sites, read_sites(sites):
        with pytest.raises(InputError, match=f"row 2, column '{name}'"):
            site_column(table, name)


@pytest.mark.parametrize(
    ("lat", "lon", "message"),
    [
        (78.5, 114.5, r"position of site 'B' \(row 2\), 78.5, 114.5.*latitude the wrong sign"),
        (72.6, 38.5, "72.6, 38.5.*longitude the wrong sign"),
        (10.0, -80.0, "swapped"),
        (-70.0, 10.0, "site 'B'.*no usable value at -70, 10"),
        (-785.0, 10.0, "row 2.*not from -90 to 90"),
        (None, 10.0, "lat is missing for site 'B'"),
    ],
)
def test_a_bad_position_is_blamed_and_can_be_skipped(lat, lon, message):
    table = {"site": list("ABC"), "lat": [-80, lat, -81], "lon": [5, lon, 6], "cost": [1, 2, 3]}
    with pytest.raises(InputError, match=message):
        read_sites(table, climate=FlatClimate())
    with pytest.warns(SnowstanWarning, match="left out, as you asked.*row 2, 'B'"):
        sites = read_sites(table, climate=FlatClimate(), skip_incomplete=True)
    assert sites[["site", "lat", "cost"]].to_numpy().tolist() == [["A", -80, 1], ["C", -81, 3]]


def test_skipping_every_site_is_refused():
    with pytest.raises(InputError, match=r"No sites are left.*10, 10"):
        read_sites({"lat": 10, "lon": 10}, climate=FlatClimate(), skip_incomplete=True)
