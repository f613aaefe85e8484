"""Basins, permit areas and traverses from vector files, in the polar plane."""

import os
from dataclasses import dataclass, replace

import numpy as np
import shapely
from pyproj import CRS

from snowstan.base.errors import InputError, warn
from snowstan.climate import builtin
from snowstan.physics import Floats
from snowstan.physics.polar import to_xy
from snowstan.readers import read_shapes

_STEP_DEGREES = 0.25
_STEPS_ACROSS = 200
# In degrees of longitude: the longest step of a drawn outline, and the widest likely region.
_LONGEST_STEP, _WIDEST_LIKELY = 30, 270


@dataclass(frozen=True)
class Outline:
    """A file's shapes in metres of the plane. Either part may be empty.

    Attributes:
        area, lines: The union of its polygons, and of its lines.
        n_polygons: How many of its features have a polygon.
    """

    name: str
    area: shapely.Geometry
    lines: shapely.Geometry
    n_polygons: int


def ice_sheet_named(region: object) -> str | None:
    """The ice sheet that a region names, if it is the text "greenland" or "antarctica"."""
    name = region.lower() if isinstance(region, str) else None
    return name if name in builtin.ICE_SHEETS else None


def read_outline(path: str | os.PathLike[str], plane: CRS) -> Outline:
    """The polygons and lines of a file that `read_shapes` takes, or an ice sheet's firn by name."""
    if name := ice_sheet_named(path):
        if plane.to_epsg() != builtin.EPSG[name]:
            raise InputError(
                f"{name.title()} is in the other hemisphere from the fitted cores. Give another "
                f"region, or the fit builtin:{name}."
            )
        return Outline(name.title(), builtin.ice_sheet(name).area, shapely.MultiLineString(), 1)
    shapes = read_shapes(path)
    in_degrees = shapes.to_crs("EPSG:4326")
    lon, lat = shapely.get_coordinates(in_degrees).T
    if not (np.isfinite(lon) & (np.abs(lat) <= 90)).all():
        raise InputError(
            f"{shapes.name} has points that are not on the Earth in its projection. Save it with "
            "the right one; GeoJSON is in degrees, longitude first."
        )
    if ((lat < 0) != (plane.to_epsg() == 3031)).any():
        raise InputError(
            f"{shapes.name} reaches into the other hemisphere from the fitted cores. Check that it "
            "is the right file, and that its coordinates give longitude first."
        )
    geographic = shapes.crs is not None and shapes.crs.is_geographic
    parts, feature = _simple_parts(in_degrees if geographic else shapes.geometries)
    kind = shapely.get_dimensions(parts)
    if geographic:
        doubts: list[str] = []
        parts[kind == 2] = [_along_parallels(polygon, doubts) for polygon in parts[kind == 2]]
        if doubts:
            warn(
                f"{shapes.name} has an edge that could go either way round the pole. {doubts[0]} "
                "To settle it, add a vertex at the middle of each such edge."
            )
        parts = shapely.transform(
            parts, lambda xy: np.column_stack(to_xy(xy[:, 1], xy[:, 0], plane))
        )
    elif len(parts):
        # An edge that is straight in the file's projection is curved in the plane.
        step = np.ptp(shapely.get_coordinates(parts), axis=0).max() / _STEPS_ACROSS
        dense = shapely.segmentize(parts, step or 1)
        parts = replace(shapes, geometries=dense).to_crs(plane)
    valid = _simple_parts(shapely.make_valid(parts[kind == 2]))[0]
    area = shapely.union_all(valid[shapely.get_dimensions(valid) == 2])
    lines = shapely.multilinestrings(parts[kind == 1]) or shapely.MultiLineString()
    return Outline(shapes.name, area, lines, len(set(feature[kind == 2])))


def _simple_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, lines and polygons, each with the index of the geometry that it came from."""
    index = np.arange(len(geometries))
    while True:
        geometries, parent = shapely.get_parts(geometries, return_index=True)
        index = index[parent]
        if (shapely.get_type_id(geometries) < shapely.GeometryType.MULTIPOINT).all():
            full = ~shapely.is_empty(geometries)
            return geometries[full], index[full]


def _along_parallels(polygon: shapely.Polygon, doubts: list[str]) -> shapely.Polygon:
    """With vertices added on edges that are straight in degrees, as GeoJSON has them."""
    rings = [
        _dense_ring(shapely.get_coordinates(ring), doubts) for ring in shapely.get_rings(polygon)
    ]
    return shapely.Polygon(rings[0], rings[1:])


def _eastward_steps(start: Floats, east: Floats, doubts: list[str]) -> Floats:
    """How far east each edge of a ring goes. One of over 180° as written may be meant so, or may
    cross the meridian where longitudes start again. `doubts` gains a sentence if both could be."""
    # A whole parallel runs between the two sides of a cut.
    whole = (np.abs(east) == 360) & (np.roll(east, 1) == 0)
    short = np.where(whole, east, east - 360 * np.round(east / 360))
    at_pole = np.abs(start[:, 1]) == 90
    has_length = (short != 0) & ~(at_pole & np.roll(at_pole, -1))
    long = has_length & (short != east)
    if not long.any() or not (written := shapely.Polygon(start)).is_valid:
        return short
    # An outline that crosses in a step like its others plainly goes on the same way.
    usual = np.abs(short[has_length & ~long]).max(initial=0)
    if np.abs(short[long]).max() <= min(2 * usual, _LONGEST_STEP):
        return short
    # GeoJSON's rings run anticlockwise, so a box that does so as written is meant as written.
    box = written.equals(written.envelope) and written.exterior.is_ccw
    chosen = east if box or np.abs(east[long]).max() <= _WIDEST_LIKELY else short
    edge = int(long.argmax())
    ends = start[edge, 0], start[(edge + 1) % len(start), 0]
    west_end, east_end = ends if chosen[edge] > 0 else ends[::-1]
    doubts.append(
        f"It was taken to run {abs(chosen[edge]):g}° east from longitude {west_end:g} to "
        f"{east_end:g}."
    )
    return chosen


def _dense_ring(ring: Floats, doubts: list[str]) -> Floats:
    step = np.diff(ring, axis=0)
    moves = step.any(axis=1)
    if moves.sum() < 3:
        return ring
    start, step = ring[:-1][moves], step[moves]
    step[:, 0] = _eastward_steps(start, step[:, 0], doubts)
    count = np.maximum(np.ceil(np.abs(step).max(axis=1) / _STEP_DEGREES), 1).astype(int)
    edge = np.repeat(np.arange(len(step)), count)
    share = (np.arange(len(edge)) - (np.cumsum(count) - count)[edge]) / count[edge]
    dense = start[edge] + share[:, None] * step[edge]
    # One longitude for both sides of a cut, so that rounding leaves no sliver between them.
    dense[:, 0] %= 360
    return dense
