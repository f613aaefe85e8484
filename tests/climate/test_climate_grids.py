"""Grids of a known simulated field, written in each layout and read back."""

import argparse

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import CRS, Transformer

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.climate import read_climate

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")
PLANE = Transformer.from_crs(4326, 3031, always_xy=True)
X, Y = np.arange(-10, 13) * 5e4, np.arange(-9, 10) * 5e4
XX, YY = np.meshgrid(X, Y)
LON, LAT = PLANE.transform(XX, YY, direction="INVERSE")
KELVIN = {"units": "K"}


def truth(lat, lon):
    x, y = PLANE.transform(lon, lat)
    return -40 + 4e-6 * np.asarray(x) - 2e-6 * np.asarray(y)


def places(count=300):
    rng = np.random.default_rng(0)
    return np.r_[-90, -88, rng.uniform(-90, -86, count)], np.r_[
        0, 180, rng.uniform(-180, 360, count)
    ]


def geotiff(path, values=None, crs="EPSG:3031", scale=1.0, **profile):
    values = truth(LAT, LON) if values is None else values
    transform = rasterio.Affine(5e4, 0, X[0] - 2.5e4, 0, -5e4, Y[-1] + 2.5e4)
    shape = {"width": len(X), "height": len(Y), "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", crs=crs, transform=transform, **shape, **profile) as file:
        file.write(values[::-1], 1)
        file.scales = [scale]
    return path


def netcdf(path, **variables):
    fields = {name: (("y", "x"), *rest) for name, rest in variables.items()}
    xr.Dataset({**fields, "LAT": (("y", "x"), LAT), "LON": (("y", "x"), LON)}).to_netcdf(path)
    return path


def lat_lon(lat, lon):
    values = truth(*np.meshgrid(lat, lon, indexing="ij")) + 273.15
    return xr.Dataset({"temp": (("lat", "lon"), values, KELVIN)}, {"lat": lat, "lon": lon})


def projected(units="m", factor=1):
    attrs = {**KELVIN, "grid_mapping": "crs"}
    return xr.Dataset(
        {"temp": (("y", "x"), truth(LAT, LON) + 273.15, attrs), "crs": ((), 0, CRS(3031).to_cf())},
        {"x": ("x", X * factor, {"units": units}), "y": ("y", Y * factor, {"units": units})},
    )


def rotated(with_true_coordinates):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 0.0,
        "grid_north_pole_longitude": 20.0,
    }
    rlon, rlat = np.arange(174, 186, 0.5), np.arange(-6, 6, 0.5)
    back = Transformer.from_crs(CRS.from_cf(pole), 4326, always_xy=True)
    lon, lat = back.transform(*np.meshgrid(rlon, rlat))
    dims = ("rlat", "rlon")
    dataset = xr.Dataset(
        {
            "temp": (dims, truth(lat, lon) + 273.15, {**KELVIN, "grid_mapping": "pole"}),
            "pole": ((), 0, pole),
        },
        {"rlat": rlat, "rlon": rlon},
    )
    return (
        dataset.assign_coords(lat=(dims, lat), lon=(dims, lon))
        if with_true_coordinates
        else dataset
    )


