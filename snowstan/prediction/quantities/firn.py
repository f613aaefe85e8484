"""What follows from each draw of a density profile: its integrals and its horizons."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline
from scipy.special import logit as logit_of

from snowstan.base.errors import InputError, warn
from snowstan.model.curves import density_in_place
from snowstan.physics import ICE_DENSITY, Floats
from snowstan.prediction.profiles import Profiles, Singles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.density import MAX_DEPTH_M, checked_depths

# name: (units, meaning)
INTEGRALS = {
    "firn_air_content": ("m", "firn air content"),
    "water_equivalent_depth": ("m", "water-equivalent depth"),
    "age": ("yr", "steady-state age"),
    "two_way_time": ("ns", "radar two-way travel time"),
}
HORIZONS = {"depth_550": 550.0, "depth_830": 830.0}
"""Those that are found unless others are chosen."""
TOTAL = "total_air_content"
WHOLE_COLUMN = np.inf
"""As a depth, it takes air content down to `MAX_DEPTH_M`."""

LIGHT_M_PER_NS = 0.299792458
KOVACS = 0.845
"""Firn's refractive index is 1 plus this times its density in g/cm³."""

_FIRST_STEP_M, _STEP_GROWTH = 0.1, 0.025
# A spline's end reaches back a quarter as strongly with each node, so this many hide it.
_SPARE_NODES = 6
# The search for a horizon starts with the depths of nearly all firn, and goes on in steps.
_FIRST_SEARCH_M, _NODES_A_STEP = 150.0, 24
_LIGHTEST_HORIZON = 100


