"""The paper's mean curve: four straight stages on the logit scale, and any smoother."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from snowstan import physics
from snowstan.model.fast_stages import FastStages, rise_below
from snowstan.model.fast_stages import Reals as Reals
from snowstan.model.parts import Design, Draws, Part
from snowstan.model.variables import SpatialField, Variable
from snowstan.physics import Floats

_BLEND_M = 10.0


@dataclass(frozen=True, eq=False)
class MeanCurve(Part):
    """Draws of the mean curve at some sites. Another curve overrides `logit`.

    Attributes
    ----------
    values
        Each site's state and then its further `fields`, shaped (site, draw, value).
    smb
        Shaped (site, 1), or (site, draw).
    draws
        The program's other variables.
    over
        Sorted depths, for all sites or a row each, over which the smoother is projected, each
        counted `weight` times. By default the grid that serves away from cores.
    on_core
        The depths of the fitted core that a site is on top of, by the site's row.
    temperature_c
        Shaped as `smb` is.
    year
        Shaped (site, 1). It is NaN where no core or site has a year.
    uses_year
        Whether the curve depends on the year.
    melts
        Whether the curve allows for refrozen meltwater.
    quantities
        The units and the meaning of each further quantity that the curve has. Each is a method of
        that name, which takes depths and is shaped as `density` is.
    """

    spec: Design
    values: Floats
    smb: Floats
    draws: Draws
    over: Floats | None = None
    weight: Floats | None = None
    on_core: Mapping[int, Floats] = field(default_factory=dict)
    temperature_c: Floats = field(default_factory=lambda: np.full((1, 1), np.nan))
    year: Floats = field(default_factory=lambda: np.full((1, 1), np.nan))
    uses_year: ClassVar[bool] = False
    melts: ClassVar[bool] = False
    quantities: ClassVar[Mapping[str, tuple[str, str]]] = {}
    variables: ClassVar[Mapping[str, Variable]] = {
        "beta": Variable(("site", "basis"), "1", "coefficients of the smoother"),
        "sigma_beta": Variable(("basis",), "1", "sd of beta"),
        "beta_range_km": Variable((), "km", "range of the spatial correlation of beta", "loose"),
        "beta_nugget": Variable(
            (), "1", "share of the variance of beta that is local to a site", "loose"
        ),
    }

    @classmethod
    def fields(cls, spec: Design) -> tuple[SpatialField, ...]:
        """The spatial fields that it has beside theta. The smoother's beta comes first."""
        beta = SpatialField(
            "beta", "sigma_beta", "beta_range_km", "beta_nugget", spec.smoother.size
        )
        return (beta,) if beta.size else ()

    @classmethod
    def site_spread(cls, draws: Draws, sites: pd.DataFrame) -> Floats:
        """What multiplies every spatial field's sd at these sites, shaped (draw or 1, site)."""
        return np.ones((1, len(sites)))

    def field_values(self, name: str) -> Floats:
        """One of the `fields` at these sites, shaped (site, draw, column)."""
        columns = {each.name: part for each, part in self.spec.field_columns.items()}
        return self.values[..., columns[name]]

    @classmethod
    def stan_data(cls, spec: Design) -> dict[str, Any]:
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
        if dtype not in (fast := self._fast):
            fast[dtype] = FastStages(self._net, self.spec.smoother, self._beta, dtype)
        deepest = self.spec.deepest_m
        logit = fast[dtype].logit(np.minimum(depth, deepest))
        if (below := depth > deepest).any():
            logit[:, below] += rise_below(self.stages, deepest, depth[below], dtype)
        for row, change in self._own_changes(depth):
            logit[row] += change.T
        return logit

    def plain_logit(self, depth: Floats) -> Floats:
        """The paper's curve as its equation has it, at depths for all sites: the four stages, and
        the smoother less the part of it that they could explain. `logit` is the quick way."""
        within = np.minimum(depth, self.spec.deepest_m)
        smoother = self._beta @ self.spec.smoother.basis(within).T
        explained = self.stages.logit(within) - self._net.logit(within)
        logit = self.stages.logit(depth) + smoother - explained
        for row, change in self._own_changes(depth):
            logit[row] += change
        return logit.swapaxes(1, 2)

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
        return self.spec.smoother.net_curves(self.stages, self._beta, over, self.weight)

    @property
    def _beta(self) -> Floats:
        return self.values[..., 12 : 12 + self.spec.smoother.size]

    @cached_property
    def _fast(self) -> dict[type, FastStages]:
        return {}

    def _own_changes(self, depth: Floats) -> Iterator[tuple[int, Floats]]:
        """For each site on top of a core, what the core's own projection changes. Below the core
        that would be an extrapolation, so it fades out."""
        for row, (bottom, own) in self._own.items():
            fade = np.exp(np.minimum(bottom - depth, 0) / _BLEND_M)
            change = replace(own, alpha=0 * own.alpha, slope=own.slope - self._net.slope[row])
            yield row, change.logit(np.minimum(depth, bottom)) * fade

    @cached_property
    def _own(self) -> dict[int, tuple[float, physics.Curves]]:
        """For each site on top of a core, the core's bottom and its fitted net curves."""
        smoother, every, result = self.spec.smoother, self.stages, {}
        for row, depth in self.on_core.items() if smoother.size else ():
            stages = physics.Curves(every.alpha[row], every.slope[row], every.critical_depth[row])
            result[row] = depth[-1], smoother.net_curves(stages, self._beta[row], depth)
        return result


def density_in_place(logit: Reals) -> Reals:
    """Turn the result of `MeanCurve.logit` into kg/m³."""
    if logit.size and logit.min() < -80:
        np.maximum(logit, -80, out=logit)
    np.exp(np.negative(logit, out=logit), out=logit)
    logit += 1
    return np.divide(1000 * physics.ICE_DENSITY, logit, out=logit)
