"""A climate for each site and draw, and the share of a result's variance that it causes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.climate.interpolation_error import InterpolationError
from snowstan.climate.units import SD, SMB, TEMPERATURE
from snowstan.physics import Floats
from snowstan.physics.geometry import distance_km
from snowstan.prediction.site_climate.climate_sd import ClimateErrors, log_sd

RANGE_KM = 300.0
"""Stated errors are taken to correlate as exp(−distance / this), which no fit can check."""
_LEAST_FINITE = 0.95


@dataclass(frozen=True, eq=False)
class ClimateDraws:
    """Temperature in °C and SMB by column name, each shaped (site, draw).

    Attributes:
        true: With all of the error.
        curve: With the part of it that the fit has not absorbed. If that is none, each is shaped
            (site, 1), which makes the curves quicker.
    """

    true: dict[str, Floats]
    curve: dict[str, Floats]
    moves_curve: bool = True

    @classmethod
    def of(cls, sites: pd.DataFrame, errors: ClimateErrors, noise: Floats) -> "ClimateDraws":
        """Temperature is normal up to 0 °C, and SMB lognormal, with the sites' values as medians.

        Args:
            noise: Standard normal, shaped (quantity, site, draw).
        """

        def column(name: str) -> Floats:
            return sites[name].to_numpy(float)[:, None]

        def climate(warming: Floats, log_ratio: Floats) -> dict[str, Floats]:
            temperature = np.minimum(column(TEMPERATURE) + warming, 0)
            return {TEMPERATURE: temperature, SMB: column(SMB) * np.exp(log_ratio)}

        warming = errors.sd[SD[TEMPERATURE]][:, None] * noise[0]
        log_ratio = log_sd(errors.sd[SD[SMB]][:, None] / column(SMB)) * noise[1]
        if not any((errors.carried[name] * errors.sd[SD[name]]).any() for name in SD):
            return cls(climate(warming, log_ratio), {name: column(name) for name in SD}, False)
        left = [np.sqrt(errors.carried[name][:, None]) for name in SD]
        return cls(climate(warming, log_ratio), climate(left[0] * warming, left[1] * log_ratio))


def paired(errors: ClimateErrors, white: Floats) -> Floats:
    """Noise for `ClimateDraws.of`, from independent values shaped (quantity, site or 1, draw)."""
    r = errors.correlation[:, None]
    return np.array(np.broadcast_arrays(white[0], r * white[0] + np.sqrt(1 - r**2) * white[1]))


def joint_noise(
    sites: pd.DataFrame, errors: ClimateErrors, cores: pd.DataFrame, white: Floats, range_km: float
) -> Floats:
    """`paired`, and correlated between sites too. Errors of interpolation have the correlation
    that the cores' layout gives them, and are independent of the stated ones."""
    noise, error = paired(errors, white), InterpolationError(cores)
    for values, name in zip(noise, SD, strict=True):
        interpolated = errors.interpolated[name]
        if (rows := ~interpolated).any() and range_km:
            lat, lon = sites["lat"][rows], sites["lon"][rows]
            values[rows] = _root(np.exp(distance_km(lat, lon, lat, lon) / -range_km)) @ values[rows]
        if (rows := interpolated).any():
            values[rows] = _root(error.covariance(name, sites[rows])) @ values[rows]
    return noise


def _root(covariance: Floats) -> Floats:
    """A root of the correlation. Sites that coincide leave it singular, so it gets a ridge."""
    ridge = 1e-9 * max(covariance.diagonal().max(), 1) * np.eye(len(covariance))
    root = np.linalg.cholesky(covariance + ridge)
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def variance_share(drawn: NDArray[np.floating], exact: NDArray[np.floating]) -> Floats:
    """The climate's share of the variance over the last axis, from the same draws with the climate
    drawn and taken as exact. NaN where many draws are infinite, as a horizon can be.

    It is var(change) / (var(change) + var(exact)). The two are uncorrelated but for chance, which
    would dominate a small share if it were taken from var(drawn).
    """
    with np.errstate(invalid="ignore"):
        change = drawn - exact
    finite = np.isfinite(change)
    if finite.all():
        enough, added, rest = True, change.var(axis=-1), exact.var(axis=-1)
    else:
        enough = finite.mean(axis=-1) >= _LEAST_FINITE
        used = finite | ~enough[..., None]
        added, rest = (np.where(finite, each, 0).var(-1, where=used) for each in (change, exact))
    total = added + rest
    return np.where(enough, added / np.where(total > 0, total, 1), np.nan)
