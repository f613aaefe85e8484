"""How wrong the climate is that is interpolated from the cores.

The interpolation is a weighted mean of the cores' values, so its error follows from a variogram.
That is a line plus a local step, scaled to the errors at cores that are left out in turn.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from snowstan.climate.points import MOST_FOR_ONE_SYSTEM, NEAREST
from snowstan.climate.units import SMB, TEMPERATURE
from snowstan.physics import Floats
from snowstan.physics.geometry import EARTH_RADIUS_KM, spread_out, unit_vectors, widest_pair

FEWEST_PLACES = 5
_LOCAL_KM = 2.0
_STEPS_KM = np.r_[0, np.geomspace(1, 1e4, 25)]  # the step's height, as a distance along the line
_APART = 0.02  # of the survey's width
_VALUES_AT_ONCE = 2_000_000


def _in_space(table: pd.DataFrame) -> Floats:
    return EARTH_RADIUS_KM * unit_vectors(table["lat"], table["lon"])


def _variogram(distance: Floats, step_km: float) -> Floats:
    return distance - step_km * np.expm1(distance / -_LOCAL_KM)


def _system(distance: Floats) -> Floats:
    """Of ordinary kriging, on the last two axes."""
    system = np.pad(distance, [(0, 0)] * (distance.ndim - 2) + [(0, 1)] * 2, constant_values=1)
    system[..., -1, -1] = 0
    return system


def _inverse(distance: Floats) -> Floats:
    """Of ordinary kriging's system, without the row of its multiplier."""
    return np.asarray(np.linalg.inv(_system(distance))[:-1], dtype=float)


