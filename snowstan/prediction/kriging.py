"""Conditional draws of theta and beta at new sites.

Every model's fields are a mixture of independent unit Gaussian processes. Each process is kriged
with its draw's own range and nugget, and the results are mixed again.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from snowstan.base.errors import InputError
from snowstan.base.progress import progress_bar
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.physics.geometry import distance_km

_ROUNDING = 0.01  # Far above what CmdStan's printed digits lose, and far below any field's sd.


@dataclass(frozen=True)
class _Group:
    """Processes that share a correlation."""

    columns: slice
    range_km: Floats
    nugget: Floats


class Kriger:
    """Some of a fit's draws, ready to be carried to new sites.

    Attributes:
        index: The draws, among the chains joined end to end.
    """

    def __init__(self, fit: Fit, index: NDArray[np.int64]) -> None:
        self.spec, self.index = fit.spec, index
        spec, n_basis = fit.spec, fit.spec.smoother.size

        def take(name: str, absent: float | None = None) -> Floats:
            return fit.draws(name, absent)[index]

        self.gamma, self.trend = take("gamma"), take("trend", 0).reshape(len(index), -1)
        self.fitted = (take("theta") - self._mean(spec.sites)) / spec.prior.theta_spread(spec.sites)
        loadings = (
            take("loadings") if "loadings" in fit.posterior else np.zeros((len(index), 12, 0))
        )
        rank = loadings.shape[2]
        self.mixing = np.zeros((len(index), 12 + n_basis, rank + n_basis))
        self.mixing[:, :12, :rank] = loadings
        self.groups = []
        if rank:
            ranges = take("range_km").reshape(len(index), -1).T
            width = rank // len(ranges)
            for j, range_km in enumerate(ranges):
                self.groups.append(
                    _Group(slice(j * width, (j + 1) * width), range_km, take("nugget", 0))
                )
        if n_basis:
            self.fitted = np.dstack([self.fitted, take("beta")])
            self.mixing[:, 12:, rank:] = take("sigma_beta")[:, None] * np.eye(n_basis)
            columns = slice(rank, rank + n_basis)
            self.groups.append(_Group(columns, take("beta_range_km"), take("beta_nugget", 0)))
        self.processes = self.fitted @ np.swapaxes(np.linalg.pinv(self.mixing), 1, 2)
        # Variation that the loadings do not explain would be left out of every interval.
        explained = self.processes @ np.swapaxes(self.mixing, 1, 2)
        if np.abs(self.fitted - explained).max() > _ROUNDING:
            raise InputError(
                f"Theta varies between sites in a way that the `loadings` of {spec.model.name} do "
                "not describe, so it cannot be kriged. Give the Stan program `loadings` and "
                "`range_km` as the shipped ones have them, or predict in its generated quantities."
            )

    @property
    def n_processes(self) -> int:
        """How many standard normal values a site needs for each draw."""
        return self.mixing.shape[2]

    def core_at(self, sites: pd.DataFrame) -> NDArray[np.int64]:
        """The fitted core that each site is on top of, or −1. Of several, the one with the site's
        name, or else the deepest. A continuous correlation has no such places."""
        if self.spec.model.correlation.local_km:
            return np.full(len(sites), -1)
        cores = self.spec.cores.table
        on_top = distance_km(sites["lat"], sites["lon"], cores["lat"], cores["lon"]) == 0
        preference = np.tile(self.spec.bottom_m, (len(sites), 1))
        named = pd.Index(cores["core"]).get_indexer(sites["site"])
        preference[named >= 0, named[named >= 0]] = np.inf
        return np.where(on_top.any(axis=1), np.where(on_top, preference, -1).argmax(axis=1), -1)

    def sample(
        self, sites: pd.DataFrame, noise: Floats, joint: bool = False, progress: bool = False
    ) -> Floats:
        """Theta and then beta, shaped (site, draw, value).

        Args:
            noise: Standard normal, shaped (draw, site or 1, process).
            joint: Correlate the sites with each other. Otherwise each is right by itself alone.
        """
        fitted_sites, lat, lon = self.spec.sites, sites["lat"], sites["lon"]
        cross = distance_km(fitted_sites["lat"], fitted_sites["lon"], lat, lon)
        among = distance_km(lat, lon, lat, lon) if joint else None
        result = np.empty((len(sites), len(self.index), self.mixing.shape[1]))
        unit = np.empty((len(sites), self.n_processes))
        with progress_bar(len(self.index), "kriging", progress, "draw") as bar:
            for draw in range(len(self.index)):
                for group in self.groups:
                    own = noise[draw, :, group.columns]
                    unit[:, group.columns] = self._conditional(draw, group, cross, among, own)
                result[:, draw] = unit @ self.mixing[draw].T
                bar.update()

        # A core that was joined to a site nearby has that site's values too.
        core = self.core_at(sites)
        result[core >= 0] = np.swapaxes(self.fitted[:, self.spec.core_site[core[core >= 0]]], 0, 1)
        result[..., :12] *= self.spec.prior.theta_spread(sites)[:, None]
        result[..., :12] += np.swapaxes(self._mean(sites), 0, 1)
        return result

    def trend_change(self, sites: pd.DataFrame, climate: Mapping[str, Floats]) -> Floats:
        """What theta gains, shaped (site, draw, field), if the sites have these climates, each
        shaped (site, draw), in place of their own."""
        spec, count = self.spec, len(self.spec.trends)
        drawn = spec.trend_covariates(pd.DataFrame({k: v.ravel() for k, v in climate.items()}))
        change = drawn.reshape(len(sites), -1, count) - spec.trend_covariates(sites)[:, None]
        return (change * self.trend[:, :count]) @ spec.prior.trend_loading()

    def _conditional(
        self, draw: int, group: _Group, cross: Floats, among: Floats | None, noise: Floats
    ) -> Floats:
        """One draw of a group's processes, shaped (site, process)."""
        correlation, shape = self.spec.model.correlation, (group.range_km[draw], group.nugget[draw])
        root = np.linalg.cholesky(correlation(self.spec.distance, *shape))
        # Multiplying by the inverse is several times quicker than solving for so many sites.
        whiten = lapack.dtrtri(root, lower=True)[0]
        weights = blas.dtrmm(
            1, whiten, correlation(cross, *shape).T, side=1, lower=1, trans_a=1, overwrite_b=1
        )
        mean = weights @ (whiten @ self.processes[draw, :, group.columns])
        if among is None:
            variance = 1 - np.einsum("ij,ij->i", weights, weights)
            return mean + np.sqrt(np.maximum(variance, 0))[:, None] * noise
        covariance = correlation(among, *shape) - weights @ weights.T
        covariance[np.diag_indices(len(among))] += 1e-9  # Sites that coincide leave it singular.
        return mean + np.linalg.cholesky(covariance) @ noise

    def _mean(self, sites: pd.DataFrame) -> Floats:
        return self.spec.spatial_mean(self.gamma, self.trend, sites)
