"""The curve and the errors of stan/melt_svsd.stan, whose header has the equations."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from snowstan import physics
from snowstan.model import sections
from snowstan.model.curves import Reals
from snowstan.model.layered import LayeredErrors, RoundedCurve, between_nodes
from snowstan.model.melt_prior import MELT_TERMS, MeltPrior
from snowstan.model.parts import Design, Draws
from snowstan.model.priors import Prior
from snowstan.model.variables import SpatialField, Variable
from snowstan.physics import Floats
from snowstan.readers.cores import Cores

RISE_FROM, _RISE_YEARS = 1995.0, 20.0
_ICE = 1000 * physics.ICE_DENSITY
_LOGIT_350, _LOGIT_550 = special.logit(np.array([350, 550]) / _ICE)


def recency(depth: Floats, smb: Floats, year: Floats) -> Floats:
    """h: how long after 1995 the ice at a depth froze, in units of 20 years. Its age follows a
    fixed law, and starts 2 m down, where meltwater refreezes. With no year, h is 0."""
    below = np.maximum(depth - 2, 0)
    water = 0.85 * below + 12.6 * np.expm1(-below / 30)
    return np.fmax(year - RISE_FROM - water / smb, 0) / _RISE_YEARS


def usual_melt(draws: Draws, temperature_c: Floats, smb: Floats) -> Floats:
    """The logit of F̄, which is m's trend in climate, shaped (site, draw)."""
    level, by_temperature, by_smb, _ = draws["melt_trend"].T
    return level + by_temperature * (temperature_c + 18) / 10 + by_smb * np.log(smb / 0.3)


@dataclass(frozen=True)
class _Reference:
    """Herron and Langway's published curve at some sites, by its two slopes shaped (site, 1)."""

    first: Floats
    second: Floats

    @classmethod
    def of(cls, temperature_c: Floats, smb: Floats) -> Self:
        """It only places c and sizes the errors, so a climate that is drawn gives its middle."""
        kelvin = temperature_c.mean(axis=1, keepdims=True) + physics.ZERO_CELSIUS
        rates = np.exp(-physics.HERRON_LANGWAY_E / (physics.GAS_CONSTANT * kelvin))
        first, second = np.split(physics.ICE_DENSITY * physics.HERRON_LANGWAY_A * rates, 2, axis=1)
        return cls(first, second / np.exp(np.log(smb).mean(axis=1, keepdims=True) / 2))

    def logit(self, depth: Floats) -> Floats:
        above = np.minimum(depth, (_LOGIT_550 - _LOGIT_350) / self.first)
        return _LOGIT_350 + self.first * above + self.second * (depth - above)

    def depth(self, logit: Floats) -> Floats:
        above = np.minimum(logit, _LOGIT_550)
        return (above - _LOGIT_350) / self.first + (logit - above) / self.second

    def room_for_ice(self, depth: Floats) -> Floats:
        """In kg/m³, shaped (site, depth)."""
        return _ICE * special.expit(-self.logit(depth)) * -np.expm1(-depth)


