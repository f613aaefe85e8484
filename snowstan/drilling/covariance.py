"""The posterior covariance of anything that follows from the curves at some sites.

Taken from joint draws alone, it would show gains in their Monte Carlo noise. So it is the sum of
three parts, of which only the first comes straight from the draws:

1. the spread, over the draws, of the value on the kriged mean of theta;
2. the covariance that kriging leaves, carried through the value's regression on theta;
3. what that regression misses, which is mostly quadratic, and so has the squared correlation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from threadpoolctl import threadpool_limits

from snowstan.base.progress import progress_bar
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.physics.geometry import distance_km
from snowstan.prediction.profiles import Predictor, Profiles
from snowstan.prediction.spatial.shapes import Shape
from snowstan.prediction.spatial.sparse_kriging import (
    SITES_AT_ONCE,
    SparseKriging,
    is_sparse,
    single,
)

Measure = Callable[[Profiles, slice], np.ndarray]
"""Gives draws shaped (site, value, draw), for profiles and their rows among all the sites."""

_RANGES = 8
_SPARSE_RANGES = 3  # Many sites fix the range better, and each one takes more memory.
_REST_DRAWS = 100
_KRIGED_AT_ONCE = 500
_DEPTHS_AT_ONCE = 40
_RIDGE = 1e-10


@dataclass(frozen=True)
class Values:
    """Some values at each of some sites. Every array has the sites on its first axis.

    Attributes:
        mean: Shaped (site, value).
        spread, rest: Roots of the first and third parts, shaped (site, value, any).
        slopes: On theta and any further fields, in units of their `typical_spread` there. Shaped
            (site, value, field).
        taken, given: Shaped (site, group, any). One site's `taken` times another's `given` is what
            kriging takes from their prior correlation.
    """

    lat: Floats
    lon: Floats
    mean: Floats
    spread: np.ndarray
    slopes: Floats
    rest: np.ndarray
    taken: np.ndarray
    given: np.ndarray

    def __len__(self) -> int:
        return len(self.lat)

    def __getitem__(self, rows: Any) -> "Values":
        return Values(*(getattr(self, field.name)[rows] for field in fields(self)))

    def in_double(self) -> "Values":
        """For results that need every digit."""
        return replace(self, spread=self.spread.astype(float), rest=self.rest.astype(float))


@dataclass(frozen=True)
class _Group:
    """Fields that share a correlation: their mean covariance, and a few draws of its shape."""

    covariance: Floats
    shapes: list[Shape]
    shares: Floats


def kriging_bytes(spec: Specification) -> int:
    """What the `Values` of one site hold for the fitted sites."""
    each = 16 * _SPARSE_RANGES if is_sparse(spec) else 8 * _RANGES
    return each * len(spec.sites) * (1 + len(spec.fields))


class Covariance:
    """Of a fit's posterior."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.spec = predictor, predictor.fit.spec
        self._groups, self._sparse = [], is_sparse(self.spec)
        ranges = _SPARSE_RANGES if self._sparse else _RANGES
        for group in predictor.kriger.groups:
            mixing = predictor.kriger.mixing[:, :, group.columns]
            covariance = np.einsum("dij,dkj->ik", mixing, mixing) / len(mixing)
            # A longer range goes with a larger variance, and the data fix little but their ratio.
            # So each range is weighted by the variance of the draws that it stands for.
            used = covariance.diagonal() > 0
            size = ((mixing**2).sum(axis=2)[:, used] / covariance.diagonal()[used]).mean(axis=1)
            strata = np.array_split(np.argsort(group.range_km), min(ranges, len(size)))
            shapes: list[Any] = [
                (
                    np.average(group.range_km[s], weights=size[s]),
                    np.average(group.nugget[s], weights=size[s]),
                )
                for s in strata
            ]
            shares = np.array([size[s].sum() for s in strata]) / len(size)
            self._groups.append(_Group(covariance, shapes, shares))
        self._krigings = [SparseKriging(self.spec, g.shapes) for g in self._groups if self._sparse]

    def values(
        self, sites: pd.DataFrame, measures: Sequence[Measure], progress: bool = False
    ) -> list[Values]:
        """What each measure gives at the rows of a sites table."""
        predictor, found = self.predictor, [dict[str, np.ndarray]() for _ in measures]
        none = np.zeros((len(predictor.index), 1, predictor.kriger.n_processes))
        with progress_bar(len(sites), "kriging", progress, "site") as bar, threadpool_limits(1):
            for start in range(0, len(sites), _KRIGED_AT_ONCE):
                batch, done = sites.iloc[start : start + _KRIGED_AT_ONCE], 0
                parts = list(predictor.profiles(batch, _DEPTHS_AT_ONCE))
                means = predictor.kriger.sample(pd.concat([part.sites for part in parts]), none)
                while parts:
                    part = parts.pop(0).exact
                    count = len(part.sites)
                    rows = slice(start + done, start + done + count)
                    central = replace(part, values=means[done : done + count])
                    for measure, arrays in zip(measures, found, strict=True):
                        split = _split(measure, part, central, rows)
                        for name, array in split.items():
                            if name not in arrays:
                                arrays[name] = np.empty((len(sites), *array.shape[1:]), array.dtype)
                            arrays[name][rows] = array
                    done += count
                    bar.update(count)
        lat, lon = sites["lat"].to_numpy(float), sites["lon"].to_numpy(float)
        taken, given = (self._sparse_factors if self._sparse else self._exact_factors)(lat, lon)
        return [Values(lat, lon, taken=taken, given=given, **arrays) for arrays in found]

    def between(self, a: Values, b: Values) -> np.ndarray:
        """Shaped (site of a, value, site of b, value), in the precision of their `spread`."""
        result = _products(a.spread, b.spread)
        for left, correlation, right in self._local_parts(a, b):
            term = _products(left.astype(result.dtype), right.astype(result.dtype))
            term *= correlation.astype(result.dtype)[:, None, :, None]
            result += term
        return result

    def with_sum(self, a: Values, b: Values, weight: Floats) -> Floats:
        """Between a, and the weighted sum over sites of b's one value. Shaped (site, value)."""
        result = a.spread @ (weight @ b.spread[:, 0]).astype(a.spread.dtype)
        for left, correlation, right in self._local_parts(a, b):
            result = result + np.einsum("skj,sj->sk", left, (correlation * weight) @ right[:, 0])
        return result

    def within(self, a: Values) -> Floats:
        """Among each site's own values, shaped (site, value, value)."""
        result = np.empty((len(a), a.mean.shape[1], a.mean.shape[1]))
        for start in range(0, len(a), _KRIGED_AT_ONCE):
            few = a[(rows := slice(start, start + _KRIGED_AT_ONCE))].in_double()
            result[rows] = few.spread @ few.spread.swapaxes(1, 2)
            result[rows] += few.rest @ few.rest.swapaxes(1, 2)
            for group, left in zip(self._groups, self._left(few).T, strict=True):
                own = few.slopes @ group.covariance @ few.slopes.swapaxes(1, 2)
                result[rows] += left[:, None, None] * own
        return result

    def _local_parts(self, a: Values, b: Values) -> list[tuple[np.ndarray, Floats, np.ndarray]]:
        """The second and third parts, each as a's factor, a matrix over sites, and b's factor."""
        distance, parts = distance_km(a.lat, a.lon, b.lat, b.lon), []
        for index, group in enumerate(self._groups):
            left = -(a.taken[:, index] @ b.given[:, index].T).astype(float)
            for shape, share in zip(group.shapes, group.shares, strict=True):
                left += share * self.spec.model.correlation(distance, *shape)
            parts.append((a.slopes @ group.covariance, left, b.slopes))
        scale = np.outer(self._left(a).sum(axis=1), self._left(b).sum(axis=1))
        squared = sum(left for _, left, _ in parts) ** 2 / np.maximum(scale, _RIDGE**2)
        return [*parts, (a.rest, np.where(distance == 0, 1, np.minimum(squared, 1)), b.rest)]

    def _left(self, a: Values) -> Floats:
        """The share of each group's variance that kriging leaves, shaped (site, group)."""
        return np.maximum(1 - np.einsum("sgj,sgj->sg", a.taken, a.given, dtype=float), 0)

    def _exact_factors(self, lat: Floats, lon: Floats) -> tuple[np.ndarray, np.ndarray]:
        """Both are the whitened correlations with the fitted sites."""
        fitted, correlation = self.spec.sites, self.spec.model.correlation
        distance = distance_km(fitted["lat"], fitted["lon"], lat, lon)

        def whitened(shape: Shape, share: float) -> Floats:
            root = np.linalg.cholesky(correlation(self.spec.distance, *shape))
            return np.sqrt(share) * solve_triangular(
                root, correlation(distance, *shape), lower=True
            )

        groups = [np.vstack(list(map(whitened, g.shapes, g.shares))) for g in self._groups]
        result = np.transpose(groups, (2, 0, 1)).copy()
        return result, result

    def _sparse_factors(self, lat: Floats, lon: Floats) -> tuple[np.ndarray, np.ndarray]:
        sizes = len(lat), len(self._groups), len(self._groups[0].shapes), 2 * len(self.spec.sites)
        taken, given = np.empty((2, *sizes), np.float32)
        for rows in (slice(i, i + SITES_AT_ONCE) for i in range(0, len(lat), SITES_AT_ONCE)):
            for index, group in enumerate(self._groups):
                for j, found in enumerate(self._krigings[index].regressions(lat[rows], lon[rows])):
                    left, right = found.factors()
                    taken[rows, index, j] = single(group.shares[j] * left.T)
                    given[rows, index, j] = single(right.T)
        return taken.reshape(*sizes[:2], -1), given.reshape(*sizes[:2], -1)


