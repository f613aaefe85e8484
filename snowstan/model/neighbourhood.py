"""Vecchia's approximation: sites in order from coarse to fine, each given a few earlier ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.spatial import KDTree

from snowstan.physics import Floats
from snowstan.physics.geometry import EARTH_RADIUS_KM, unit_vectors

Indices = NDArray[np.int64]
CorrelationFunction = Callable[[Floats, float, float], Floats]
"""R, from distances, a range and a nugget."""
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Each site's nearest earlier sites.

    Attributes
    ----------
    points
        The sites on the unit sphere.
    order
        The sites, each as far as can be from all before it.
    earlier
        A row for each site, nearest first. The first sites in `order` end with −1.
    """

    points: Floats
    order: Indices
    earlier: Indices

    @classmethod
    def of(cls, lat: ArrayLike, lon: ArrayLike, count: int) -> Self:
        """With `count` neighbours, or all the other sites if they are fewer."""
        points = unit_vectors(lat, lon)
        order, count = _coarse_to_fine(points), min(count, len(points) - 1)
        earlier = np.full((len(points), count), -1)
        start = 1
        while start < len(points):
            # At most `start` sites of this tree are not earlier than the one asked about, and few
            # of those are near it, so a short list nearly always serves.
            end, asked = min(2 * start, len(points)), 4 * count
            tree, ranks = KDTree(points[order[:end]]), np.arange(start, end)
            while len(ranks):
                asked = min(asked, end)
                near = tree.query(points[order[ranks]], range(1, asked + 1))[1]
                before = near < ranks[:, None]
                first = np.argsort(~before, axis=1, kind="stable")[:, :count]
                found = np.take_along_axis(np.where(before, order[near], -1), first, axis=1)
                earlier[order[ranks], : found.shape[1]] = found
                ranks, asked = ranks[before.sum(axis=1) < np.minimum(ranks, count)], 2 * asked
            start = end
        return cls(points, order, earlier)

    def nearest(self, count: int) -> "Neighbourhood":
        """The same, with at most `count` neighbours."""
        return Neighbourhood(self.points, self.order, self.earlier[:, :count])

    @cached_property
    def pairs(self) -> tuple[Floats, Indices]:
        """The distance in km of each pair of sites that meets in a neighbourhood; and for each
        site the pairs, from 1, among its neighbours and then itself. These are a lower triangle,
        row by row without the diagonal, with 0 for a missing neighbour."""
        n = len(self.points)
        members = np.c_[self.earlier, np.arange(n)]
        a, b = (members[:, side] for side in np.tril_indices(members.shape[1], -1))
        codes = np.minimum(a, b) * n + np.maximum(a, b)  # negative where one is missing
        distinct = np.unique(codes[codes >= 0])
        chord = np.linalg.norm(self.points[distinct // n] - self.points[distinct % n], axis=1)
        distance = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1.0))
        return distance, np.searchsorted(distinct, codes, side="right")

    def regressions(
        self, correlation: CorrelationFunction, range_km: float, nugget: float
    ) -> tuple[Floats, Floats]:
        """For a unit process, each site's weights on `earlier` and the variance that they leave."""
        (distance, pair), (n, m) = self.pairs, self.earlier.shape
        value, below = np.r_[0, correlation(distance, range_km, nugget)], np.tril_indices(m + 1, -1)
        weights, variance = np.empty((n, m)), np.empty(n)
        for rows in np.array_split(np.arange(n), 1 + n * m * m // _VALUES_AT_ONCE):
            R = np.tile(np.eye(m + 1), (len(rows), 1, 1))
            R[:, below[0], below[1]] = R[:, below[1], below[0]] = value[pair[rows]]
            weights[rows] = np.linalg.solve(R[:, :m, :m], R[:, :m, m:])[..., 0]
            variance[rows] = 1 - np.sum(weights[rows] * R[:, m, :m], axis=1)
        return weights, variance

    def whitener(
        self, correlation: CorrelationFunction, range_km: float, nugget: float
    ) -> sparse.csr_array:
        """U, such that U'U stands for the inverse of the correlation matrix."""
        weights, variance = self.regressions(correlation, range_km, nugget)
        values = np.c_[-weights, np.ones(len(weights))] / np.sqrt(variance)[:, None]
        columns = np.c_[self.earlier, np.arange(len(weights))]
        there = columns >= 0
        return sparse.csr_array((values[there], (there.nonzero()[0], columns[there])))

    def stan_data(self) -> dict[str, Any]:
        """What stands in for `distance`."""
        distance, pair = self.pairs
        return {
            "n_neighbours": self.earlier.shape[1],
            "neighbour": self.earlier + 1,
            "n_pairs": len(distance),
            "pair_distance": distance,
            "pair": pair,
        }


def _coarse_to_fine(points: Floats) -> Indices:
    """The maximin order, from the most central site."""
    tree, order = KDTree(points), np.empty(len(points), dtype=np.int64)
    gap = np.full(len(points), 3.0)  # to the nearest site so far; no chord is longer than 2
    site = int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())
    for rank in range(len(points)):
        # No site's gap is above this one's, so no site further away can be brought nearer.
        near = np.array(tree.query_ball_point(points[site], gap[site]))
        gap[near] = np.minimum(gap[near], np.linalg.norm(points[near] - points[site], axis=1))
        order[rank], gap[site] = site, -1
        site = int(gap.argmax())
    return order
