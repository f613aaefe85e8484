"""The priors of `melt_svsd`."""

from dataclasses import dataclass, field
from functools import cached_property
from math import log
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from snowstan.base.errors import InputError, warn
from snowstan.model.correlation import Correlation
from snowstan.model.layered_prior import ON_LOG, LayeredPrior
from snowstan.model.priors import PRIORS, REGIONS, Pair, Prior, built_in
from snowstan.model.regional import RegionalPrior, Rows
from snowstan.physics import FIELDS, Floats
from snowstan.physics.geometry import distance_km

MELT_TERMS = ("level", "temperature", "log_smb", "rise")
"""m₀, m_T, m_b and m_t."""
# Dense firn in the top metres is ice, or a first stage up to ten times as fast as Herron and
# Langway's. Chains pass between the two only rarely, so log k₁ is held near theirs: by the sds of
# its regional mean, of its trends and between sites, and by lighter tails of V, which would
# otherwise grow to let it go.
_FIRST_MEAN_SD, _FIRST_TREND_SD, _FIRST_SITE_SD, _V_DOF = 0.2, 0.1, 0.12, 40.0


@dataclass(frozen=True)
class MeltPrior(LayeredPrior):
    """A `LayeredPrior` with the further numbers of `melt_svsd`. Get one from `of`.

    Attributes
    ----------
    node_density
        In kg/m³. The departure c has its values where Herron and Langway's curve reaches these,
        since one depth is another stage at the Pole than in Greenland. There are as many as
        `node_depth` has.
    melt_trend_mean, melt_trend_sd, melt_trend_correlation
        Of m₀, m_T, m_b and m_t.
    melt_sd_prior, melt_range_prior
        Mean and sd of the logs of the sd and the range in km of m's Gaussian process.
    ice_layering_prior, ice_scatter_prior, antarctic_spread_prior
        The same for s_own, s_ice and the factor on every field's sd in Antarctica.
    """

    node_density: tuple[float, ...] = (350.0, 400.0, 470.0, 550.0, 630.0, 720.0, 810.0, 880.0)
    melt_trend_mean: tuple[float, ...] = (-1.0, 4.0, -1.0, 0.0)
    melt_trend_sd: tuple[float, ...] = (1.0, 2.0, 0.7, 1.0)
    melt_trend_correlation: Rows = field(default=tuple(map(tuple, np.eye(4).tolist())), repr=False)
    melt_sd_prior: Pair = (log(0.55), 0.3)
    melt_range_prior: Pair = (log(200), 0.4)
    ice_layering_prior: Pair = (log(0.15), 0.5)
    ice_scatter_prior: Pair = (log(0.2), 0.5)
    antarctic_spread_prior: Pair = (log(2), 0.3)

    kind: ClassVar[str] = "melt"
    model: ClassVar[str] = "melt_svsd"
    on_log: ClassVar[dict[str, str]] = ON_LOG | {
        "melt_sd": "melt_sd_prior",
        "melt_range_km": "melt_range_prior",
        "ice_layering": "ice_layering_prior",
        "ice_scatter": "ice_scatter_prior",
        "antarctic_spread": "antarctic_spread_prior",
    }

    @classmethod
    def of(cls, prior: "str | Prior" = "reference") -> "MeltPrior":
        """What `melt_svsd` makes of a prior. It keeps every number that was changed.

        Parameters
        ----------
        prior
            A prior, or the name of one.

        Returns
        -------
        MeltPrior

        Raises
        ------
        InputError
            If the prior was made for `layered_svsd`, or no prior has that name.
        """
        if isinstance(prior, str) and prior in REGIONS:
            prior = built_in(prior, RegionalMeltPrior.kind)
        result = super().of(prior)
        assert isinstance(result, cls)
        return result

    @classmethod
    def _own_numbers(cls, given: Prior) -> dict[str, Any]:
        own, reference = super()._own_numbers(given), PRIORS["reference"]
        if given.holds_log_A:
            return own
        own["gamma_sd"] = (own["gamma_sd"][0], _FIRST_MEAN_SD, *own["gamma_sd"][2:])
        own["trends"] = tuple(
            (name, covariate, _FIRST_TREND_SD if name == "log_k1" else sd)
            for name, covariate, sd in own["trends"]
        )
        if given.V_dof == reference.V_dof and np.array_equal(given.V_scale, reference.V_scale):
            variance = np.array(own["V_scale"]) / (given.V_dof - 13)
            variance[FIELDS.index("log_k1")] = _FIRST_SITE_SD**2
            own |= {"V_dof": _V_DOF, "V_scale": tuple(((_V_DOF - 13) * variance).tolist())}
        return own

    def shared(self, trends: bool = True) -> tuple[Floats, Floats]:
        """Of gamma, the trends, the departure and then m's trend."""
        mean, root = super().shared()
        own = np.diag(self.melt_trend_sd) @ np.linalg.cholesky(self.melt_trend_correlation)
        return np.r_[mean, self.melt_trend_mean], block_diag(root, own)

    def stan_data(self, trends: bool = True) -> dict[str, Any]:
        """The numbers that reach the program, under its names."""
        data, edge = super().stan_data(), -len(MELT_TERMS)
        mean, root = self.shared()
        return data | {
            "shared_mean": mean[:edge],
            "shared_cholesky": root[:edge, :edge],
            "melt_trend_mean": mean[edge:],
            "melt_trend_cholesky": root[edge:, edge:],
            "node_density": np.array(self.node_density),
        }

    def check(self) -> None:
        """Also refuse densities at which c cannot have its nodes."""
        super().check()
        nodes = np.array(self.node_density)
        rising = (np.diff(nodes, append=917) > 0).all() and nodes[0] >= 350
        if len(nodes) != len(self.node_depth) or not rising:
            raise InputError(
                f"The {self.name} prior's node_density is {self.node_density}. Give as many values "
                f"as node_depth has, {len(self.node_depth)}, rising from 350 to under 917 kg/m³."
            )


