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
from snowstan.prediction.shapes import interpolation_nodes
from snowstan.prediction.sparse_kriging import SITES_AT_ONCE, Regression, SparseKriging, single

Conditional = Callable[[slice, Floats], Floats]
"""For some draws and their noise, the processes at some sites. Both are (draw, site, process)."""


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
    """

    def __init__(self, spec: Specification, group: Group, fitted: NDArray[Any]) -> None:
        self.spec, self.group, self.fitted = spec, group, fitted

    def at(self, lat: Floats, lon: Floats, joint: bool) -> Conditional:
        """At these sites, which are correlated with each other only if `joint`."""
        sites, correlation = self.spec.sites, self.spec.model.correlation
        between, cross = self.spec.distance, distance_km(lat, lon, sites["lat"], sites["lon"])
        among = distance_km(lat, lon, lat, lon) if joint else None

        def one(draw: int, noise: Floats) -> Floats:
            shape = self.group.range_km[draw], self.group.nugget[draw]
            root = np.linalg.cholesky(correlation(between, *shape))
            # Multiplying by the inverse is several times quicker than solving for so many sites.
            whiten = lapack.dtrtri(root, lower=True)[0]
            weights = correlation(cross, *shape) @ whiten.T
            mean = weights @ (whiten @ self.fitted[draw])
            if among is None:
                variance = 1 - np.einsum("ij,ij->i", weights, weights)
                return mean + np.sqrt(np.maximum(variance, 0))[:, None] * noise
            covariance = correlation(among, *shape) - weights @ weights.T
            covariance[np.diag_indices(len(among))] += 1e-9  # Sites may coincide.
            return mean + np.linalg.cholesky(covariance) @ noise

        return lambda draws, noise: np.array(list(map(one, range(len(self.fitted))[draws], noise)))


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
