"""A model applied to one set of cores, and the Stan data that this gives."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from snowstan.base.errors import InputError, warn
from snowstan.base.processes import say
from snowstan.base.remarks import listing
from snowstan.model.correlation import Correlation
from snowstan.model.curves import MeanCurve
from snowstan.model.limits import MAX_EXACT_SITES, MAX_SITES, sized
from snowstan.model.neighbourhood import Neighbourhood
from snowstan.model.parts import Draws
from snowstan.model.priors import COVARIATES, Prior, frozen
from snowstan.model.smoother import Smoother
from snowstan.model.variables import SpatialField, Variable
from snowstan.model.variants import NEIGHBOURS, ModelLike, Variant, variant
from snowstan.physics import GAMMA_OF_FIELD, ZERO_CELSIUS, Floats, arrhenius_shift
from snowstan.physics.geometry import distance_km
from snowstan.physics.melt import melt_is_likely
from snowstan.readers.cores import Cores

__all__ = ["MAX_SITES", "Specification", "specify", "stan_data"]

_DX_VARIES_ABOVE = 0.05
_KINDS_BEFORE_FORMAT_4 = ("plain", "layered", "regional")


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """Everything that fixes a posterior. A saved fit holds it whole.

    Attributes
    ----------
    core_site
        Each core's row in `sites`.
    """

    cores: Cores
    model: Variant
    prior: Prior
    smoother: Smoother
    core_site: NDArray[np.int64]

    def __repr__(self) -> str:
        return (
            f"<Specification of {self.model.name} ({self.prior.name} prior) for "
            f"{len(self.cores.table):,} cores at {len(self.sites):,} sites>"
        )

    @property
    def correlation(self) -> Correlation:
        """The model's."""
        return self.model.correlation

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Those that the model and its parts declare."""
        return self.model.variables

    @cached_property
    def fields(self) -> tuple[SpatialField, ...]:
        """The spatial fields beside theta."""
        return self.model.curve.fields(self)

    @cached_property
    def field_columns(self) -> dict[SpatialField, slice]:
        """Where each of the `fields` stands among a site's values, after theta's 12."""
        ends = np.cumsum([12, *(each.size for each in self.fields)]).tolist()
        return dict(zip(self.fields, map(slice, ends, ends[1:]), strict=True))

    @property
    def n_site_values(self) -> int:
        """Theta's and those of the `fields`."""
        return 12 + sum(each.size for each in self.fields)

    def field_mean(self, sites: pd.DataFrame) -> Floats:
        """That of all the `fields`, a row for each site."""
        mean = np.zeros((len(sites), self.n_site_values))
        for each, columns in self.field_columns.items():
            mean[:, columns] = self.prior.field_offset(each.name, sites)
        return mean[:, 12:]

    def site_values(self, draws: Draws, sites: ArrayLike | slice = slice(None)) -> Floats:
        """Theta and the `fields` at some fitted sites, shaped (site, draw, value)."""
        rows, names = np.arange(len(self.sites))[sites], (each.name for each in self.fields)  # type: ignore[index]
        return np.dstack([draws[name][:, rows] for name in ("theta", *names)]).swapaxes(0, 1)

    @cached_property
    def sites(self) -> pd.DataFrame:
        """A row per site, with its first core's name and position and its cores' mean climate."""
        how = dict.fromkeys(["core", "lat", "lon"], "first")
        how |= dict.fromkeys(["temperature_c", "smb_m_we"], "mean")
        return self.cores.table.groupby(self.core_site).agg(how).rename(columns={"core": "site"})

    @cached_property
    def distance(self) -> Floats:
        """Between sites, in km."""
        lat, lon = self.sites["lat"], self.sites["lon"]
        return distance_km(lat, lon, lat, lon)

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        """That of the Vecchia process, or the default one if the process is exact."""
        count = self.model.neighbours or NEIGHBOURS
        return Neighbourhood.of(self.sites["lat"], self.sites["lon"], count)

    @cached_property
    def campaigns(self) -> tuple[NDArray[np.int64], list[str]]:
        """Each core's campaign as the model groups them, and their names."""
        if not self.model.by_campaign:
            return np.zeros(len(self.cores.table), dtype=np.int64), ["all"]
        index, names = pd.factorize(self.cores.table["campaign"])
        return index, list(names)

    @cached_property
    def section_length(self) -> Floats:
        """Each core's dx in m."""
        if self.cores.measurements.empty:
            return self.cores.table["section_m"].to_numpy(float)
        return self.cores.section_length()

    @cached_property
    def bottom_m(self) -> Floats:
        """The depth of each core's deepest measurement."""
        if self.cores.measurements.empty:
            return self.cores.table["deepest_m"].to_numpy(float)
        return self.cores.measurements["depth_m"].to_numpy()[[r.stop - 1 for r in self.core_rows]]

    @cached_property
    def deepest_m(self) -> float:
        """The depth of the deepest measurement, here or behind the prior."""
        return float(np.r_[self.bottom_m, self.prior.known_sites["deepest_m"]].max())

    @cached_property
    def latest_year(self) -> float:
        """The year of the latest core, here or behind the prior; or NaN if none has a year."""
        return float(np.fmax(self._given_year.max(), self.prior.latest_year))

    @cached_property
    def core_year(self) -> Floats:
        """Each core's year. One that has none takes the median of the others', or else the year
        of the latest core behind the prior, or else NaN."""
        given = self._given_year
        assumed = given.dropna().median() if given.notna().any() else self.prior.latest_year
        return given.fillna(assumed).to_numpy()

    @property
    def _given_year(self) -> pd.Series:
        # The fit of a model that takes no year may hold a user's own column of that name.
        years = self.cores.table.reindex(columns=["year"])["year"]
        return pd.to_numeric(years, errors="coerce").astype(float)

    @cached_property
    def weighted_campaigns(self) -> NDArray[np.int64]:
        """The campaigns that have an exponent η: those whose section length varies."""
        by_campaign = pd.Series(np.log(self.section_length)).groupby(self.campaigns[0])
        varies = by_campaign.max() - by_campaign.min() > _DX_VARIES_ABOVE
        return np.flatnonzero(varies & self.model.weighted)

    @cached_property
    def core_rows(self) -> list[slice]:
        """Each core's rows in the measurements."""
        self.cores.require_measurements()
        ends = np.cumsum(np.bincount(self.cores.core_index()))
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def core_depths(self, core: int) -> Floats:
        """The depths of one core's measurements."""
        return self.cores.measurements["depth_m"].to_numpy()[self.core_rows[core]]

    def cores_like(self, campaign: str | None) -> NDArray[np.int64]:
        """The cores of a campaign, or all of them if it was not fitted."""
        members = np.flatnonzero(self.cores.table["campaign"] == campaign)
        return members if len(members) else np.arange(len(self.cores.table))

    def curve(
        self, draws: Draws, values: Floats, temperature_c: Floats, smb: Floats, **where: Any
    ) -> MeanCurve:
        """The model's curve, from theta and the `fields` shaped (site, draw, value), and climates
        shaped (site, 1) or (site, draw). A `year` is shaped (site, 1), and is by default the
        latest."""
        state = arrhenius_shift(values, self.cooling(temperature_c))
        year = where.pop("year", None)
        year = np.full((len(values), 1), self.latest_year) if year is None else year
        return self.model.curve(
            self, state, smb, draws, temperature_c=temperature_c, year=year, **where
        )

    def core_curve(self, draws: Draws, core: int) -> MeanCurve:
        """The curve of a fitted core's site in its year, as the likelihood has it at that core."""
        site = [self.core_site[core]]
        climate = (
            self.sites[name].to_numpy()[site, None] for name in ("temperature_c", "smb_m_we")
        )
        where = {"over": self.core_depths(core), "year": self.core_year[[core], None]}
        return self.curve(draws, self.site_values(draws, site), *climate, **where)

    @property
    def trends(self) -> tuple[tuple[str, str, float], ...]:
        """The prior's climate trends; a baseline has none."""
        return () if not self.model.spatial else self.prior.trends

    def cooling(self, temperature_c: ArrayLike) -> Floats:
        """1/T less the prior's reference 1/T, which takes theta to a state."""
        return 1 / (np.asarray(temperature_c) + ZERO_CELSIUS) - self.prior.inv_reference_temperature

    @cached_property
    def climate_centre(self) -> Floats:
        """The `COVARIATES` at which the trends are zero."""
        return self.prior.trend_centre(_covariates(self.sites))

    def trend_covariates(self, sites: pd.DataFrame) -> Floats:
        """A row per site and a column per trend, less the `climate_centre`."""
        columns = [COVARIATES.index(covariate) for _, covariate, _ in self.trends]
        return (_covariates(sites) - self.climate_centre)[:, columns]

    def spatial_mean(self, gamma: Floats, trend: Floats, sites: pd.DataFrame) -> Floats:
        """The mean of theta, shaped (..., site, field)."""
        return self.mean_at(sites)(gamma, trend)

    def mean_at(self, sites: pd.DataFrame) -> Callable[[Floats, Floats], Floats]:
        """`spatial_mean` at these sites, as a function of gamma and the trends."""
        covariates = self.trend_covariates(sites)
        loading = self.prior.trend_loading()[: len(self.trends)]
        offset = self.prior.theta_offset(sites, self.model.correlation)

        def mean(gamma: Floats, trend: Floats) -> Floats:
            slopes = trend[..., : len(loading), None] * loading
            return gamma[..., None, GAMMA_OF_FIELD] + covariates @ slopes + offset

        return mean

    def stan_data(self) -> dict[str, Any]:
        """The data of the model's Stan program, with no preconditioner."""
        depth = self.cores.measurements["depth_m"].to_numpy()
        campaign, campaign_names = self.campaigns
        data = {
            "n_sites": len(self.sites),
            **self._spatial_data(),
            "temperature": self.sites["temperature_c"].to_numpy() + ZERO_CELSIUS,
            "smb": self.sites["smb_m_we"].to_numpy(),
            "n_cores": len(campaign),
            "n_campaigns": len(campaign_names),
            "site": self.core_site + 1,
            "campaign": campaign + 1,
            "core_size": np.bincount(self.cores.core_index()),
            "section_length": self.section_length,
            "n_obs": len(depth),
            "depth": depth,
            "density": self.cores.measurements["density_kg_m3"].to_numpy() / 1000,
            "n_trends": len(self.trends),
            "trend_covariate": self.trend_covariates(self.sites),
            **self.prior.stan_data(bool(self.trends)),
            "n_blocks": 0,
            "n_block_weights": 0,
            **{f"block_{name}": np.zeros(0, dtype=int) for name in ("size", "width", "index")},
            **{f"block_{name}": np.zeros(0) for name in ("centre", "weights")},
        }
        data |= self.model.curve.stan_data(self) | self.model.errors.stan_data(self)
        if self.model.n_factors:
            data["n_factors"] = self.model.n_factors
        return data | dict(self.model.data)

    def _spatial_data(self) -> dict[str, Any]:
        if not self.model.neighbours:
            return {"distance": self.distance}
        empty = {name: np.zeros(0) for name in ("freedom", "innovation", "whitening")}
        return self.neighbourhood.stan_data() | {"n_processes": 0, **empty}

    @property
    def format_version(self) -> int:
        """The oldest format of a saved fit or an export that can hold these settings."""
        curve, errors = self.model.curve, self.model.errors
        if (
            self.prior.kind not in _KINDS_BEFORE_FORMAT_4
            or curve.uses_year
            or self.n_site_values > 12 + self.smoother.size
            or any(part.saved_name() != part.__name__ for part in (curve, errors))
        ):
            return 4
        if self.model.neighbours:
            return 3
        return 2 if {"curve", "correlation", "errors"} & set(self.model.settings()) else 1

    def settings(self) -> dict[str, Any]:
        """All but the cores, as JSON can hold it."""
        return {
            "model": self.model.settings(),
            "prior": asdict(self.prior),
            **({} if self.prior.kind == Prior.kind else {"prior_kind": self.prior.kind}),
            "smoother": asdict(self.smoother),
            "core_site": self.core_site.tolist(),
            **({"own_parts_marked": True} if os.path.isabs(self.model.program) else {}),
        }

    @classmethod
    def from_settings(cls, cores: Cores, settings: Mapping[str, Any]) -> "Specification":
        """The inverse of `settings`."""
        # Before format 4 a user's class was saved by its bare name, even if one of ours has it.
        own_first = (
            os.path.isabs(settings["model"]["program"]) and "own_parts_marked" not in settings
        )
        return cls(
            cores,
            Variant.from_settings(settings["model"], own_first),
            Prior.from_settings(settings.get("prior_kind", Prior.kind), settings["prior"]),
            Smoother(**frozen(settings["smoother"])),
            np.array(settings["core_site"], dtype=np.int64),
        )


