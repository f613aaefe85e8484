"""The priors, which reach the Stan programs as data."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from snowstan.base.errors import InputError
from snowstan.physics import FIELDS, herron_langway_gamma

Pair = tuple[float, float]
COVARIATES = ("temperature", "log_smb")


@dataclass(frozen=True)
class Prior:
    """Every number of a prior. Change some with `dataclasses.replace(snowstan.PRIORS[name], ...)`.

    Attributes:
        inv_reference_temperature: 1/T in 1/K at which theta holds log k; at 0 it holds log A.
        gamma_mean, gamma_sd: Of the eight hierarchical means.
        V_dof, V_scale: V is inverse-Wishart, with the diagonal scale matrix `V_scale`.
        has_nugget: Whether part of each field's variance is local to a site.
        nugget_prior: The two shapes of that share's beta prior.
        same_site_km: Cores this close to each other share a site.
        trends: Linear terms in the mean of theta, each a field of `physics.FIELDS`, a covariate
            (`temperature`, per 10 K, or `log_smb`) and the prior sd of its slope.
        range_bounds, nu_bounds: Of uniform priors; the range is in km.
        campaign_prior, eta_prior: Mean and sd of log τ_m², with τ in g/cm³, and of η_m.
        tau_variance_prior, beta_variance_prior: Shape and scale of inverse-gamma priors.
    """

    name: str
    inv_reference_temperature: float = 0.0
    gamma_mean: tuple[float, ...] = (-0.5, 2.4, 6.35, 9.23, 9.97, 0.0, 0.0, 0.0)
    gamma_sd: tuple[float, ...] = (0.5, 0.2, 0.2, 0.2, 0.25, 1.0, 1.0, 1.0)
    V_dof: float = 13.0
    V_scale: tuple[float, ...] = (1.0,) * 12
    has_nugget: bool = False
    nugget_prior: Pair = (1.0, 1.0)
    same_site_km: float = 2.0
    trends: tuple[tuple[str, str, float], ...] = ()
    range_bounds: Pair = (10.0, 1000.0)
    nu_bounds: Pair = (4.0, 30.0)
    campaign_prior: Pair = (-7.0, 2.0)
    eta_prior: Pair = (-8.0, 2.0)
    tau_variance_prior: Pair = (2.1, 0.1)
    beta_variance_prior: Pair = (2.1, 0.1)

    @property
    def holds_log_A(self) -> bool:
        """Whether theta holds log A, as in the paper. Such a posterior is far slower to explore."""
        return self.inv_reference_temperature == 0

    def stan_data(self) -> dict[str, Any]:
        """The numbers that reach the program as they are."""
        data = {
            k: v for k, v in asdict(self).items() if k not in ("name", "same_site_km", "trends")
        }
        arrays = {k: np.array(v, dtype=float) for k, v in data.items() if isinstance(v, tuple)}
        return data | arrays | {"has_nugget": int(self.has_nugget)}

    def check(self) -> None:
        """Refuse a trend that no program could take."""
        for trend in self.trends:
            whole = isinstance(trend, tuple | list) and len(trend) == 3
            if not (whole and trend[0] in FIELDS and trend[1] in COVARIATES and trend[2] > 0):
                raise InputError(
                    f"The {self.name} prior has the trend {trend!r}. Give a field "
                    f"({', '.join(FIELDS)}), a covariate ({', '.join(COVARIATES)}) and its sd."
                )


def _reference(paper: Prior) -> Prior:
    inv_temperature, dof = 1 / 243.15, 24.0
    mean, sd = list(paper.gamma_mean), list(paper.gamma_sd)
    mean[1:3], sd[1:3] = herron_langway_gamma(inv_temperature)[1:3].tolist(), [0.5, 0.5]
    field_sd = np.repeat([0.15, 0.2, 0.1, 0.6], [1, 4, 4, 3])
    return replace(
        paper,
        name="reference",
        inv_reference_temperature=inv_temperature,
        gamma_mean=tuple(mean),
        gamma_sd=tuple(sd),
        V_dof=dof,
        V_scale=tuple(((dof - 13) * field_sd**2).tolist()),
        has_nugget=True,
        nugget_prior=(2.0, 2.0),
        beta_variance_prior=(10.0, 0.1),
        same_site_km=0.0,
    )


_PAPER = Prior("paper")
PRIORS = {"reference": _reference(_PAPER), "paper": _PAPER}


def get_prior(prior: str | Prior) -> Prior:
    """The prior of that name, or the prior itself."""
    if isinstance(prior, Prior):
        prior.check()
        return prior
    if prior not in PRIORS:
        raise InputError(f"There is no prior {prior!r}. Choose from {', '.join(PRIORS)}.")
    return PRIORS[prior]
