"""Interpolation from a table of points: a model's grid written as rows, or observations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
from scipy.spatial import KDTree

from snowstan.climate.grids import Floats, GridField, lat_lon_locator
from snowstan.climate.units import SD, SMB, usable
from snowstan.physics.geometry import EARTH_RADIUS_KM, unit_vectors
from snowstan.physics.polar import convex_hull, distance_outside, polar_crs, to_xy
from snowstan.readers import site_column

WARN_BEYOND_KM = 50.0
MASK_BEYOND_KM = 500.0
MOST_FOR_ONE_SYSTEM, NEAREST = 1500, 48
"""Past so many scattered points, a place is kriged from its nearest alone."""
_FEWEST_GRID_POINTS = 16
_FEWEST_DENSE_POINTS = 500


def _in_space(lat: Floats, lon: Floats) -> Floats:
    return EARTH_RADIUS_KM * unit_vectors(lat, lon)


def _lattice(coordinates: Floats) -> tuple[Floats, NDArray[np.int64]] | None:
    """An evenly spaced axis that holds the coordinates, with each one's index, if there is one."""
    distinct = np.unique(coordinates)
    if len(distinct) < 3:
        return None
    gaps = np.diff(distinct)
    steps = np.round(gaps / np.median(gaps)).sum()
    if steps > 100 * len(distinct):
        return None
    axis = np.linspace(distinct[0], distinct[-1], int(steps) + 1)
    index = (coordinates - axis[0]) / (axis[1] - axis[0])
    return (
        (axis, np.round(index).astype(int))
        if np.abs(index - np.round(index)).max() < 0.05
        else None
    )


def _as_lat_lon_grid(lat: Floats, lon: Floats, values: Floats) -> GridField | None:
    rows = _lattice(lat)
    # Cutting the circle at its widest gap keeps a grid across the dateline in one piece.
    around = np.unique(lon % 360)
    west = around[np.diff(around, prepend=around[-1] - 360).argmax()]
    columns = _lattice(west + (lon % 360 - west) % 360)
    if rows is None or columns is None or len(rows[0]) * len(columns[0]) > 50 * len(lat):
        return None
    present = np.zeros((len(rows[0]), len(columns[0])), dtype=bool)
    present[rows[1], columns[1]] = True
    # Observations at rounded positions lie on a lattice too, but seldom fill its squares.
    squares = present[1:, 1:] & present[1:, :-1] & present[:-1, 1:] & present[:-1, :-1]
    if squares.sum() < len(lat) / 2:
        return None
    cells = np.full(present.shape, np.nan)
    cells[rows[1], columns[1]] = values
    return GridField(cells, *lat_lon_locator(rows[0], columns[0], "A climate table"))


def _grid_spacing_km(tree: KDTree) -> float | None:
    """The points' spacing, if most have three neighbours at about that distance."""
    if tree.n < _FEWEST_GRID_POINTS:
        return None
    distance = tree.query(tree.data, k=4)[0]
    spacing = float(np.median(distance[:, 3]))
    even = (distance[:, 1] > 0.6 * spacing) & (distance[:, 3] < 1.3 * spacing)
    return spacing if even.mean() >= 0.7 else None


class _Hemisphere:
    """The points on one side of the equator."""

    def __init__(
        self, lat: Floats, lon: Floats, values: Floats, quantity: str, scattered: bool
    ) -> None:
        self.crs = polar_crs(lat)
        self.tree = KDTree(_in_space(lat, lon))
        self.values = np.where(usable(quantity, values), values, np.nan)
        self.spacing_km = None if scattered else _grid_spacing_km(self.tree)
        self.logarithm = quantity == SMB
        good = np.isfinite(self.values)
        if self.spacing_km is not None:
            self.linear = LinearNDInterpolator(
                np.column_stack(to_xy(lat, lon, self.crs)), self.values
            )
            return
        # Among observations a blank is only a thing not measured, so it masks nothing.
        measured = np.isfinite(values)
        self.tree, self.masked = KDTree(self.tree.data[measured]), ~good[measured]
        self.gap_km = np.inf
        if self.tree.n >= _FEWEST_DENSE_POINTS and not scattered:
            # So many points are a model's or a radar's, whose coverage has bays and holes.
            self.gap_km = 3 * np.quantile(self.tree.query(self.tree.data, k=2)[0][:, 1], 0.99)
        self.kriging = None
        if good.any():
            self.hull = convex_hull(lat[good], lon[good], self.crs)
            # Ordinary kriging with a linear variogram: exact at the points, nothing to estimate.
            self.kriging = RBFInterpolator(
                _in_space(lat[good], lon[good]),
                np.log(values[good]) if self.logarithm else values[good],
                kernel="linear",
                degree=0,
                neighbors=None if good.sum() <= MOST_FOR_ONE_SYSTEM else NEAREST,
            )

    def beyond_km(self, lat: Floats, lon: Floats) -> Floats:
        if self.spacing_km is not None or self.kriging is None:
            return np.zeros(len(lat))
        outside = distance_outside(self.hull, *to_xy(lat, lon, self.crs)) / 1000
        nearest = self.tree.query(_in_space(lat, lon))[0]
        return np.where(nearest > self.gap_km, nearest, outside)

    def __call__(self, lat: Floats, lon: Floats) -> Floats:
        place = _in_space(lat, lon)
        if self.spacing_km is not None:
            return self._from_grid(
                place, np.column_stack(to_xy(lat, lon, self.crs)), self.spacing_km
            )
        result = np.full(len(lat), np.nan)
        if self.kriging is not None:
            near = ~self.masked[self.tree.query(place)[1]]
            near &= self.beyond_km(lat, lon) <= MASK_BEYOND_KM
            if near.any():
                result[near] = self.kriging(place[near])
        return np.exp(result) if self.logarithm else result

    def _from_grid(self, place: Floats, xy: Floats, spacing_km: float) -> Floats:
        distance, nearest = self.tree.query(place)
        # Three quarters of the spacing just reaches the corners of a square cell.
        result = np.where(distance <= 0.75 * spacing_km, self.values[nearest], np.nan)
        covered = np.flatnonzero(np.isfinite(result))
        mesh = self.linear.tri
        triangle = mesh.find_simplex(xy[covered])
        corners = self.tree.data[mesh.simplices[triangle]]
        reach = np.linalg.norm(corners - place[covered, None], axis=-1).max(axis=1)
        linear = self.linear(xy[covered])
        # A triangle that spans a gap or touches a masked point gives way to the nearest point.
        compact = (triangle >= 0) & (reach <= 2 * spacing_km) & np.isfinite(linear)
        result[covered[compact]] = linear[compact]
        return result