@dataclass(frozen=True, eq=False)
class _Survey:
    """The cores of one hemisphere. Each quantity's variogram is its `slope` times `_variogram`."""

    places: Floats
    slope: dict[str, float]
    step_km: dict[str, float]
    correlation: float

    @classmethod
    def of(cls, cores: pd.DataFrame) -> "_Survey | None":
        metre = np.unique(_in_space(cores).round(3) + 0.0, axis=0, return_inverse=True)[1].ravel()
        how = {"lat": "first", "lon": "first", TEMPERATURE: "mean", SMB: "mean"}
        table = cores.groupby(metre).agg(how)
        places = _in_space(table)
        # One place of each camp. Its cores often share a grid's cell, and would predict each other
        # without error however rough the climate is between camps.
        kept = spread_out(places, _APART * math.dist(*widest_pair(places)))
        if (count := len(kept)) < FEWEST_PLACES:
            return None
        distance = cdist(places[kept], places[kept])
        # A row of the inverse, over its diagonal, gives a place's value less the others' estimate.
        contrast = _inverse(distance)[:, :-1]
        contrast /= contrast.diagonal()[:, None].copy()
        line, stepped = (
            -np.sum(contrast @ _variogram(distance, step) * contrast, axis=1) for step in (0, 1)
        )
        variances = line + _STEPS_KM[:, None] * (stepped - line)
        slope, step_km, standard = {}, {}, []
        for name, values in (TEMPERATURE, table[TEMPERATURE]), (SMB, np.log(table[SMB])):
            error = contrast @ (values.to_numpy()[kept] - values.iloc[0])
            slopes = np.mean(error**2 / variances, axis=1)
            best = np.argmin(slopes * np.exp(np.log(variances).mean(axis=1)))  # the likeliest
            # A slope from few places is itself unsure, which makes the errors a t.
            slope[name] = slopes[best] * (count - 1) / (count - 3)
            step_km[name] = _STEPS_KM[best]
            standard.append(error / np.sqrt(variances[best] * (slopes[best] or 1)))
        return cls(places, slope, step_km, float(np.clip(np.mean(np.prod(standard, 0)), -1, 1)))

    @cached_property
    def _solver(self) -> Floats:
        return _inverse(cdist(self.places, self.places)).T

    @cached_property
    def _among(self) -> dict[str, Floats]:
        distance = cdist(self.places, self.places)
        return {name: _variogram(distance, step) for name, step in self.step_km.items()}

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def covariance(self, name: str, places: Floats, whole: bool) -> Floats:
        """Of the errors at some places: the whole matrix, or its diagonal."""
        step, local = self.step_km[name], len(self.places) > MOST_FOR_ONE_SYSTEM
        if not whole:
            each = NEAREST**2 if local else len(self.places)
            parts = np.array_split(places, 1 + len(places) * each // _VALUES_AT_ONCE)
            terms = (
                self._nearest(step, part)[1:] if local else self._all(name, part) for part in parts
            )
            return 2 * self.slope[name] * np.concatenate([np.sum(w * h, axis=1) for w, h in terms])
        if local:
            product = self._product_of_nearest(step, places)
        else:
            weights, half = self._all(name, places)
            product = half @ weights.T
        return self.slope[name] * (product + product.T - _variogram(cdist(places, places), step))

    def _all(self, name: str, places: Floats) -> tuple[Floats, Floats]:
        """Each place's weights on the cores, and its variogram to each less half its estimate's."""
        distance = cdist(places, self.places)
        weights = distance @ self._solver[:-1] + self._solver[-1]
        return weights, _variogram(distance, self.step_km[name]) - weights @ self._among[name] / 2

    def _nearest(self, step: float, places: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
        """The rows of the cores that each place is interpolated from, and `_all` of those alone."""
        distance, rows = self._tree.query(places, NEAREST)
        among = np.reshape(
            [cdist(near, near) for near in self.places[rows]], (-1, NEAREST, NEAREST)
        )
        target = np.pad(distance, [(0, 0), (0, 1)], constant_values=1)[..., None]
        weights = np.linalg.solve(_system(among), target)[:, :-1]
        half = _variogram(distance, step) - (_variogram(among, step) @ weights)[..., 0] / 2
        return rows, weights[..., 0], half

    def _product_of_nearest(self, step: float, places: Floats) -> Floats:
        """The product of `_all`'s two results, where the weights are those of `_nearest`."""
        parts = np.array_split(places, 1 + len(places) * NEAREST**2 // _VALUES_AT_ONCE)
        rows, values, _ = map(
            np.concatenate, zip(*(self._nearest(step, p) for p in parts), strict=True)
        )
        used, column = np.unique(rows.ravel(), return_inverse=True)
        row, cores = np.repeat(np.arange(len(places)), NEAREST), self.places[used]
        weights = csc_array((values.ravel(), (row, column)), (len(places), len(used)))
        product = np.zeros((len(places), len(places)))
        for part in np.array_split(np.arange(len(used)), 1 + len(used) ** 2 // _VALUES_AT_ONCE):
            half = _variogram(cdist(places, cores[part]), step)
            half -= weights @ _variogram(cdist(cores, cores[part]), step) / 2
            product += half @ weights[:, part].T
        return product


@dataclass(frozen=True, eq=False)
class InterpolationError:
    """The error of `climate_from_cores` in temperature (°C) and in the logarithm of SMB.

    Places are tables with `lat` and `lon`.
    """

    cores: pd.DataFrame

    def sd(self, name: str, places: pd.DataFrame) -> Floats:
        """NaN in a hemisphere whose cores lie at too few places to tell."""
        variance, position = np.full(len(places), np.nan), _in_space(places)
        for survey, rows in self._sides(places):
            variance[rows] = survey.covariance(name, position[rows], whole=False)
        # On a core, rounding leaves a trace of either sign.
        return np.sqrt(np.where(variance < 1e-9, 0, variance))

    def covariance(self, name: str, places: pd.DataFrame) -> Floats:
        """Between places; 0 where `sd` is NaN."""
        result = np.zeros((len(places), len(places)))
        for survey, rows in self._sides(places):
            result[np.ix_(rows, rows)] = survey.covariance(name, _in_space(places)[rows], True)
        return result

    def correlation(self, places: pd.DataFrame) -> Floats:
        """Between the two quantities' errors at each place: a warmer place is often snowier."""
        result = np.zeros(len(places))
        for survey, rows in self._sides(places):
            result[rows] = survey.correlation
        return result

    @cached_property
    def _surveys(self) -> dict[bool, _Survey | None]:
        return {bool(s): _Survey.of(side) for s, side in self.cores.groupby(self.cores["lat"] < 0)}

    def _sides(self, places: pd.DataFrame) -> list[tuple[_Survey, NDArray[np.intp]]]:
        south = places["lat"].to_numpy() < 0
        sides = ((s, np.flatnonzero(south == side)) for side, s in self._surveys.items() if s)
        return [(survey, rows) for survey, rows in sides if len(rows)]
