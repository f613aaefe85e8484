"""Draws of whole density profiles at new sites."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special
from threadpoolctl import threadpool_limits

from snowstan import physics
from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.kriging import Kriger

Singles = NDArray[np.float32]

DRAWS = 1000
MAX_JOINT_SITES = 2000
_KRIGED_AT_ONCE = 1_000_000  # sites × draws
_VALUES_AT_ONCE = 1_000_000  # sites × depths × draws
_BLEND_M = 10.0


class Predictor:
    """Evenly spaced draws of a fit, with the random numbers that compose them.

    Unless joint draws are asked for, every site uses the same random numbers. A site's result
    then cannot depend on which others were asked for, and maps have no speckle; but such draws
    must never be combined across sites.
    """

    def __init__(self, fit: Fit, draws: int = DRAWS, seed: int = 0) -> None:
        if draws < 1 or seed < 0:
            raise InputError("A prediction needs 1 draw or more, and a seed of 0 or more.")
        fit.check_reproducible()
        self.fit, self.seed = fit, seed
        total = fit.sample_stats["lp"].size
        self.index = np.linspace(0, total - 1, min(draws, total)).round().astype(np.int64)
        self.kriger = Kriger(fit, self.index)
        self._errors: dict[str | None, tuple[Floats, Floats, Floats]] = {}
        self.deepest_m = float(fit.cores.measurements["depth_m"].max())
        self.nu = fit.draws("nu", np.inf)[self.index]

    def profiles(
        self, sites: pd.DataFrame, n_depths: int = 1, joint: bool = False, progress: bool = False
    ) -> Iterator["Profiles"]:
        """The rows of a table from `read_sites`, in order, in parts small enough to be evaluated
        at `n_depths` depths each. `progress` shows the kriging of joint draws."""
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
        step = max(1, _VALUES_AT_ONCE // (draws * max(n_depths, 16)))
        for start in range(0, len(sites), batch):
            core = self.kriger.core_at(sites.iloc[start : start + batch])
            part = self._as_fitted(sites.iloc[start : start + batch], core)
            # Threads only slow down products this small.
            with threadpool_limits(None if joint else 1):
                values = self.kriger.sample(part, noise, joint, progress and joint)
            for rows in (slice(i, i + step) for i in range(0, len(part), step)):
                yield Profiles(self, part.iloc[rows], values[rows].copy(), core[rows])

    def _as_fitted(self, sites: pd.DataFrame, core: NDArray[np.int64]) -> pd.DataFrame:
        """Cores that share a site were fitted with their mean climate, so that replaces a core's
        own. Any other climate on top of a core is the user's choice, and is kept."""
        spec, names = self.fit.spec, ["temperature_c", "smb_m_we"]
        given = sites[names].to_numpy(float, copy=True)
        own = np.isclose(given, spec.cores.table[names].to_numpy(float)[core]).all(axis=1)
        own &= core >= 0
        given[own] = spec.sites[names].to_numpy(float)[spec.core_site[core[own]]]
        return sites.assign(**dict(zip(names, given.T, strict=True)))

    def new_core_errors(self, campaign: str | None) -> tuple[Floats, Floats, Floats]:
        """For each draw, a new core's tau in kg/m³, a standard error and a spare uniform number.
        The core is like a fitted one of that campaign, or of any if it was not fitted."""
        members = np.flatnonzero(self.fit.cores.table["campaign"] == campaign)
        if not len(members):
            campaign, members = None, np.arange(len(self.fit.cores.table))
        if campaign not in self._errors:
            like, spread, error, spare = _stratified(
                np.random.default_rng([self.seed, 1]), len(self.index), 4
            ).T
            tau = self.fit.draws("tau_expected")[
                self.index, members[(like * len(members)).astype(int)]
            ]
            tau *= np.exp(0.5 * self.fit.draws("sigma_tau")[self.index] * special.ndtri(spread))
            self._errors[campaign] = tau, special.stdtrit(self.nu, error), spare
        return self._errors[campaign]