@dataclass(frozen=True)
class RegionalMeltPrior(MeltPrior, RegionalPrior):
    """What a fit of `melt_svsd` learnt, as the prior of another.

    Attributes
    ----------
    parent_melt, parent_melt_range_km
        The posterior mean of m's process at the parent's sites, and its range.
    parent_year
        That of the parent's latest core, or None.
    parent_region
        The parent's ice sheet, if the parent is a built-in fit.
    """

    parent_melt: tuple[float, ...] = field(default=(), repr=False)
    parent_melt_range_km: float = 200.0
    parent_year: float | None = None
    parent_region: str = ""

    kind: ClassVar[str] = "regional melt"

    @property
    def latest_year(self) -> float:
        return np.nan if self.parent_year is None else self.parent_year

    def for_model(self, model: str) -> Prior:
        """The built-in fits of earlier releases were of `layered_svsd`, so a prior that is made
        from one must go on serving that model."""
        if model == LayeredPrior.model and self.parent_region:
            warn(
                f"The built-in fit is of {self.model}, so {model} takes that ice sheet's own "
                f"prior in place of the one made from that fit. Give prior={self.parent_region!r}."
            )
            return built_in(self.parent_region)
        return self

    def field_offset(self, name: str, sites: pd.DataFrame) -> Floats:
        """The parent's process, kriged. Its sd is left whole, since few cores see it."""
        if not self.parent_sites:
            return super().field_offset(name, sites)
        return self._melt_correlation(sites) @ self._melt_weights[:, None]

    def _melt_correlation(self, sites: pd.DataFrame) -> Floats:
        (_, share, local_km), known = self.parent_correlation, self.known_sites
        distance = distance_km(sites["lat"], sites["lon"], known["lat"], known["lon"])
        return Correlation(local_km=local_km)(distance, self.parent_melt_range_km, share)

    @cached_property
    def _melt_weights(self) -> Floats:
        among = self._melt_correlation(self.known_sites)
        return np.asarray(np.linalg.solve(among, np.array(self.parent_melt)), dtype=float)
