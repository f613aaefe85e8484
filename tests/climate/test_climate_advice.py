"""Simulated grids that are damaged or say too little. Each choice that is offered is taken."""

import gzip
import io
import re
import tarfile
import warnings
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import Transformer

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.climate import read_climate
from snowstan.readers.formats.classic_netcdf import refuse_cut_short

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")
SUMMIT, SMB = (72.58, -38.46), 0.2
X, Y = np.arange(1, 7) * 5e4, np.arange(-41, -35) * 5e4  # around Summit, in EPSG:3413


def monthly(value, units, name="smb"):
    """Five years of one value around Summit."""
    days = (pd.date_range("2001", periods=60, freq="MS") - pd.Timestamp("2001")).days
    return xr.Dataset(
        {name: (("time", "lat", "lon"), np.full((60, 3, 3), value), {"units": units})},
        {
            "time": ("time", days.astype(float), {"units": "days since 2001-01-01"}),
            "lat": [72, 72.5, 73],
            "lon": [-39, -38.5, -38],
        },
    )


def saved(grid, folder, **options):
    grid.to_netcdf(folder / "grid.nc", **options)
    return folder / "grid.nc"


def at_summit(source, **options):
    return read_climate(source, **options).at(*SUMMIT).iloc[0, 0]


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        read_climate(source, **options)
    return str(caught.value)


def offers(message):
    found = re.findall(r"'([^']+)' for a median of (-?[0-9.]+[0-9])", message)
    return {units: float(median) for units, median in found}


@pytest.mark.parametrize(
    ("stated", "value", "right"),
    [
        ("m of water equivalent", SMB / 365.25, "m of water equivalent/day"),
        ("m", SMB / 365.25 / 24, "m w.e./hr"),
        ("kg m-2", 1000 * SMB / 12, "kg m-2/month"),
        ("mmWE", 1000 * SMB, "mmWE/yr"),
        ("m a-1", SMB / 0.917, "m ice/yr"),
        ("", SMB, "m w.e./yr"),
        ("", 1000 * SMB, "mm w.e./yr"),
        ("", 1000 * SMB / 365.25, "mm w.e./day"),
        ("", 1000 * SMB / 365.25 / 86400, "kg m-2 s-1"),
        ("m w.e./yr", 1000 * SMB, "mm w.e./yr"),
    ],
)
def test_each_smb_unit_that_is_offered_gives_what_was_promised(tmp_path, stated, value, right):
    path = saved(monthly(value, stated), tmp_path)
    choices = offers(refusal(path))
    assert choices[right] == pytest.approx(SMB)
    for units, promised in choices.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*says that it is in")
            assert at_summit(path, smb_units=units) == pytest.approx(promised, rel=0.005)
        # Size cannot tell m w.e./yr from mm w.e./day, nor water from ice, so both are offered.
        assert SMB / 2.8 < promised < SMB * 2.8


@pytest.mark.parametrize("period", ["hr", "month", "yr"])
def test_daily_totals_that_are_read_per_another_time_are_sent_back(tmp_path, period):
    path = saved(monthly(SMB / 365.25, "m w.e."), tmp_path)
    with pytest.raises((InputError, SnowstanWarning)) as caught:
        read_climate(path, smb_units=f"m w.e./{period}")
    assert list(offers(str(caught.value))) == ["m w.e./day"]


def test_a_global_grid_is_judged_on_the_firn(tmp_path):
    lat, lon = np.arange(-90.0, 91, 2), np.arange(0.0, 360, 2)
    snowfall = np.where(np.abs(lat) > 58, SMB, 1e-6)[:, None] * np.ones(len(lon))
    grid = xr.Dataset({"smb": (("lat", "lon"), snowfall)}, {"lat": lat, "lon": lon})
    assert "m w.e./yr" in offers(refusal(path := saved(grid, tmp_path)))
    assert at_summit(path, smb_units="m w.e./yr") == pytest.approx(SMB)


