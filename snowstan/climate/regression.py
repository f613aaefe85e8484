"""The arithmetic of the 10 m temperature model, given its covariance parameters.

The line's coefficients have normal priors, so they are integrated out here with the spatial
intercept. A prediction then carries their uncertainty without needing their draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from snowstan.base.errors import InputError, warn
from snowstan.climate.grids import Floats
from snowstan.climate.sources import ClimateFile
from snowstan.climate.units import COLDEST_C
from snowstan.physics.geometry import EARTH_RADIUS_KM, distance_km, unit_vectors
from snowstan.readers import read_points

AIR = "air_temperature_c"
FIRN = "firn_temperature_c"
OFFSET_PRIOR_SD = 10.0
SLOPE_PRIOR_SD = 1.0
_FEWEST_LEFT = 4
_FEWEST_OBSERVATIONS = 10
_WARMEST_C = 30.0


def source_name(source: ClimateFile) -> str:
    """What to call a table in a message."""
    return "the table" if isinstance(source, pd.DataFrame) else str(source)


def check_celsius(values: pd.Series, source: ClimateFile) -> None:
    """Refuse kelvin and stand-ins for no data. Blanks pass."""
    if (bad := ((values < COLDEST_C) | (values > _WARMEST_C)).to_numpy()).any():
        row = int(bad.argmax())
        raise InputError(
            f"{values.name} is {values.iloc[row]:g} in data row {row + 1} of "
            f"{source_name(source)}. Give a mean temperature in °C, or leave it blank."
        )


def read_observations(source: ClimateFile) -> pd.DataFrame:
    """The rows of a table that have both an air and a firn temperature."""
    table = read_points(source, required=(AIR, FIRN))[["lat", "lon", AIR, FIRN]].astype(float)
    for name in AIR, FIRN:
        check_celsius(table[name], source)
    whole = table.dropna().reset_index(drop=True)
    if len(whole) < len(table):
        warn(f"{len(table) - len(whole)} rows of {source_name(source)} with a blank are left out.")
    if len(whole) < _FEWEST_OBSERVATIONS or whole[AIR].nunique() < 3:
        raise InputError(
            f"The regression needs {_FEWEST_OBSERVATIONS} observations with 3 different air "
            f"temperatures, and {source_name(source)} has {len(whole)} with "
            f"{whole[AIR].nunique()}. Add observations, or give these straight to --climate."
        )
    return whole


def position_km(table: pd.DataFrame) -> Floats:
    """Each row's place in space, from the Earth's centre."""
    return EARTH_RADIUS_KM * unit_vectors(table["lat"], table["lon"])


def plain_regression(observations: pd.DataFrame) -> np.poly1d:
    """The least-squares line of firn on air temperature."""
    return np.poly1d(np.polyfit(observations[AIR], observations[FIRN], 1))


def _mix(means: list[Floats], variances: list[Floats]) -> tuple[Floats, Floats]:
    return np.mean(means, axis=0), np.mean(variances, axis=0) + np.var(means, axis=0)


@dataclass(frozen=True, eq=False)
class SpatialRegression:
    """Observations, and `draws` with the columns `spatial_sd`, `range_km` and `noise_sd`."""

    observations: pd.DataFrame
    draws: pd.DataFrame

    def _design(self, table: pd.DataFrame) -> Floats:
        """Rows whose products are the prior covariance of the line."""
        air = table[AIR].to_numpy() - self.observations[AIR].mean()
        return np.column_stack([np.full(len(air), OFFSET_PRIOR_SD), SLOPE_PRIOR_SD * air])

    def _excess(self) -> Floats:
        """Firn less air temperature: the departure from the prior mean."""
        return (self.observations[FIRN] - self.observations[AIR]).to_numpy()

    def _factors(self) -> Iterator[tuple[float, float, Floats]]:
        place, design = position_km(self.observations), self._design(self.observations)
        distance, line = cdist(place, place), design @ design.T
        for sd, range_km, noise in self.draws[["spatial_sd", "range_km", "noise_sd"]].to_numpy():
            covariance = line + sd**2 * np.exp(-distance / range_km) + noise**2 * np.eye(len(line))
            yield sd, range_km, cholesky(covariance, lower=True)

    def predict(self, points: pd.DataFrame) -> tuple[Floats, Floats]:
        """The posterior mean and variance of the 10 m temperature, without the noise."""
        distance = cdist(position_km(self.observations), position_km(points))
        design, excess = self._design(points), self._excess()
        line = self._design(self.observations) @ design.T
        means, variances = [], []
        for sd, range_km, factor in self._factors():
            cross = line + sd**2 * np.exp(-distance / range_km)
            white = solve_triangular(factor, cross, lower=True, check_finite=False)
            means.append(solve_triangular(factor, excess, lower=True) @ white)
            variances.append((design**2).sum(axis=1) + sd**2 - np.einsum("ij,ij->j", white, white))
        mean, variance = _mix(means, variances)
        return points[AIR].to_numpy() + mean, np.maximum(variance, 0)

    def leave_out(self, within_km: float) -> pd.DataFrame:
        """Predict each observation without itself or any other `within_km` of it."""
        table, excess = self.observations, self._excess()
        near = distance_km(table["lat"], table["lon"], table["lat"], table["lon"]) <= within_km
        left = [table[~row] for row in near]
        if not within_km >= 0 or any(len(t) < _FEWEST_LEFT or t[AIR].nunique() < 2 for t in left):
            raise InputError(
                f"Leaving out all within {within_km:g} km of an observation must leave "
                f"{_FEWEST_LEFT} others, with different air temperatures. Choose a shorter "
                "distance, of zero or more."
            )
        groups = [np.flatnonzero(row) for row in near]
        means, variances = [], []
        for _, _, factor in self._factors():
            precision = cho_solve((factor, True), np.eye(len(table)))
            pull = precision @ excess
            # Given the rest, a block's covariance is the inverse of its block of the precision.
            rows = [
                np.linalg.solve(precision[np.ix_(group, group)], (group == i).astype(float))
                for i, group in enumerate(groups)
            ]
            means.append(excess - [row @ pull[g] for row, g in zip(rows, groups, strict=True)])
            variances.append(np.array([rows[i][g == i][0] for i, g in enumerate(groups)]))
        mean, variance = _mix(means, variances)
        plain = np.array(
            [predict_plainly(rest, air) for rest, air in zip(left, table[AIR], strict=True)]
        )
        return table[["lat", "lon", AIR, FIRN]].assign(
            spatial_c=table[AIR] + mean,
            spatial_sd_c=np.sqrt(variance),
            regression_c=plain[:, 0],
            regression_sd_c=plain[:, 1],
        )


def predict_plainly(observations: pd.DataFrame, air: float) -> tuple[float, float]:
    """Least squares' prediction of a new measurement, and its standard error."""
    line, x = plain_regression(observations), observations[AIR].to_numpy()
    variance = ((observations[FIRN].to_numpy() - line(x)) ** 2).sum() / (len(x) - 2)
    leverage = 1 / len(x) + (air - x.mean()) ** 2 / ((x - x.mean()) ** 2).sum()
    return float(line(air)), float(np.sqrt(variance * (1 + leverage)))


def error_table(predictions: pd.DataFrame) -> pd.DataFrame:
    """Each method's errors, from a table like `SpatialRegression.leave_out`'s."""
    rows = {}
    for label, method in ("spatial intercept", "spatial"), ("plain regression", "regression"):
        error = predictions[f"{method}_c"] - predictions[FIRN]
        rows[label] = {
            "rmse_c": np.sqrt((error**2).mean()),
            "mae_c": error.abs().mean(),
            "bias_c": error.mean(),
            "coverage_90": (error.abs() <= 1.6449 * predictions[f"{method}_sd_c"]).mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
