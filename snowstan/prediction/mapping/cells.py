"""The cells of a map: where they are, their climate, and how deep their air is summed."""

import os
from collections.abc import Sequence

import numpy as np

from snowstan.base.errors import InputError, warn
from snowstan.climate import Climate, climate_from_cores
from snowstan.fits.result import Fit
from snowstan.physics.polar import Grid, make_grid, polar_crs, scale_factor
from snowstan.prediction.mapping.regions import read_outline
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.site_climate.climate_sd import climate_errors
from snowstan.prediction.site_climate.finding import with_errors
from snowstan.prediction.sites import Sites
from snowstan.prediction.years import with_years

POINTS = 2500
AIR_CONTENT_DEPTH = 100.0

Region = Sequence[float] | str | os.PathLike[str]
"""x_min, x_max, y_min, y_max in m of the polar plane, or a file of polygons."""


def default_air_content_depth(fit: Fit) -> float:
    """100 m, or the deepest core's whole metres if fewer."""
    deepest = fit.spec.deepest_m
    return min(AIR_CONTENT_DEPTH, float(np.floor(deepest)) or deepest)


def grid_for(fit: Fit, points: int, spacing_km: float | None, region: Region | None) -> Grid:
    """`make_grid` over the fit's cores, or over a region."""
    lat, lon = fit.cores.table["lat"], fit.cores.table["lon"]
    if not isinstance(region, str | os.PathLike):
        return make_grid(lat, lon, points=points, spacing_km=spacing_km, region=region)
    outline = read_outline(region, polar_crs(lat))
    if outline.area.is_empty:
        raise InputError(f"{outline.name} holds no polygon with an area. Give a region's outline.")
    if outline.n_polygons > 1:
        warn(
            f"The {outline.n_polygons:,} polygons of {outline.name} are taken as one region. For "
            "one basin, save it in a file of its own."
        )
    return make_grid(lat, lon, points=points, spacing_km=spacing_km, region=outline.area)


def map_cells(fit: Fit, grid: Grid, options: PredictionOptions) -> Sites:
    """The cells that have a climate, as sites.

    `cell` is each one's place in the flattened grid, and `area_km2` its area on the ground.
    """
    given = options.climate
    if given is not None and not isinstance(given, Climate):
        raise InputError("The climate must come from snowstan.read_climate. Pass files through it.")
    climate = climate_from_cores(fit.cores, given)
    if given is None or given.columns != climate.columns:
        warn(f"The map's climate is interpolated from the cores. {climate.description}")
    lat, lon = grid.lat[grid.inside], grid.lon[grid.inside]
    cells = climate.at(lat, lon).assign(site="", lat=lat, lon=lon, cell=np.flatnonzero(grid.inside))
    cells = cells.assign(area_km2=(grid.spacing_km / scale_factor(lat, grid.crs)) ** 2).dropna()
    if cells.empty:
        raise InputError(
            "No cell of the map has both a temperature and an SMB. Give a climate that covers it, "
            "or check that the region is in metres of the polar stereographic plane."
        )
    cells, year_note = with_years(fit, cells, options.year)
    sites = Sites(cells, None, (), climate.description, year_note)
    return with_errors(sites, climate_errors(fit, cells, options.sd, climate.sources))
