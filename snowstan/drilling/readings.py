"""What new cores would read: their mean density in depth bins, with the model's errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from snowstan.drilling.bins import bin_means, points_in
from snowstan.drilling.covariance import Covariance, Values
from snowstan.model.core_errors import CoreErrors
from snowstan.model.effects import NewCoreNoise
from snowstan.model.parts import Draws, StackedDraws
from snowstan.physics import Floats
from snowstan.prediction.profiles import Predictor, Profiles

_ERROR_DRAWS = 100
_SITES_AT_ONCE = 200


@dataclass(frozen=True)
class Readings:
    """Of a core at each of some sites.

    Attributes:
        own: The covariance of each core's own errors, shaped (site, bin, bin).
        bias: What one sd of its campaign's unknown bias adds, shaped (site, bin).
        campaign: Cores with the same number share that bias.
    """

    covariance: Covariance
    values: Values
    own: Floats
    bias: Floats
    campaign: NDArray[np.int64]

    def within(self) -> Floats:
        """The covariance of each core's bins, shaped (site, bin, bin)."""
        shared = self.bias[:, :, None] * self.bias[:, None]
        return self.covariance.within(self.values) + self.own + shared

    def with_core(self, core: int) -> Floats:
        """The covariance of every core's bins with one core's, shaped (site, bin, bin)."""
        result = self.covariance.between(self.values, self.values[[core]])[:, :, 0].astype(float)
        same = self.campaign == self.campaign[core]
        result[same] += self.bias[same, :, None] * self.bias[core]
        result[core] += self.own[core]
        return result


class NewCores:
    """Cores yet to be drilled at the rows of a table that has `campaign` and `section_m`.

    Args:
        edges: Of each core's bins, shaped (site, edge). A bin of no width is not to be used.
    """

    def __init__(self, predictor: Predictor, sites: pd.DataFrame, edges: Floats) -> None:
        self.predictor, self.spec, self.edges = predictor, predictor.fit.spec, edges
        self._campaign = sites["campaign"].fillna("").to_numpy(object)
        self._section = sites["section_m"].to_numpy(float)
        self._points = points_in(edges)
        self._climate = sites[["temperature_c", "smb_m_we"]].to_numpy(float).T[..., None]
        self._n_effects = self.spec.model.errors.n_effects(self.spec)

    def measure(self, part: Profiles, rows: slice) -> np.ndarray:
        """A `Measure`: the bins' means with no error but the bias of a fitted campaign."""
        points = self._points[rows]
        depth, where = np.unique(points, return_inverse=True)
        site = np.arange(len(points))[:, None]
        density = part.density(depth)[site, where.reshape(points.shape)]
        for campaign in set(self._campaign[rows]).intersection(self.spec.campaigns[1]):
            errors = self._errors(self.predictor.draws, len(self.predictor.index), campaign, np.nan)
            these = self._campaign[rows] == campaign
            density[these] = errors.location(density[these], points[these])
        return bin_means(density)

    def readings(self, covariance: Covariance, values: Values) -> Readings:
        """Add the cores' errors to the values of `measure`."""
        index = self.predictor.index
        few = index[:: -(-len(index) // _ERROR_DRAWS)]
        draws = StackedDraws(self.predictor.fit.posterior, few)
        count, bins = values.mean.shape
        own, bias = np.zeros((count, bins, bins)), np.zeros((count, bins))
        for rows, kind in self._kinds():
            points, errors = self._points[rows], self._errors(draws, len(few), *kind)
            errors = errors.at(*self._climate[:, rows])
            density = np.repeat(values.mean[rows], 2, axis=1)[..., None]
            plain = errors.location(density, points)
            for effect in range(self._n_effects):
                moved = self._errors(draws, len(few), *kind, effect).at(*self._climate[:, rows])
                change = bin_means(moved.location(density, points) - plain)
                if effect == 0:
                    bias[rows] = np.sqrt((change**2).mean(axis=2)) * np.sign(change.mean(axis=2))
                else:
                    own[rows] += change @ change.swapaxes(1, 2) / change.shape[2]
            # A fit weighs t errors by their Fisher information, which is far above 1 / variance.
            scale, length = errors.as_fitted(points, kind[1])
            variance = scale**2 * (1 + 2 / (errors.nu + 1))
            typical = np.broadcast_to(np.exp(np.log(variance).mean(axis=2)), points.shape)
            sections = np.diff(self.edges[rows]) / bin_means(length)
            scatter = bin_means(typical) / np.where(sections > 0, sections, 1)
            own[rows] += scatter[..., None] * np.eye(bins)
        return Readings(covariance, values, own, bias, pd.factorize(self._campaign)[0])

    def _kinds(self) -> Iterator[tuple[NDArray[np.int64], tuple[Any, float]]]:
        """A few rows at a time that share a campaign and a section length."""
        table = pd.DataFrame({"campaign": self._campaign, "section": self._section})
        for kind, rows in table.groupby(["campaign", "section"]).indices.items():
            for start in range(0, len(rows), _SITES_AT_ONCE):
                yield rows[start : start + _SITES_AT_ONCE], kind

    def _errors(
        self, draws: Draws, count: int, campaign: Any, section_m: float, effect: int | None = None
    ) -> CoreErrors:
        """Those of a core like each fitted one in turn, with one of its effects at one sd."""
        effects = np.tile(np.arange(self._n_effects) == effect, (count, 1))
        like = ndtri((np.arange(count) + 0.5) / count)
        noise = NewCoreNoise(like, np.zeros(count), *np.hsplit(effects, [1])).columns()
        return self.spec.model.errors.new(self.spec, draws, campaign or None, section_m, noise)