def _split(measure: Measure, part: Profiles, central: Profiles, rows: slice) -> dict[str, Any]:
    """The arrays of `Values`, from draws with and without the noise of kriging."""
    drawn, spread = measure(part, rows), measure(central, rows)
    count, noise = drawn.shape[2], part.values - central.values
    noise -= noise.mean(axis=1, keepdims=True)
    change = (drawn - spread).astype(float)
    change -= change.mean(axis=2, keepdims=True)
    gram = noise.swapaxes(1, 2) @ noise + count * _RIDGE * np.eye(noise.shape[2])
    slopes = np.linalg.solve(gram, (change @ noise).swapaxes(1, 2)).swapaxes(1, 2)
    change -= slopes @ noise.swapaxes(1, 2)
    slopes *= part.predictor.kriger.typical_spread(part.sites)[:, None]
    # A few draws give the rest its correlations, and all of them its size.
    rest = change[..., :: -(-count // _REST_DRAWS)]
    rest = rest * np.sqrt(change.var(axis=2) / np.maximum((rest**2).sum(axis=2), 1e-300))[..., None]
    spread = (spread - spread.mean(axis=2, keepdims=True, dtype=float)) / np.sqrt(count)
    return {
        "mean": drawn.mean(axis=2, dtype=float),
        "spread": spread.astype(np.float32),
        "slopes": slopes,
        "rest": rest.astype(np.float32),
    }


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a.reshape(-1, a.shape[2]) @ b.reshape(-1, b.shape[2]).T
    return product.reshape(*a.shape[:2], *b.shape[:2])