@pytest.mark.parametrize(("value", "right"), [(-29.0, "C"), (244.15, "K")])
def test_only_the_right_temperature_unit_is_offered(tmp_path, value, right):
    path = saved(monthly(value, "", "t10m"), tmp_path)
    assert offers(refusal(path)) == {right: -29}
    assert at_summit(path, temperature_units=right) == pytest.approx(-29)


@pytest.mark.parametrize(("value", "right"), [(SMB, "m w.e./yr"), (1000 * SMB, "mm w.e./yr")])
def test_the_units_that_are_offered_for_a_table(value, right):
    table = pd.DataFrame({"lat": [SUMMIT[0]], "lon": [SUMMIT[1]], "smb": [value]})
    choices = offers(refusal(table))
    assert choices[right] == SMB
    for units, promised in choices.items():
        assert at_summit(table, smb_units=units) == pytest.approx(promised, rel=0.005)
        assert SMB / 2.8 < promised < SMB * 2.8


def test_a_table_far_from_any_known_climate_is_doubted():
    table = pd.DataFrame({"lat": [SUMMIT[0]], "lon": [SUMMIT[1]], "smb_m_we": [0.007]})
    with pytest.warns(SnowstanWarning, match="0.007") as caught:
        read_climate(table)
    assert len(caught) == 1


def geotiff(path, x=X, y=Y, crs=None):
    step = x[1] - x[0]
    transform = rasterio.Affine(step, 0, x[0] - step / 2, 0, -step, y[-1] + step / 2)
    shape = {"width": len(x), "height": len(y), "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", crs=crs, transform=transform, **shape) as file:
        file.write(np.full((1, len(y), len(x)), SMB, "float32"))
        file.units = ["m w.e./yr"]
    return path


def with_km_for_degrees(x=X, y=Y):
    lon, lat = np.meshgrid(x / 1000, y / 1000)
    fields = {"LON": lon, "LAT": lat, "smb": np.full(lat.shape, SMB)}
    return xr.Dataset(
        {
            name: (("y", "x"), values, {"units": "m w.e./yr" if name == "smb" else "Degree"})
            for name, values in fields.items()
        },
        {"x": ("x", x / 1000, {"units": "km"}), "y": ("y", y / 1000, {"units": "km"})},
    )


@pytest.mark.parametrize(
    ("write", "right"),
    [
        (lambda folder: geotiff(folder / "smb.tif"), "EPSG:3413"),
        (
            lambda folder: geotiff(folder / "smb.tif", np.r_[-41:-35], np.r_[70:76]),
            "EPSG:4326",
        ),
        (lambda folder: saved(with_km_for_degrees(), folder), "EPSG:3413"),
    ],
)
def test_each_projection_that_is_offered_gives_the_truth_or_nothing(tmp_path, write, right):
    path = write(tmp_path)
    choices = re.findall(r"(EPSG:\d+) puts its middle at (\S+), (-?[0-9]+\.[0-9])", refusal(path))
    assert right in [crs for crs, _, _ in choices]
    for crs, lat, lon in choices:
        assert read_climate(path, crs=crs).at(float(lat), float(lon)).iloc[0, 0] > 0
        if crs == right:
            assert at_summit(path, crs=crs) == pytest.approx(SMB)
        else:
            with pytest.warns(SnowstanWarning, match="no SMB"):
                assert np.isnan(at_summit(path, crs=crs))


def test_no_projection_is_offered_that_misses_the_ice(tmp_path):
    assert "EPSG" not in refusal(geotiff(tmp_path / "smb.tif", y=Y + 9e6))


def test_km_that_could_be_degrees_are_known_by_the_axes(tmp_path):
    axis = np.arange(-80, 81, 20) * 1e3
    path = saved(with_km_for_degrees(axis, axis), tmp_path)
    assert "LAT does not hold degrees" in refusal(path)
    assert read_climate(path, crs="EPSG:3031").at(-90, 0).iloc[0, 0] == pytest.approx(SMB)


