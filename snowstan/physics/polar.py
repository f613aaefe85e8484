"""Polar stereographic geometry: the plane, the hull of the sites, and the grid of a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS, Proj, Transformer
from scipy.optimize import brentq
from scipy.spatial import ConvexHull, QhullError

from snowstan.base.errors import InputError, warn

if TYPE_CHECKING:
    import shapely
    import xarray as xr

Floats = NDArray[np.float64]

GRID_MAPPING = "crs"
"""The variable that each mapped variable must name in its `grid_mapping` attribute."""
MARGIN_KM = 10.0
"""How far a grid reaches from sites that enclose no area."""
MAX_CELLS = 25_000_000
_CELLS_AT_ONCE = 500_000


def polar_crs(lat: ArrayLike) -> CRS:
    """EPSG:3031 for southern latitudes and EPSG:3413 for northern ones."""
    degrees = np.asarray(lat, dtype=float)
    if not degrees.size or not (np.abs(degrees) <= 90).all():
        raise InputError("At least one site is needed, with latitudes from -90 to 90.")
    south = int((degrees < 0).sum())
    if 0 < south < degrees.size:
        raise InputError(
            f"{south} of {degrees.size} sites are south of the equator and the rest are north. "
            "Take one hemisphere at a time, or check the signs of the latitudes."
        )
    return CRS.from_epsg(3031 if south else 3413)


@cache
def _transformer(crs: CRS, inverse: bool = False) -> Transformer:
    source, target = (crs, crs.geodetic_crs) if inverse else (crs.geodetic_crs, crs)
    return Transformer.from_crs(source, target, always_xy=True)


def transformed(transformer: Transformer, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Points in a transformer's target, in the shape that they came in."""
    first, second = np.asarray(x, float), np.asarray(y, float)
    if first.size == second.size == 1:
        # pyproj would take such an array for a number, at which NumPy before 2.4 warns.
        u, v = transformer.transform(first.item(), second.item())
        return np.full(first.shape, u), np.full(first.shape, v)
    return transformer.transform(first, second)


def to_xy(lat: ArrayLike, lon: ArrayLike, crs: CRS) -> tuple[Floats, Floats]:
    """Easting and northing in the units of `crs` (m for the polar planes), from degrees."""
    return transformed(_transformer(crs), lon, lat)


def to_lat_lon(x: ArrayLike, y: ArrayLike, crs: CRS) -> tuple[Floats, Floats]:
    """Latitude and longitude in degrees, from easting and northing."""
    lon, lat = transformed(_transformer(crs, inverse=True), x, y)
    return lat, lon


def scale_factor(lat: ArrayLike, crs: CRS) -> Floats:
    """The length in a polar plane of a metre on the ground."""
    degrees = np.clip(np.asarray(lat, float), -89.99, 89.99)
    return np.asarray(Proj(crs).get_factors(0 * degrees, degrees).parallel_scale)


def convex_hull(lat: ArrayLike, lon: ArrayLike, crs: CRS | None = None) -> Floats:
    """The corners of the sites' hull in the polar plane: rows of x and y in m, anticlockwise.

    The first corner is not repeated. Sites in a line give its two ends, and one place one row.
    """
    xy = np.column_stack(to_xy(np.ravel(lat), np.ravel(lon), crs or polar_crs(lat)))
    if not np.isfinite(xy).all():
        raise InputError("Every site needs a finite latitude and longitude.")
    centred = xy - xy.mean(axis=0)
    along, across = np.linalg.eigh(centred.T @ centred)[1].T[::-1] @ centred.T
    # A millimetre is far above the projection's rounding and far below any survey's accuracy.
    if np.ptp(along) < 1e-3:
        return xy[:1]
    if np.ptp(across) >= 1e-3:
        try:
            return xy[ConvexHull(centred).vertices]
        except QhullError:
            pass  # Too flat for Qhull, so a line.
    return xy[[along.argmin(), along.argmax()]]


def distance_outside(hull: Floats, x: ArrayLike, y: ArrayLike) -> Floats:
    """How far each point lies outside a `convex_hull`, in m: zero within it."""
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    nearest = np.full(x.shape, np.inf)
    within = np.full(x.shape, len(hull) > 2)
    for start, (dx, dy) in zip(hull, np.roll(hull, -1, axis=0) - hull, strict=True):
        px, py = x - start[0], y - start[1]
        t = np.clip((px * dx + py * dy) / (dx * dx + dy * dy or 1.0), 0, 1)
        nearest = np.minimum(nearest, np.hypot(px - t * dx, py - t * dy))
        within &= dx * py - dy * px >= 0
    return np.where(within, 0.0, nearest)


