"""A fit kriged onto a polar stereographic grid."""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError
from snowstan.base.files import atomic_write
from snowstan.fits.builtin import opened
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.physics.polar import GRID_MAPPING, Grid
from snowstan.prediction.mapping.basin import basin_variables
from snowstan.prediction.mapping.cells import (
    ICE_SHEET_SPACING_KM,
    POINTS,
    Region,
    default_air_content_depth,
    grid_for,
    located,
    map_cells,
)
from snowstan.prediction.mapping.geotiff import geotiff_bytes
from snowstan.prediction.mapping.layers import AIR, Layers
from snowstan.prediction.mapping.regions import ice_sheet_named
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import Prediction
from snowstan.prediction.quantities.density import checked_depths
from snowstan.prediction.quantities.firn import Column, checked_bottom
from snowstan.prediction.site_climate.climate_draws import RANGE_KM
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers.positions.places import GivenClimate

MAP_DRAWS = 500
DEPTHS = (1.0, 5.0, 10.0, 20.0, 50.0, 100.0)
"""By default density is mapped at those of these depths that a core reaches."""

_GEOTIFF = (".tif", ".tiff")
_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5", "")  # NetCDF-4 is HDF5
_MOST_BYTES = 8e9
# A map that is nearly all blank is not worth as much memory.
_MOST_BLANK_BYTES, _NEARLY_BLANK = 5e8, 0.02


