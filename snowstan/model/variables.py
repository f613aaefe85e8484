"""How a program's variables are labelled and judged, and those that every program has."""

from dataclasses import dataclass
from typing import Literal

RATE_UNITS = "m-1 in stage 1; m-1/2 yr-1/2 in later stages"


@dataclass(frozen=True)
class Variable:
    """One of a program's variables.

    Attributes
    ----------
    units, meaning
        As a saved fit labels it.
    dims
        Its dimensions after `chain` and `draw`.
    check
        "reported" if each value must converge before a fit is trusted. "loose" for what mixes
        slowest, and matters to predictions only if the chains disagree grossly.
    """

    dims: tuple[str, ...]
    units: str
    meaning: str
    check: Literal["reported", "loose", "none"] = "none"

    @property
    def reported(self) -> bool:
        """Whether its R-hat and ESS are reported."""
        return self.check == "reported"


@dataclass(frozen=True)
class SpatialField:
    """Gaussian processes beside theta, which share a correlation. All but `size` name variables of
    the program.

    Attributes
    ----------
    name
        Has a row for each site. In the latent vector its columns follow theta's.
    sd
        Has a value for each column.
    range_km
        The range of their correlation.
    size
        How many processes there are.
    nugget
        Taken as 0 if the program lacks it.
    """

    name: str
    sd: str
    range_km: str
    nugget: str = "nugget"
    size: int = 1


_BY_STAGE, _BY_TRANSITION = ("site", "stage"), ("site", "transition")
COMMON = {
    "surface_density": Variable(("site",), "kg m-3", "density at the surface", "reported"),
    "k": Variable(_BY_STAGE, RATE_UNITS, "Arrhenius rate at the site's temperature", "reported"),
    "A": Variable(_BY_STAGE, RATE_UNITS, "pre-exponential factor"),
    "E": Variable(_BY_STAGE, "J mol-1", "activation energy", "reported"),
    "critical_density": Variable(
        _BY_TRANSITION, "kg m-3", "density at which a stage ends", "reported"
    ),
    "critical_depth": Variable(_BY_TRANSITION, "m", "depth at which a stage ends"),
    "tau": Variable(("core",), "kg m-3", "scale of a core's errors", "reported"),
    "gamma": Variable(("hyperparameter",), "1", "hierarchical means of theta", "reported"),
    "nu": Variable((), "1", "degrees of freedom of the errors", "reported"),
    "trend": Variable(("trend_term",), "1", "slopes of the mean of theta on climate"),
    "theta": Variable(("site", "field"), "1", "transformed site parameters"),
    "V": Variable(("field", "other_field"), "1", "covariance of theta at one site"),
    "loadings": Variable(
        ("field", "factor"), "1", "weights of the unit Gaussian processes in theta"
    ),
    "range_km": Variable(("factor",), "km", "range of the spatial correlation of theta", "loose"),
    "nugget": Variable((), "1", "share of the variance of theta that is local to a site", "loose"),
}