def specify(
    cores: Cores,
    model: ModelLike = "smoothed_svsd",
    prior: str | Prior = "reference",
    neighbours: int | None = None,
    *,
    exact_to: int | None = None,
) -> Specification:
    """Apply a model and a prior to cores, and say what that joins or averages. `neighbours`
    overrides the model's. Where neither is given, the process is exact up to `exact_to` sites."""
    if not isinstance(cores, Cores):
        raise InputError(
            f"Expected cores from snowstan.read_cores, but got a {type(cores).__name__}. "
            "Pass it through snowstan.read_cores first."
        )
    cores.require_measurements("A fit")
    chosen = variant(model)
    cores = _averaged(cores, chosen)
    numbers = chosen.errors.priors.of(prior)
    numbers.check()
    core_site = cores.site_index(numbers.same_site_km)
    chosen = sized(chosen, int(core_site.max()) + 1, neighbours, exact_to)
    smoother = Smoother.for_depths(cores.measurements["depth_m"], chosen.degree, chosen.knots)
    _warn_of_shared_sites(cores, core_site, numbers)
    sites = Specification(cores, chosen, numbers, smoother, core_site).sites
    spec = Specification(cores, chosen, numbers.at(sites), smoother, core_site)
    _warn_of_missing_years(spec)
    return spec


