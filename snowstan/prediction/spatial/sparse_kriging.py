"""Kriging weights on thousands of fitted sites, with no matrix of all their pairs.

A new site is first regressed on its nearest fitted sites. That alone would be off by a good part of
an sd beside a camp or far from the cores, and would jump where the nearest sites change. So what it
misses is regressed on all the sites, through a cheap and close inverse of their correlation. The
error that remains is the product of two small ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from snowstan.model.correlation import Correlation
from snowstan.model.neighbourhood import Neighbourhood
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.physics.geometry import distance_km, unit_vectors
from snowstan.prediction.spatial.shapes import Shape

SITES_AT_ONCE = 64
_EXACT_TO = 100  # sites, for which the exact weights are no slower
_NEAREST = 16
_EARLIER = 30
_KNOTS = 200
_KNOT_NOISE = 1e-3  # Without a nugget, exact knots would leave no variance at their own sites.


def is_sparse(spec: Specification) -> bool:
    """Whether a fit is kriged in this way, and not exactly."""
    count = spec.model.neighbours
    return bool(count and len(spec.sites) > max(count + 1, _EXACT_TO))


def single(values: Floats) -> NDArray[np.float32]:
    """In single precision, without the subnormal numbers that slow products down many times."""
    return np.where(np.abs(values) < 1e-12, 0, values).astype(np.float32)


@dataclass(frozen=True)
class Regression:
    """Of a unit process at new sites on the fitted ones. All are shaped (fitted site, new site).

    Attributes:
        cross: The correlations.
        near: The weights on the nearest sites alone.
        missed: The covariances with what those weights leave.
        weights: On all the sites.
    """

    cross: Floats
    near: Floats
    missed: Floats
    weights: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Of all the parts' new sites."""
        return cls(*map(np.hstack, zip(*(vars(part).values() for part in parts), strict=True)))

    def factors(self) -> tuple[Floats, Floats]:
        """A and B, such that A'B is what kriging takes from the new sites' correlation."""
        return np.vstack([self.near, self.missed]), np.vstack([self.cross, self.weights])

    def variance(self) -> Floats:
        """What kriging leaves at each new site."""
        pairs = (self.near, self.cross), (self.missed, self.weights)
        return np.maximum(1 - sum(np.einsum("js,js->s", *pair) for pair in pairs), 0)


class SparseKriging:
    """On a specification's sites, for a few shapes of its correlation."""

    def __init__(self, spec: Specification, shapes: Sequence[Shape]) -> None:
        self.correlation, self.shapes = spec.model.correlation, shapes
        self._lat, self._lon = (spec.sites[name].to_numpy(float) for name in ("lat", "lon"))
        graph = Neighbourhood.of(self._lat, self._lon, _EARLIER)
        self._tree = KDTree(graph.points)
        knots = graph.order[:_KNOTS]
        to_knots = distance_km(self._lat[knots], self._lon[knots], self._lat, self._lon)
        self._inverses = [_Inverse(graph, to_knots, self.correlation, each) for each in shapes]

    def regressions(self, lat: Floats, lon: Floats) -> Iterator[Regression]:
        """One for each shape. Memory grows with the new sites: give `SITES_AT_ONCE` at a time."""
        nearest = self._tree.query(unit_vectors(lat, lon), _NEAREST)[1]
        used, row = np.unique(nearest, return_inverse=True)
        row, new = row.reshape(nearest.shape), np.arange(len(nearest))[:, None]
        to_new = distance_km(self._lat, self._lon, lat, lon)
        to_used = distance_km(self._lat[used], self._lon[used], self._lat, self._lon)
        starts = np.arange(len(nearest) + 1) * _NEAREST
        for shape, inverse in zip(self.shapes, self._inverses, strict=True):
            cross, known = self.correlation(to_new, *shape), self.correlation(to_used, *shape)
            among = known[row[:, :, None], nearest[:, None]]
            local = np.linalg.solve(among, cross[nearest, new, None])[..., 0]
            near = np.zeros_like(cross)
            near[nearest, new] = local
            missed = cross - (sparse.csr_array((local.ravel(), row.ravel(), starts)) @ known).T
            yield Regression(cross, near, missed, near + inverse.times(missed))


class _Inverse:
    """Nearly that of the fitted sites' correlation. A few evenly spread knots carry its long waves,
    which Vecchia's approximation gets least right, and that approximation carries the rest."""

    def __init__(
        self, graph: Neighbourhood, to_knots: Floats, correlation: Correlation, shape: Shape
    ) -> None:
        smooth = correlation(to_knots, shape[0], 0.0)
        among = smooth[:, graph.order[: len(smooth)]] + _KNOT_NOISE * np.eye(len(smooth))
        waves = _whitened(among, np.sqrt(1 - shape[1]) * smooth).T.copy()
        self._root = _inverse_root(graph, correlation(graph.pairs[0], *shape), waves)
        waves = self._root @ waves
        self._waves = _whitened(np.eye(len(smooth)) + waves.T @ waves, waves.T)  # as Woodbury's

    def times(self, columns: Floats) -> Floats:
        white = self._root @ columns
        return self._root.T @ (white - self._waves.T @ (self._waves @ white))


def _whitened(covariance: Floats, columns: Floats) -> Floats:
    return solve_triangular(np.linalg.cholesky(covariance), columns, lower=True)


def _inverse_root(graph: Neighbourhood, of_pairs: Floats, waves: Floats) -> sparse.csr_array:
    """U, such that U'U is nearly the inverse of a correlation less the product of its `waves`."""
    count, size = graph.earlier.shape
    members, value = np.c_[graph.earlier, np.arange(count)], np.r_[0, of_pairs]
    kept, below, entries = members >= 0, np.tril_indices(size + 1, -1), np.empty(members.shape)
    for rows in np.array_split(np.arange(count), 1 + count // SITES_AT_ONCE):
        R = np.tile(np.eye(size + 1), (len(rows), 1, 1))
        R[:, below[0], below[1]] = R[:, below[1], below[0]] = value[graph.pairs[1][rows]]
        own = waves[members[rows]] * kept[rows, :, None]
        last = np.linalg.solve(R - own @ own.swapaxes(1, 2), np.eye(size + 1)[None, :, -1:])
        entries[rows] = last[..., 0] / np.sqrt(last[:, -1])
    return sparse.csr_array((entries[kept], (np.nonzero(kept)[0], members[kept])), (count, count))
