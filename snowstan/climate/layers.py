"""The grids in a NetCDF file or a GeoTIFF, as found: nothing is converted or chosen here."""

import re
import warnings
import zipfile
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import listing
from snowstan.climate.grids import (
    Floats,
    GridField,
    curvilinear_locator,
    lat_lon_locator,
    projected_locator,
)
from snowstan.climate.plausibility import projection_advice
from snowstan.climate.reduction import Reduction, summed_over
from snowstan.climate.steps import attribute
from snowstan.climate.units import without_stand_ins
from snowstan.readers.columns.unit_text import parse_unit
from snowstan.readers.formats.classic_netcdf import SIGNATURES, refuse_cut_short
from snowstan.readers.formats.foreign import BYTES_NEEDED, refuse_foreign

if TYPE_CHECKING:
    import xarray as xr

_GRID_ENDINGS = (".nc", ".nc4", ".tif", ".tiff")


@dataclass(frozen=True)
class Layer:
    """One variable or band. `title` and `units` are the file's own words, and may be empty."""

    path: Path
    name: str
    title: str
    units: str
    load: Callable[[Reduction], GridField]

    def __str__(self) -> str:
        return f"{self.name} of {self.path.name}"


def grid_layers(path: Path, crs: CRS | None) -> list[Layer] | None:
    """The layers of a NetCDF file or a GeoTIFF, or None for any other kind of file."""
    try:
        with path.open("rb") as file:
            head = file.read(BYTES_NEEDED)
            refuse_cut_short(file, str(path))
    except OSError as error:
        raise InputError(f"Cannot read the climate file {path}: {error.strerror}.") from error
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return _geotiff_layers(path, crs)
    if head.startswith((*SIGNATURES, b"\x89HDF")):
        return _netcdf_layers(path, crs)
    _refuse_other_grids(path, head)
    return None


