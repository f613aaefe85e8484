"""A fit kriged onto a polar stereographic grid."""

import os
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
from snowstan.base.files import atomic_write
from snowstan.climate import Climate
from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.labels import RATE_UNITS, VARIABLES
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.physics.polar import GRID_MAPPING
from snowstan.prediction.mapping.basin import basin_variables
from snowstan.prediction.mapping.cells import (
    POINTS,
    Region,
    default_air_content_depth,
    grid_for,
    map_cells,
)
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import Prediction
from snowstan.prediction.profiles import Profiles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.density import checked_depths
from snowstan.prediction.quantities.firn import HORIZONS, Column, horizon_quantiles
from snowstan.prediction.site_climate.climate_draws import RANGE_KM
from snowstan.prediction.site_climate.climate_layers import (
    climate_layers,
    climate_layout,
)
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.prediction.warnings import climate_outside

MAP_DRAWS = 500
DEPTHS = (1.0, 5.0, 10.0, 20.0, 50.0, 100.0)
"""By default density is mapped at those of these depths that a core reaches."""

_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_STATISTICS = {
    "median": "median",
    "iqr": "interquartile range",
    "q05": "5% quantile",
    "q95": "95% quantile",
}
_PARAMETERS = ("surface_density", "critical_density", "critical_depth", "A", "E", "k")
_STAGE_PAIRS = ((2, 3), (2, 4), (3, 4))
_LAYERS_BESIDE_DENSITY = 101
_MOST_BYTES = 8e9

# A variable's dimensions before y and x, and its attributes.
_Layout = dict[str, tuple[tuple[str, ...], dict[str, Any]]]


def make_map(
    fit: Fit,
    *,
    climate: Climate | None = None,
    points: int = POINTS,
    spacing_km: float | None = None,
    region: Region | None = None,
    depths: ArrayLike | None = None,
    air_content_depth: float | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    climate_range_km: float = RANGE_KM,
    year: float | None = None,
    draws: int = MAP_DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Parameters, density, air content and horizons over the cores' hull; see docs/maps.md.

    Args:
        climate: From `read_climate`. What it does not carry is interpolated from the cores.
        points: About how many cells to map, unless `spacing_km` is given.
        region: x_min, x_max, y_min, y_max in m, to map in place of the hull. Or a file of
            polygons, whose mean air content the map then holds too.
        depths: In m, at which to map density. By default, those of `DEPTHS` that a core reaches.
        air_content_depth: In m. By default 100, or the deepest core's whole metres if fewer.
        temperature_sd, smb_sd_percent, same_climate: The cells' climate's error, as in `predict`.
        climate_range_km: For a basin's mean, as in `joint_draws`.
        draws: How many of the fit's draws to use, at most.
        jobs: CPU cores to use; by default all.
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    options = PredictionOptions(
        climate=climate,
        sd=sd,
        climate_range_km=climate_range_km,
        year=year,
        draws=draws,
        seed=seed,
        jobs=jobs,
        progress=progress,
    )
    deepest = fit.spec.deepest_m
    if depths is None:
        depths = [depth for depth in DEPTHS if depth <= deepest] or [deepest]
    if air_content_depth is None:
        air_content_depth = default_air_content_depth(fit)
    depth = np.unique(checked_depths(depths))
    column = Column(checked_depths([air_content_depth]), deepest)
    grid = grid_for(fit, points, spacing_km, region)
    if (size := 4 * grid.inside.size * (_LAYERS_BESIDE_DENSITY + 5 * len(depth))) > _MOST_BYTES:
        raise InputError(
            f"A map of {grid.inside.size:,} cells and {len(depth):,} depths would take "
            f"{size / 1e9:.0f} GB. Ask for fewer points or depths, or map one region at a time."
        )
    prediction = Prediction(fit, map_cells(fit, grid, options), options)
    prediction.warn_of_doubts(np.r_[depth, column.depth])
    cells = prediction.sites.table

    layers: dict[str, Any] = {}

    def put(where: pd.Series, values: dict[str, Any]) -> None:
        for name, value in values.items():
            if name not in layers:
                layers[name] = np.full((*value.shape[1:], grid.inside.size), np.nan, np.float32)
            layers[name][..., where.to_numpy()] = value.T

    def work(part: Profiles) -> tuple[pd.Series, dict[str, Floats]]:
        return part.sites["cell"], _summaries(part, depth, column)

    for found in prediction.results(work, max(column.size, len(depth))):
        put(*found)
    put(cells["cell"], {name: cells[name].to_numpy() for name in ("temperature_c", "smb_m_we")})
    outside = np.any(list(climate_outside(fit, cells).values()), axis=0)
    put(cells["cell"], {"climate_outside_range": outside})
    upper = {name: layers[f"{name}_q95"][cells["cell"].to_numpy()] for name in HORIZONS}
    column.warn_of_horizons(upper, "cells")

    dataset = grid.to_dataset().assign_coords(_coordinates(depth))
    for name, (dims, attrs) in (_layout(column) | climate_layout(prediction.sites)).items():
        values = layers[name].reshape(*layers[name].shape[:-1], *grid.inside.shape)
        dataset[name] = ((*dims, "y", "x"), values, attrs | {"grid_mapping": GRID_MAPPING})
    if isinstance(region, str | os.PathLike):
        median = layers["firn_air_content_median"][cells["cell"].to_numpy()]
        dataset.update(basin_variables(prediction, grid, column, median))
    if caution := caution_on_E(fit.spec):
        warn(caution)
        for layer in (dataset[f"{name}_{key}"] for name in "AE" for key in _STATISTICS):
            layer.attrs["comment"] = f"{layer.attrs.get('comment', '')} {caution}".strip()
    origin = prediction.attrs
    return dataset.assign_attrs(
        title="Snow and firn density" + (", from simulated cores" if "simulated" in origin else ""),
        history=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} made by snowstan",
        **({"year": float(cells["year"].iloc[0])} if "year" in cells else {}),
        air_content_depth_m=float(air_content_depth),
        **origin,
    )


