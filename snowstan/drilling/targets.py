"""The variance that a plan is to bring down: that of the targets one by one, or of their mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snowstan.base.progress import progress_bar
from snowstan.drilling.covariance import Covariance, Values
from snowstan.physics import Floats

GOALS = ("each", "mean")
_VALUES_AT_ONCE = 8_000_000


@dataclass(frozen=True)
class Targets:
    """One value at each target, with weights that sum to 1, and one of `GOALS`."""

    covariance: Covariance
    values: Values
    weight: Floats
    goal: str

    @cached_property
    def own_variance(self) -> Floats:
        """Of each target."""
        return self.covariance.within(self.values)[:, 0, 0]

    @cached_property
    def variance(self) -> float:
        """The goal's: the weighted mean of the targets', or that of their weighted mean."""
        if self.goal == "each":
            return float(self.weight @ self.own_variance)
        return float(self.weight @ self.goal_with(self.values).ravel())

    def each_with(self, other: Values, progress: bool = False) -> np.ndarray:
        """The covariance of other values with each target, shaped (site, value, target)."""
        result = np.empty((*other.mean.shape, len(self.values)), other.spread.dtype)
        for rows in self._few(other, progress):
            result[rows] = self.covariance.between(other[rows], self.values)[..., 0]
        return result

    def goal_with(self, other: Values, progress: bool = False) -> np.ndarray:
        """The same with terms whose variances sum to the goal's, shaped (site, value, term)."""
        if self.goal == "each":
            result = self.each_with(other, progress)
            result *= np.sqrt(self.weight).astype(result.dtype)
            return result
        parts = (other[rows] for rows in self._few(other, progress))
        sums = [self.covariance.with_sum(part, self.values, self.weight) for part in parts]
        return np.concatenate(sums)[..., None]

    def _few(self, other: Values, progress: bool) -> Iterator[slice]:
        step = max(1, _VALUES_AT_ONCE // (len(self.values) * max(other.mean.shape[1], 16)))
        with progress_bar(len(other), "comparing", progress, "site") as bar:
            for start in range(0, len(other), step):
                yield slice(start, start + step)
                bar.update(min(step, len(other) - start))