def make_map(
    fit: Fit | str,
    *,
    climate: GivenClimate | None = None,
    points: int | None = None,
    spacing_km: float | None = None,
    region: Region | None = None,
    depths: ArrayLike | None = None,
    air_content_depth: float | str | None = None,
    horizons: ArrayLike | None = None,
    year: float | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    climate_range_km: float = RANGE_KM,
    draws: int = MAP_DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Map air content, horizons, density and the parameters, on a polar stereographic grid.

    Parameters
    ----------
    fit : Fit or str
        A fit, or its name for `load`. "builtin" takes the built-in fit of the region's ice sheet.
    climate : Climate or "builtin", optional
        From `read_climate`. What it does not carry is found as in `predict`.
    points : int, optional
        About how many cells to map. By default 2,500; but Greenland gets cells of 20 km, and
        Antarctica of 50 km.
    spacing_km : float, optional
        The side of a cell, in place of `points`.
    region : str, path or four floats, optional
        "greenland", "antarctica", a file of polygons, or x_min, x_max, y_min, y_max in m of
        EPSG:3413 or EPSG:3031. The map then holds the region's mean air content and its total air.
        By default the map covers the cores' hull.
    depths : array_like, optional
        In m, at which to map density. By default those of 1, 5, 10, 20, 50 and 100 that a core
        reaches.
    air_content_depth : float or "all", optional
        In m, or the whole column. By default 100, or the deepest core's whole metres if fewer.
    horizons : array_like, optional
        Densities in kg/m³, for the depth and the age at which each is first reached. By default
        550 and 830.
    year, temperature_sd, smb_sd_percent, same_climate : optional
        As in `predict`.
    climate_range_km : float
        For a region's totals, as in `joint_draws`.
    draws, seed, jobs, progress : optional
        As in `predict`.

    Returns
    -------
    xarray.Dataset
        Over `y` and `x` in m, with `_median`, `_iqr`, `_q05` and `_q95` of each quantity, in the
        units that its attributes give. A cell outside the region, or with no climate, is NaN.
        docs/maps.md lists the variables.

    Raises
    ------
    InputError
        If an option is faulty, no cell has a climate, or the map would be too large to hold.

    Examples
    --------
    >>> import warnings, snowstan
    >>> with warnings.catch_warnings(action="ignore"):  # the coast lies beyond the cores' climate
    ...     air = snowstan.make_map(
    ...         "builtin", region="greenland", points=40, air_content_depth=10, progress=False
    ...     )
    >>> 5000 < float(air["basin_firn_air_volume_median"]) < 9000  # km³
    True
    """
    options = PredictionOptions(
        climate=climate,
        sd=ClimateSd(temperature_sd, smb_sd_percent, same_climate),
        climate_range_km=climate_range_km,
        year=year,
        draws=draws,
        seed=seed,
        jobs=jobs,
        progress=progress,
    )
    fit, cores = located(opened(fit), region)
    deepest = fit.spec.deepest_m
    if depths is None:
        depths = [depth for depth in DEPTHS if depth <= deepest] or [deepest]
    if air_content_depth is None:
        air_content_depth = default_air_content_depth(fit)
    depth, bottom = np.unique(checked_depths(depths)), checked_bottom(air_content_depth)
    layers = Layers(fit, depth, Column(np.array([bottom]), deepest, horizons))
    if (sheet := ice_sheet_named(region)) and points is None and spacing_km is None:
        spacing_km = ICE_SHEET_SPACING_KM[sheet]
    points = POINTS if points is None else points
    if spacing_km is None:
        _check_size(points, layers)
    grid = grid_for(cores, points, spacing_km, region)
    _check_size(len(grid.x) * len(grid.y), layers, grid)

    prediction = Prediction(fit, map_cells(fit, grid, options), options)
    prediction.warn_of_doubts(np.r_[depth, bottom] if np.isfinite(bottom) else depth)
    cells, values = prediction.sites.table, _cell_values(prediction, layers)
    upper = {name: values[f"{name}_q95"] for name in layers.column.horizons}
    layers.column.warn_of_horizons(upper, "cells")
    totals: dict[str, Any] = {}
    if region is not None:
        totals = basin_variables(prediction, grid, region, layers.column, values[f"{AIR}_median"])

    dataset, shape = grid.to_dataset().assign_coords(layers.coordinates), (len(grid.y), len(grid.x))
    for name, (dims, attrs) in layers.layout(prediction.sites).items():
        found = values.pop(name).T
        layer = np.full((*found.shape[:-1], *shape), np.nan, np.float32)
        layer[..., *np.unravel_index(cells["cell"], shape)] = found
        dataset[name] = ((*dims, "y", "x"), layer, attrs | {"grid_mapping": GRID_MAPPING})
    origin = prediction.attrs
    return dataset.assign(totals).assign_attrs(
        title="Snow and firn density" + (", from simulated cores" if "simulated" in origin else ""),
        history=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} made by snowstan",
        climate_source=cells["climate_source"].iloc[0],
        air_content_depth_m=bottom,
        deepest_core_m=deepest,
        **({"ice_sheet": sheet.title()} if sheet else {}),
        **({"year": year} if np.isfinite(year := cells.get("year", [np.nan])[0]) else {}),
        **origin,
    )


def check_map_name(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work, a name whose ending is not that of a format that can be written."""
    if Path(path).suffix.lower() not in (*_NETCDF, *_GEOTIFF):
        raise InputError(
            f"A map cannot be written as {path}. End it in .nc for NetCDF or .tif for GeoTIFF."
        )


def save_map(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a map. An existing file is replaced only by a whole new one.

    Parameters
    ----------
    dataset : xarray.Dataset
        From `make_map`, or some of its variables with `crs`.
    path : str or path
        Ending in .nc for CF NetCDF, or in .tif for a GeoTIFF. That has a band for each variable
        and depth, named like `firn_air_content_median` and `density_q05_10m`, and the map's
        attributes and totals as tags.

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.
    """
    check_map_name(path)
    # HDF5 can crash when the disk fills under it, so the file is made in memory.
    as_geotiff = Path(path).suffix.lower() in _GEOTIFF
    content = geotiff_bytes(dataset) if as_geotiff else _netcdf_bytes(dataset)
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


def _netcdf_bytes(dataset: xr.Dataset) -> memoryview:
    packed = dataset.copy()
    for name, variable in packed.variables.items():
        if variable.ndim > 1:
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
        if name in packed.coords:
            variable.encoding["_FillValue"] = None
    return packed.to_netcdf(engine="h5netcdf")


def _check_size(cells: int, layers: Layers, grid: Grid | None = None) -> None:
    """`cells` counts the blank ones too, since a map is a rectangle."""
    size = 4 * cells * layers.count
    if grid is not None and size > _MOST_BLANK_BYTES and len(grid.cells) < _NEARLY_BLANK * cells:
        wider = grid.spacing_km * np.sqrt(size / _MOST_BLANK_BYTES)
        raise InputError(
            f"The map's {len(grid.cells):,} cells lie so far apart that the rectangle around them "
            f"has {cells:,}, and would take {size / 1e9:.1f} GB. Map each part of the region by "
            f"itself, or give --spacing-km {1.1 * wider:.2g} or more."
        )
    if size > _MOST_BYTES:
        raise InputError(
            f"A map of {cells:,} cells and {len(layers.depth):,} depths would take "
            f"{size / 1e9:.0f} GB. Ask for fewer points or depths, or map one region at a time."
        )


def _cell_values(prediction: Prediction, layers: Layers) -> dict[str, Floats]:
    """Each variable at the mapped cells, which are on its first axis."""
    values: dict[str, Any] = layers.climate_values(prediction.sites)
    count, done = len(prediction.sites), 0
    for found in prediction.results(layers.values, max(layers.column.size, len(layers.depth))):
        for name, value in found.items():
            if name not in values:
                values[name] = np.empty((count, *value.shape[1:]), np.float32)
            values[name][done : done + len(value)] = value
        done += len(value)
    return values