POLAR = np.arange(-90, -80, 0.5)
LAYOUTS = {
    "0 to 360": lambda: lat_lon(POLAR, np.arange(0, 360, 2.0)),
    "both seams, north first": lambda: lat_lon(POLAR[::-1], np.arange(-180, 181, 2.0)),
    "transposed": lambda: lat_lon(POLAR, np.arange(-179, 180, 2.0)).transpose(),
    "one time": lambda: lat_lon(POLAR, np.arange(0, 360, 2.0)).expand_dims("time"),
    "metres": projected,
    "kilometres": lambda: projected("km", 1e-3).transpose(),
    "2-D": lambda: (
        projected()
        .drop_vars(["x", "y", "crs"])
        .assign(lat=(("y", "x"), LAT), lon=(("y", "x"), LON))
    ),
    "rotated": lambda: rotated(False),
    "rotated and 2-D": lambda: rotated(True),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_netcdf_layouts_give_the_field_and_nothing_outside(tmp_path, layout):
    LAYOUTS[layout]().to_netcdf(tmp_path / "a.nc")
    climate = read_climate(tmp_path / "a.nc")
    np.testing.assert_allclose(climate.at(*places())["temperature_c"], truth(*places()), atol=2e-3)
    with pytest.warns(SnowstanWarning, match="3 of 4 points have no temperature from a.nc"):
        found = climate.at([-89, -70, 90, 89], [0, 0, 0, 180])
    assert found["temperature_c"].isna().tolist() == [False, True, True, True]


def test_regional_grid_across_the_dateline(tmp_path):
    lat_lon(POLAR, np.r_[170:180, -180:-169].astype(float)).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(SnowstanWarning, match="2 of 4"):
        found = read_climate(tmp_path / "a.nc").at([-85] * 4, [179.5, 185.5, 0, 168])
    expected = [*truth([-85, -85], [179.5, 185.5]), np.nan, np.nan]
    np.testing.assert_allclose(found["temperature_c"], expected, atol=1e-3)


def test_two_files_many_points_and_no_points(tmp_path):
    files = [
        geotiff(tmp_path / "a.tif", np.round(1000 * truth(LAT, LON)).astype("int32"), scale=1e-3),
        netcdf(tmp_path / "b.nc", SMB=(-5 * truth(LAT, LON), {"units": "kg m-2 yr-1"})),
    ]
    climate = read_climate(files, temperature_units="C")
    lat, lon = places(45_000)
    np.testing.assert_allclose(
        climate.at(lat, lon), np.outer(truth(lat, lon), [1, -0.005]), rtol=1e-4
    )
    assert climate.at([], []).shape == (0, 2)
    for words in "a.tif, in °C as given", "b.nc, in kg/m²/yr as the file says":
        assert words in climate.description


@pytest.mark.parametrize("bad", [np.nan, 0, -0.3, -9999, 9999, 9.97e36])
def test_masked_cells_are_counted_and_never_blended(tmp_path, bad):
    path = netcdf(tmp_path / "a.nc", smb=(np.where(XX > 0, bad, 0.2), {"units": "m w.e./yr"}))
    climate = read_climate(path)
    lon, lat = PLANE.transform([2e4, 3e4], [1e4, 1e4], direction="INVERSE")
    with pytest.warns(SnowstanWarning, match="1 of 2 points have no SMB"):
        np.testing.assert_allclose(climate.at(lat, lon)["smb_m_we"], [0.2, np.nan])
    assert f"{(XX > 0).sum()} " in climate.description


def test_one_of_a_geotiffs_months_is_warned_of(tmp_path):
    with rasterio.open(geotiff(tmp_path / "a.tif", truth(LAT, LON))) as file:
        band, profile = file.read(), file.profile | {"count": 12}
    with rasterio.open(tmp_path / "b.tif", "w", **profile) as file:
        file.write(band.repeat(12, axis=0))
    with pytest.warns(SnowstanWarning, match="Band 7 .* one of 12 alike"):
        read_climate(tmp_path / "b.tif", temperature_variable="7", temperature_units="C")


def test_geotiff_no_data_and_nearest_cell(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.where(XX > 2e5, -50, truth(LAT, LON)), nodata=-50)
    with pytest.warns(SnowstanWarning, match="have no temperature"):
        found = read_climate(path, temperature_units="C", nearest=True).at(*places())
    lat, lon = places()
    with rasterio.open(path) as file:
        cells = np.ravel(list(file.sample(zip(*PLANE.transform(lon, lat), strict=True))))
    np.testing.assert_allclose(found["temperature_c"], np.where(cells == -50, np.nan, cells))


@pytest.mark.parametrize(
    ("attrs", "value", "options", "message"),
    [
        ({}, 0.2, {}, "Nothing in the file gives the units.*--climate-smb-units"),
        ({"units": "m/yr"}, 0.2, {}, "'m/yr' does not settle"),
        ({"units": "mm w.e."}, 200, {}, "does not settle"),
        ({}, 0.2, {"smb_units": "K"}, "does not settle"),
        ({}, 200, {"smb_units": "m w.e./yr"}, "median is 200"),
        ({}, 0.2, {"smb_units": "mm w.e./yr"}, "median is 0.0002"),
        ({}, np.nan, {"smb_units": "mm w.e./yr"}, "no data"),
        ({}, 0.2, {"smb_variable": "snow"}, "The grids are: smb of a.nc"),
        ({}, 0.2, {"smb_variable": "smb", "temperature_variable": "smb"}, "both"),
        ({}, 0.2, {"temperature_units": "C"}, "no file was found"),
        ({}, 0.2, {"crs": "south"}, "not a projection"),
    ],
)
def test_doubts_are_asked_about(tmp_path, attrs, value, options, message):
    path = netcdf(tmp_path / "a.nc", smb=(np.full(XX.shape, float(value)), attrs))
    with pytest.raises(InputError, match=message):
        read_climate(path, **options)


@pytest.mark.parametrize(("shift", "units"), [(273.15, "C"), (0, "K")])
def test_kelvin_and_celsius_cannot_be_swapped(tmp_path, shift, units):
    path = geotiff(tmp_path / "a.tif", truth(LAT, LON) + shift)
    with pytest.raises(InputError, match="cannot be right"):
        read_climate(path, temperature_units=units)


@pytest.mark.parametrize("name", ["smb_std", "smb_anomaly", "runoff", "precip"])
def test_a_relative_of_smb_is_not_taken_for_it(tmp_path, name):
    path = netcdf(tmp_path / "smb.nc", **{name: (np.full(XX.shape, 0.2), {"units": "m w.e./yr"})})
    with pytest.raises(InputError, match="Nothing says what to take"):
        read_climate(path)


def test_choosing_among_variables(tmp_path):
    field = truth(LAT, LON) + 273.15
    path = netcdf(tmp_path / "a.nc", t10m=(field, KELVIN), t2m=(field + 1, KELVIN))
    with pytest.raises(InputError, match="Several grids may hold temperature"):
        read_climate(path)
    assert read_climate(path, temperature_variable="a.nc:t10m").at(-90, 0).iloc[
        0, 0
    ] == pytest.approx(-40)
    with pytest.warns(SnowstanWarning, match="air or surface temperature"):
        assert "stands in" in read_climate(path, temperature_variable="t2m").description


def test_given_units_overrule_the_file_aloud(tmp_path):
    path = netcdf(tmp_path / "a.nc", temp=(truth(LAT, LON), KELVIN))
    with pytest.warns(SnowstanWarning, match="says that it is in K"):
        assert read_climate(path, temperature_units="C").at(-90, 0).iloc[0, 0] == pytest.approx(-40)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (lambda: projected().expand_dims(time=12), "12 steps along time"),
        (lambda: projected().drop_vars("crs"), "--climate-crs"),
        (lambda: projected(units=""), "m or km"),
        (lambda: projected().isel(x=[0, 2, 1]), "in order"),
        (lambda: projected().isel(x=[0]), "not a grid"),
        (lambda: projected().isel(x=0), "holds no grid"),
    ],
)
def test_unusable_netcdf(tmp_path, dataset, message):
    dataset().to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=message):
        read_climate(tmp_path / "a.nc")