def save_map(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a map as CF NetCDF. An existing file is replaced only by a whole new one."""
    packed = dataset.copy()
    for name, variable in packed.variables.items():
        if variable.ndim > 1:
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
        if name in packed.coords:
            variable.encoding["_FillValue"] = None
    # HDF5 can crash when the disk fills under it, so the file is made in memory.
    content = packed.to_netcdf(engine="h5netcdf")
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


def _summaries(part: Profiles, depth: Floats, column: Column) -> dict[str, Floats]:
    """Each variable's values, with sites on the first axis."""
    parameters, (air, horizons) = part.parameters(), column.draws(part)
    draws: dict[str, Any] = {
        name: np.moveaxis(parameters[name], 1, -1).astype(np.float32) for name in _PARAMETERS
    }
    draws |= {"density": part.density(depth), "firn_air_content": air[:, 0]}
    levels = {name: quantiles(values, _LEVELS) for name, values in draws.items()}
    result = {}
    for name, horizon in horizons.items():
        levels[name] = horizon_quantiles(horizon, _LEVELS)
        result[f"{name}_p_reached"] = np.isfinite(horizon).mean(axis=-1)
    for name, (low, first, median, third, high) in levels.items():
        values = (median, third - first, low, high)
        result |= {f"{name}_{key}": value for key, value in zip(_STATISTICS, values, strict=True)}
    for i, j in _STAGE_PAIRS:
        faster = parameters["k"][..., i - 1] > parameters["k"][..., j - 1]
        result[f"p_k{i}_gt_k{j}"] = faster.mean(axis=-1)
    return result | climate_layers(part, depth, column, draws | horizons)


def _coordinates(depth: Floats) -> dict[str, Any]:
    numbers = np.arange(1, 5, dtype=np.int32)
    down = {"standard_name": "depth", "units": "m", "positive": "down", "axis": "Z"}
    return {
        "stage": ("stage", numbers, {"long_name": "stage of densification"}),
        "transition": ("transition", numbers[:3], {"long_name": "stage that ends"}),
        "depth": ("depth", depth, down | {"long_name": "depth below the surface"}),
    }


def _layout(column: Column) -> _Layout:
    quantities = {name: (VARIABLES[name][0][1:], *VARIABLES[name][1:]) for name in _PARAMETERS}
    quantities["density"] = (("depth",), "kg m-3", "mean density")
    quantities["firn_air_content"] = ((), "m", f"firn air content to {column.depth[0]:g} m")
    for name, density in HORIZONS.items():
        quantities[name] = ((), "m", f"depth at which {density:g} kg m-3 is first reached")
    layout: _Layout = {}
    for name, (dims, units, meaning) in quantities.items():
        attrs = {"units": units}
        if units == RATE_UNITS:
            # UDUNITS has no half powers, and CF allows a variable only one unit.
            attrs = {"units": "1", "comment": f"The numbers are in {units}.", "stage_units": units}
        elif name in HORIZONS:
            attrs["comment"] = f"Missing where it lies below {column.limit_m:.4g} m."
        for key, statistic in _STATISTICS.items():
            layout[f"{name}_{key}"] = dims, attrs | {"long_name": f"{meaning}, {statistic}"}

    def plain(name: str, units: str, meaning: str, **more: Any) -> None:
        layout[name] = (), {"units": units, "long_name": meaning, **more}

    for name, density in HORIZONS.items():
        meaning = f"probability that {density:g} kg m-3 is reached by {column.limit_m:.4g} m"
        plain(f"{name}_p_reached", "1", meaning)
    for i, j in _STAGE_PAIRS:
        plain(f"p_k{i}_gt_k{j}", "1", f"probability that k is greater in stage {i} than in {j}")
    plain("temperature_c", "degree_Celsius", "firn temperature at 10 m")
    plain("smb_m_we", "m yr-1", "surface mass balance, water equivalent")
    flags = {
        "flag_values": np.arange(2, dtype=np.float32),
        "flag_meanings": "within_range outside_range",
    }
    meaning = "temperature or SMB is outside the range of the fitted cores"
    layout["climate_outside_range"] = (), {"long_name": meaning, **flags}
    return layout
