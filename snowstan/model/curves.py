"""The paper's mean curve: four straight stages on the logit scale, and any smoother."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from snowstan import physics
from snowstan.model.parts import Draws, Part
from snowstan.physics import Floats

if TYPE_CHECKING:
    from snowstan.model.specification import Specification

Reals = NDArray[Any]
"""Single or double precision."""
_BLEND_M = 10.0
_SELDOM = 0.08  # of the draws, below which it is quicker to pick them out


@dataclass(frozen=True, eq=False)
class MeanCurve(Part):
    """Draws of the mean curve at some sites. Another curve overrides `logit`.

    Attributes:
        values: Each site's state and then beta, shaped (site, draw, value).
        smb: Shaped (site, 1), or (site, draw).
        draws: The program's other variables.
        over: Sorted depths, for all sites or a row each, over which the smoother is projected, each
            counted `weight` times. By default the grid that serves away from cores.
        on_core: The depths of the fitted core that a site is on top of, by the site's row.
        uses_year: Whether the curve depends on the year.
        melts: Whether the curve allows for refrozen meltwater.
        quantities: The units and the meaning of each further quantity that the curve has. Each is
            a method of that name, which takes depths and is shaped as `density` is.
    """

    spec: "Specification"
    values: Floats
    smb: Floats
    draws: Draws
    over: Floats | None = None
    weight: Floats | None = None
    on_core: Mapping[int, Floats] = field(default_factory=dict)
    uses_year: ClassVar[bool] = False
    melts: ClassVar[bool] = False
    quantities: ClassVar[Mapping[str, tuple[str, str]]] = {}

    @classmethod
    def stan_data(cls, spec: "Specification") -> dict[str, Any]:
        """What the program needs for this curve."""
        smoother = spec.smoother
        if not smoother.size:
            return {}
        basis = smoother.basis(spec.cores.measurements["depth_m"])
        return {"n_basis": smoother.size, "basis": basis, "ridge": smoother.ridge}

    def density(self, depth: Floats, dtype: type = np.float64) -> Reals:
        """Mean density in kg/m³, shaped (site, depth, draw)."""
        return density_in_place(self.logit(depth, dtype))

    def logit(self, depth: Floats, dtype: type = np.float64) -> Reals:
        """The logit of mean density's share of ice density, shaped (site, depth, draw). The depths
        are for all sites, or a row each.

        Below the deepest measurement the smoother's whole correction is held. Its projection is a
        slope, which if carried on could keep a curve from ever reaching ice.
        """
        deepest, net = self.spec.deepest_m, self._net
        within = np.minimum(depth, deepest)
        line = np.stack([np.ones_like(within), within], axis=-1)
        design: Reals = np.concatenate([line, self.spec.smoother.basis(within)], axis=-1).astype(
            dtype
        )
        coefficients, bends = self._prepared(dtype)
        logit = bends.logit(design, coefficients, within)
        if (below := depth > deepest).any():
            reach, bends = np.r_[deepest, depth[below]], _Bends.of(self.stages, dtype)
            line = np.stack([np.ones_like(reach), reach], axis=-1).astype(dtype)
            rise = bends.logit(line, np.stack([0 * bends.last, bends.last], axis=1), reach)
            logit[:, below] += rise[:, 1:] - rise[:, :1]
        for row, (bottom, own) in self._own.items():
            # Below the core its own projection would be an extrapolation, so it fades out.
            fade = np.exp(np.minimum(bottom - depth, 0) / _BLEND_M)
            change = replace(own, alpha=0 * own.alpha, slope=own.slope - net.slope[row])
            logit[row] += (change.logit(np.minimum(depth, bottom)) * fade).T
        return logit

    def corners(self, depth: Floats) -> tuple[Floats, Floats]:
        """The depths at which the logit has a corner, and how much its slope drops at those near
        `depth`, which is shaped (site, draw). Both have a last axis of corners."""
        below = (depth > self.spec.deepest_m)[..., None]
        slope = np.where(below, self.stages.slope, self._net.slope)
        for row, (bottom, own) in self._own.items():
            slope[row] = np.where(depth[row, :, None] <= bottom, own.slope, slope[row])
        return self.stages.critical_depth, -np.diff(slope)

    @cached_property
    def stages(self) -> physics.Curves:
        """The four straight stages, shaped (site, draw)."""
        return physics.Curves.of(self.values, self.smb)

    @cached_property
    def _net(self) -> physics.Curves:
        over = self.spec.smoother.grid if self.over is None else self.over
        return self.spec.smoother.net_curves(self.stages, self.values[..., 12:], over, self.weight)

    def _prepared(self, dtype: type) -> tuple[Reals, "_Bends"]:
        """What `logit` needs at any depth: the linear part's coefficients, and the bends."""
        if dtype not in (kept := vars(self).setdefault("_by_dtype", {})):
            bends, beta = _Bends.of(self._net, dtype), self.values[..., 12:].swapaxes(1, 2)
            columns = [self._net.alpha[:, None], bends.last[:, None], beta]
            kept[dtype] = np.ascontiguousarray(np.concatenate(columns, axis=1), dtype), bends
        return kept[dtype]

    @cached_property
    def _own(self) -> dict[int, tuple[float, physics.Curves]]:
        """For each site on top of a core, the core's bottom and its fitted net curves."""
        smoother, every, result = self.spec.smoother, self.stages, {}
        for row, depth in self.on_core.items() if smoother.size else ():
            stages = physics.Curves(every.alpha[row], every.slope[row], every.critical_depth[row])
            result[row] = depth[-1], smoother.net_curves(stages, self.values[row, :, 12:], depth)
        return result


def density_in_place(logit: Reals) -> Reals:
    """Turn the result of `MeanCurve.logit` into kg/m³."""
    if logit.size and logit.min() < -80:
        np.maximum(logit, -80, out=logit)
    np.exp(np.negative(logit, out=logit), out=logit)
    logit += 1
    return np.divide(1000 * physics.ICE_DENSITY, logit, out=logit)


@dataclass(frozen=True)
class _Bends:
    """Straight stages shaped (site, draw), laid out to be evaluated quickly. A slope so steep that
    single precision could not cancel it again counts as zero here, and is added by itself.

    Attributes:
        last: The last stage's slope.
        depth, drop: Where the slope falls and by how much, shaped (transition, site, 1, draw).
        steep: Each steep slope's stage, with its sites and draws.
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