@dataclass(frozen=True, eq=False)
class Profiles:
    """Draws at a few sites.

    Attributes:
        values: Theta and then beta, shaped (site, draw, value).
        core: The fitted core that each site is on top of, or −1.
    """

    predictor: Predictor
    sites: pd.DataFrame
    values: Floats
    core: NDArray[np.int64]

    def parameters(self) -> dict[str, Floats]:
        """A fit's site parameters, shaped (site, draw) and then stage or transition."""
        temperature = self.climate("temperature_c") + physics.ZERO_CELSIUS
        return physics.site_parameters(self._state, temperature, self.climate("smb_m_we"))

    def density(self, depth: ArrayLike) -> Singles:
        """Mean density in kg/m³, shaped (site, depth, draw)."""
        return density_in_place(self.logit(depth))

    def logit(self, depth: ArrayLike) -> Singles:
        """The logit of mean density's share of ice density, shaped (site, depth, draw).

        Below the deepest measurement the smoother's whole correction is held. Its projection is a
        slope, which if carried on could keep a curve from ever reaching ice.
        """
        smoother, depth = self.predictor.fit.spec.smoother, np.asarray(depth, dtype=float)
        deepest, net = self.predictor.deepest_m, self._net_curves
        within = np.minimum(depth, deepest)
        design = np.column_stack([np.ones_like(depth), within, smoother.basis(within)])
        coefficients = np.dstack([net.alpha, _gentle(net)[..., 3], self.values[..., 12:]])
        # Single precision is good to 0.001 kg/m³ here, and twice as quick.
        logit = design.astype(np.float32) @ coefficients.swapaxes(1, 2).astype(np.float32, "C")
        _add_bends(logit, net, within)
        if (below := depth > deepest).any():
            plain, reach = self._curves, np.r_[deepest, depth[below]]
            last = _gentle(plain)[:, None, :, 3].astype(np.float32)
            rise = last * reach.astype(np.float32)[:, None]
            _add_bends(rise, plain, reach)
            logit[:, below] += rise[:, 1:] - rise[:, :1]
        for row, (bottom, own) in self._own_curves.items():
            # Below the core its own projection would be an extrapolation, so it fades out.
            fade = np.exp(np.minimum(bottom - depth, 0) / _BLEND_M)
            change = replace(own, alpha=0 * own.alpha, slope=own.slope - net.slope[row])
            logit[row] += (change.logit(np.minimum(depth, bottom)) * fade).T
        return logit

    def bends(self, depth: Floats) -> tuple[Floats, Floats]:
        """The critical depths, and how much the logit's slope drops at those near `depth`, which
        is shaped (site, draw). Both have a last axis of transitions."""
        below = (depth > self.predictor.deepest_m)[..., None]
        slope = np.where(below, self._curves.slope, self._net_curves.slope)
        for row, (bottom, own) in self._own_curves.items():
            slope[row] = np.where(depth[row, :, None] <= bottom, own.slope, slope[row])
        return self._curves.critical_depth, -np.diff(slope)

    def measurements(self, density: Singles, mirrored: bool = False) -> Singles:
        """New measurements of a new core, from the result of `density`. The `mirrored` ones have
        the opposite errors, so the two sets together have less Monte Carlo error."""
        result, nu = np.empty_like(density), self.predictor.nu
        for row, campaign in enumerate(self.sites.get("campaign", [None] * len(self.sites))):
            tau, error, spare = self.predictor.new_core_errors(campaign)
            if mirrored:
                error, spare = -error, 1 - spare
            np.add(density[row], (tau * error).astype(np.float32), out=result[row])
            if result[row].min() <= 0:
                at, draw = np.nonzero(result[row] <= 0)
                mean = density[row, at, draw]
                below = special.stdtr(nu[draw], -mean / tau[draw])
                again = special.stdtrit(nu[draw], below + (1 - below) * spare[draw])
                result[row, at, draw] = mean + tau[draw] * again
        return result

    def climate(self, name: str) -> Floats:
        """The sites' `temperature_c` or `smb_m_we`, shaped (site, 1)."""
        return self.sites[name].to_numpy(float)[:, None]

    @cached_property
    def _state(self) -> Floats:
        cooling = self.predictor.fit.spec.cooling(self.climate("temperature_c"))
        return physics.arrhenius_shift(self.values[..., :12], cooling)

    @cached_property
    def _curves(self) -> physics.Curves:
        return physics.Curves.of(self._state, self.climate("smb_m_we"))

    @cached_property
    def _net_curves(self) -> physics.Curves:
        smoother = self.predictor.fit.spec.smoother
        return smoother.net_curves(self._curves, self.values[..., 12:], smoother.grid)

    @cached_property
    def _own_curves(self) -> dict[int, tuple[float, physics.Curves]]:
        """For each site on top of a core, the core's bottom and its fitted net curves."""
        spec, every, result = self.predictor.fit.spec, self._curves, {}
        for row in np.flatnonzero(self.core >= 0).tolist() if spec.smoother.size else ():
            own = spec.cores.measurements["depth_m"].to_numpy()[spec.core_rows[self.core[row]]]
            curves = physics.Curves(every.alpha[row], every.slope[row], every.critical_depth[row])
            result[row] = own[-1], spec.smoother.net_curves(curves, self.values[row, :, 12:], own)
        return result