class MeltCurve(RoundedCurve):
    """The layered model's firn, of which a share is refrozen ice."""

    uses_year: ClassVar[bool] = True
    melts: ClassVar[bool] = True
    quantities: ClassVar[Mapping[str, tuple[str, str]]] = {
        "ice_fraction": ("1", "share of the firn that is refrozen ice")
    }
    variables: ClassVar[Mapping[str, Variable]] = {
        "departure": replace(RoundedCurve.variables["departure"], dims=("node_density",)),
        "melt": Variable(("site",), "1", "logit of the ice fraction before 1995", "reported"),
        "melt_trend": Variable(
            ("melt_term",), "1", "trend of melt in climate, and its rise in 20 years", "reported"
        ),
        "melt_anomaly": Variable(("site",), "1", "melt less its trend in climate"),
        "melt_sd": Variable((), "1", "sd of melt_anomaly", "loose"),
        "melt_range_km": Variable((), "km", "range of the correlation of melt_anomaly", "loose"),
        "antarctic_spread": Variable((), "1", "factor on every field's sd in Antarctica", "loose"),
    }

    @classmethod
    def stan_data(cls, spec: Design) -> dict[str, Any]:
        return super().stan_data(spec) | {
            "year": np.nan_to_num(spec.core_year, nan=RISE_FROM),
            "antarctic": _in_antarctica(spec.sites).astype(float),
            "melt_offset": spec.prior.field_offset("melt_anomaly", spec.sites)[:, 0],
        }

    @classmethod
    def shared(cls, spec: Design) -> dict[str, int]:
        return super().shared(spec) | {"melt_trend": len(MELT_TERMS)}

    @classmethod
    def coordinates(cls, spec: Design) -> dict[str, list[Any]]:
        nodes = MeltPrior.of(spec.prior).node_density
        return {"node_density": list(nodes), "melt_term": list(MELT_TERMS)}

    @classmethod
    def fields(cls, spec: Design) -> tuple[SpatialField, ...]:
        return (SpatialField("melt_anomaly", "melt_sd", "melt_range_km"),)

    @classmethod
    def site_spread(cls, draws: Draws, sites: pd.DataFrame) -> Floats:
        return np.where(_in_antarctica(sites), draws["antarctic_spread"][:, None], 1.0)

    def ice_fraction(self, depth: Floats, dtype: type = np.float64) -> Reals:
        """F, shaped (site, depth, draw)."""
        odds = self._odds(depth, dtype)
        buried: Reals = -np.expm1(-depth)[..., None].astype(dtype)
        return buried * odds / (1 + odds)

    def logit(self, depth: Floats, dtype: type = np.float64) -> Reals:
        # With firn of logit L, density is ice's times (exp(L) + F) / (exp(L) + 1). Its logit is
        # log(exp(L) + F) − log(1 − F), taken here so that no part overflows or cancels.
        firn = np.maximum(super().logit(depth, dtype), -30)
        odds = self._odds(depth, dtype)
        exposed: Reals = np.exp(-depth)[..., None].astype(dtype)
        gain = np.exp(-firn)
        gain *= odds * (1 - exposed)
        gain += 1 + odds
        gain /= 1 + odds * exposed
        return np.add(firn, np.log(gain, out=gain), out=firn)

    def departure(self, depth: Floats, dtype: type) -> Reals:
        weights = between_nodes(self._reference.logit(depth), self._node_logits)
        return weights.astype(dtype) @ self.draws["departure"].T.astype(dtype)

    def corners(self, depth: Floats) -> tuple[Floats, Floats]:
        """Those of c. Where there is ice they are only about right, which is enough between
        depths that are close together."""
        nodes = self._reference.depth(self._node_logits)[:, None]
        drop = -np.diff(np.diff(self.draws["departure"]) / np.diff(nodes), append=0)
        return np.broadcast_to(nodes[..., 1:], drop.shape), drop

    def _odds(self, depth: Floats, dtype: type) -> Reals:
        """exp(m + m_t h). Nothing says that melt goes on rising past the latest core."""
        year = np.minimum(self.year, self.spec.latest_year)[..., None]
        rows = np.broadcast_to(depth, (len(self.values), depth.shape[-1]))
        melt: Reals = self._melt[:, None].astype(dtype)
        odds = np.repeat(np.exp(np.minimum(melt, 30)), rows.shape[1], axis=1)
        most_snow = self.smb.max(axis=1)[:, None, None]
        if (recent := recency(rows[..., None], most_snow, year).any(axis=(0, 2))).any():
            h: Reals = recency(rows[:, recent, None], self.smb[:, None], year).astype(dtype)
            rise: Reals = self.draws["melt_trend"][:, 3].astype(dtype)
            odds[:, recent] = np.exp(np.minimum(melt + rise * h, 30))
        return odds

    @cached_property
    def _melt(self) -> Floats:
        usual = usual_melt(self.draws, self.temperature_c, self.smb)
        return usual + self.field_values("melt_anomaly")[..., 0]

    @cached_property
    def _reference(self) -> _Reference:
        return _Reference.of(self.temperature_c, self.smb)

    @property
    def _node_logits(self) -> Floats:
        return special.logit(np.array(MeltPrior.of(self.spec.prior).node_density) / _ICE)


