"""What follows from each draw of a density profile: its integrals and its horizons."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logit as logit_of

from snowstan.base.errors import warn
from snowstan.model.curves import density_in_place
from snowstan.physics import ICE_DENSITY, Floats
from snowstan.prediction.profiles import Profiles, Singles
from snowstan.prediction.quantiles import quantiles

# name: (units, meaning)
INTEGRALS = {
    "firn_air_content": ("m", "firn air content"),
    "water_equivalent_depth": ("m", "water-equivalent depth"),
    "age": ("yr", "steady-state age"),
    "two_way_time": ("ns", "radar two-way travel time"),
}
HORIZONS = {"depth_550": 550.0, "depth_830": 830.0}
HORIZON_REACH = 1.5
"""Horizons are sought down to this many times the depth of the deepest measurement."""

_LIGHT_M_PER_NS = 0.299792458
_KOVACS = 0.845
_FIRST_STEP_M, _STEP_GROWTH = 0.1, 0.025
# A spline's end reaches back a quarter as strongly with each node, so this many hide it.
_SPARE_NODES = 6


class Column:
    """Integrates profiles to some depths, and finds their horizons.

    The nodes are one fixed sequence, of which deeper requests only take more.

    Attributes:
        limit_m: A horizon that is not reached by this depth is infinite.
        size: The most depths that it holds for a site, for `Predictor.profiles`.
    """

    def __init__(self, depth: Floats, deepest_m: float) -> None:
        self.depth, self.deepest_m, self.limit_m = depth, deepest_m, HORIZON_REACH * deepest_m
        scale, rate = _FIRST_STEP_M / _STEP_GROWTH, np.log1p(_STEP_GROWTH)
        count = np.log1p(max(depth.max(), self.limit_m) / scale) / rate + 1 + _SPARE_NODES
        self.nodes = scale * np.expm1(rate * np.arange(np.ceil(count)))
        # Curves bend where the smoother ends, so a node moves there and two splines meet on it.
        join = 1 + int(np.abs(self.nodes[1:] - deepest_m).argmin())
        self.nodes[join] = deepest_m or self.nodes[join]
        unit, weights = np.eye(len(self.nodes)), np.zeros((len(depth), len(self.nodes)))
        for side in (slice(join + 1), slice(join, None)):
            nodes = self.nodes[side]
            weights += CubicSpline(nodes, unit[side]).antiderivative()(depth.clip(*nodes[[0, -1]]))
        # Subnormal numbers would slow the product down many times.
        self._weights = np.where(np.abs(weights) < 1e-12, 0, weights).astype(np.float32)
        self.size = max(len(self.nodes), len(depth))

    def draws(self, part: Profiles) -> tuple[Singles, dict[str, Floats]]:
        """Air content in m, shaped (site, depth, draw), and each horizon, shaped (site, draw)."""
        logit = part.curve.logit(self.nodes, np.float32)
        horizons = {name: self._horizon(part, logit, level) for name, level in HORIZONS.items()}
        # Turning the logit over gives the air's share, which stays exact in nearly solid ice.
        air = density_in_place(np.negative(logit, out=logit))
        return self._weights @ air / np.float32(1000 * ICE_DENSITY), horizons

    def integrals(self, part: Profiles, air: Singles | Floats) -> dict[str, Floats]:
        """Each of `INTEGRALS` from air content shaped (site, depth, draw). With an exact
        climate all are linear in it, and its last axis may be any."""
        depth = self.depth[:, None]
        water = ICE_DENSITY * (depth - air)
        return {
            "firn_air_content": air.astype(float),
            "water_equivalent_depth": water,
            "age": self.age(part, air),
            "two_way_time": 2 / _LIGHT_M_PER_NS * (depth + _KOVACS * water),
        }

    def age(self, part: Profiles, air: Singles | Floats) -> Floats:
        """That one of the `integrals`."""
        water = ICE_DENSITY * (self.depth[:, None] - air)
        return water / part.climate("smb_m_we", true=True)[:, None]

    def warn_of_horizons(self, upper: Mapping[str, Floats], places: str) -> None:
        """Warn of horizons that no core constrains, given their 95% quantiles."""
        for name, depth in upper.items():
            blank, deep = int(np.isnan(depth).sum()), int((depth > self.deepest_m).sum())
            if not blank + deep:
                continue
            message = (
                f"The {HORIZONS[name]:g} kg/m³ horizon may lie below the deepest measurement "
                f"({self.deepest_m:.4g} m) at {blank + deep:,} of {depth.size:,} {places}, where "
                "it is an extrapolation."
            )
            if blank:
                message += f" At {blank:,}, quantiles past {self.limit_m:.4g} m are left blank."
            warn(message)

    def _horizon(self, part: Profiles, logit: Singles, density: float) -> Floats:
        level = np.float32(logit_of(density / 1000 / ICE_DENSITY))
        after = (logit >= level).argmax(axis=1)
        before = np.maximum(after - 1, 0)
        top, bottom = self.nodes[before], self.nodes[after]
        start, end = (
            np.take_along_axis(logit, node[:, None], axis=1)[:, 0].astype(float) - level
            for node in (before, after)
        )
        crossed = (start < 0) & (end >= 0)
        depth = top + (bottom - top) * start / np.where(crossed, start - end, 1)

        # The 550 horizon often sits on a critical depth, and a chord would cut that corner.
        critical, drop = part.curve.corners(bottom)
        bent = (critical > top[..., None]) & (critical < bottom[..., None])
        at = crossed & bent.any(axis=-1)
        depth[at] = _bent_root(top[at], bottom[at], start[at], end[at], critical[at], drop[at])
        return np.where((end >= 0) & (depth <= self.limit_m), depth, np.inf)


def horizon_quantiles(horizon: Floats, levels: list[float]) -> Floats:
    """Quantiles over the last axis, NaN where they fall among draws that never reach it."""
    with np.errstate(invalid="ignore"):
        result = quantiles(horizon, levels)
    return np.where(np.isfinite(result), result, np.nan)


def _bent_root(
    top: Floats, bottom: Floats, start: Floats, end: Floats, critical: Floats, drop: Floats
) -> Floats:
    """The first zero of lines from `start` (negative) to `end`, whose slope drops at `critical`."""
    width = (bottom - top)[:, None]
    corner = np.clip((critical - top[:, None]) / width, 0, 1)
    share = np.column_stack([np.zeros(len(top)), corner, np.ones(len(top))])
    value = start[:, None] * (1 - share) + end[:, None] * share
    for j in range(corner.shape[1]):
        tent = np.minimum(share, corner[:, j, None]) - share * corner[:, j, None]
        value += drop[:, j, None] * width * tent
    rows, after = np.arange(len(top)), (value >= 0).argmax(axis=1)
    low, high = value[rows, after - 1], value[rows, after]
    left, right = share[rows, after - 1], share[rows, after]
    return top + width[:, 0] * (left + (right - left) * low / (low - high))
