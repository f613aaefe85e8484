"""A prior that carries what an earlier fit, its parent, learnt.

The parent's field is kriged to any place, and a new fit models what remains. That remainder is
small near the parent's cores and large far from them, while the program's process is stationary.
So the program gets the variance that remains at the new cores, and a prediction scales it to what
remains at its own site. docs/methods/builtin.md has the formulas.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import listing
from snowstan.climate import builtin
from snowstan.climate.units import TEMPERATURE
from snowstan.model.correlation import Correlation
from snowstan.model.layered_prior import LayeredPrior
from snowstan.model.priors import REGIONS, Pair
from snowstan.model.priors import built_in as built_in
from snowstan.model.priors import frozen as frozen
from snowstan.physics import Floats
from snowstan.physics.geometry import distance_km

Rows = tuple[tuple[float, ...], ...]
SITE_COLUMNS = ("lat", "lon", "temperature_c", "smb_m_we", "deepest_m", "stages")

# The stage that a core must reach to tell anything of each field.
_STAGE_OF_FIELD = np.array([1, 1, 2, 3, 4, 1, 2, 3, 4, 2, 3, 4])
_MOST_LOCAL_SHARE = 0.7
_FAR_FROM_TRAINED_C = 3.5  # twice the built-in climate's own error


@dataclass(frozen=True)
class RegionalPrior(LayeredPrior):
    """What a fit learnt, as the prior of another. Get one from `snowstan.regional_prior`.

    It holds all that it needs of its parent, and so does a fit that is saved under it.

    Attributes
    ----------
    trend_mean, node_mean, node_sd
        Of the trends, and of the departure at each node.
    shared_correlation
        Among gamma, the trends and the departure.
    climate_centre
        The parent's centre of temperature, per 10 K, and of log SMB.
    parent_sites
        A row of `SITE_COLUMNS` for each; `stages` is how many its cores reach.
    parent_field
        The posterior mean there of theta less its regional mean.
    parent_correlation
        The range in km, the local share and the local range in km.
    site_noise, level_variance
        As shares of a field's variance: what a core leaves unknown at its site, and the doubt about
        the field's level where there is no core.
    remaining
        The share of each field's variance for which `V_scale` stands.
    origin
        Who measured the parent's cores, and where their climate came from.
    """

    trend_mean: tuple[float, ...] = ()
    node_mean: tuple[float, ...] = ()
    node_sd: tuple[float, ...] = ()
    shared_correlation: Rows = field(default=(), repr=False)
    climate_centre: Pair = (0.0, 0.0)
    parent_sites: Rows = field(default=(), repr=False)
    parent_field: Rows = field(default=(), repr=False)
    parent_correlation: tuple[float, float, float] = (700.0, 0.2, 2.0)
    site_noise: float = 0.25
    level_variance: float = 0.5
    remaining: tuple[float, ...] = (1.0,) * 12
    origin: str = ""

    kind: ClassVar[str] = "regional"

    @cached_property
    def known_sites(self) -> pd.DataFrame:
        """The parent's."""
        return pd.DataFrame(list(self.parent_sites), columns=list(SITE_COLUMNS), dtype=float)

    def shared(self, trends: bool = True) -> tuple[Floats, Floats]:
        sd = np.r_[self.gamma_sd, [sd for _, _, sd in self.trends], self.node_sd]
        root = sd[:, None] * np.linalg.cholesky(np.array(self.shared_correlation))
        return np.r_[self.gamma_mean, self.trend_mean, self.node_mean], root

    def trend_centre(self, fitted: Floats) -> Floats:
        return np.array(self.climate_centre)

    def theta_offset(self, sites: pd.DataFrame, correlation: Correlation) -> Floats:
        """The parent's field, kriged under the parent's own correlation."""
        if not self.parent_sites:
            return super().theta_offset(sites, correlation)
        return self._with_parent(sites) @ self._field_weights

    def theta_spread(self, sites: pd.DataFrame) -> Floats:
        return np.sqrt(self._remaining_at(sites) / self.remaining)

    def at(self, sites: pd.DataFrame) -> "RegionalPrior":
        """With the variance that remains at these sites. The parent already accounts for
        large-scale variation, so what is left varies over shorter distances: the range shortens,
        and the local share grows."""
        if not self.parent_sites:
            return self
        self._warn_of_places(sites)
        # Rounded, so that the same cores give the same prior on any machine.
        remaining = self._remaining_at(sites).mean(axis=0).round(4)
        local = self.parent_correlation[1]

        def shape(shares: Any) -> Floats:
            share = max(min(np.mean(shares), 1), local / max(_MOST_LOCAL_SHARE, local**0.5))
            return np.array([np.log(share - local), logit(local / share)])

        longer, more_local = (shape(remaining) - shape(self.remaining)).tolist()
        return replace(
            self,
            remaining=tuple(remaining.tolist()),
            V_scale=tuple((self.V_scale * (remaining / self.remaining)).tolist()),
            range_prior=(self.range_prior[0] + longer, self.range_prior[1]),
            local_share_prior=(self.local_share_prior[0] + more_local, self.local_share_prior[1]),
        )

    def check(self) -> None:
        """Also refuse trends or nodes other than the parent's."""
        super().check()
        nodes = len(self.node_depth)
        sizes = (len(self.trend_mean), len(self.node_mean), len(self.node_sd))
        if (*sizes, len(self.shared_correlation)) != (
            *(len(self.trends), nodes, nodes),
            8 + len(self.trends) + nodes,
        ):
            raise InputError(
                f"The {self.name} prior's trends and depth nodes must be its parent fit's. Get it "
                "from snowstan.regional_prior, and leave those as they are."
            )

    def as_json(self) -> str:
        """The text of a built-in prior's file, a field to a line."""
        lines = (f'"{name}": {json.dumps(value)}' for name, value in asdict(self).items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    def _with_parent(self, sites: pd.DataFrame) -> Floats:
        """The parent's correlation, shaped (site, parent's site)."""
        (range_km, share, local_km), known = self.parent_correlation, self.known_sites
        distance = distance_km(sites["lat"], sites["lon"], known["lat"], known["lon"])
        return Correlation(local_km=local_km)(distance, range_km, share)

    @cached_property
    def _field_weights(self) -> Floats:
        among = self._with_parent(self.known_sites)
        return np.asarray(np.linalg.solve(among, np.array(self.parent_field)), dtype=float)

    @cached_property
    def _by_stage(self) -> list[tuple[Any, Any]]:
        """Which of the parent's sites reach each stage, and the precision of what they show."""
        among = self._with_parent(self.known_sites) + self.level_variance
        among += self.site_noise * np.eye(len(among))
        reached = (self.known_sites["stages"].to_numpy() >= stage for stage in range(1, 5))
        return [(seen, np.linalg.inv(among[np.ix_(seen, seen)])) for seen in reached]

    def _remaining_at(self, sites: pd.DataFrame) -> Floats:
        """The kriging variance of each field, from the parent's sites that reach its stage."""
        if not self.parent_sites:
            return np.ones((len(sites), 12))
        cross, result = self._with_parent(sites) + self.level_variance, np.empty((len(sites), 12))
        for stage, (seen, precision) in enumerate(self._by_stage, start=1):
            explained = np.sum(cross[:, seen] @ precision * cross[:, seen], axis=1, keepdims=True)
            result[:, stage == _STAGE_OF_FIELD] = 1 + self.level_variance - explained
        return result

    def _warn_of_places(self, sites: pd.DataFrame) -> None:
        known = self.known_sites
        distance = distance_km(sites["lat"], sites["lon"], known["lat"], known["lon"])
        if twins := int((distance.min(axis=1) <= self.same_site_km).sum()):
            warn(
                f"{twins:,} of {len(sites):,} sites lie on a site behind the {self.name} prior. A "
                "new core there is welcome. But one that the prior has seen would count twice, and "
                "flatter any cross-validation: fit such cores under the reference prior."
            )
        if np.isin(sites["lat"] < 0, known["lat"] < 0).all():
            self._warn_of_temperatures(sites)
        else:
            warn(
                f"The cores behind the {self.name} prior are all in the other hemisphere from some "
                "of these. Choose the prior of their own ice sheet."
            )

    def _warn_of_temperatures(self, sites: pd.DataFrame) -> None:
        trained = builtin.surface_at(TEMPERATURE, sites["lat"], sites["lon"])
        gap = np.abs(sites[TEMPERATURE].to_numpy(float) - trained)
        if self.name in REGIONS and (far := gap > _FAR_FROM_TRAINED_C).any():
            warn(
                f"The {self.name} prior was learnt on the built-in climate, and the temperature of "
                f"{listing(list(sites['site'][far]))} is up to {gap[far].max():.1f} °C from that. "
                "Leave it out to take the built-in one. In Greenland that is the air's, and firn "
                "that melts is several degrees warmer."
            )
