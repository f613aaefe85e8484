"""Unit Gaussian processes at new sites, given each draw of them at the fitted ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.physics.geometry import distance_km
from snowstan.prediction.spatial.shapes import interpolation_nodes, range_nodes
from snowstan.prediction.spatial.sparse_kriging import (
    SITES_AT_ONCE,
    Regression,
    SparseKriging,
    single,
)

Conditional = Callable[[slice, Floats], Floats]
"""For some draws and their noise, the processes at some sites. Both are (draw, site, process)."""
_MOST_RANGES = 80
_LEAST_NUGGET = 1e-4


@dataclass(frozen=True)
class Group:
    """Processes that share a correlation, whose range and nugget each draw has."""

    columns: slice
    range_km: Floats
    nugget: Floats


class ExactProcesses:
    """Kriged from all the fitted sites, with a factorisation for each draw.

    Args:
        fitted: Shaped (draw, site, process).
        keeps: Whether to keep the factorisations, for new sites that come a few at a time.
        quick: Whether such sites may be kriged in single precision. That takes a nugget, which
            keeps their variance far above its rounding.
    """

    def __init__(
        self, spec: Specification, group: Group, fitted: NDArray[Any], keeps: bool, quick: bool
    ) -> None:
        self.spec, self.group, self.fitted = spec, group, fitted
        self._ranges, shares = range_nodes(group.range_km)
        self._shares = np.c_[shares * (1 - group.nugget[:, None]), group.nugget]
        self._keeps, self._kept = keeps, dict[tuple[int, int, bool], tuple[Any, Any]]()
        rough = group.nugget.min() >= _LEAST_NUGGET and not spec.model.correlation.local_km
        self._quick = quick and keeps and bool(rough)

    def at(self, lat: Floats, lon: Floats, joint: bool) -> Conditional:
        """At these sites, which are correlated with each other only if `joint`."""
        sites, few = self.spec.sites, len(lat) <= SITES_AT_ONCE
        quick = self._quick and not joint
        cross = self._correlations(distance_km(lat, lon, sites["lat"], sites["lon"]), few, quick)
        among = self._correlations(distance_km(lat, lon, lat, lon), False) if joint else None

        def conditional(draws: slice, noise: Floats) -> Floats:
            whiten, white = self._whitening(draws, quick)
            weights = cross(draws) @ whiten
            if among is None:
                variance = 1 - np.einsum("dsj,dsj->ds", weights, weights)
                return weights @ white + np.sqrt(np.maximum(variance, 0))[..., None] * noise
            covariance = among(draws) - weights @ weights.swapaxes(1, 2)
            covariance += 1e-9 * np.eye(len(lat))  # Sites that coincide leave it singular.
            return weights @ white + np.linalg.cholesky(covariance) @ noise

        return conditional

    def _correlations(
        self, distance: Floats, interpolated: bool, quick: bool = False
    ) -> Callable[[slice], Floats]:
        """At these distances for some draws. A product is far quicker than exponentials."""
        correlation, group = self.spec.model.correlation, self.group
        if interpolated and not correlation.decay and len(self._ranges) < _MOST_RANGES:
            # The last node is the nugget's part.
            shapes = [*((range_km, 0.0) for range_km in self._ranges), (1.0, 1.0)]
            nodes = np.array([correlation(distance, *shape) for shape in shapes])
            nodes[np.abs(nodes) < 1e-100] = 0
            shares, values = (single(each) if quick else each for each in (self._shares, nodes))
            return lambda draws: np.tensordot(shares[draws], values, 1)
        return lambda draws: np.array(
            [
                correlation(distance, *shape)
                for shape in zip(group.range_km[draws], group.nugget[draws], strict=True)
            ]
        )

    def _whitening(self, draws: slice, quick: bool) -> tuple[Any, Any]:
        """What whitens a row of correlations with the fitted sites, and the whitened processes.
        Multiplying by an inverse is several times quicker than solving for so many sites."""
        if (found := self._kept.get(key := (draws.start, draws.stop, quick))) is None:
            roots = np.linalg.cholesky(self._correlations(self.spec.distance, False)(draws))
            whiten = np.array([lapack.dtrtri(root, lower=True)[0] for root in roots])
            found = whiten.swapaxes(1, 2).copy(), whiten @ self.fitted[draws]
            found = (single(found[0]), single(found[1])) if quick else found
            if self._keeps:
                self._kept[key] = found
        return found


class SparseProcesses:
    """Kriged by `SparseKriging` for a few draws, and by interpolation for the rest."""

    def __init__(self, spec: Specification, group: Group, fitted: NDArray[Any]) -> None:
        shapes, shares = interpolation_nodes(group.range_km, group.nugget)
        self.kriging, self.shares = SparseKriging(spec, shapes), shares.astype(np.float32)
        self.fitted = np.ascontiguousarray(fitted, np.float32)

    def at(self, lat: Floats, lon: Floats, joint: bool) -> Conditional:
        """At these sites, which are correlated with each other only if `joint`."""
        kriging, count = self.kriging, len(lat)
        weights = np.empty((len(kriging.shapes), count, self.fitted.shape[1]), np.float32)
        roots = np.empty((len(weights), count, count if joint else 1), np.float32)
        few = (slice(i, i + SITES_AT_ONCE) for i in range(0, count, SITES_AT_ONCE))
        nodes = zip(*(kriging.regressions(lat[rows], lon[rows]) for rows in few), strict=True)
        for node, found in enumerate(map(Regression.joined, nodes)):
            weights[node] = single(found.weights.T)
            if joint:
                prior = kriging.correlation(distance_km(lat, lon, lat, lon), *kriging.shapes[node])
                left, right = found.factors()
                roots[node] = single(_symmetric_root(prior - left.T @ right))
            else:
                roots[node, :, 0] = np.sqrt(found.variance())

        def conditional(draws: slice, noise: Floats) -> Floats:
            own, root = (np.tensordot(self.shares[draws], each, 1) for each in (weights, roots))
            spread = root @ noise.astype(np.float32) if joint else root * noise
            return (own @ self.fitted[draws] + spread).astype(float)

        return conditional


def _symmetric_root(covariance: Floats) -> Floats:
    """Unlike Cholesky's, it changes smoothly with a matrix that is singular, or not quite
    positive."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