def density_in_place(logit: Singles) -> Singles:
    """Turn the result of `Profiles.logit` into kg/m³."""
    np.exp(np.negative(np.maximum(logit, -80, out=logit), out=logit), out=logit)
    logit += 1
    return np.divide(np.float32(1000 * physics.ICE_DENSITY), logit, out=logit)


def _gentle(curves: physics.Curves) -> Floats:
    """The slopes, with zero for any so steep that single precision could not cancel it again."""
    return np.where(np.abs(curves.slope) > 1, 0, curves.slope)


def _add_bends(logit: Singles, curves: physics.Curves, depth: Floats) -> None:
    """Add the rest to a logit that has the last stage's `_gentle` slope from the surface."""
    column, work = depth.astype(np.float32)[:, None], np.empty_like(logit)
    gentle, kappa = _gentle(curves), np.minimum(curves.critical_depth, depth.max())
    drop = -np.diff(gentle)
    for stage in range(3):
        np.minimum(column, kappa[:, None, :, stage].astype(np.float32), out=work)
        work *= drop[:, None, :, stage].astype(np.float32)
        logit += work
    for stage, steep in enumerate(np.moveaxis(gentle != curves.slope, -1, 0)):
        site, draw = np.nonzero(steep)
        edges = np.pad(kappa[site, draw], [(0, 0), (1, 1)], constant_values=(0, np.inf))
        top, bottom = edges[:, stage, None], edges[:, stage + 1, None]
        rise = curves.slope[site, draw, stage, None] * (np.clip(depth, top, bottom) - top)
        logit[site, :, draw] += np.clip(rise, -1e30, 1e30)


def quantiles(draws: Singles | Floats, levels: ArrayLike) -> Floats:
    """Quantiles over the last axis, on a new first one. Sorting is quicker than `np.quantile`."""
    ordered: NDArray[np.floating] = np.array(draws, order="C")
    ordered.sort(axis=-1)
    position = np.asarray(levels, dtype=float) * (ordered.shape[-1] - 1)
    low, high = (
        ordered[..., np.floor(position).astype(int)],
        ordered[..., np.ceil(position).astype(int)],
    )
    return np.moveaxis(low + position % 1 * (high - low), -1, 0)


def _stratified(rng: np.random.Generator, count: int, columns: int) -> Floats:
    """Uniform numbers, with one in each of `count` equal strata in every column."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], columns), axis=0)
    return (strata + rng.uniform(size=strata.shape)) / count
