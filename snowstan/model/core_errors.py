"""The paper's errors: independent, t or normal, truncated at 0, with one scale for each core."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from snowstan.model.curves import Reals
from snowstan.model.effects import CoreEffects, NewCoreNoise
from snowstan.model.parts import Design, Draws
from snowstan.model.priors import Prior
from snowstan.model.variables import Variable
from snowstan.physics import Floats
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.densities import DENSEST, LIGHTEST

MEASURABLE = (LIGHTEST, DENSEST)
"""The densities that are read as measurements. The tails of t errors reach far beyond."""
_LIKE_SECTIONS = np.log(1.5)


@dataclass(frozen=True, eq=False)
class CoreErrors(CoreEffects):
    """Draws of how some cores' measurements depart from the mean curve, in kg/m³.

    A measurement is `location` plus `scale` times a standard error. Depths are for all the cores or
    a row each, and results broadcast to (core, depth, draw).

    Attributes
    ----------
    tau
        Shaped (core, draw).
    priors
        The kind of prior that the program takes.
    scale_follows_curve
        Whether the scale depends on the curve's `shared` variables.
    """

    spec: Design
    draws: Draws
    tau: Floats
    priors: ClassVar[type[Prior]] = Prior
    scale_follows_curve: ClassVar[bool] = False
    variables: ClassVar[Mapping[str, Variable]] = {
        "tau_expected": Variable(
            ("core",), "kg m-3", "median of tau given campaign and section length"
        ),
        "sigma_tau": Variable((), "1", "sd of log tau^2 about its expected value"),
        "campaign_log_tau2": Variable(
            ("campaign",), "1", "log tau^2 for 1 m sections, tau in g cm-3"
        ),
        "eta": Variable(("weighted_campaign",), "1", "exponent of section length in tau^2"),
    }

    @classmethod
    def stan_data(cls, spec: Design) -> dict[str, Any]:
        """What the program needs for these errors."""
        return {"n_weighted": len(spec.weighted_campaigns), "weighted": spec.weighted_campaigns + 1}

    @classmethod
    def shapes(cls, spec: Design) -> dict[str, tuple[int, ...]]:
        """Those of the program's variables that depend on these errors."""
        return {"eta": (len(spec.weighted_campaigns),)}

    @classmethod
    def averaged(cls, cores: Cores) -> Cores:
        """The cores with the sections that these errors describe. A second call changes nothing."""
        return cores

    @classmethod
    def fitted(cls, spec: Design, draws: Draws, cores: ArrayLike) -> Self:
        """Those of the fitted cores in these rows of the table."""
        return cls(spec, draws, draws["tau"][:, np.asarray(cores)].T)

    @classmethod
    def new(
        cls, spec: Design, draws: Draws, campaign: str | None, section_m: float, noise: Floats
    ) -> Self:
        """Those of one new core. It is like a fitted core of that campaign, or of any if that was
        not fitted, and has sections of that length unless it is NaN.

        Parameters
        ----------
        noise
            The columns of a `NewCoreNoise`.
        """
        return cls(spec, draws, cls._new_tau(spec, draws, campaign, section_m, noise))

    @classmethod
    def _new_tau(
        cls, spec: Design, draws: Draws, campaign: str | None, section_m: float, noise: Floats
    ) -> Floats:
        like, factor = cls._like(spec, draws, spec.cores_like(campaign), section_m)
        each, normal = np.arange(len(noise)), NewCoreNoise.of(noise)
        pick = np.minimum(special.ndtr(normal.like) * len(like), len(like) - 1).astype(int)
        tau = draws["tau_expected"][each, like[pick]] * factor[each, pick]
        return tau[None] * np.exp(0.5 * draws["sigma_tau"] * normal.tau)

    @classmethod
    def _like(
        cls, spec: Design, draws: Draws, cores: NDArray[np.int64], section_m: float
    ) -> tuple[NDArray[np.int64], Floats]:
        """The cores that a new one may be like, and what its sections do to their tau.

        The paper's prior on eta is far too steep to carry outside a campaign's own sections. So the
        campaigns with the nearest sections serve, each only within its range.
        """
        eta = np.zeros((len(draws["tau"]), len(spec.campaigns[1])))
        if np.isnan(section_m):
            return cores, 1 + eta[:, spec.campaigns[0][cores]]
        eta[:, spec.weighted_campaigns] = draws.get("eta", 0)
        campaign, own = spec.campaigns[0][cores], np.log(spec.section_length[cores])
        together = np.where(campaign[:, None] == np.arange(eta.shape[1]), own[:, None], np.nan)
        ends = (extreme.reduce(together)[campaign] for extreme in (np.fmin, np.fmax))
        nearest = np.clip(np.log(section_m), *ends)
        gap = np.abs(nearest - np.log(section_m))
        near = gap <= gap.min() + _LIKE_SECTIONS
        return cores[near], np.exp(0.5 * eta[:, campaign[near]] * (nearest - own)[near])

    def at(self, temperature_c: Floats, smb: Floats) -> Self:
        """Those of a `new` core, if it is drilled at each of these sites. Their climates are
        shaped (site, 1) or (site, draw)."""
        return self

    @property
    def nu(self) -> Floats:
        """Each draw's degrees of freedom, which are infinite for normal errors."""
        return self.draws.get("nu", np.full(self.tau.shape[1], np.inf))

    def location(self, density: Reals, depth: Floats) -> Reals:
        """The cores' own curves, from their sites' mean density."""
        return density

    def scale(self, depth: Floats) -> Floats:
        """The scale of a measurement about its core's own curve."""
        return self.tau[:, None]

    def as_fitted(self, depth: Floats, section_m: float) -> tuple[Floats, Floats]:
        """The scale and the length of a new core's sections at these depths, once `averaged`."""
        return self.scale(depth), np.full(depth.shape, section_m)

    def measure(self, density: Reals, depth: Floats, error: Floats, spare: Floats) -> Reals:
        """Measurements, from standard errors. One that is not positive is drawn again, from the
        truncated distribution, with a `spare` uniform number. All are kept within `MEASURABLE`."""
        location, scale = self.location(density, depth), self.scale(depth)
        result = location + (scale * error).astype(density.dtype)
        if result.min() <= 0:
            low = np.unravel_index(np.flatnonzero(result <= 0), result.shape)
            parts = np.broadcast_arrays(location, scale, self.nu, spare)
            mean, width, nu, share = (part[low] for part in parts)
            above = special.stdtr(nu, mean / width)
            result[low] = mean - width * special.stdtrit(nu, above * (1 - share))
        return np.clip(result, *MEASURABLE, out=result)

    def linear(self, depth: Floats, error: Floats) -> tuple[Floats, Floats] | None:
        """For one core, `measure` before its bounds as gain × density + offset, shaped (draw,)
        and (depth or 1, draw). None if a subclass has changed what that would be."""
        if not self._measures_as(CoreErrors):
            return None
        return np.ones(len(error)), self._scatter(depth, error)

    def _measures_as(self, kind: type["CoreErrors"]) -> bool:
        return type(self).location is kind.location and type(self).measure is kind.measure

    def _scatter(self, depth: Floats, error: Floats) -> Floats:
        return (self.scale(depth) * error).reshape(-1, len(error))

    def log_density(self, measured: Floats, density: Floats, depth: Floats) -> Floats:
        """Of measurements at those depths, per g/cm³ as in the paper's WAIC."""
        y, mu, tau = measured[..., None], self.location(density, depth), self.scale(depth)
        return truncated_log_density(y, mu, tau, self.nu) + np.log(1000)


def truncated_log_density(y: Floats, mu: Floats, tau: Floats, nu: Floats) -> Floats:
    """Of a t truncated below at 0, or a normal where `nu` is infinite throughout."""
    squared, z = ((y - mu) / tau) ** 2, mu / tau
    if np.isinf(nu).all():
        return -0.5 * (squared + np.log(2 * np.pi * tau**2)) - special.log_ndtr(z)
    a = (nu + 1) / 2
    log_peak = special.gammaln(a) - special.gammaln(nu / 2) - 0.5 * np.log(nu * np.pi)
    # The series of stan/functions/truncation.stan is twenty times quicker than SciPy's tail.
    x, series = nu / (nu + z**2), np.ones_like(z)
    for term in range(6, -1, -1):
        series *= x * ((a + term) / (a + term + 0.5))
        series += 1
    tail = np.exp(log_peak + a * np.log(x)) * z * series / nu
    near = z < 5
    tail[near] = special.stdtr(np.broadcast_to(nu, z.shape)[near], -z[near])
    return log_peak - np.log(tau) - a * np.log1p(squared / nu) - np.log1p(-tail)
