"""Draws of whole density profiles at new sites."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from snowstan import physics
from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.model.core_errors import CoreErrors
from snowstan.model.curves import MeanCurve
from snowstan.model.effects import NewCoreNoise
from snowstan.model.parts import StackedDraws
from snowstan.physics import Floats
from snowstan.prediction.quantiles import quantiles as quantiles
from snowstan.prediction.site_climate.climate_draws import (
    RANGE_KM,
    ClimateDraws,
    joint_noise,
    paired,
)
from snowstan.prediction.site_climate.climate_sd import ClimateErrors
from snowstan.prediction.sites import Sites
from snowstan.prediction.spatial.kriging import Kriger

Singles = NDArray[np.float32]

DRAWS = 1000
MAX_JOINT_SITES = 2000
_KRIGED_AT_ONCE = 1_000_000  # sites × draws
_VALUES_AT_ONCE = 1_000_000  # sites × depths × draws


class Predictor:
    """Evenly spaced draws of a fit, with the random numbers that compose them.

    Unless joint draws are asked for, every site uses the same random numbers. A site's result
    then cannot depend on which others were asked for, and maps have no speckle; but such draws
    must never be combined across sites. In joint draws, the climates' stated errors correlate
    over `climate_range_km`. The work takes `jobs` CPU cores, or all of them if that is None.
    """

    def __init__(
        self,
        fit: Fit,
        draws: int = DRAWS,
        seed: int = 0,
        climate_range_km: float = RANGE_KM,
        jobs: int | None = 1,
    ) -> None:
        if not (isinstance(climate_range_km, float | Real) and climate_range_km >= 0):
            raise InputError(
                f"climate_range_km is {climate_range_km!r}. Give a distance: 0 for errors that are "
                "independent between sites, or infinity for one error that all share."
            )
        if draws < 1 or seed < 0:
            raise InputError("A prediction needs 1 draw or more, and a seed of 0 or more.")
        fit.check_reproducible()
        self.fit, self.seed, self.climate_range_km = fit, seed, float(climate_range_km)
        total = fit.sample_stats["lp"].size
        self.index = np.linspace(0, total - 1, min(draws, total)).round().astype(np.int64)
        self.jobs, self.kriger = jobs, Kriger(fit, self.index, jobs, quick=True)
        self.draws, self.deepest_m = StackedDraws(fit.posterior, self.index), fit.spec.deepest_m
        self._new_cores: dict[tuple[Any, ...], tuple[CoreErrors, Floats, Floats]] = {}

    def profiles(
        self,
        sites: Sites | pd.DataFrame,
        n_depths: int = 1,
        joint: bool = False,
        progress: bool = False,
    ) -> Iterator["Profiles"]:
        """The sites, or the rows of a table from `read_sites`, in order, in parts small enough to
        be evaluated at `n_depths` depths each. `progress` shows the kriging of joint draws."""
        if isinstance(sites, pd.DataFrame):
            sites = Sites(sites, ClimateErrors.kept_in(sites))
        draws, rng = len(self.index), np.random.default_rng([self.seed, 0])
        if joint and len(sites) > MAX_JOINT_SITES:
            raise InputError(
                f"Joint draws take at most {MAX_JOINT_SITES:,} sites, not {len(sites):,}: their "
                "time grows with the cube of the number. Use a coarser grid."
            )
        if joint:
            noise = rng.normal(size=(draws, len(sites), self.kriger.n_processes))
        else:
            noise = special.ndtri(_stratified(rng, draws, self.kriger.n_processes))[:, None]
        batch = len(sites) if joint else max(1, _KRIGED_AT_ONCE // max(draws, 400))
        step = self.part_size(n_depths)
        for start in range(0, len(sites), batch):
            some = sites[start : start + batch]
            core, errors = self.kriger.core_at(some.table), some.errors
            part = self._as_fitted(some.table, core)
            values = self.kriger.sample(part, noise, joint, progress and joint)
            climate_noise = (
                np.empty(0) if errors is None else self._climate_noise(part, errors, joint)
            )
            for rows in (slice(i, i + step) for i in range(0, len(part), step)):
                few, drawn = part.iloc[rows], None
                if errors is not None:
                    drawn = ClimateDraws.of(few, errors[rows], climate_noise[:, rows])
                yield Profiles(self, few, values[rows].copy("K"), core[rows], drawn)

    def part_size(self, n_depths: int) -> int:
        """How many sites each part of `profiles` has."""
        return max(1, _VALUES_AT_ONCE // (len(self.index) * max(n_depths, 16)))

    def _climate_noise(self, sites: pd.DataFrame, errors: ClimateErrors, joint: bool) -> Floats:
        """From a stream of its own, so that an sd changes no other random number."""
        draws, rng = len(self.index), np.random.default_rng([self.seed, 5])
        if not joint:
            return paired(errors, special.ndtri(_stratified(rng, draws, 2)).T[:, None])
        white = rng.normal(size=(2, len(sites), draws))
        return joint_noise(sites, errors, self.fit.cores.table, white, self.climate_range_km)

    def _as_fitted(self, sites: pd.DataFrame, core: NDArray[np.int64]) -> pd.DataFrame:
        """Cores that share a site were fitted with their mean climate, so that replaces a core's
        own. Any other climate on top of a core is the user's choice, and is kept."""
        spec, names = self.fit.spec, ["temperature_c", "smb_m_we"]
        given = sites[names].to_numpy(float, copy=True)
        own = np.isclose(given, spec.cores.table[names].to_numpy(float)[core]).all(axis=1)
        own &= core >= 0
        given[own] = spec.sites[names].to_numpy(float)[spec.core_site[core[own]]]
        return sites.assign(**dict(zip(names, given.T, strict=True)))

    def new_core(
        self, campaign: Any, section_m: float, mirrored: bool
    ) -> tuple[CoreErrors, Floats, Floats]:
        """For each draw, a new core, a standard error and a spare uniform number."""
        if (key := (campaign, str(section_m), mirrored)) not in self._new_cores:
            spec, count = self.fit.spec, len(self.index)
            like, tau, *of_error = _stratified(np.random.default_rng([self.seed, 1]), count, 4).T
            effects = _stratified(
                np.random.default_rng([self.seed, 2]), count, spec.model.errors.n_effects(spec)
            )
            error, spare, effects = (
                1 - each if mirrored else each for each in (*of_error, effects)
            )
            noise = special.ndtri(np.column_stack([like, tau, effects]))
            errors = spec.model.errors.new(spec, self.draws, campaign, section_m, noise)
            self._new_cores[key] = errors, special.stdtrit(errors.nu, error), spare
        return self._new_cores[key]


