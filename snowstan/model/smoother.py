"""The spline that smooths the four stages, and its projection off their span."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from snowstan.physics import Curves, Floats

RIDGE = 1.0
"""m². Keeps the projection continuous as a critical depth crosses a core's last measurement."""


@dataclass(frozen=True)
class Smoother:
    """One B-spline basis for all cores, with h(0) = 0 and constant below the last knot.

    Attributes
    ----------
    degree
        Of the spline; 0 for a model with no smoother.
    knots
        Depths in m: 0, the interior knots, and the deepest measurement.
    grid
        The depths over which the smoother is projected away from a core.
    ridge
        Added to Z'Z, in m².
    """

    degree: int
    knots: tuple[float, ...]
    grid: tuple[float, ...]
    ridge: float = RIDGE

    @classmethod
    def for_depths(cls, depth: ArrayLike, degree: int, n_knots: int) -> "Smoother":
        """Put the knots and the grid at quantiles of the pooled depths."""
        depth = np.asarray(depth, dtype=float)
        knots = np.r_[0, np.quantile(depth, np.linspace(0, 1, n_knots + 2)[1:])]
        if np.any(np.diff(knots) <= 0):
            # Most measurements share a depth, so the quantiles coincide.
            knots = np.linspace(0, max(knots[-1], 1.0), n_knots + 2)
        grid = np.quantile(depth, np.linspace(0, 1, 100))
        return cls(degree, tuple(knots.tolist()), tuple(grid.tolist()))

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.degree + len(self.knots) - 2 if self.degree else 0

    def basis(self, depth: ArrayLike) -> Floats:
        """h(depth), on a new last axis."""
        depth = np.asarray(depth, dtype=float)
        if not self.size:
            return np.zeros((*depth.shape, 0))
        return self._spline(np.minimum(depth, self.knots[-1]))

    @cached_property
    def _spline(self) -> BSpline:
        knots = np.pad(self.knots, self.degree, mode="edge")
        return BSpline(knots, np.eye(self.size + 1)[:, 1:], self.degree)

    def overlap(
        self, curves: Curves, beta: Floats, over: ArrayLike, weight: Floats | None = None
    ) -> Floats:
        """c = (Z'WZ + ridge I)⁻¹ Z'WHβ on the sorted depths `over`: the part of the smoother that
        the stages could explain, as a slope for each. Its cost does not grow with `over`, which
        may have a row for each site of curves shaped (site, draw)."""
        over = np.asarray(over, dtype=float)
        kappa, column = np.moveaxis(curves.critical_depth, -1, 0), over[..., None]
        design = np.concatenate([np.ones_like(column), column, self.basis(over)], axis=-1)
        design *= 1 if weight is None else weight[..., None]
        running = np.insert(np.cumsum([design, column * design], axis=-2), 0, 0, axis=-2)
        edges: list[Any]
        if over.ndim == 1:
            edges = [0, *np.searchsorted(over, kappa, side="right"), len(over)]
        else:
            row, above = np.arange(len(over))[:, None], np.sum(column <= kappa[:, :, None], axis=2)
            edges = [(row, edge) for edge in (0, *above, over.shape[1])]

        def per_stage(power: int, column: int) -> list[Floats]:
            at = [running[power, ..., column][edge] for edge in edges]
            return [at[m + 1] - at[m] for m in range(4)]

        count, first, second = per_stage(0, 0), per_stage(0, 1), per_stage(1, 1)
        u, depth_u = np.zeros((2, 4, *curves.alpha.shape))
        for j in range(self.size):
            u += np.array(per_stage(0, 2 + j)) * beta[..., j]
            depth_u += np.array(per_stage(1, 2 + j)) * beta[..., j]

        # Column j of Z is depth − top[j] within stage j, and thickness[j] below it.
        top = [0.0, *kappa]
        thickness = [top[j + 1] - top[j] for j in range(3)] + [0.0]
        gram = np.empty((4, 4, *curves.alpha.shape))
        result = np.empty_like(u)
        count_below, u_below = np.zeros((2, *curves.alpha.shape))
        for j in (3, 2, 1, 0):
            within = first[j] - top[j] * count[j]
            gram[j, j] = second[j] - top[j] * (first[j] + within) + self.ridge
            gram[j, j] += thickness[j] ** 2 * count_below
            for i in range(j):
                gram[i, j] = thickness[i] * (within + thickness[j] * count_below)
            result[j] = depth_u[j] - top[j] * u[j] + thickness[j] * u_below
            count_below, u_below = count_below + count[j], u_below + u[j]
        return np.moveaxis(_solve_upper(gram, result), 0, -1)

    def net_curves(
        self, curves: Curves, beta: Floats, over: ArrayLike, weight: Floats | None = None
    ) -> Curves:
        """The curves less the overlap, to which Hβ is added whole."""
        if not self.size:
            return curves
        return replace(curves, slope=curves.slope - self.overlap(curves, beta, over, weight))

    def core_logit(self, curves: Curves, beta: Floats, depth: ArrayLike) -> Floats:
        """The logit of mean density at a core's own sorted depths, on a new last axis."""
        return self.net_curves(curves, beta, depth).logit(depth) + beta @ self.basis(depth).T


def _solve_upper(matrix: Floats, vector: Floats) -> Floats:
    # Millions of 4 × 4 positive definite systems, given by their upper triangles on the leading
    # axes: eliminating across them all is ten times quicker than LAPACK on each.
    for j in range(4):
        for i in range(j + 1, 4):
            factor = matrix[j, i] / matrix[j, j]
            matrix[i, i:] -= factor * matrix[j, i:]
            vector[i] -= factor * vector[j]
    for j in (3, 2, 1, 0):
        vector[j] -= np.sum(matrix[j, j + 1 :] * vector[j + 1 :], axis=0)
        vector[j] /= matrix[j, j]
    return vector
