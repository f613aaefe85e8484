"""The binned semivariogram of values on the sphere, and its exponential fit."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import nnls

from snowstan.base.errors import InputError
from snowstan.physics.geometry import apart_km, unit_vectors

MOST_PAIRS = 500_000
_FEWEST_BINS = 4


@dataclass(frozen=True)
class Exponential:
    """nugget + partial_sill × (1 − exp(−distance / range_km)), in the values' units squared."""

    nugget: float
    partial_sill: float
    range_km: float

    def __call__(self, distance_km: ArrayLike) -> NDArray[np.float64]:
        return self.nugget - self.partial_sill * np.expm1(-np.asarray(distance_km) / self.range_km)


@dataclass(frozen=True, eq=False)
class Semivariogram:
    """For each bin that holds a pair: its mean distance, half mean squared difference and count.
    `sampled` says that the pairs are `MOST_PAIRS` drawn at random, there being more."""

    distance_km: NDArray[np.float64]
    semivariance: NDArray[np.float64]
    pairs: NDArray[np.int64]
    sampled: bool = False


def semivariogram(
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike,
    *,
    bins: int = 12,
    max_km: float | None = None,
) -> Semivariogram:
    """Matheron's estimate in bins of equal width. Points whose value is NaN make no pairs.

    `max_km` is by default half the greatest distance, past which only the edges make pairs.
    """
    values = np.ravel(values).astype(float)
    if not np.size(lat) == np.size(lon) == values.size or bins < 1:
        raise InputError("A semivariogram needs a place for each value, and at least one bin.")
    known = np.isfinite(values)
    places, values = unit_vectors(np.ravel(lat), np.ravel(lon))[known], values[known]
    if sampled := math.comb(count := len(values), 2) > MOST_PAIRS:
        rng = np.random.default_rng(0)
        first = rng.integers(count, size=MOST_PAIRS)
        second = (first + rng.integers(1, count, size=MOST_PAIRS)) % count
    else:
        first, second = np.triu_indices(count, 1)
    distance = apart_km(places[first], places[second])
    limit = distance.max(initial=0) / 2 if max_km is None else max_km
    pairs, distances, squares = (
        np.histogram(distance, bins, range=(0, limit or 1), weights=weights)[0]
        for weights in (None, distance, (values[first] - values[second]) ** 2)
    )
    used = pairs > 0
    pairs = pairs[used]
    return Semivariogram(distances[used] / pairs, squares[used] / pairs / 2, pairs, sampled)


def fit_exponential(binned: Semivariogram) -> Exponential | None:
    """Least squares with each bin weighted by its pairs. None with fewer than four bins.

    The range is sought from a hundredth to three times the last bin's distance. A range at the
    top of that span means that the semivariogram has not levelled off.
    """
    if len(binned.pairs) < _FEWEST_BINS:
        return None
    weight = np.sqrt(binned.pairs)
    scale = binned.semivariance.max() or 1.0
    fits = []
    # Given the range the problem is linear, so a scan cannot stop at a false minimum.
    for range_km in binned.distance_km.max() * np.geomspace(0.01, 3, 600):
        design = np.column_stack([weight, -weight * np.expm1(-binned.distance_km / range_km)])
        (nugget, sill), misfit = nnls(design, weight * binned.semivariance / scale)
        fits.append(
            (misfit, Exponential(float(nugget * scale), float(sill * scale), float(range_km)))
        )
    return min(fits, key=lambda fit: fit[0])[1]
