"""Conditional draws of theta and any further fields at new sites.

Every model's fields are a mixture of independent unit Gaussian processes. Each process is kriged
with its draw's own range and nugget, and the results are mixed again.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from snowstan.base.errors import InputError
from snowstan.base.progress import progress_bar
from snowstan.fits.result import Fit
from snowstan.model.parts import StackedDraws
from snowstan.physics import Floats
from snowstan.physics.geometry import EARTH_RADIUS_KM, SAME_PLACE_KM, unit_vectors
from snowstan.prediction.parallel import in_parallel
from snowstan.prediction.spatial.processes import ExactProcesses, Group, SparseProcesses
from snowstan.prediction.spatial.sparse_kriging import SITES_AT_ONCE, is_sparse

_ROUNDING = 0.01  # Far above what CmdStan's printed digits lose, and far below any field's sd.
_VALUES_AT_ONCE = 250_000
_MOST_KEPT_BYTES = 2e8


class Kriger:
    """Some of a fit's draws, ready to be carried to new sites.

    Attributes:
        index: The draws, among the chains joined end to end.
        jobs: CPU cores to use, or None for all, where the work is shared out by draws.

    With `quick`, sites that are not joint may be kriged in single precision, as curves are drawn.
    """

    def __init__(
        self, fit: Fit, index: NDArray[np.int64], jobs: int | None = 1, quick: bool = False
    ) -> None:
        self.spec, self.index, self.jobs = fit.spec, index, jobs
        spec = fit.spec
        self._every, self._sparse = StackedDraws(fit.posterior), is_sparse(spec)
        self._draws = StackedDraws(fit.posterior, index)

        def take(name: str, absent: float | None = None) -> Floats:
            return fit.draws(name, absent)[index]

        self.gamma, self.trend = take("gamma"), take("trend", 0).reshape(len(index), -1)
        loadings = (
            take("loadings") if "loadings" in fit.posterior else np.zeros((len(index), 12, 0))
        )
        rank = loadings.shape[2]
        self.mixing = np.zeros((len(index), spec.n_site_values, rank + spec.n_site_values - 12))
        self.mixing[:, :12, :rank] = loadings
        self.groups = []
        if rank:
            ranges = take("range_km").reshape(len(index), -1).T
            width = rank // len(ranges)
            for j, range_km in enumerate(ranges):
                self.groups.append(
                    Group(slice(j * width, (j + 1) * width), range_km, take("nugget", 0))
                )
        for field, rows in spec.field_columns.items():
            columns = slice(rows.start - 12 + rank, rows.stop - 12 + rank)
            self.mixing[:, rows, columns] = take(field.sd).reshape(len(index), 1, -1) * np.eye(
                field.size
            )
            self.groups.append(Group(columns, take(field.range_km), take(field.nugget, 0)))
        fitted, kept_bytes = self._unmixed(), 8 * len(index) * len(spec.sites) ** 2
        self._keeps = kept_bytes * len(self.groups) < _MOST_KEPT_BYTES
        self._processes: list[SparseProcesses | ExactProcesses] = [
            SparseProcesses(spec, group, fitted[..., group.columns])
            if self._sparse
            else ExactProcesses(spec, group, fitted[..., group.columns], self._keeps, quick)
            for group in self.groups
        ]

    @property
    def by_site(self) -> bool:
        """Whether sites cost as little a few at a time, so that a caller can share them out."""
        return self._sparse or self._keeps

    @property
    def n_processes(self) -> int:
        """How many standard normal values a site needs for each draw."""
        return self.mixing.shape[2]

    def core_at(self, sites: pd.DataFrame) -> NDArray[np.int64]:
        """The fitted core that each site is on top of, or −1. Of several, the one with the site's
        name, or else the deepest. A continuous correlation has no such places."""
        result, cores = np.full(len(sites), -1), self.spec.cores.table
        if self.spec.model.correlation.local_km:
            return result
        tree = KDTree(unit_vectors(cores["lat"], cores["lon"]))
        places, reach = unit_vectors(sites["lat"], sites["lon"]), SAME_PLACE_KM / EARTH_RADIUS_KM
        named = pd.Index(cores["core"]).get_indexer(sites["site"])
        for row, under in enumerate(tree.query_ball_point(places, reach, return_sorted=True)):
            if under:
                deepest = under[self.spec.bottom_m[under].argmax()]
                result[row] = named[row] if named[row] in under else deepest
        return result

    def sample(
        self, sites: pd.DataFrame, noise: Floats, joint: bool = False, progress: bool = False
    ) -> Floats:
        """Theta and then the further fields, shaped (site, draw, value).

        Args:
            noise: Standard normal, shaped (draw, site or 1, process).
            joint: Correlate the sites with each other. Otherwise each is right by itself alone.
        """
        spec, count = self.spec, len(self.index)
        lat, lon, core = (
            sites["lat"].to_numpy(float),
            sites["lon"].to_numpy(float),
            self.core_at(sites),
        )
        # A curve is made from one value at a time, so each lies together in memory.
        result = np.empty((self.mixing.shape[1], len(sites), count)).transpose(1, 2, 0)
        noise = np.broadcast_to(noise, (count, len(sites), self.n_processes))

        def filler(rows: slice) -> Callable[[slice], int]:
            """What fills in some draws at these sites, and returns how many."""
            given = [each.at(lat[rows], lon[rows], joint) for each in self._processes]
            mean, on_core = self._mean_at(sites.iloc[rows]), np.flatnonzero(core[rows] >= 0)
            spread = self._spread_at(sites.iloc[rows])
            # A core that was joined to a site nearby has that site's values too.
            fitted = self._departures(spec.core_site[core[rows][on_core]]) if len(on_core) else None

            def fill(draws: slice) -> int:
                own = noise[draws, rows]
                unit = np.empty(own.shape)
                for group, conditional in zip(self.groups, given, strict=True):
                    unit[..., group.columns] = conditional(draws, own[..., group.columns])
                values = unit @ self.mixing[draws].swapaxes(1, 2)
                if fitted:
                    values[:, on_core] = fitted(draws)
                values *= spread(draws)
                values += mean(draws)
                result[rows, draws] = values.swapaxes(0, 1)
                return len(values)

            return fill

        width = max(len(spec.sites), 50)
        if self.by_site and not joint:
            blocks = _slices(count, max(_VALUES_AT_ONCE // (SITES_AT_ONCE * width), 16))
            for fill in map(filler, _slices(len(sites), SITES_AT_ONCE)):
                for draws in blocks:
                    fill(draws)
            return result
        blocks = _slices(count, _VALUES_AT_ONCE // max(len(sites), width) ** 2)
        with progress_bar(count, "kriging", progress, "draw") as bar:
            for done in in_parallel(filler(slice(None)), blocks, self.jobs):
                bar.update(done)
        return result

    def trend_change(self, sites: pd.DataFrame, climate: Mapping[str, Floats]) -> Floats:
        """What theta gains, shaped (site, draw, field), if the sites have these climates, each
        shaped (site, draw), in place of their own."""
        spec, count = self.spec, len(self.spec.trends)
        drawn = spec.trend_covariates(pd.DataFrame({k: v.ravel() for k, v in climate.items()}))
        change = drawn.reshape(len(sites), -1, count) - spec.trend_covariates(sites)[:, None]
        return (change * self.trend[:, :count]) @ spec.prior.trend_loading()

    def _departures(self, rows: NDArray[np.int64]) -> Callable[[slice], Floats]:
        """For some draws, the mixture at these fitted sites, shaped (draw, site, value)."""
        sites = self.spec.sites.iloc[rows]
        mean, spread = self._mean_at(sites), self._spread_at(sites)
        names = ["theta", *(field.name for field in self.spec.fields)]

        def departures(draws: slice) -> Floats:
            at = self.index[draws, None], rows
            return (np.dstack([self._every[name][at] for name in names]) - mean(draws)) / spread(
                draws
            )

        return departures

    def typical_spread(self, sites: pd.DataFrame) -> Floats:
        """How many times wider than `mixing` says the values spread there, a row for each site."""
        by_draw = self.spec.model.curve.site_spread(self._draws, sites)
        return self._prior_spread(sites) * np.sqrt(np.mean(by_draw**2, axis=0))[:, None]

    def _prior_spread(self, sites: pd.DataFrame) -> Floats:
        further = np.ones((len(sites), self.spec.n_site_values - 12))
        return np.hstack([self.spec.prior.theta_spread(sites), further])

    def _spread_at(self, sites: pd.DataFrame) -> Callable[[slice], Floats]:
        """For some draws, what multiplies the mixture at these sites."""
        fixed = self._prior_spread(sites)
        by_draw = self.spec.model.curve.site_spread(self._draws, sites)[..., None]
        return lambda draws: fixed * by_draw[draws if len(by_draw) > 1 else slice(None)]

    def _mean_at(self, sites: pd.DataFrame) -> Callable[[slice], Floats]:
        """For some draws, the mean of the values at these sites, shaped (draw, site, value)."""
        of_theta, further = self.spec.mean_at(sites), self.spec.field_mean(sites)

        def mean(draws: slice) -> Floats:
            theta = of_theta(self.gamma[draws], self.trend[draws])
            return np.dstack([theta, np.broadcast_to(further, (len(theta), *further.shape))])

        return mean

    def _unmixed(self) -> NDArray[Any]:
        """The processes at the fitted sites, shaped (draw, site, process)."""
        count, n_sites = len(self.index), len(self.spec.sites)
        result = np.empty((count, n_sites, self.n_processes), np.float32 if self._sparse else float)
        departures = self._departures(np.arange(n_sites))
        for draws in _slices(count, _VALUES_AT_ONCE // (n_sites * self.mixing.shape[1])):
            fitted, mixing = departures(draws), self.mixing[draws]
            result[draws] = processes = fitted @ np.linalg.pinv(mixing).swapaxes(1, 2)
            # Variation that the loadings do not explain would be left out of every interval.
            if np.abs(fitted - processes @ mixing.swapaxes(1, 2)).max() > _ROUNDING:
                raise InputError(
                    "Theta varies between sites in a way that the `loadings` of "
                    f"{self.spec.model.name} do not describe, so it cannot be kriged. Give the "
                    "Stan program `loadings` and `range_km` as the shipped ones have them, or "
                    "predict in its generated quantities."
                )
        return result


def _slices(count: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, start + step) for start in range(0, count, step)]