@pytest.mark.parametrize("keep", [0, 20, 1500])
@pytest.mark.parametrize("name", ["temp.nc", "temp.tif"])
def test_missing_and_cut_files(tmp_path, name, keep):
    path = tmp_path / name
    with pytest.raises(InputError, match=name):
        read_climate(path)
    geotiff(path) if name.endswith("tif") else projected().to_netcdf(path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=name):
        read_climate(path, temperature_units="C")


@pytest.mark.parametrize(
    ("lat", "lon"), [([-91], [0]), ([np.nan], [0]), ([-89], [np.inf]), ([-89], [])]
)
def test_bad_places(tmp_path, lat, lon):
    with pytest.raises(InputError):
        read_climate(geotiff(tmp_path / "a.tif"), temperature_units="C").at(lat, lon)


def test_a_grid_wins_over_a_table_aloud(tmp_path):
    table = pd.DataFrame({"lat": [-90], "lon": [0], "temperature_c": [-20], "smb_m_we": [0.1]})
    with pytest.warns(SnowstanWarning, match="not from the climate table"):
        climate = read_climate([table, geotiff(tmp_path / "a.tif")], temperature_units="C")
    np.testing.assert_allclose(climate.at(-90, 0), [[-40, 0.1]])


def test_command_line_options(tmp_path):
    parser = argparse.ArgumentParser()
    add_climate_options(parser)
    path = str(geotiff(tmp_path / "a.tif", crs=None))
    flags = ["--climate", path, "--climate-temperature-units", "C", "--climate-crs", "EPSG:3031"]
    assert climate_from(parser.parse_args(flags)).at(-90, 0).iloc[0, 0] == pytest.approx(-40)
    assert climate_from(parser.parse_args([])) is None
    with pytest.raises(InputError, match="does not name its projection"):
        climate_from(parser.parse_args(flags[:4]))
    with pytest.raises(InputError, match="name it with --climate"):
        climate_from(parser.parse_args(flags[2:]))


def test_real_antarctic_grids(real_data):
    names = "Thermap_25km_TbGrid_C.tif", "SMB_mean_1990-2020_antarctica.nc"
    files = [real_data / "antarctica" / name for name in names]
    for file in files:
        with pytest.raises(InputError, match="gives the units"):
            read_climate(file)
    options = {"temperature_units": "C", "smb_units": "mm w.e./day"}
    pole_and_divide = [-90, -79.467], [0, -112.085]
    cells = read_climate(files, nearest=True, **options).at(*pole_and_divide)
    smooth = read_climate(files, **options).at(*pole_and_divide)
    assert cells["temperature_c"].round(1).tolist() == [-51.1, -30.2]
    assert round(cells["smb_m_we"][0], 3) == round(smooth["smb_m_we"][0], 3) == 0.087
    # The pole is the corner of four cells, so interpolation gives their mean.
    with rasterio.open(files[0]) as file:
        corner = file.read(1)[173:175, 157:159].mean()
    assert smooth["temperature_c"][0] == pytest.approx(corner)
    assert round(smooth["temperature_c"][1], 1) == -30.2
