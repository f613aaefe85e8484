"""The cells of a map: where they are, their climate, and how deep their air is summed."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import shapely

from snowstan.base.errors import InputError, warn
from snowstan.fits.builtin import chosen_for
from snowstan.fits.origin import cores_of_hemisphere, ice_sheet_of
from snowstan.fits.result import EitherIceSheet, Fit
from snowstan.physics.polar import Grid, make_grid, polar_crs, scale_factor
from snowstan.prediction.mapping.regions import ice_sheet_named, read_outline
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.site_climate.finding import Lookup, completed
from snowstan.prediction.sites import CLIMATE, Sites
from snowstan.readers import read_shapes

POINTS = 2500
ICE_SHEET_SPACING_KM = {"greenland": 20.0, "antarctica": 50.0}
"""A map's default cells: two or three to each knot of the built-in climate."""
AIR_CONTENT_DEPTH = 100.0

Region = Sequence[float] | str | os.PathLike[str]
"""x_min, x_max, y_min, y_max in m of the polar plane, an ice sheet, or a file of polygons."""


def default_air_content_depth(fit: Fit) -> float:
    """100 m, or the deepest core's whole metres if fewer."""
    deepest = fit.spec.deepest_m
    return min(AIR_CONTENT_DEPTH, float(np.floor(deepest)) or deepest)


def located(fit: Fit, region: Region | None) -> tuple[Fit, pd.DataFrame]:
    """The fit for a region, and the table of its cores in that hemisphere. These differ from the
    given fit and all its cores only for `builtin`, and for a fit of both ice sheets."""
    name = ice_sheet_named(region)
    if isinstance(region, str) and region.isalpha() and not (name or os.path.exists(region)):
        raise InputError(
            f"The region {region} is no ice sheet, and no file of that name exists. Give "
            "greenland, antarctica or a file of polygons."
        )
    if not isinstance(fit, EitherIceSheet) and (fit.cores.table["lat"] < 0).nunique() == 1:
        return fit, fit.cores.table
    if name:
        south = name == ice_sheet_of(south=True)
    elif isinstance(region, str | os.PathLike):
        lat = shapely.get_coordinates(read_shapes(region).to_crs("EPSG:4326"))[:, 1]
        south = bool(np.sum(lat) < 0)
    elif not isinstance(fit, EitherIceSheet) and "builtin" in fit.attrs:
        south = fit.attrs["builtin"].endswith(ice_sheet_of(south=True))
    else:
        raise InputError(
            "This fit serves both ice sheets, and nothing tells which is meant. Give --region "
            "(region= in Python) greenland, antarctica or a file of polygons, or take the fit "
            "builtin:greenland or builtin:antarctica."
        )
    fit = chosen_for(fit, south)
    return fit, cores_of_hemisphere(fit, south)


def grid_for(
    cores: pd.DataFrame, points: int, spacing_km: float | None, region: Region | None
) -> Grid:
    """`make_grid` over the cores of `located`, or over a region."""
    lat, lon = cores["lat"], cores["lon"]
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
    lat, lon = grid.centres()
    area = (grid.spacing_km / scale_factor(lat, grid.crs)) ** 2
    cells = pd.DataFrame({"site": "", "lat": lat, "lon": lon, "cell": grid.cells, "area_km2": area})
    found = laid_out_sites(fit, cells, options)
    if found is None:
        raise InputError(
            "No cell of the map has both a temperature and an SMB. Give a climate that covers it, "
            "or check that the region is on the firn, and in metres of the polar stereographic "
            "plane."
        )
    return found


def laid_out_sites(fit: Fit, places: pd.DataFrame, options: PredictionOptions) -> Sites | None:
    """Those of some positions that have a climate, as sites; None if none has."""
    lookup = Lookup(fit, options.lookup)
    table = places.join(lookup.at(places["lat"], places["lon"])[CLIMATE]).dropna(subset=CLIMATE)
    if table.empty:
        return None
    if lookup.cautions:
        warn(
            "The map's climate is interpolated from the cores, and `--climate builtin` may serve "
            f"better. {lookup.described(CLIMATE)}"
        )
    for caution in (each for cautions in lookup.cautions.values() for each in cautions):
        warn(caution)
    filled = dict.fromkeys(CLIMATE, np.ones(len(table), dtype=bool))
    return completed(fit, table.reset_index(drop=True), lookup, filled, options)
