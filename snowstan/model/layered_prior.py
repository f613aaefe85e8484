"""The priors of `layered_svsd`."""

from dataclasses import dataclass, fields
from math import log
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from snowstan.base.errors import InputError, warn
from snowstan.model.priors import COVARIATES, PRIOR_NAMES, PRIORS, Pair, Prior, get_prior
from snowstan.model.sampler_defaults import LAYERED_THIN, SamplerDefaults
from snowstan.physics import FIELDS, Floats

_TREND_SD = {"alpha": 0.15, "log_k1": 0.25, "log_k2_to_4": 0.25, "logit_rho1": 0.3}
# Deep ice a little under 917 kg/m³ is a low campaign bias or a late, slow stage 4, and chains pick
# one each unless the two deep critical densities are held.
_DEEP_SD = 0.1
# A profile that bends early is the departure c, or a first critical density near 450 kg/m³ at many
# sites at once. Chains pass between the two only rarely, so this holds it nearer 550: the sd of its
# logit's regional mean, and between sites.
_FIRST_MEAN_SD, _FIRST_SITE_SD = 0.25, 0.3
_UNUSED = ("has_nugget", "nugget_prior", "range_bounds", "nu_bounds", "beta_variance_prior")
# Each scalar parameter, and the field that holds its prior.
ON_LOG = {
    "range_km": "range_prior",
    "nu": "nu_prior",
    "surface_scatter": "surface_scatter_prior",
    "fade_m": "fade_prior",
    "layering_deep": "layering_deep_prior",
    "layering_top": "layering_top_prior",
    "bias_sd": "bias_sd_prior",
}
ON_LOGIT = {"nugget": "local_share_prior", "layering_correlation": "layering_correlation_prior"}


