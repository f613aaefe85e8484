"""A few of a correlation's draws, between which anything smooth in them can be interpolated."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import linalg, special

from snowstan.physics import Floats

Shape = tuple[float, float]
"""A correlation's range in km, and its nugget."""

_ROUNDING = 1e-12
_MOST_DEGREE = 7
_WIDTH_FOR_A_DEGREE = 1.5


def range_nodes(range_km: Floats) -> tuple[Floats, Floats]:
    """Ranges between which exp(−distance / range) is interpolated to rounding error, and each
    draw's weights on them, shaped (draw, node). They are Chebyshev's points in log range."""
    place = np.log(range_km)
    middle, half = (place.max() + place.min()) / 2, max(np.ptp(place) / 2, 1e-3)
    # The function is at most 1 within π / 2 of the real axis, which fixes the rate of convergence.
    degree = int(-np.log(_ROUNDING) / np.arcsinh(np.pi / 2 / half))
    nodes = chebpts1(degree + 1)
    weights = chebvander((place - middle) / half, degree) @ np.linalg.inv(chebvander(nodes, degree))
    return np.exp(middle + half * nodes), weights


def interpolation_nodes(range_km: Floats, nugget: Floats) -> tuple[list[Shape], Floats]:
    """The nodes, and each draw's weights on them, shaped (draw, node).

    The interpolant is a polynomial in log range and logit nugget, whose degree grows with the
    draws' spread. Pivoting chooses the nodes (approximate Fekete points), so it follows the draws
    however they lie, and takes them all if they are few.
    """
    place = np.array([np.log(range_km), special.logit(nugget.clip(1e-6, 1 - 1e-6))])
    low, width = place.min(axis=1, keepdims=True), np.ptp(place, axis=1, keepdims=True)
    degree = min(2 + int(width.max() / _WIDTH_FOR_A_DEGREE), _MOST_DEGREE)
    first, second = chebvander(2 * (place - low) / np.maximum(width, 1e-6) - 1, degree)
    terms = [first[:, i] * second[:, j] for i in range(degree + 1) for j in range(degree + 1 - i)]
    basis = linalg.orth(np.transpose(terms), rcond=1e-9)
    nodes = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    shapes = [(float(range_km[node]), float(nugget[node])) for node in nodes]
    return shapes, basis @ np.linalg.inv(basis[nodes])