def stan_data(
    cores: Cores, model: ModelLike = "smoothed_svsd", prior: str | Prior = "reference"
) -> dict[str, Any]:
    """The data of a model's Stan program, for use with cmdstanpy.

    Parameters
    ----------
    cores
        From `read_cores`.
    model
        A name in `MODELS`, the path of a Stan file, or a `Variant`.
    prior
        "reference", "paper", "greenland", "antarctica" or a `Prior`.

    Returns
    -------
    dict
        For the program `stan_file(model)`. Densities are in g/cm³ and temperatures in K.

    Raises
    ------
    InputError
        If the cores have no measurements, or the prior does not serve the model.

    Examples
    --------
    >>> snowstan.stan_data(snowstan.simulate(1, sites=10).cores)["n_sites"]
    10
    """
    spec = specify(cores, model, prior, exact_to=MAX_EXACT_SITES)
    if spec.model.stan_file != variant(model).stan_file:
        warn(
            f"These data, for over {MAX_EXACT_SITES} sites, are for a Vecchia process. Get its "
            f"program from stan_model or stan_file, with the model snowstan.variant("
            f"{spec.model.name!r}, neighbours={spec.model.neighbours})."
        )
    return spec.stan_data()


def _averaged(cores: Cores, model: Variant) -> Cores:
    averaged = model.errors.averaged(cores)
    if len(averaged.measurements) == len(cores.measurements):
        return averaged
    note = (
        f"{model.name} averages fine sections, so it fits these {len(cores.measurements):,} "
        f"measurements as {len(averaged.measurements):,} sections."
    )
    say(note)
    return replace(averaged, notes=(*averaged.notes, note))


