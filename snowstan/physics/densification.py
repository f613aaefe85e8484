"""Four-stage densification, as stan/functions/densification.stan has it. Units: g/cm³, m, K.

An array of site parameters has 12 values on its last axis, named in `FIELDS`. In a *state* the
four rates are log k at the site's temperature; in *theta* they are log k at the prior's reference
temperature, which is log A where that is infinite.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, logit

Floats = NDArray[np.float64]

ICE_DENSITY = 0.917
GAS_CONSTANT = 8.314
ZERO_CELSIUS = 273.15

FIELDS = (
    "alpha",
    *(f"log_k{stage}" for stage in (1, 2, 3, 4)),
    *(f"log_E{stage}" for stage in (1, 2, 3, 4)),
    *(f"logit_rho{transition}" for transition in (1, 2, 3)),
)
LOG_K, LOG_E, LOGIT_RHO = slice(1, 5), slice(5, 9), slice(9, 12)
GAMMA_OF_FIELD = np.array([0, 1, 2, 2, 2, 3, 4, 4, 4, 5, 6, 7])
"""The paper's matrix M as an index: stages 2, 3 and 4 share their hierarchical means."""

HERRON_LANGWAY_A = np.array([11.0, 575.0])
HERRON_LANGWAY_E = np.array([10160.0, 21400.0])

_CRITICAL_LOW = np.array([0.42, 0.68, 0.78])
_CRITICAL_WIDTH = np.array([0.26, 0.1, 0.1])


def arrhenius_shift(values: Floats, cooling: ArrayLike) -> Floats:
    """Move the rates along k = A exp(−E/RT); `cooling` is the new 1/T less the old."""
    result = np.array(values, dtype=float)
    factor = np.asarray(cooling)[..., None] / GAS_CONSTANT
    result[..., LOG_K] -= np.exp(result[..., LOG_E]) * factor
    return result


def critical_density(logits: ArrayLike) -> Floats:
    """The three critical densities from their logits, on the last axis."""
    return _CRITICAL_LOW + _CRITICAL_WIDTH * expit(logits)


def density_from(logits: ArrayLike) -> Floats:
    """Density from the logit of its share of ice density."""
    return ICE_DENSITY * expit(logits)


@dataclass(frozen=True)
class Curves:
    """Piecewise linear logits of density. The last axis of `slope` and `critical_depth` is the
    stage and the transition."""

    alpha: Floats
    slope: Floats
    critical_depth: Floats

    @classmethod
    def of(cls, state: Floats, smb: ArrayLike) -> "Curves":
        """A stage whose critical density is below the surface's has zero thickness."""
        alpha = state[..., 0]
        slope = ICE_DENSITY * np.exp(state[..., LOG_K])
        slope[..., 1:] /= np.sqrt(smb)[..., None]
        level = logit(critical_density(state[..., LOGIT_RHO]) / ICE_DENSITY)
        rise = np.diff(np.maximum(level, alpha[..., None]), prepend=alpha[..., None])
        return cls(alpha, slope, np.cumsum(rise / slope[..., :3], axis=-1))

    def logit(self, depth: ArrayLike) -> Floats:
        """The logit at each depth, on a new last axis."""
        total = self.alpha[..., None] + self.slope[..., 3, None] * np.asarray(depth)
        for stage in range(3):
            change = self.slope[..., stage, None] - self.slope[..., stage + 1, None]
            total += change * np.minimum(depth, self.critical_depth[..., stage, None])
        return total


def site_parameters(state: Floats, temperature: ArrayLike, smb: ArrayLike) -> dict[str, Floats]:
    """The reported parameters in the field's units (kg/m³, m, J/mol), as a fit has them."""
    return {
        "surface_density": 1000 * density_from(state[..., 0]),
        "k": np.exp(state[..., LOG_K]),
        "A": np.exp(arrhenius_shift(state, -1 / np.asarray(temperature))[..., LOG_K]),
        "E": np.exp(state[..., LOG_E]),
        "critical_density": 1000 * critical_density(state[..., LOGIT_RHO]),
        "critical_depth": Curves.of(state, smb).critical_depth,
    }


def herron_langway_gamma(inv_temperature: float, surface_density: float = 0.35) -> Floats:
    """Herron and Langway's parameters as gamma, with the rates at the given 1/T."""
    log_k = np.log(HERRON_LANGWAY_A) - HERRON_LANGWAY_E * inv_temperature / GAS_CONSTANT
    # A logit of 0 is a first critical density of 0.55.
    return np.r_[logit(surface_density / ICE_DENSITY), log_k, np.log(HERRON_LANGWAY_E), 0, 0, 0]


def herron_langway(
    depth_m: ArrayLike, temperature_c: float, smb_m_we: float, surface_density: float = 350.0
) -> Floats:
    """Herron and Langway's (1980) two-stage density profile.

    Parameters
    ----------
    depth_m
        Depths in m.
    temperature_c
        The site's mean annual temperature in °C.
    smb_m_we
        Its surface mass balance in m of water a year.
    surface_density
        In kg/m³.

    Returns
    -------
    ndarray
        Density in kg/m³ at each depth.

    Examples
    --------
    >>> snowstan.herron_langway([0, 10, 50], -30, 0.2).round().tolist()
    [350.0, 500.0, 749.0]
    """
    gamma = herron_langway_gamma(1 / (temperature_c + ZERO_CELSIUS), surface_density / 1000)
    return 1000 * density_from(Curves.of(gamma[GAMMA_OF_FIELD], smb_m_we).logit(depth_m))