@dataclass(frozen=True, eq=False)
class MeltErrors(LayeredErrors):
    """The layered model's errors for averaged sections, which grow where there is ice.

    Attributes
    ----------
    climate
        The temperature and the SMB at each core. A new core has none until it is placed with `at`,
        and has no errors from ice until then.
    cores
        The rows of fitted cores, whose sections have lengths of their own.
    section_m
        The length of a new core's sections; NaN for the standard averaged ones.
    """

    climate: tuple[Floats, Floats] | None = None
    cores: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    section_m: float = np.nan
    priors: ClassVar[type[Prior]] = MeltPrior
    scale_follows_curve: ClassVar[bool] = True
    variables: ClassVar[Mapping[str, Variable]] = {
        "ice_layering": Variable((), "1", "scale of the layering that ice adds", "loose"),
        "ice_scatter": Variable((), "1", "scale of the errors that ice adds", "loose"),
    }

    @classmethod
    def stan_data(cls, spec: Design) -> dict[str, Any]:
        return {"section_m": _lengths(spec.cores)}

    @classmethod
    def shapes(cls, spec: Design) -> dict[str, tuple[int, ...]]:
        return {"layering": super().shapes(spec)["layering"]}

    @classmethod
    def averaged(cls, cores: Cores) -> Cores:
        return sections.averaged(cores)

    @classmethod
    def own_roots(cls, spec: Design, draws: Draws) -> Floats:
        gain = _layering_gain(spec, draws, _climate_of(spec, np.arange(len(spec.core_site))))
        return np.moveaxis(gain, -1, 0)[..., None] * super().own_roots(spec, draws)

    @classmethod
    def fitted(cls, spec: Design, draws: Draws, cores: ArrayLike) -> Self:
        rows = np.asarray(cores)
        return replace(
            super().fitted(spec, draws, rows), climate=_climate_of(spec, rows), cores=rows
        )

    @classmethod
    def new(
        cls, spec: Design, draws: Draws, campaign: str | None, section_m: float, noise: Floats
    ) -> Self:
        return replace(super().new(spec, draws, campaign, section_m, noise), section_m=section_m)

    @classmethod
    def _like(
        cls, spec: Design, draws: Draws, cores: NDArray[np.int64], section_m: float
    ) -> tuple[NDArray[np.int64], Floats]:
        """Tau is for sections of 1 m in every core."""
        return cores, np.ones((len(draws["tau"]), len(cores)))

    def at(self, temperature_c: Floats, smb: Floats) -> Self:
        gain = _layering_gain(self.spec, self.draws, (temperature_c, smb))
        return replace(self, layering=gain * self.layering, climate=(temperature_c, smb))

    def scale(self, depth: Floats) -> Floats:
        return self._scale(depth, self._length(depth))

    def as_fitted(self, depth: Floats, section_m: float) -> tuple[Floats, Floats]:
        length = np.fmax(sections.standard_length(depth), section_m)
        return self._scale(depth, length), length

    def _scale(self, depth: Floats, length: Floats) -> Floats:
        fading = self.draws["surface_scatter"] * np.exp(-depth[..., None] / self.draws["fade_m"])
        variance = (self.tau[:, None] * (1 + fading)) ** 2
        if self.climate is not None:
            ice = _ice_variation(self.draws, self.climate, depth, self.draws["ice_scatter"])
            variance = variance + np.square(ice, out=ice)
        variance /= np.sqrt(length)[..., None]
        variance += MeltPrior.of(self.spec.prior).scatter_floor ** 2
        return np.sqrt(variance, out=variance)

    def linear(self, depth: Floats, error: Floats) -> None:
        """There is no one offset for all sites."""

    def _length(self, depth: Floats) -> Floats:
        """That of the section at each depth, or of a fitted core's nearest."""
        if not len(self.cores):
            standard = sections.standard_length(depth)
            return standard if np.isnan(self.section_m) else np.full(depth.shape, self.section_m)
        middle, length = (
            self.spec.cores.measurements["depth_m"].to_numpy(),
            _lengths(self.spec.cores),
        )
        result = np.empty((len(self.cores), depth.shape[-1]))
        for row, (core, at) in enumerate(
            zip(self.cores, np.broadcast_to(depth, result.shape), strict=True)
        ):
            own = self.spec.core_rows[core]
            result[row] = length[own][np.searchsorted((middle[own][1:] + middle[own][:-1]) / 2, at)]
        return result


def _in_antarctica(sites: pd.DataFrame) -> NDArray[np.bool_]:
    return sites["lat"].to_numpy(float) < -60


def _lengths(cores: Cores) -> Floats:
    return cores.measurements["bottom_m"].to_numpy() - cores.measurements["top_m"].to_numpy()


def _climate_of(spec: Design, cores: NDArray[np.int64]) -> tuple[Floats, Floats]:
    site = spec.core_site[cores, None]
    return spec.sites["temperature_c"].to_numpy()[site], spec.sites["smb_m_we"].to_numpy()[site]


def _ice_variation(
    draws: Draws, climate: tuple[Floats, Floats], depth: Floats, factor: Floats
) -> Floats:
    """q in kg/m³ times each draw's factor, shaped (site, depth, draw)."""
    share = 0.5 * factor / np.cosh(0.5 * usual_melt(draws, *climate))
    return share[:, None] * _Reference.of(*climate).room_for_ice(depth)[..., None]


def _layering_gain(spec: Design, draws: Draws, climate: tuple[Floats, Floats]) -> Floats:
    """The scale of a core's layering over that in dry firn, shaped (site, node, draw)."""
    nodes = np.array(MeltPrior.of(spec.prior).node_depth)
    top = draws["layering_top"] * np.exp(-nodes[:, None] / draws["fade_m"])
    ice = _ice_variation(draws, climate, nodes, draws["ice_layering"])
    return np.sqrt(1 + ice**2 / (draws["layering_deep"] ** 2 + top**2))