def _warn_of_missing_years(spec: Specification) -> None:
    table, missing = spec.cores.table, spec._given_year.isna().to_numpy()
    if spec.model.curve.melts:
        missing = missing & melt_is_likely(table["temperature_c"])
    if spec.model.curve.uses_year and missing.any():
        year = spec.core_year[missing][0]
        assumed = "no change over the years is" if np.isnan(year) else f"the year {year:.0f} is"
        warn(
            f"The curve of {spec.model.name} depends on the year, and {missing.sum():,} of "
            f"{len(table):,} cores lack one: {listing(list(table['core'][missing]))}. "
            f"For them {assumed} assumed. Give the cores table a `year` column."
        )


def _covariates(sites: pd.DataFrame) -> Floats:
    """A row per site, and a column for each of `COVARIATES`."""
    temperature, smb = sites[["temperature_c", "smb_m_we"]].to_numpy(float).T
    return np.array([temperature / 10, np.log(smb)]).T


def _warn_of_shared_sites(cores: Cores, core_site: NDArray[np.int64], prior: Prior) -> None:
    joined, averaged = [], []
    shared = np.bincount(core_site)[core_site] > 1
    for _, group in cores.table.assign(place=cores.site_index())[shared].groupby(core_site[shared]):
        names = " + ".join(group["core"])
        if group["place"].nunique() > 1:
            joined.append(names)
        if np.ptp(group["temperature_c"]) > 0.5 or np.ptp(np.log(group["smb_m_we"])) > 0.05:
            averaged.append(names)
    if joined:
        warn(
            f"The {prior.name} prior treats cores within {prior.same_site_km:g} km of each other "
            f"as one site: {_some(joined)}."
        )
    if averaged:
        warn(
            "Cores on one site differ in temperature or SMB, so the site takes their mean: "
            f"{_some(averaged)}."
        )


def _some(sites: list[str], most: int = 20) -> str:
    rest = f"; and {len(sites) - most:,} more, which a fit's spec.core_site gives"
    return "; ".join(sites[:most]) + rest * (len(sites) > most)
