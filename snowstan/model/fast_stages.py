"""The four straight stages and the smoother, at many sites, depths and draws at once.

`MeanCurve.plain_logit` is the same sum as the equation has it, and the tests hold the two equal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snowstan import physics
from snowstan.model.smoother import Smoother
from snowstan.physics import Floats

Reals = NDArray[Any]
"""Single or double precision."""
_SELDOM = 0.08  # of the draws, below which it is quicker to pick them out


class FastStages:
    """Curves shaped (site, draw) with the smoother's coefficients `beta`, in one precision."""

    def __init__(
        self, curves: physics.Curves, smoother: Smoother, beta: Floats, dtype: type
    ) -> None:
        self.smoother, self.dtype, self._bends = smoother, dtype, _Bends.of(curves, dtype)
        columns = [curves.alpha[:, None], self._bends.last[:, None], beta.swapaxes(1, 2)]
        self._coefficients: Reals = np.ascontiguousarray(np.concatenate(columns, axis=1), dtype)

    def logit(self, depth: Floats) -> Reals:
        """Shaped (site, depth, draw), at depths for all sites or a row each."""
        line = np.stack([np.ones_like(depth), depth], axis=-1)
        design: Reals = np.concatenate([line, self.smoother.basis(depth)], -1).astype(self.dtype)
        return self._bends.logit(design, self._coefficients, depth)


def rise_below(curves: physics.Curves, top: float, depth: Floats, dtype: type) -> Reals:
    """What the stages alone add to the logit from `top` down to each depth."""
    reach, bends = np.r_[top, depth], _Bends.of(curves, dtype)
    line: Reals = np.stack([np.ones_like(reach), reach], axis=-1).astype(dtype)
    rise = bends.logit(line, np.stack([0 * bends.last, bends.last], axis=1), reach)
    return rise[:, 1:] - rise[:, :1]


@dataclass(frozen=True)
class _Bends:
    """Straight stages shaped (site, draw), laid out to be evaluated quickly. A slope so steep that
    single precision could not cancel it again counts as zero here, and is added by itself.

    Attributes
    ----------
    last
        The last stage's slope.
    depth, drop
        Where the slope falls and by how much, shaped (transition, site, 1, draw).
    steep
        Each steep slope's stage, with its sites and draws.
    """

    curves: physics.Curves
    last: Reals
    depth: Reals
    drop: Reals
    steep: list[tuple[int, Any, Any]]

    @classmethod
    def of(cls, curves: physics.Curves, dtype: type) -> "_Bends":
        slope = np.moveaxis(curves.slope, -1, 0).copy()
        steep = np.abs(slope) > 1
        slope[steep] = 0
        depth: Reals = np.moveaxis(curves.critical_depth, -1, 0).clip(max=1e30).astype(dtype, "C")
        drop: Reals = (slope[:-1] - slope[1:]).astype(dtype)
        places: Any = [(j, *np.nonzero(steep[j])) for j in range(4) if steep[j].any()]
        return cls(curves, slope[3].astype(dtype), depth[:, :, None], drop[:, :, None], places)

    def logit(self, design: Reals, coefficients: Reals, depth: Floats) -> Reals:
        """The bends plus a product that starts with an intercept and the `last` slope."""
        column, coefficients = depth.astype(design.dtype)[..., None], coefficients.copy()
        often, seldom = [], []
        for kappa, drop in zip(self.depth, self.drop, strict=True):
            deeper = kappa > column.min()
            among = deeper & (kappa < column.max())
            if depth.ndim > 1 or np.count_nonzero(among) > _SELDOM * among.size:
                often.append((kappa, drop))
                continue
            # A bend that is above or below all these depths only changes the line.
            coefficients[:, :1] += drop * ~deeper * kappa
            coefficients[:, 1:2] += drop * deeper
            site, draw = np.divmod(np.flatnonzero(among), among.shape[2])
            change = np.minimum(kappa[site, :, draw] - column.T, 0) * drop[site, :, draw]
            seldom.append((site, draw, change))
        logit = design @ coefficients
        work = np.empty_like(logit)
        for kappa, drop in often:
            np.minimum(column, kappa, out=work)
            work *= drop
            logit += work
        for site, draw, change in seldom:
            logit[site, :, draw] += change
        for stage, site, draw in self.steep:
            kappa = np.minimum(self.curves.critical_depth[site, draw], depth.max())
            top = kappa[:, stage - 1, None] if stage else 0
            bottom = kappa[:, stage, None] if stage < 3 else np.inf
            reached = np.clip(np.broadcast_to(depth, logit.shape[:2])[site], top, bottom)
            rise = self.curves.slope[site, draw, stage, None] * (reached - top)
            logit[site, :, draw] += np.clip(rise, -1e30, 1e30)
        return logit
