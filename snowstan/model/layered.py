"""The curve and the errors of stan/layered_svsd.stan."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from snowstan.model.core_errors import CoreErrors
from snowstan.model.curves import MeanCurve, Reals
from snowstan.model.effects import NewCoreNoise
from snowstan.model.layered_prior import LayeredPrior
from snowstan.model.parts import Design, Draws
from snowstan.model.priors import Prior
from snowstan.model.variables import Variable
from snowstan.physics import Floats


def _prior(spec: Design) -> LayeredPrior:
    return spec.prior if isinstance(spec.prior, LayeredPrior) else LayeredPrior.of(spec.prior)


def _nodes(spec: Design) -> Floats:
    return np.array(_prior(spec).node_depth)


def between_nodes(depth: Floats, nodes: Floats) -> Floats:
    """The weights, on a new last axis, that are linear between the nodes and constant below."""
    passed = np.clip((depth[..., None] - nodes[:-1]) / np.diff(nodes), 0, 1)
    return -np.diff(passed, prepend=1, append=0)


class RoundedCurve(MeanCurve):
    """Four stages with rounded bends, and one departure c from them for all sites."""

    variables: ClassVar[Mapping[str, Variable]] = {
        "departure": Variable(
            ("node_m",), "1", "departure of the logit from the stages, at all sites", "loose"
        )
    }

    @classmethod
    def coordinates(cls, spec: Design) -> dict[str, list[Any]]:
        return {"node_m": list(_prior(spec).node_depth)}

    @classmethod
    def stan_data(cls, spec: Design) -> dict[str, Any]:
        offset = spec.prior.theta_offset(spec.sites, spec.correlation)
        return {"theta_offset": offset, "local_km": spec.correlation.local_km}

    @classmethod
    def shared(cls, spec: Design) -> dict[str, int]:
        return {"departure": len(_nodes(spec))}

    def logit(self, depth: Floats, dtype: type = np.float64) -> Reals:
        half = _prior(self.spec).bend_m
        logit = super().logit(depth, dtype)
        logit += self.departure(depth, dtype)
        # Rounding adds max(half − |u|, 0)² / (4 half) to the straight stages' max(u, 0).
        column: Reals = depth.astype(dtype)[..., None]
        for kappa, gain in self._bends:
            if kappa.min() - half < depth.max() and kappa.max() + half > depth.min():
                near = column - kappa.astype(dtype)
                np.subtract(half, np.abs(near, out=near), out=near)
                np.clip(near, 0, half, out=near)
                near *= near
                near *= gain.astype(dtype)
                logit += near
        return logit

    def departure(self, depth: Floats, dtype: type) -> Reals:
        """c, which broadcasts to (site, depth, draw)."""
        return (between_nodes(depth, _nodes(self.spec)) @ self.draws["departure"].T).astype(dtype)

    @cached_property
    def _bends(self) -> list[tuple[Floats, Floats]]:
        """Each transition's depth and the factor of its rounding, shaped (site, 1, draw)."""
        gain = np.diff(self.stages.slope) / (4 * _prior(self.spec).bend_m)
        kappa, gain = (
            np.moveaxis(each, -1, 0)[:, :, None].clip(-1e30, 1e30, order="C")
            for each in (self.stages.critical_depth, gain)
        )
        return list(zip(kappa, gain, strict=True))

    def corners(self, depth: Floats) -> tuple[Floats, Floats]:
        nodes = _nodes(self.spec)
        drop = -np.diff(np.diff(self.draws["departure"]) / np.diff(nodes), append=0)
        shape = (*depth.shape, len(nodes) - 1)
        return np.broadcast_to(nodes[1:], shape), np.broadcast_to(drop, shape)