def test_a_table_in_metres_is_sent_to_the_climates_own_option():
    x, y = Transformer.from_crs(4326, 3413, always_xy=True).transform(*SUMMIT[::-1])
    table = pd.DataFrame({"x_m": [x], "y_m": [y], "smb_m_we": [SMB]})
    assert re.search(r"EPSG:3413.*--climate-crs", refusal(table))
    assert at_summit(table, crs="EPSG:3413") == pytest.approx(SMB)


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("instant.nc", content)
    return packed.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.nc", zipped(b"CDF\1"), "zip archive of instant.nc. Unpack"),
        ("a.zip", zipped(b"CDF\1"), "zip archive of instant.nc. Unpack"),
        ("a.nc.gz", gzip.compress(b"CDF\1"), "gzip. Unpack"),
        ("a.asc", b"ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n", "ESRI ASCII"),
        ("a.txt", b"\xef\xbb\xbfNCOLS    2\r\nNROWS 1\r\n", "ESRI ASCII.*GeoTIFF"),
        ("a.grd", b"DSAA\n2 2\n", "Surfer"),
        ("a.nc", b"GRIB\0\0\0\2", "GRIB"),
        ("a.nc", tarfile.TarInfo("instant.nc").tobuf(), "tar archive. Unpack"),
        ("a.nc", b"", "is empty"),
        ("a.nc", b"<!DOCTYPE html><html>", "web page"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert re.search(words, refusal(tmp_path / name))


CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4", "GeoTIFF"])
def test_a_grid_cut_anywhere_gives_its_answer_or_none(tmp_path, kind):
    if kind == "GeoTIFF":
        path = geotiff(tmp_path / "smb.tif", crs="EPSG:3413")
    else:
        path, grid = tmp_path / "smb.nc", monthly(SMB, "m w.e./yr")
        with netCDF4.Dataset(path, "w", format=kind) as file:
            for name, size in grid.sizes.items():
                file.createDimension(name, size)
            for name in "time", "lat", "lon", "smb":
                variable = file.createVariable(name, "f8", grid[name].dims)
                variable[:] = grid[name].to_numpy()
                variable.setncatts(grid[name].attrs)
    assert at_summit(path) == pytest.approx(SMB)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for length in [len(whole) - 1, *rng.integers(len(whole), size=25)]:
        path.write_bytes(whole[:length])
        try:
            assert at_summit(path) == pytest.approx(SMB)
        except InputError as error:
            assert path.name in str(error)


@pytest.mark.parametrize("seed", range(30))
def test_netcdf_3_is_refused_exactly_when_a_value_is_lost(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=CLASSIC[seed % 3]) as file:
        file.title = "x" * rng.integers(1, 9)
        file.createDimension("time", None)
        file.createDimension("x", rng.integers(1, 6))
        records = rng.integers(1, 5)
        for number in range(rng.integers(1, 4)):
            dims = [("x",), ("time",), ("time", "x"), ()][rng.integers(4)]
            kind = np.dtype(rng.choice(["i1", "i2", "f4", "f8"]))
            variable = file.createVariable("v" * (number + 1), kind, dims)
            variable.steps = np.arange(1, rng.integers(2, 5), dtype="i2")
            shape = [records if dim == "time" else len(file.dimensions["x"]) for dim in dims]
            # Every byte of a value is a letter, which the padding after it is not.
            variable[...] = np.full(shape, np.frombuffer(b"A" * 8, kind)[0])
    whole = path.read_bytes()
    end = whole.rindex(b"A") + 1
    refuse_cut_short(io.BytesIO(whole[:end]), "a.nc")
    for length in range(4, end):
        with pytest.raises(InputError, match="cut short"):
            refuse_cut_short(io.BytesIO(whole[:length]), "a.nc")