@dataclass(frozen=True, eq=False)
class Grid:
    """Square cells in a polar stereographic plane. Get one from `make_grid`.

    Attributes:
        x, y: The cells' centres in m, ascending.
        inside: The cells to map, shaped (y, x).
        crs: EPSG:3031 or EPSG:3413.
        hull: The `convex_hull` of the sites.
    """

    x: Floats
    y: Floats
    inside: NDArray[np.bool_]
    crs: CRS
    hull: Floats

    @cached_property
    def _degrees(self) -> tuple[Floats, Floats]:
        return to_lat_lon(*np.meshgrid(self.x, self.y), self.crs)

    @property
    def lat(self) -> Floats:
        """The latitude of every cell's centre, shaped (y, x). `centres` takes less memory."""
        return self._degrees[0]

    @property
    def lon(self) -> Floats:
        """The longitude of every cell's centre, shaped (y, x)."""
        return self._degrees[1]

    @property
    def cells(self) -> NDArray[np.intp]:
        """The place in the flattened grid of each cell that is `inside`."""
        return np.flatnonzero(self.inside)

    def centres(self) -> tuple[Floats, Floats]:
        """The latitudes and longitudes of `cells`."""
        row, column = np.nonzero(self.inside)
        return to_lat_lon(self.x[column], self.y[row], self.crs)

    @property
    def spacing_km(self) -> float:
        """The side of a cell in the plane."""
        return float(self.x[1] - self.x[0]) / 1000

    def to_dataset(self) -> "xr.Dataset":
        """An empty CF dataset with this grid's coordinates and grid mapping.

        Give each variable the dimensions (..., y, x) and the attribute `grid_mapping="crs"`.
        """
        import xarray as xr

        mapping = self.crs.to_cf()
        # CF requires it, and pyproj leaves it out where a standard parallel is given.
        mapping["latitude_of_projection_origin"] = float(
            np.copysign(90, mapping["standard_parallel"])
        )

        def axis(name: str) -> dict[str, str]:
            return {
                "standard_name": f"projection_{name}_coordinate",
                "long_name": f"{name} in the polar stereographic plane",
                "units": "m",
                "axis": name.upper(),
            }

        def angle(name: str, towards: str) -> dict[str, str]:
            return {"standard_name": name, "long_name": name, "units": f"degrees_{towards}"}

        dataset = xr.Dataset(
            {GRID_MAPPING: ((), np.int32(0), mapping)},
            coords={
                "y": ("y", self.y, axis("y")),
                "x": ("x", self.x, axis("x")),
                "lat": (("y", "x"), self.lat, angle("latitude", "north")),
                "lon": (("y", "x"), self.lon, angle("longitude", "east")),
            },
            attrs={"Conventions": "CF-1.8"},
        )
        for name in dataset.coords:
            # CF forbids a fill value on a coordinate, and xarray adds one unless told.
            dataset[name].encoding["_FillValue"] = None
        return dataset


def _spacing_for(outline: Floats, margin: float, points: int) -> float:
    """The spacing in m at which about `points` cells cover a convex outline and its margin."""
    edges = np.roll(outline, -1, axis=0) - outline
    offsets = outline - outline[0]
    area = abs(np.sum(offsets[:, 0] * edges[:, 1] - offsets[:, 1] * edges[:, 0])) / 2
    perimeter = np.hypot(*edges.T).sum()

    def excess(spacing: float) -> float:
        reach = max(margin, spacing / np.sqrt(2))
        return (area + perimeter * reach + np.pi * reach**2) / spacing**2 - points

    return float(brentq(excess, 1e-9, 1e9))


def _corners(region: Sequence[float]) -> Floats:
    bounds = np.asarray(region, dtype=float)
    if (
        bounds.shape != (4,)
        or not (np.abs(bounds) < 2e7).all()
        or (bounds[::2] >= bounds[1::2]).any()
    ):
        raise InputError(
            "A region is x_min, x_max, y_min, y_max in metres of the polar stereographic plane, "
            f"each minimum below its maximum; got {bounds.tolist()}."
        )
    if np.abs(bounds).max() < 10_000:
        warn(f"The region {bounds.tolist()} is read as metres, so it lies at the pole.")
    return bounds[[[0, 2], [1, 2], [1, 3], [0, 3]]]


