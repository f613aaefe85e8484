"""Bilinear look-up in a grid, and the ways of finding a place among its rows and columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from snowstan.base.errors import InputError
from snowstan.physics.geometry import unit_vectors
from snowstan.physics.polar import transformed

Floats = NDArray[np.float64]
Locator = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From latitudes and longitudes to fractional rows and columns, whole at the cells' centres."""


@dataclass(frozen=True, eq=False)
class GridField:
    """A grid of values, NaN where masked.

    A place has a value only if its own cell has. Masked neighbours take no part in the weights.
    """

    values: NDArray[np.floating]
    locate: Locator
    wraps: bool = False
    nearest: bool = False

    def __call__(self, lat: Floats, lon: Floats) -> Floats:
        rows, columns = self.values.shape
        row, column = self.locate(lat, lon)
        covered = np.abs(row - (rows - 1) / 2) <= rows / 2
        covered &= np.abs(column - (columns - 1) / 2) <= (columns if self.wraps else columns / 2)
        row, column = row[covered], column[covered]

        def cell(i: Floats, j: Floats) -> NDArray[np.floating]:
            j = j % columns if self.wraps else np.clip(j, 0, columns - 1)
            return self.values[np.clip(i, 0, rows - 1).astype(int), j.astype(int)]

        result = np.full(len(lat), np.nan)
        # A place on an edge belongs to the later cell, as in GDAL.
        result[covered] = own = cell(np.floor(row + 0.5), np.floor(column + 0.5))
        if self.nearest:
            return result
        total, weights = np.zeros((2, len(row)))
        for i in np.floor(row), np.floor(row) + 1:
            for j in np.floor(column), np.floor(column) + 1:
                value = cell(i, j)
                weight = (1 - np.abs(row - i)) * (1 - np.abs(column - j)) * np.isfinite(value)
                total += weight * np.nan_to_num(value)
                weights += weight
        weights[np.isnan(own)] = np.nan
        result[covered] = total / weights
        return result


def _position(axis: Floats, values: Floats) -> Floats:
    """Fractional indices along a monotonic axis; NaN from one step beyond its ends."""
    padded = np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]]
    index = np.arange(-1.0, len(axis) + 1)
    way = 1 if axis[1] > axis[0] else -1
    return np.interp(values, padded[::way], index[::way], left=np.nan, right=np.nan)


def _check_axes(where: str, *axes: Floats) -> None:
    for axis in axes:
        steps = np.diff(axis)
        if len(axis) < 2 or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{where}: each axis of a grid needs two or more coordinates, in order. "
                "Sort the grid, or give its values as a table of points."
            )


def lat_lon_locator(lat_axis: Floats, lon_axis: Floats, where: str) -> tuple[Locator, bool]:
    """For 1-D latitudes and longitudes. Also says whether the columns go right round."""
    lon_axis = np.unwrap(lon_axis, period=360)
    _check_axes(where, lat_axis, lon_axis)
    step = np.abs(np.diff(lon_axis)).mean()
    wraps = bool(abs(step * len(lon_axis) - 360) < step / 100)
    west = (lon_axis.min() + lon_axis.max()) / 2 - 180

    def locate(lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        return _position(lat_axis, lat), _position(lon_axis, (lon - west) % 360 + west)

    return locate, wraps


def projected_locator(y_axis: Floats, x_axis: Floats, crs: CRS, where: str) -> Locator:
    """For 1-D axes in the units of a projection or of a rotated pole."""
    _check_axes(where, y_axis, x_axis)
    transformer = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    west = x_axis.mean() - 180

    def locate(lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        x, y = transformed(transformer, lon, lat)
        if crs.is_geographic:
            x = (x - west) % 360 + west
        return _position(y_axis, y), _position(x_axis, x)

    return locate


def curvilinear_locator(lat_2d: Floats, lon_2d: Floats, where: str) -> Locator:
    """For a latitude and longitude per cell. Works in space, where no pole or seam is."""
    real = (np.abs(lat_2d) <= 90.001) & (np.abs(lon_2d) <= 720)
    if min(lat_2d.shape) < 2 or not real.any():
        raise InputError(f"{where}: a grid needs two rows and two columns placed in degrees.")
    nodes = unit_vectors(np.where(real, lat_2d, np.nan), np.where(real, lon_2d, np.nan))
    index = np.argwhere(real)
    tree = KDTree(nodes[real])

    def slope(at: NDArray[np.int64], axis: int) -> Floats:
        """The change of position per cell, one-sided at an edge or beside an unplaced cell."""
        step = np.eye(2, dtype=int)[axis]
        ends = [np.clip(at + way * step, 0, np.array(real.shape) - 1) for way in (-1, 1)]
        low, high = (np.where(real[tuple(end.T)][:, None], end, at) for end in ends)
        return (nodes[tuple(high.T)] - nodes[tuple(low.T)]) / (high - low)[:, [axis]]

    def locate(lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        target = unit_vectors(lat, lon)
        at = index[tree.query(target)[1]]
        offset = target - nodes[tuple(at.T)]
        with np.errstate(invalid="ignore", divide="ignore"):
            u, v = slope(at, 0), slope(at, 1)
            uu, uv, vv, ou, ov, oo = (
                np.einsum("ij,ij->i", a, b)
                for a, b in [(u, u), (u, v), (v, v), (offset, u), (offset, v), (offset, offset)]
            )
            shift = np.array([vv * ou - uv * ov, uu * ov - uv * ou]) / (uu * vv - uv**2)
        # Where a row of cells meets at the pole there is no slope to follow.
        shift[:, uu * vv - uv**2 <= 1e-12 * (uu + vv) ** 2] = 0
        # The tangent plane would otherwise take in the far side of the Earth.
        shift[:, ~(oo <= uu + vv)] = np.nan
        return at[:, 0] + shift[0], at[:, 1] + shift[1]

    return locate
