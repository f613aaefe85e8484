"""Distances on the sphere."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

EARTH_RADIUS_KM = 6371.0
SAME_PLACE_KM = 1e-6
"""Points closer than a millimetre are one place, whatever their longitudes are called."""


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> NDArray[np.float64]:
    """Points on the unit sphere, one row each, from degrees."""
    phi = np.radians(np.atleast_1d(np.asarray(lat, dtype=float)))
    lam = np.radians(np.atleast_1d(np.asarray(lon, dtype=float)))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def distance_km(
    lat: ArrayLike, lon: ArrayLike, to_lat: ArrayLike, to_lon: ArrayLike
) -> NDArray[np.float64]:
    """Great-circle distances from each of the first points (rows) to each of the second."""
    return _arc_km(cdist(unit_vectors(lat, lon), unit_vectors(to_lat, to_lon)))


def apart_km(first: NDArray[np.float64], second: NDArray[np.float64]) -> NDArray[np.float64]:
    """The great-circle distance between each row of `unit_vectors` and its partner."""
    return _arc_km(np.linalg.norm(first - second, axis=-1))


def widest_pair(places: NDArray[np.float64]) -> NDArray[np.float64]:
    """The two rows furthest apart, of points on a sphere about the origin."""
    # The point furthest from a place is the one nearest to its antipode.
    gap, other = KDTree(places).query(-places)
    return places[[gap.argmin(), other[gap.argmin()]]]


def spread_out(places: NDArray[np.float64], apart: float) -> list[int]:
    """The rows that are more than `apart`, in a straight line, from every earlier one that is kept.
    So each of the rest is within that distance of one of these."""
    tree, kept, free = KDTree(places), [], np.ones(len(places), dtype=bool)
    for row, place in enumerate(places):
        if free[row]:
            kept.append(row)
            free[tree.query_ball_point(place, apart)] = False
    return kept


def group_points(lat: ArrayLike, lon: ArrayLike, within_km: float = 0.0) -> NDArray[np.int64]:
    """Label points joined by steps of at most `within_km`, from 0 in order of first appearance."""
    places, place = np.unique(unit_vectors(lat, lon), axis=0, return_inverse=True)
    # A chord is shorter than its arc, so the tree finds every pair that may be near.
    reach = (within_km + 2 * SAME_PLACE_KM) / EARTH_RADIUS_KM
    pairs = KDTree(places).query_pairs(reach, output_type="ndarray").T
    first, second = pairs[:, apart_km(*places[pairs]) <= within_km]
    near = coo_array((np.ones(len(first), dtype=bool), (first, second)), (len(places),) * 2)
    group = connected_components(near, directed=False)[1][place.ravel()]
    appears = np.unique(group, return_index=True)[1]
    return np.argsort(np.argsort(appears))[group].astype(np.int64)


def _arc_km(chord: NDArray[np.float64]) -> NDArray[np.float64]:
    distance = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1.0))
    return np.where(distance < SAME_PLACE_KM, 0.0, distance)