@dataclass(frozen=True, eq=False)
class LayeredErrors(CoreErrors):
    """A campaign's bias, a core's own layering, and a scatter that fades with depth.

    Attributes
    ----------
    bias
        g, shaped (core, draw).
    layering
        d at the nodes, shaped (core, node, draw).
    """

    bias: Floats
    layering: Floats
    priors: ClassVar[type[Prior]] = LayeredPrior
    own_variable: ClassVar[str] = "layering"
    by_campaign: ClassVar[tuple[str, ...]] = ("campaign_bias",)
    variables: ClassVar[Mapping[str, Variable]] = {
        "campaign_bias": Variable(
            ("campaign",), "1", "share by which a campaign reads too dense", "loose"
        ),
        "bias_sd": Variable((), "1", "sd of a campaign's bias", "loose"),
        "surface_scatter": Variable(
            (), "1", "further scale of the errors at the surface, over tau", "loose"
        ),
        "fade_m": Variable(
            (), "m", "depth over which the surface's scatter and layering fade", "loose"
        ),
        "layering": Variable(
            ("core_node",), "kg m-3", "a core's own layering at the nodes that it reaches"
        ),
        "layering_deep": Variable((), "kg m-3", "scale of a core's layering at depth", "loose"),
        "layering_top": Variable(
            (), "kg m-3", "further scale of a core's layering at the surface", "loose"
        ),
        "layering_correlation": Variable(
            (), "1", "correlation of a core's layering between nodes", "loose"
        ),
    }

    @classmethod
    def coordinates(cls, spec: Design) -> dict[str, list[Any]]:
        cores = zip(spec.cores.table["core"], cls.own_sizes(spec), strict=True)
        nodes = _nodes(spec)
        return {"core_node": [f"{core} at {x:g} m" for core, count in cores for x in nodes[:count]]}

    @classmethod
    def stan_data(cls, spec: Design) -> dict[str, Any]:
        return {}

    @classmethod
    def shapes(cls, spec: Design) -> dict[str, tuple[int, ...]]:
        return {"eta": (), "layering": (int(cls.own_sizes(spec).sum()),)}

    @classmethod
    def shared(cls, spec: Design) -> dict[str, int]:
        return {"campaign_bias": len(spec.campaigns[1])}

    @classmethod
    def own_sizes(cls, spec: Design) -> NDArray[np.int64]:
        """A core has the nodes down to the first at or below its deepest measurement."""
        nodes = _nodes(spec)
        return np.minimum(np.searchsorted(nodes, spec.bottom_m) + 1, len(nodes))

    @classmethod
    def effect_roots(cls, spec: Design, draws: Draws) -> tuple[Floats, Floats]:
        nodes = _nodes(spec)
        deep, top, fade, r = (
            draws[name][:, None]
            for name in ("layering_deep", "layering_top", "fade_m", "layering_correlation")
        )
        sd, order = np.hypot(deep, top * np.exp(-nodes / fade)), np.arange(len(nodes))
        fresh = np.where(order > 0, np.sqrt(1 - r**2), 1)
        root = np.tril(r[..., None] ** np.abs(order[:, None] - order)) * fresh[:, None]
        return draws["bias_sd"], sd[..., None] * root

    @classmethod
    def own_factor(cls, spec: Design, normal: Floats) -> Floats:
        dof = _prior(spec).layering_dof
        return np.sqrt(dof / special.chdtri(dof, special.ndtr(normal)))

    @classmethod
    def n_effects(cls, spec: Design) -> int:
        return 2 + len(_nodes(spec))

    @classmethod
    def fitted(cls, spec: Design, draws: Draws, cores: ArrayLike) -> Self:
        sizes, rows = cls.own_sizes(spec), np.asarray(cores)
        reached = np.minimum(np.arange(len(_nodes(spec))), sizes[rows, None] - 1)
        layering = draws["layering"].T[(np.cumsum(sizes) - sizes)[rows, None] + reached]
        bias = draws["campaign_bias"].T[spec.campaigns[0][rows]]
        return cls(spec, draws, draws["tau"].T[rows], bias, layering)

    @classmethod
    def new(
        cls, spec: Design, draws: Draws, campaign: str | None, section_m: float, noise: Floats
    ) -> Self:
        """A fitted campaign has its own bias; any other draws one."""
        bias_sd, root = cls.effect_roots(spec, draws)
        normal = NewCoreNoise.of(noise)
        bias, names = bias_sd * normal.campaign[:, 0], spec.campaigns[1]
        if campaign is not None and campaign in names:
            bias = draws["campaign_bias"][:, names.index(campaign)]
        size, at_nodes = cls.own_factor(spec, normal.own[:, 0]), normal.own[:, 1:]
        layering = np.einsum("dij,dj->id", root, at_nodes) * size
        tau = cls._new_tau(spec, draws, campaign, section_m, noise)
        return cls(spec, draws, tau, bias[None], layering[None])

    @classmethod
    def _like(
        cls, spec: Design, draws: Draws, cores: NDArray[np.int64], section_m: float
    ) -> tuple[NDArray[np.int64], Floats]:
        ratio = np.nan_to_num(section_m / spec.section_length[cores], nan=1)
        return cores, ratio ** (0.5 * draws["eta"][:, None])

    def location(self, density: Reals, depth: Floats) -> Reals:
        kind = density.dtype
        own = between_nodes(depth, _nodes(self.spec)).astype(kind) @ self.layering.astype(kind)
        return density * (1 + self.bias[:, None]).astype(kind) + own

    def linear(self, depth: Floats, error: Floats) -> tuple[Floats, Floats] | None:
        if not self._measures_as(LayeredErrors):
            return None
        own = between_nodes(depth, _nodes(self.spec)) @ self.layering[0]
        return 1 + self.bias[0], own + self._scatter(depth, error)

    def scale(self, depth: Floats) -> Floats:
        gain = 1 + self.draws["surface_scatter"] * np.exp(-depth[..., None] / self.draws["fade_m"])
        return np.sqrt(_prior(self.spec).scatter_floor ** 2 + (self.tau[:, None] * gain) ** 2)