@dataclass(frozen=True, eq=False)
class PointField:
    """Values at points, interpolated within each hemisphere."""

    sides: dict[bool, _Hemisphere]

    def __call__(self, lat: Floats, lon: Floats) -> Floats:
        result = np.full(len(lat), np.nan)
        for south, side in self.sides.items():
            if (here := (lat < 0) == south).any():
                result[here] = side(lat[here], lon[here])
        return result

    def beyond_km(self, lat: Floats, lon: Floats) -> Floats:
        """How far each place lies outside the area that scattered points cover."""
        result = np.zeros(len(lat))
        for south, side in self.sides.items():
            if (here := (lat < 0) == south).any():
                result[here] = side.beyond_km(lat[here], lon[here])
        return result


def nearest_sd(table: pd.DataFrame, quantity: str, lat: Floats, lon: Floats) -> Floats:
    """The sd that a table states at its nearest point with a value: in °C, or as a share of SMB."""
    values = table[quantity].to_numpy(dtype=float)
    good = usable(quantity, values)
    sd = np.asarray(site_column(table, SD[quantity]))[good]
    tree = KDTree(_in_space(table["lat"], table["lon"])[good])
    return (sd / values[good] if quantity == SMB else sd)[tree.query(_in_space(lat, lon))[1]]


def point_field(
    table: pd.DataFrame, quantity: str, *, scattered: bool = False
) -> tuple[GridField | PointField, str]:
    """Interpolate one column of a table, and say how. `scattered` says that the points are cores,
    which are neither a grid nor a coverage with holes."""
    lat, lon, values = (table[name].to_numpy(dtype=float) for name in ("lat", "lon", quantity))
    if (
        not scattered
        and len(lat) >= _FEWEST_GRID_POINTS
        and not table.duplicated(["lat", "lon"]).any()
    ):
        grid = _as_lat_lon_grid(lat, lon, np.where(usable(quantity, values), values, np.nan))
        if grid is not None:
            return (
                grid,
                f"interpolated bilinearly in a latitude-longitude grid of {len(lat):,} points",
            )

    # Repeats at one place, to the metre, would make the kriging system singular.
    place = np.unique(np.round(_in_space(lat, lon), 3) + 0.0, axis=0, return_inverse=True)[
        1
    ].ravel()
    merged = pd.DataFrame({"lat": lat, "lon": lon, "value": values}).groupby(place)
    lat, lon, values = merged.agg({"lat": "first", "lon": "first", "value": "mean"}).to_numpy().T
    sides = {
        south: _Hemisphere(lat[here], lon[here], values[here], quantity, scattered)
        for south in (False, True)
        if (here := (lat < 0) == south).any()
    }
    ways = []
    for side in sides.values():
        if side.spacing_km is not None:
            ways.append(
                f"interpolated linearly in a grid of {side.tree.n:,} points about "
                f"{side.spacing_km:.3g} km apart"
            )
        elif side.tree.n == 1:
            ways.append("held constant at the value of its one place")
        else:
            scale = " of its logarithm" if side.logarithm else ""
            ways.append(f"interpolated from {side.tree.n:,} scattered points by kriging{scale}")
            if np.isfinite(side.values).sum() > MOST_FOR_ONE_SYSTEM:
                ways[-1] += f" from the nearest {NEAREST}"
    repeats = ", with values at one place averaged" if len(lat) < len(table) else ""
    return PointField(sides), " and ".join(ways) + repeats