@dataclass(frozen=True)
class LayeredPrior(Prior):
    """A `Prior` with the further numbers of `layered_svsd`. Get one from `of`.

    Attributes
    ----------
    trends
        Their field may also be `log_k2_to_4`, one slope for the three deep stages.
    eta_prior
        Of the one exponent of section length in τ².
    node_depth
        In m. The departure c and a core's layering d are linear between these.
    bend_m
        The half-width of a rounded bend.
    scatter_floor
        In kg/m³. With less, a smooth curve that poses as a core makes modes.
    layering_dof
        Of the t that d follows. Under a normal, a few odd cores widen every interval.
    departure_sd
        Of c at each node.
    range_prior, nu_prior, surface_scatter_prior, fade_prior
        Mean and sd of the log of the range in km, of ν − 2, of a and of ℓ in m.
    layering_deep_prior, layering_top_prior, bias_sd_prior
        The same for the two scales of d in kg/m³, and for the sd of g.
    local_share_prior, layering_correlation_prior
        The same for the logits of w and r.
    """

    node_depth: tuple[float, ...] = (0.0, 2.0, 6.0, 14.0, 30.0, 62.0, 126.0, 254.0)
    bend_m: float = 4.0
    scatter_floor: float = 4.0
    layering_dof: float = 3.0
    departure_sd: float = 0.1
    range_prior: Pair = (log(700), 0.4)
    nu_prior: Pair = (log(4), 0.7)
    surface_scatter_prior: Pair = (log(2), 0.7)
    fade_prior: Pair = (log(5), 0.5)
    layering_deep_prior: Pair = (log(5), 0.7)
    layering_top_prior: Pair = (log(25), 0.7)
    bias_sd_prior: Pair = (log(0.015), 0.5)
    local_share_prior: Pair = (-1.4, 0.5)
    layering_correlation_prior: Pair = (0.0, 1.0)

    kind: ClassVar[str] = "layered"
    model: ClassVar[str] = "layered_svsd"
    on_log: ClassVar[dict[str, str]] = ON_LOG
    # The departure trades with every site's k, along ridges that bend more than the paper's.
    _sampler_defaults: ClassVar[SamplerDefaults] = SamplerDefaults(
        LAYERED_THIN, 0.75, (0.45, 0.3), 40
    )
    trend_fields: ClassVar[dict[str, list[int]]] = Prior.trend_fields | {
        "log_k2_to_4": [FIELDS.index(f"log_k{stage}") for stage in (2, 3, 4)]
    }

    @classmethod
    def of(cls, prior: "str | Prior" = "reference") -> "LayeredPrior":
        """What `layered_svsd` makes of a prior. It keeps every number that was changed.

        Parameters
        ----------
        prior
            A prior, or the name of one.

        Returns
        -------
        LayeredPrior

        Raises
        ------
        InputError
            If the prior was made for `melt_svsd`, or no prior has that name.
        """
        given = get_prior(prior)
        if isinstance(given, LayeredPrior):
            given = given.for_model(cls.model)
        if isinstance(given, LayeredPrior) and given.model != cls.model:
            raise InputError(
                f"The {given.name} prior was made for {given.model}, and not for {cls.model}. "
                f"Choose that model, or a prior by name: {', '.join(PRIOR_NAMES)}."
            )
        if isinstance(given, cls):
            return given
        numbers = {field.name: getattr(given, field.name) for field in fields(Prior)}
        changed = {
            name
            for name, value in numbers.items()
            if not any(np.array_equal(value, getattr(p, name)) for p in PRIORS.values())
        }
        if unused := [name for name in _UNUSED if name in changed]:
            warn(
                f"{cls.model} does not use the prior's {', '.join(unused)}. Its own numbers are "
                f"those of snowstan.{cls.__name__}.of(prior)."
            )
        own = cls._own_numbers(given)
        return cls(**numbers | {name: own[name] for name in own if name not in changed})

    @classmethod
    def _own_numbers(cls, given: Prior) -> dict[str, Any]:
        """What takes the place of a plain prior's numbers, unless a user has changed them."""
        held = (max(given.V_dof - 13, 1) * sd**2 for sd in (_FIRST_SITE_SD, _DEEP_SD, _DEEP_SD))
        return {
            "gamma_sd": (*given.gamma_sd[:5], _FIRST_MEAN_SD, _DEEP_SD, _DEEP_SD),
            "V_scale": (*given.V_scale[:9], *held),
            "trends": tuple((f, c, sd) for f, sd in _TREND_SD.items() for c in COVARIATES),
            "same_site_km": max(given.same_site_km, 0.1),
            "eta_prior": (-0.5, 0.5),
        }

    def for_model(self, model: str) -> Prior:
        """The prior that stands for this one under a model, which is by default itself."""
        return self

    def shared(self, trends: bool = True) -> tuple[Floats, Floats]:
        """Of gamma, the trends and then the departure."""
        mean, root = super().shared()
        extra = len(self.node_depth)
        return np.pad(mean, (0, extra)), np.diag(
            np.r_[root.diagonal(), [self.departure_sd] * extra]
        )

    def stan_data(self, trends: bool = True) -> dict[str, Any]:
        """The numbers that reach the program, under its names."""
        names = ["inv_reference_temperature", "V_dof", "V_scale", "node_depth", "bend_m"]
        names += ["scatter_floor", "layering_dof", "campaign_prior", "eta_prior"]
        names += ["tau_variance_prior"]
        data = {n: getattr(self, n) for n in (*names, *self.on_log.values(), *ON_LOGIT.values())}
        data["nugget_prior"] = data.pop("local_share_prior")
        return {
            **{k: np.array(v, dtype=float) if np.ndim(v) else float(v) for k, v in data.items()},
            **dict(zip(("shared_mean", "shared_cholesky"), self.shared(), strict=True)),
            "n_depth_nodes": len(self.node_depth),
            "trend_loading": self.trend_loading(),
        }

    @property
    def n_scalars(self) -> int:
        """How many parameters `scalars` gives."""
        return len(self.on_log) + len(ON_LOGIT)

    def scalars(self, normal: Floats) -> dict[str, float]:
        """The scalar parameters, each so many sds from its median. `normal` has one for each."""
        priors = self.on_log | ON_LOGIT
        mean, sd = np.array([getattr(self, name) for name in priors.values()]).T
        free = dict(zip(priors, mean + sd * normal, strict=True))
        values = {name: expit(x) if name in ON_LOGIT else np.exp(x) for name, x in free.items()}
        return values | {"nu": 2 + values["nu"]}

    def typical(self) -> dict[str, float]:
        """The medians."""
        return self.scalars(np.zeros(1))

    def start(self, rng: np.random.Generator) -> dict[str, float]:
        """Values within a prior sd of the medians."""
        return self.scalars(rng.uniform(-1, 1, self.n_scalars)) | {"eta": self.eta_prior[0]}