@dataclass(frozen=True, eq=False)
class Profiles:
    """Draws at a few sites.

    Attributes:
        values: Theta and any further fields at the sites' own climates, shaped (site, draw, value).
        core: The fitted core that each site is on top of, or −1.
        drawn: The climate of each draw, unless it is exact.
    """

    predictor: Predictor
    sites: pd.DataFrame
    values: Floats
    core: NDArray[np.int64]
    drawn: ClimateDraws | None = None

    @cached_property
    def exact(self) -> "Profiles":
        """The same draws with the climate taken as exact."""
        return replace(self, drawn=None)

    @cached_property
    def curve(self) -> MeanCurve:
        """The model's mean curve at these sites."""
        spec, rows = self.predictor.fit.spec, np.flatnonzero(self.core >= 0)
        climate = self.climate("temperature_c"), self.climate("smb_m_we")
        on_core = {row: spec.core_depths(self.core[row]) for row in rows}
        values = self.values
        if self.drawn is not None and spec.trends:
            values = values.copy("K")
            values[..., :12] += self.predictor.kriger.trend_change(self.sites, self.drawn.curve)
        return spec.curve(self.predictor.draws, values, *climate, on_core=on_core, year=self.year)

    def parameters(self) -> dict[str, Floats]:
        """A fit's site parameters, shaped (site, draw) and then stage or transition."""
        temperature = self.climate("temperature_c") + physics.ZERO_CELSIUS
        result = physics.site_parameters(self.curve.values, temperature, self.climate("smb_m_we"))
        return result | {"surface_density": self.curve.density(np.zeros(1))[:, 0]}

    def density(self, depth: ArrayLike) -> Singles:
        """Mean density in kg/m³, shaped (site, depth, draw). Single precision is good to 0.001
        kg/m³ here, and twice as quick."""
        return self.curve.density(np.asarray(depth, dtype=float), np.float32)

    def measurements(self, density: Singles, depth: Floats, mirrored: bool = False) -> Singles:
        """New measurements of a new core, from `density` at those depths. Each is right by itself
        alone. The `mirrored` ones have the opposite errors, so the two sets together have less
        Monte Carlo error."""
        kinds = self._rows_of_kinds

        def measured(kind: tuple[Any, float], rows: Any) -> Singles:
            errors, *noise = self.predictor.new_core(*kind, mirrored)
            return self.placed(errors, rows).measure(density[rows], depth, *noise)

        if len(kinds) == 1:
            return measured(self._new_core_kinds[0], slice(None))
        result = np.empty_like(density)
        for rows in kinds:
            result[rows] = measured(self._new_core_kinds[rows[0]], rows)
        return result

    def linear_measurements(self, depth: Floats) -> tuple[Singles, Singles] | None:
        """`CoreErrors.linear` for both sets of `measurements`, if all the sites share it."""
        if len(self._rows_of_kinds) > 1:
            return None
        cores = (self.predictor.new_core(*self._new_core_kinds[0], side) for side in (False, True))
        one, other = (errors.linear(depth, error) for errors, error, _ in cores)
        if one is None or other is None:
            return None
        gain, offset = (np.hstack(pair, dtype=np.float32) for pair in zip(one, other, strict=True))
        return gain, offset

    def new_cores(self, density: Singles, depth: Floats, rng: np.random.Generator) -> Singles:
        """The measurements of one new core at each site, joint along depth and across sites. Cores
        of one named campaign share its bias."""
        spec, draws, result = self.predictor.fit.spec, self.predictor.draws, np.empty_like(density)
        for row, (campaign, section_m) in enumerate(self._new_core_kinds):
            size = density.shape[2], 2 + spec.model.errors.n_effects(spec)
            noise = NewCoreNoise.of(rng.normal(size=size))
            if campaign:
                shared = np.random.default_rng([self.predictor.seed, 4, *campaign.encode()])
                noise.campaign[:] = shared.normal(size=(size[0], 1))
            errors = spec.model.errors.new(spec, draws, campaign, section_m, noise.columns())
            errors = self.placed(errors, [row])
            error, spare = rng.normal(size=density.shape[1:]), rng.uniform(size=density.shape[1:])
            if np.isfinite(errors.nu).all():
                error *= np.sqrt(errors.nu / rng.chisquare(errors.nu, error.shape))
            result[row] = errors.measure(density[row, None], depth, error, spare)[0]
        return result

    def placed(self, errors: CoreErrors, rows: slice | list[int]) -> CoreErrors:
        """A new core's errors at some of these sites."""
        return errors.at(*(self.climate(name)[rows] for name in ("temperature_c", "smb_m_we")))

    def climate(self, name: str, true: bool = False) -> Floats:
        """The `temperature_c` or `smb_m_we` of the curves, shaped (site, draw), or (site, 1) if it
        is exact. The `true` one has also the error that the fit has absorbed."""
        if self.drawn is None:
            return self.sites[name].to_numpy(float)[:, None]
        return (self.drawn.true if true else self.drawn.curve)[name]

    @property
    def year(self) -> Floats:
        """Shaped (site, 1), and never past the latest core's: nothing says that a trend goes on."""
        latest = self.predictor.fit.spec.latest_year
        given = self.sites.reindex(columns=["year"]).to_numpy(float)
        return np.minimum(np.where(np.isnan(given), latest, given), latest)

    @cached_property
    def _new_core_kinds(self) -> list[tuple[Any, float]]:
        """Each site's campaign, or None, and its section length, or NaN."""
        given = self.sites.reindex(columns=["campaign", "section_m"])
        campaigns = [name if isinstance(name, str) else None for name in given["campaign"]]
        return list(zip(campaigns, given["section_m"].to_numpy(float), strict=True))

    @cached_property
    def _rows_of_kinds(self) -> list[list[int]]:
        """The sites that share a campaign and a section length, and so a new core's errors."""
        rows: dict[tuple[Any, str], list[int]] = {}
        for row, (campaign, section_m) in enumerate(self._new_core_kinds):
            rows.setdefault((campaign, str(section_m)), []).append(row)
        return list(rows.values())


def _stratified(rng: np.random.Generator, count: int, columns: int) -> Floats:
    """Uniform numbers, with one in each of `count` equal strata in every column."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], columns), axis=0)
    return (strata + rng.uniform(size=strata.shape)) / count