class Column:
    """Integrates profiles to some depths, and finds their horizons.

    A horizon is the first depth at which a curve reaches a density, though a curve with refrozen
    ice may fall below it again. The nodes are one fixed sequence, of which deeper requests only
    take more.

    Args:
        depth: In m. Air content alone has a meaning at `WHOLE_COLUMN`.
        horizons: Densities in kg/m³, as the user gave them. By default those of `HORIZONS`.
        total_to: A further depth, or "all", to which each site's air content is `TOTAL`.

    Attributes:
        horizons: Each one's density, by the name of its depth.
        by_site: The units and the meaning of all that `draws` gives once for a site.
        limit_m: A horizon that is not reached by this depth is infinite. No firn is so deep.
        size: The depths that it usually holds for a site, for `Predictor.profiles`.
    """

    limit_m = 1000.0

    def __init__(
        self,
        depth: Floats,
        deepest_m: float,
        horizons: ArrayLike | None = None,
        total_to: float | str | None = None,
    ) -> None:
        self.depth, self.deepest_m = depth, deepest_m
        self.horizons = {f"depth_{each:g}": each for each in checked_horizons(horizons)}
        self.by_site: dict[str, tuple[str, str]] = {}
        for name, density in self.horizons.items():
            where = f"at which {density:g} kg m-3 is first reached"
            self.by_site[name] = "m", f"depth {where}"
            self.by_site[age_of(name)] = "yr", f"steady-state age at the depth {where}"
        if total_to is not None:
            depth = np.r_[depth, checked_bottom(total_to)]
            self.by_site[TOTAL] = "m", f"firn air content {down_to(depth[-1])}"
        depth = np.minimum(depth, MAX_DEPTH_M)

        self.nodes, join = nodes_to(max(depth.max(), self.limit_m), deepest_m)
        count = int(np.searchsorted(self.nodes, depth.max())) + 1 + _SPARE_NODES
        unit, weights = np.eye(count), np.zeros((len(depth), count))
        for side in (slice(min(join + 1, count)), slice(join, count)):
            if len(nodes := self.nodes[side]) > 1:
                area = CubicSpline(nodes, unit[side]).antiderivative()
                weights += area(depth.clip(*nodes[[0, -1]]))
        # Subnormal numbers would slow the product down many times.
        self._weights = np.where(np.abs(weights) < 1e-12, 0, weights).astype(np.float32)
        self._running = running_weights(self.nodes)
        searched = np.searchsorted(self.nodes, min(deepest_m, _FIRST_SEARCH_M), side="right")
        self._first_count = max(count, int(searched)) if self.horizons else count
        self.size = max(self._first_count, len(depth))

    def draws(self, part: Profiles) -> tuple[Singles, dict[str, Floats]]:
        """Air content in m, shaped (site, depth, draw), and all of `by_site`, shaped (site, draw).
        A horizon that is never reached has an infinite depth and age."""
        logit = self._logit(part)
        crossings = {name: self._crossing(part, logit, at) for name, at in self.horizons.items()}
        share, found = air_share_in_place(logit), {}
        for name, (depth, node) in crossings.items():
            found[name] = depth
            water = self._water_above(share, depth, node, self.horizons[name])
            found[age_of(name)] = water / part.climate("smb_m_we", true=True)
        air = self._weights @ share[:, : self._weights.shape[1]]
        if TOTAL in self.by_site:
            air, found[TOTAL] = air[:, :-1], air[:, -1].astype(float)
        return air, found

    def integrals(self, part: Profiles, air: Singles | Floats) -> dict[str, Floats]:
        """Each of `INTEGRALS` from air content shaped (site, depth, draw). With an exact
        climate all are linear in it, and its last axis may be any."""
        depth = self.depth[:, None]
        water = ICE_DENSITY * (depth - air)
        return {
            "firn_air_content": air.astype(float),
            "water_equivalent_depth": water,
            "age": self.age(part, air),
            "two_way_time": 2 / LIGHT_M_PER_NS * (depth + KOVACS * water),
        }

    def age(self, part: Profiles, air: Singles | Floats) -> Floats:
        """That one of the `integrals`."""
        water = ICE_DENSITY * (self.depth[:, None] - air)
        return water / part.climate("smb_m_we", true=True)[:, None]

    def warn_of_horizons(self, upper: Mapping[str, Floats], places: str) -> None:
        """Warn of horizons that no core constrains, given the 95% quantiles of their depths."""
        for name, depth in upper.items():
            blank, deep = int(np.isnan(depth).sum()), int((depth > self.deepest_m).sum())
            if not blank + deep:
                continue
            message = (
                f"The {self.horizons[name]:g} kg/m³ horizon may lie below the deepest measurement "
                f"({self.deepest_m:.4g} m) at {blank + deep:,} of {depth.size:,} {places}, where "
                "it is an extrapolation."
            )
            if blank:
                message += f" At {blank:,}, quantiles past {self.limit_m:.4g} m are left blank."
            warn(message)

    def _logit(self, part: Profiles) -> Singles:
        """At as many nodes as the depths need, and as it takes to pass every horizon."""
        blocks = [part.curve.logit(self.nodes[: self._first_count], np.float32)]
        if self.horizons:
            level = _level(max(self.horizons.values()))
            for start in range(self._first_count, len(self.nodes), _NODES_A_STEP):
                if blocks[-1][:, -1].min() >= level or self.nodes[start - 1] >= self.limit_m:
                    break
                nodes = self.nodes[start : start + _NODES_A_STEP]
                blocks.append(part.curve.logit(nodes, np.float32))
        return np.concatenate(blocks, axis=1) if len(blocks) > 1 else blocks[0]

    def _crossing(
        self, part: Profiles, logit: Singles, density: float
    ) -> tuple[Floats, NDArray[np.int64]]:
        """A horizon's depth, and the node above it."""
        level = _level(density)
        reached = logit >= level
        # The search is slow, so it leaves out the nodes at which no curve can first be there.
        first, everywhere = reached.any(axis=(0, 2)).argmax(), reached.all(axis=(0, 2))
        last = everywhere.argmax() if everywhere.any() else reached.shape[1]
        after = first + reached[:, first : last + 1].argmax(axis=1)
        before = np.maximum(after - 1, 0)
        top, bottom = self.nodes[before], self.nodes[after]
        start, end = (_at(logit, node).astype(float) - level for node in (before, after))
        crossed = (start < 0) & (end >= 0)
        depth = top + (bottom - top) * start / np.where(crossed, start - end, 1)

        # The 550 horizon often sits on a critical depth, and a chord would cut that corner.
        critical, drop = part.curve.corners(bottom)
        bent = (critical > top[..., None]) & (critical < bottom[..., None])
        at = crossed & bent.any(axis=-1)
        depth[at] = _bent_root(top[at], bottom[at], start[at], end[at], critical[at], drop[at])
        return np.where((end >= 0) & (depth <= self.limit_m), depth, np.inf), before

    def _water_above(
        self, share: Singles, depth: Floats, node: NDArray[np.int64], density: float
    ) -> Floats:
        """The water-equivalent depth of a horizon, which lies in the step below `node`."""
        first, end = node.min(), node.max() + 1
        air = _at(self._running[first:end, :end] @ share[:, :end], node - first)
        top, solid = self.nodes[node], (1 - _at(share, node) + density / 1000 / ICE_DENSITY) / 2
        return ICE_DENSITY * (top - air + solid * (depth - top))


