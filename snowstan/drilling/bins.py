"""Depth bins that widen downwards, with two points in each to average over it."""

import numpy as np
from numpy.typing import ArrayLike

from snowstan.physics import Floats

_SCALE_M, _GROWTH = 4.0, 1.25
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def edges_to(depths: ArrayLike) -> Floats:
    """Edges from the surface to the deepest of these depths, with each of them among them."""
    depth = np.atleast_1d(np.asarray(depths, dtype=float))
    count = np.ceil(np.log1p(depth.max() / _SCALE_M) / np.log(_GROWTH))
    fixed = np.round(_SCALE_M * (_GROWTH ** np.arange(count) - 1))
    return np.union1d(fixed[fixed < depth.max()], depth)


def points_in(edges: Floats) -> Floats:
    """Two depths for each bin, one after the other along the last axis."""
    points = edges[..., :-1, None] + np.diff(edges)[..., None] * _GAUSS
    return points.reshape(*edges.shape[:-1], -1)


def bin_means(values: np.ndarray) -> np.ndarray:
    """From values at `points_in`, shaped (site, point, any)."""
    return (values[:, ::2] + values[:, 1::2]) / 2