def _refuse_other_grids(path: Path, head: bytes) -> None:
    """Refuse, by the name of its format, what is not to be tried as a table."""
    refuse_foreign(head, str(path))
    if head.startswith(b"PK"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if grids := [n for n in archive.namelist() if n.lower().endswith(_GRID_ENDINGS)]:
                raise InputError(
                    f"{path} is a zip archive of {listing(grids)}. Unpack it, and give each file "
                    "that you need with its own --climate (a list in Python)."
                )
    if head.startswith(b"\x1f\x8b") and path.name.lower().removesuffix(".gz").endswith(
        _GRID_ENDINGS
    ):
        raise InputError(f"{path} is packed with gzip. Unpack it, and give the file inside.")
    if path.suffix.lower() in _GRID_ENDINGS:
        what = "neither NetCDF nor GeoTIFF inside" if head else "empty"
        raise InputError(f"{path} is {what}. Fetch or write it again.")


def damaged(path: Path, error: Exception) -> InputError:
    """The error for a grid file that its library cannot read."""
    return InputError(f"{path} seems damaged ({error}). Fetch or write it again.")


def _geotiff_layers(path: Path, crs: CRS | None) -> list[Layer]:
    import rasterio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.open(path)
    except OSError as error:
        raise damaged(path, error) from error
    with file:
        if file.transform.is_identity or file.transform.b or file.transform.d:
            raise InputError(f"{path} has no position, or is rotated. Rewrite it with gdalwarp.")
        return [
            Layer(
                path,
                f"band {band}",
                file.descriptions[band - 1] or "",
                file.units[band - 1] or file.tags(band).get("units", ""),
                partial(_load_band, path, band, crs),
            )
            for band in file.indexes
        ]


def _load_band(path: Path, band: int, crs: CRS | None, _: Reduction) -> GridField:
    import rasterio

    with rasterio.open(path) as file:
        titles = {re.sub(r"[\W\d_]", "", title or "") for title in file.descriptions}
        if file.count > 3 and len(titles) == 1:
            warn(
                f"Band {band} of {path} is one of {file.count} alike, and is used as a long-term "
                "mean. If they are months or years, give their mean, or a NetCDF file of them."
            )
        crs = CRS.from_wkt(file.crs.to_wkt()) if file.crs else crs
        x = file.transform.c + file.transform.a * (np.arange(file.width) + 0.5)
        y = file.transform.f + file.transform.e * (np.arange(file.height) + 0.5)
        if crs is None:
            advice = projection_advice(lambda _: (y, x))
            raise InputError(f"{path} does not name its projection. {advice}")
        values = file.read(band, masked=True, out_dtype="float32").filled(np.nan)
        values = without_stand_ins(values * file.scales[band - 1] + file.offsets[band - 1])
    if crs.is_geographic and not crs.is_derived:
        return GridField(values, *lat_lon_locator(y, x, str(path)))
    return GridField(values, projected_locator(y, x, crs, str(path)))


def _open(path: Path) -> "xr.Dataset":
    import xarray as xr

    try:
        return xr.open_dataset(path, decode_times=False, decode_timedelta=False, cache=False)
    except (OSError, ValueError) as error:
        raise damaged(path, error) from error


def _is_angle(variable: "xr.DataArray", word: str) -> bool:
    """Whether a variable is the true latitude or longitude, and not a rotated one."""
    towards = "n(orth)?" if word == "latitude" else "e(ast)?"
    name, standard = str(variable.name).lower(), attribute(variable, "standard_name")
    if standard == f"grid_{word}" or name in ("rlat", "rlon"):
        return False
    return bool(
        standard == word
        or re.fullmatch(f"(nav_|x)?({word}|{word[:3]}|{word[:4]})(_?2d|s)?", name)
        or re.fullmatch(f"degrees?_?{towards}", attribute(variable, "units").lower())
    )


def _netcdf_layers(path: Path, crs: CRS | None) -> list[Layer]:
    with _open(path) as dataset:
        bounds = {
            attribute(variable, key)
            for variable in dataset.variables.values()
            for key in ("bounds", "climatology")
        }
        return [
            Layer(
                path,
                str(name),
                " ".join(
                    str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name")
                ),
                _stated_units(dataset, str(name)),
                partial(_load_variable, path, str(name), crs),
            )
            for name, variable in dataset.data_vars.items()
            if variable.ndim >= 2
            and variable.dtype.kind in "fiu"
            and name not in bounds
            and not (_is_angle(variable, "latitude") or _is_angle(variable, "longitude"))
        ]


def _stated_units(dataset: "xr.Dataset", name: str) -> str:
    """A variable's units, with the time added where it is a total of each step."""
    text = attribute(dataset[name], "units")
    unit = parse_unit(text, "smb")
    if unit is not None and not unit.period and (per := summed_over(dataset, name)):
        return f"{text}/{per}"
    return text


def _load_variable(path: Path, name: str, crs: CRS | None, reduction: Reduction) -> GridField:
    where = f"{name} of {path}"
    with _open(path) as whole:
        dataset = whole.squeeze()
        variable = dataset[name]

        def values(*dims: Hashable) -> Floats:
            return reduction.values(whole, name, dims, where)

        lat, lon = (_angle(dataset, variable, word) for word in ("latitude", "longitude"))
        if variable.ndim < 2 or (
            lat is not None and lon is not None and lat.dims == lon.dims[:1] == lon.dims
        ):
            raise InputError(f"{where} is not a grid. Give its values as a table of points.")
        lacks = "has no latitudes, longitudes or projection"
        if lat is not None and not _holds_degrees(lat):
            lacks = f"names no projection, and its {lat.name} does not hold degrees"
        elif lat is not None and lon is not None:
            if lat.ndim == lon.ndim == 1:
                axes = lat.to_numpy().astype(float), lon.to_numpy().astype(float)
                return GridField(values(*lat.dims, *lon.dims), *lat_lon_locator(*axes, where))
            if lat.ndim == 2 and set(lat.dims) == set(lon.dims):
                axes = (
                    lat.to_numpy().astype(float),
                    lon.transpose(*lat.dims).to_numpy().astype(float),
                )
                return GridField(values(*lat.dims), curvilinear_locator(*axes, where))

        def axes_in(crs: CRS) -> tuple[Floats, Floats]:
            return _axis(variable, "y", crs, where)[1], _axis(variable, "x", crs, where)[1]

        # A grid without axes is refused for that first, since a projection would not help it.
        dims = [_axis(variable, letter, CRS.from_epsg(4326), where)[0] for letter in "yx"]
        crs = _grid_mapping(dataset, variable) or crs
        if crs is None:
            raise InputError(f"{where} {lacks}. {projection_advice(axes_in)}")
        locator = projected_locator(*axes_in(crs), crs, where)
        return GridField(values(*dims), locator)


def _holds_degrees(lat: "xr.DataArray") -> bool:
    """False for a latitude that is truly y, as in RACMO's grids of 1 km."""
    values = without_stand_ins(lat.to_numpy().astype(float))
    # One impossible value may mark the cells that have no place.
    if (impossible := values[np.abs(values) > 90.001]).size and np.ptp(impossible) > 0:
        return False
    lengths = (a for a in lat.coords.values() if parse_unit(attribute(a, "units"), "length"))
    return not any((lat == axis).all() for axis in lengths)


def _angle(dataset: "xr.Dataset", variable: "xr.DataArray", word: str) -> "xr.DataArray | None":
    found = [
        other
        for other in (dataset[name] for name in dataset.variables)
        if other.ndim and set(other.dims) <= set(variable.dims) and _is_angle(other, word)
    ]
    # Beside 2-D coordinates, 1-D ones that are called lat and lon are a rotated pole's.
    return max(found, key=lambda other: other.ndim, default=None)


def _grid_mapping(dataset: "xr.Dataset", variable: "xr.DataArray") -> CRS | None:
    name = attribute(variable, "grid_mapping")
    try:
        return CRS.from_cf(dataset[name].attrs) if name in dataset.variables else None
    except (CRSError, KeyError):
        return None


def _axis(variable: "xr.DataArray", letter: str, crs: CRS, where: str) -> tuple[Hashable, Floats]:
    """The x or y dimension, and its coordinates in the units of the projection."""
    names = {"x": r"x\d?|xc|easting|rlon", "y": r"y\d?|yc|northing|rlat"}[letter]
    for dim in variable.dims:
        axis = variable[dim]
        if dim in variable.coords and (
            re.fullmatch(names, str(dim).lower())
            or str(axis.attrs.get("axis", "")).lower() == letter
            or axis.attrs.get("standard_name") == f"projection_{letter}_coordinate"
        ):
            coordinates = axis.to_numpy().astype(float)
            if crs.is_geographic:
                return dim, coordinates
            if unit := parse_unit(attribute(axis, "units"), "length"):
                return dim, coordinates * unit.scale / crs.axis_info[0].unit_conversion_factor
            raise InputError(f"{where}: set the units attribute of {dim} to m or km.")
    raise InputError(f"{where} has no {letter} coordinate. Add one, or latitudes and longitudes.")