def make_grid(
    lat: ArrayLike,
    lon: ArrayLike,
    *,
    points: int = 2500,
    spacing_km: float | None = None,
    region: "Sequence[float] | shapely.Geometry | None" = None,
) -> Grid:
    """A grid over the convex hull of sites, or over a region.

    A cell is `inside` if its centre is within half a diagonal of the hull, so the cell of every
    site is. Sites that enclose no area get a margin of 10 km. Centres lie on multiples of the
    spacing, so grids of one spacing line up.

    Args:
        lat, lon: The sites, in degrees.
        points: About how many cells are inside, unless `spacing_km` is given.
        spacing_km: The side of a cell in the plane.
        region: x_min, x_max, y_min, y_max in m, to cover whole in place of the hull. Or polygons
            in the plane, and then a cell is `inside` if its centre is.
    """
    import shapely  # which reading a table need not wait for

    if spacing_km is None and not 4 <= points <= MAX_CELLS:
        raise InputError(f"A grid needs from 4 to {MAX_CELLS:,} points; got {points}.")
    if spacing_km is not None and not 0 < spacing_km <= 5000:
        raise InputError(f"The spacing must be above 0 and at most 5000 km; got {spacing_km}.")
    crs = polar_crs(lat)
    hull = convex_hull(lat, lon, crs)
    polygons = region if isinstance(region, shapely.Geometry) else None
    if polygons is not None:
        outline = shapely.get_coordinates(polygons.envelope)[:4]
    else:
        outline = hull if region is None else _corners(region)
    margin = 1000 * MARGIN_KM if len(outline) < 3 else 0.0
    if spacing_km is not None:
        spacing = 1000.0 * spacing_km
    elif polygons is not None:
        spacing = float(f"{np.sqrt(polygons.area / points):.3g}")
    else:
        spacing = float(f"{_spacing_for(outline, margin, points):.3g}")

    reach = max(margin, spacing / np.sqrt(2))
    pad = reach if region is None else 0.0
    first = np.floor((outline.min(axis=0) - pad) / spacing)
    last = np.ceil((outline.max(axis=0) + pad) / spacing)
    cells = np.prod(last - first + 1)
    if cells > MAX_CELLS:
        advice = "Ask for a wider spacing, fewer points or a smaller region."
        if polygons is not None and polygons.area < polygons.envelope.area / 100:
            advice = "Little of that rectangle is in the region, so take one part of it at a time."
        raise InputError(
            f"A spacing of {spacing / 1000:g} km gives {cells:,.0f} cells, above the limit of "
            f"{MAX_CELLS:,}. {advice}"
        )
    x, y = (spacing * np.arange(a, b + 1) for a, b in zip(first, last, strict=True))
    if region is None:
        bands = np.array_split(y[:, None], 1 + int(cells) // _CELLS_AT_ONCE)
        inside = np.vstack(
            [distance_outside(hull, x, band) <= reach * (1 + 1e-9) for band in bands]
        )
    elif polygons is None:
        inside = np.ones((len(y), len(x)), dtype=bool)
    elif not (inside := _centres_in(polygons, x, y)).any():
        raise InputError(
            f"No cell of {spacing / 1000:g} km has its centre in the region. Ask for smaller cells."
        )
    return Grid(x, y, inside, crs, hull)


def _centres_in(polygons: "shapely.Geometry", x: Floats, y: Floats) -> NDArray[np.bool_]:
    """Part by part, so that the empty plane between distant parts is never searched."""
    import shapely

    inside = np.zeros((len(y), len(x)), dtype=bool)
    for part in shapely.get_parts(polygons):
        x_min, y_min, x_max, y_max = part.bounds
        rows = slice(y.searchsorted(y_min), y.searchsorted(y_max, "right"))
        columns = slice(x.searchsorted(x_min), x.searchsorted(x_max, "right"))
        shapely.prepare(part)
        inside[rows, columns] |= shapely.intersects_xy(part, x[columns], y[rows, None])
    return inside