def age_of(horizon: str) -> str:
    """The name of a horizon's age, from that of its depth."""
    return horizon.replace("depth_", "age_")


def down_to(depth_m: float) -> str:
    """The words that follow "air content"."""
    return "of the whole column" if depth_m == WHOLE_COLUMN else f"to {depth_m:g} m"


def checked_bottom(depth: float | str) -> float:
    """The depth to which air content is taken, where "all" is `WHOLE_COLUMN`."""
    if depth in ("all", WHOLE_COLUMN):
        return WHOLE_COLUMN
    if not isinstance(depth, float | Real):
        raise InputError(
            f"--air-content-depth (air_content_depth= in Python) is {depth!r}. Give a depth in m, "
            "or `all` for the whole column."
        )
    return float(checked_depths([depth])[0])


def checked_horizons(horizons: ArrayLike | None) -> list[float]:
    """Densities in kg/m³, sorted and each once, from numbers or from a comma list of them."""
    if horizons is None:
        return list(HORIZONS.values())
    ice = 1000 * ICE_DENSITY
    try:
        found = np.asarray(horizons.split(",") if isinstance(horizons, str) else horizons, float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if not np.all((found >= _LIGHTEST_HORIZON) & (found < ice) & (found == found.round())):
        raise InputError(
            f"--horizons (horizons= in Python) is {horizons!r}. Give densities in whole kg/m³, "
            f"from {_LIGHTEST_HORIZON} to below that of ice ({ice:g}), such as 550,815,830."
        )
    return [float(each) for each in np.unique(found)]


def further_draws(part: Profiles, depth: Floats) -> dict[str, Floats]:
    """The curve's own further `quantities`, each shaped (site, depth, draw)."""
    return {name: getattr(part.curve, name)(depth) for name in part.curve.quantities}


def nodes_to(bottom_m: float, deepest_m: float) -> tuple[Floats, int]:
    """The depths at which profiles are integrated, with a few to spare below `bottom_m`. Curves
    bend where the smoother ends, so a node moves there, and its index comes second."""
    scale, rate = _FIRST_STEP_M / _STEP_GROWTH, np.log1p(_STEP_GROWTH)
    count = np.log1p(max(bottom_m, deepest_m) / scale) / rate + 2 + _SPARE_NODES
    nodes = scale * np.expm1(rate * np.arange(np.ceil(count)))
    join = 1 + int(np.abs(nodes[1:] - deepest_m).argmin())
    nodes[join] = deepest_m or nodes[join]
    return nodes, join


def running_weights(nodes: Floats) -> Singles:
    """The matrix that takes values at the nodes to their integral down to each, by trapezoids."""
    steps = np.tril(np.broadcast_to(np.diff(nodes, prepend=0), (len(nodes), len(nodes))))
    return ((steps + np.roll(steps, -1, axis=1)) / 2).astype(np.float32)


def air_share_in_place(logit: Singles) -> Singles:
    """The air's share of the volume. Turning the logit over keeps it exact in nearly solid ice."""
    share = density_in_place(np.negative(logit, out=logit))
    share *= np.float32(1 / (1000 * ICE_DENSITY))
    return share


def _level(density: float) -> np.float32:
    return np.float32(logit_of(density / 1000 / ICE_DENSITY))


def _at(values: Singles, node: NDArray[np.int64]) -> Singles:
    """From values shaped (site, node, draw), each site and draw's at its own node."""
    return np.take_along_axis(values, node[:, None], axis=1)[:, 0]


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
