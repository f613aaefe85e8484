"""The priors, which reach the Stan programs as data."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.resources import builtin_path
from snowstan.model.correlation import Correlation
from snowstan.model.sampler_defaults import SLOW_THIN, THIN, SamplerDefaults
from snowstan.physics import FIELDS, Floats, herron_langway_gamma

Pair = tuple[float, float]
COVARIATES = ("temperature", "log_smb")
REGIONS = ("greenland", "antarctica")
"""Each has a built-in fit, and a prior for `melt_svsd` and another for `layered_svsd`."""


@dataclass(frozen=True)
class Prior:
    """Every number of a prior. Change some with `dataclasses.replace(snowstan.PRIORS[name], ...)`.

    Attributes
    ----------
    inv_reference_temperature
        1/T in 1/K at which theta holds log k; at 0 it holds log A.
    gamma_mean, gamma_sd
        Of the eight hierarchical means.
    V_dof, V_scale
        V is inverse-Wishart, with the diagonal scale matrix `V_scale`.
    has_nugget
        Whether part of each field's variance is local to a site.
    nugget_prior
        The two shapes of that share's beta prior.
    same_site_km
        Cores this close to each other share a site.
    trends
        Linear terms in the mean of theta, each a field of `physics.FIELDS`, a covariate
        (`temperature`, per 10 K, or `log_smb`) and the prior sd of its slope.
    range_bounds, nu_bounds
        Of uniform priors; the range is in km.
    campaign_prior, eta_prior
        Mean and sd of log τ_m², with τ in g/cm³, and of η_m.
    tau_variance_prior, beta_variance_prior
        Shape and scale of inverse-gamma priors.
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

    kind: ClassVar[str] = "plain"
    trend_fields: ClassVar[dict[str, list[int]]] = {name: [i] for i, name in enumerate(FIELDS)}
    _sampler_defaults: ClassVar[SamplerDefaults] = SamplerDefaults(
        THIN, 0.7, careful_to=40, widest=5, frees_V=True, brief=True
    )
    _kinds: ClassVar[dict[str, type["Prior"]]] = {}

    def __init_subclass__(cls) -> None:
        Prior._kinds.setdefault(cls.kind, cls)

    @staticmethod
    def from_settings(kind: str, numbers: Mapping[str, Any]) -> "Prior":
        """The prior of a `kind`, from its fields as JSON gave them."""
        return {**Prior._kinds, Prior.kind: Prior}[kind](**frozen(numbers))

    @classmethod
    def of(cls, prior: "str | Prior" = "reference") -> "Prior":
        """The prior that a program of this kind takes for the given one."""
        given = get_prior(prior)
        if given.kind != cls.kind:
            raise InputError(
                f"The {given.name} prior is for melt_svsd or layered_svsd alone. Choose such a "
                "model (--model melt_svsd), or another prior."
            )
        return given

    @property
    def holds_log_A(self) -> bool:
        """Whether theta holds log A, as in the paper. Such a posterior is far slower to explore."""
        return self.inv_reference_temperature == 0

    @property
    def sampler_defaults(self) -> SamplerDefaults:
        """How the sampler takes a posterior under this prior."""
        return (
            SamplerDefaults(SLOW_THIN, frees_V=True) if self.holds_log_A else self._sampler_defaults
        )

    @property
    def latest_year(self) -> float:
        """That of the latest core behind this prior, or NaN."""
        return np.nan

    def shared(self, trends: bool = True) -> tuple[Floats, Floats]:
        """The mean and the Cholesky factor of gamma and then any trends."""
        sd = np.r_[self.gamma_sd, [sd for _, _, sd in self.trends if trends]]
        return np.pad(self.gamma_mean, (0, len(sd) - 8)), np.diag(sd)

    def trend_loading(self) -> Floats:
        """A row for each trend, with 1 in the fields that it moves."""
        loading = np.zeros((len(self.trends), 12))
        for row, (field, _, _) in zip(loading, self.trends, strict=True):
            row[self.trend_fields[field]] = 1
        return loading

    def theta_offset(self, sites: pd.DataFrame, correlation: Correlation) -> Floats:
        """What is known of theta at these sites beyond its regional mean, a row each."""
        return np.zeros((len(sites), 12))

    def field_offset(self, name: str, sites: pd.DataFrame) -> Floats:
        """The mean of a spatial field beside theta, a row for each site."""
        return np.zeros((len(sites), 1))

    def theta_spread(self, sites: pd.DataFrame) -> Floats:
        """How many times wider than V says theta spreads about its mean there, a row each."""
        return np.ones((len(sites), 12))

    def trend_centre(self, fitted: Floats) -> Floats:
        """Where the trends are zero, given the fitted sites' `COVARIATES`."""
        return fitted.mean(axis=0)

    @property
    def known_sites(self) -> pd.DataFrame:
        """Those of an earlier fit that this prior carries, with their climate and `deepest_m`."""
        return pd.DataFrame({"deepest_m": []})

    def at(self, sites: pd.DataFrame) -> "Prior":
        """The prior for a fit of these sites."""
        return self

    def stan_data(self, trends: bool = True) -> dict[str, Any]:
        """The numbers that reach the program, under its names."""
        left = ("name", "same_site_km", "trends")
        data = {name: value for name, value in asdict(self).items() if name not in left}
        arrays = {k: np.array(v, dtype=float) for k, v in data.items() if isinstance(v, tuple)}
        terms = self.trends if trends else ()
        return {
            **data | arrays,
            "has_nugget": int(self.has_nugget),
            "trend_field": np.array([FIELDS.index(term[0]) + 1 for term in terms], dtype=int),
            "trend_sd": np.array([term[2] for term in terms], dtype=float),
        }

    def typical(self) -> dict[str, float]:
        """Plausible scalar parameters, for use before there are draws."""
        range_km = float(np.clip(250, *self.range_bounds))
        return {"nu": 8.0, "range_km": range_km, "nugget": 0.3 * self.has_nugget}

    def start(self, rng: np.random.Generator) -> dict[str, float]:
        """The scalar parameters from which one chain starts."""

        def between(bounds: Pair, low: float, high: float) -> float:
            return bounds[0] + (bounds[1] - bounds[0]) * rng.uniform(low, high)

        return {
            "eta": 0.0,
            "nu": between(self.nu_bounds, 0.05, 0.3),
            **{f"{of}range_km": between(self.range_bounds, 0.1, 0.5) for of in ("", "beta_")},
            **{f"{of}nugget": rng.uniform(0.1, 0.5) for of in ("", "beta_")},
        }

    def check(self) -> None:
        """Refuse a trend that no program could take."""
        known = self.trend_fields
        for trend in self.trends:
            whole = isinstance(trend, tuple | list) and len(trend) == 3
            if not (whole and trend[0] in known and trend[1] in COVARIATES and trend[2] > 0):
                raise InputError(
                    f"The {self.name} prior has the trend {trend!r}. Give a field "
                    f"({', '.join(known)}), a covariate ({', '.join(COVARIATES)}) and its sd."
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
PRIOR_NAMES = (*PRIORS, *REGIONS)


def frozen(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """A dataclass's fields as JSON gave them, with tuples for lists."""

    def tuples(value: Any) -> Any:
        return tuple(tuples(item) for item in value) if isinstance(value, list) else value

    return {name: tuples(value) for name, value in numbers.items()}


def prior_file(region: str, kind: str) -> str:
    """The name of a built-in prior's file."""
    return "_".join([region, *kind.split()[1:], "prior.json"])


@cache
def built_in(region: str, kind: str = "regional") -> Prior:
    """A prior that ships beside a built-in fit."""
    numbers = json.loads(builtin_path(prior_file(region, kind)).read_bytes())
    return Prior.from_settings(kind, numbers)


def get_prior(prior: str | Prior) -> Prior:
    """The prior of that name, or the prior itself."""
    if isinstance(prior, Prior):
        return prior
    if prior in REGIONS:
        return built_in(prior)
    if prior not in PRIORS:
        raise InputError(f"There is no prior {prior!r}. Choose from {', '.join(PRIOR_NAMES)}.")
    return PRIORS[prior]
