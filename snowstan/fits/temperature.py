"""The 10 m temperature model: a regression on air temperature with an intercept that varies."""

import secrets
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import pdist
from tqdm import tqdm

from snowstan.base.errors import InputError, warn
from snowstan.base.resources import include_path
from snowstan.climate.regression import (
    AIR,
    FIRN,
    OFFSET_PRIOR_SD,
    SLOPE_PRIOR_SD,
    SpatialRegression,
    check_celsius,
    error_table,
    position_km,
    read_observations,
    source_name,
)
from snowstan.climate.sources import ClimateFile
from snowstan.climate.units import SMB, TEMPERATURE
from snowstan.fits.diagnostics import MAX_DIVERGENT_SHARE, lagging
from snowstan.fits.mixing import measures
from snowstan.physics.polar import polar_crs
from snowstan.readers import read_points
from snowstan.sampler.chains import Chain, run_chains, write_data
from snowstan.toolchain.compile import compile_model

_UNITS = {"firn_offset": "°C", "slope": "1", "spatial_sd": "°C", "range_km": "km", "noise_sd": "°C"}
_WARMUP = 300
_DRAWS_TO_PREDICT_WITH = 200
_POINTS_AT_ONCE = 2000
_LEAVE_OUT_KM = 5.0
_SLOW_ABOVE = 500
_MOST_OBSERVATIONS = 5000


@dataclass(frozen=True, eq=False, repr=False)
class TemperatureFit:
    """A fitted 10 m temperature model. Get one from `fit_temperature`, and print it.

    Attributes
    ----------
    observations : pandas.DataFrame
        The rows that were fitted.
    posterior : xarray.Dataset
        `firn_offset`, `spatial_sd` and `noise_sd` in °C, `slope` and `range_km`, by chain and draw.
    divergences : int
        The count of divergent transitions.
    seed : int
        The sampler's seed.
    """

    observations: pd.DataFrame
    posterior: xr.Dataset
    divergences: int
    seed: int

    def summary(self) -> pd.DataFrame:
        """Summarise the posterior.

        Returns
        -------
        pandas.DataFrame
            Each parameter's units, median, 90% interval, R-hat and effective sample sizes.
        """
        draws = np.dstack([self.posterior[name].to_numpy() for name in _UNITS])
        quantiles = np.quantile(draws, [0.5, 0.05, 0.95], axis=(0, 1))
        columns = dict(zip(["median", "q05", "q95"], quantiles, strict=True)) | measures(draws)
        index = pd.Index(_UNITS, name="parameter")
        table = pd.DataFrame({"units": list(_UNITS.values()), **columns}, index=index)
        return table.rename(columns={"r_hat": "rhat"})

    @cached_property
    def problems(self) -> tuple[str, ...]:
        """What breaks the rule of convergence, which is the density models' too."""
        table = self.summary()
        rows = table.assign(variable=table.index, r_hat=table["rhat"])
        found = [
            f"R-hat is {row['rhat']:.3f} and the effective sample size {row['ess_bulk']:.0f} for "
            f"{name}"
            for name, row in rows[lagging(rows)].iterrows()
        ]
        if self.divergences > MAX_DIVERGENT_SHARE * self.posterior["slope"].size:
            found.append(f"{self.divergences} transitions diverged")
        return tuple(found)

    @property
    def converged(self) -> bool:
        """Whether R-hat, bulk ESS and the divergences all pass."""
        return not self.problems

    @cached_property
    def _regression(self) -> SpatialRegression:
        draws = self.posterior.to_dataframe()
        count = min(len(draws), _DRAWS_TO_PREDICT_WITH)
        return SpatialRegression(
            self.observations, draws.iloc[np.linspace(0, len(draws) - 1, count).astype(int)]
        )

    def predict(self, points: ClimateFile, *, air_column: str = AIR) -> pd.DataFrame:
        """The 10 m temperature at points, as a table that `read_climate` takes.

        Parameters
        ----------
        points : path or DataFrame
            With `lat`, `lon` and air temperature in °C, from the product used in the fit.
        air_column : str
            `air_temperature_c`, or `temperature_c` where that is the air's.

        Returns
        -------
        pandas.DataFrame
            `lat`, `lon`, `air_temperature_c`, any `smb_m_we` of the points, and the posterior mean
            `temperature_c` with its `temperature_sd_c`. That leaves out a measurement's noise.

        Raises
        ------
        InputError
            If the points have no air temperature, or are in the other hemisphere.
        """
        table = read_air_points(points, air_column)
        if polar_crs(table["lat"]) != polar_crs(self.observations["lat"]):
            raise InputError(
                "The points and the observations are in different hemispheres. Check the signs "
                "of the latitudes, or fit observations from the same ice sheet."
            )
        known = table.dropna(subset=AIR)
        if blank := len(table) - len(known):
            warn(f"{blank:,} of {len(table):,} points have no air temperature, and stay blank.")
        low, high = self.observations[AIR].min(), self.observations[AIR].max()
        slack = (high - low) / 10
        if beyond := int((~known[AIR].between(low - slack, high + slack)).sum()):
            warn(
                f"{beyond:,} of {len(table):,} points have air temperatures well outside the "
                f"observed {low:.1f} to {high:.1f} °C. The line is extended to them, and their "
                "standard deviation assumes that it stays straight."
            )
        result = np.full((2, len(table)), np.nan)
        with tqdm(total=len(known), desc="Predicting", unit="point", delay=2, disable=None) as bar:
            for start in range(0, len(known), _POINTS_AT_ONCE):
                part = known.iloc[start : start + _POINTS_AT_ONCE]
                result[:, part.index] = self._regression.predict(part)
                bar.update(len(part))
        return table.assign(temperature_c=result[0], temperature_sd_c=np.sqrt(result[1]))

    def leave_out(self, within_km: float = _LEAVE_OUT_KM) -> pd.DataFrame:
        """Predict each observation without it and all others `within_km` of it, in both ways.

        The line and the spatial intercept are estimated anew each time, exactly. `spatial_sd`,
        `range_km` and `noise_sd` keep their draws from the whole fit. Plain regression is refitted.

        Parameters
        ----------
        within_km : float
            Observations this near the predicted one are left out with it.

        Returns
        -------
        pandas.DataFrame
            The observations with `spatial_c` and `regression_c`, and the standard deviations of a
            new measurement about each, `spatial_sd_c` and `regression_sd_c`, all in °C.

        Raises
        ------
        InputError
            If too few observations would be left.
        """
        return self._regression.leave_out(within_km)

    def leave_out_errors(self, within_km: float = _LEAVE_OUT_KM) -> pd.DataFrame:
        """Score the predictions of `leave_out`.

        Parameters
        ----------
        within_km : float
            As for `leave_out`.

        Returns
        -------
        pandas.DataFrame
            RMSE, mean absolute error and bias in °C, and 90% coverage, a row per method.
        """
        return error_table(self.leave_out(within_km))

    def __repr__(self) -> str:
        verdict = "Converged." if self.converged else f"NOT CONVERGED: {'; '.join(self.problems)}."
        try:
            errors = self.leave_out_errors().round(3).to_string(index_names=False)
        except InputError:
            errors = "none, as too few observations would be left"
        table = self.summary().round(3)
        whole = dict.fromkeys(["ess_bulk", "ess_tail"], "{:.0f}".format)
        return (
            f"10 m temperature from {len(self.observations):,} observations, seed {self.seed}. "
            f"{verdict}\n\n{table.to_string(index_names=False, formatters=whole)}\n\n"
            f"Errors with each observation left out, with all within {_LEAVE_OUT_KM:g} km of it\n"
            f"(the standard deviations and the range are not refitted):\n{errors}"
        )


def read_air_points(points: ClimateFile, air_column: str = AIR) -> pd.DataFrame:
    """The places to predict at: `lat`, `lon`, `air_temperature_c` and any `smb_m_we`."""
    if air_column not in (AIR, TEMPERATURE):
        raise InputError(f"The air column must be {AIR} or {TEMPERATURE}, not {air_column!r}.")
    table = read_points(points, required=(), optional=(air_column, SMB))
    if air_column not in table or table[air_column].isna().all():
        raise InputError(
            f"There are no values under {air_column} in {source_name(points)}. Add them; or if its "
            f"{TEMPERATURE} is the air's, say --air-column {TEMPERATURE} (air_column= in Python)."
        )
    check_celsius(table[air_column], points)
    columns = [name for name in ("lat", "lon", air_column, SMB) if name in table]
    return table[columns].astype(float).rename(columns={air_column: AIR}).reset_index(drop=True)


def fit_temperature(
    observations: ClimateFile, *, chains: int = 4, draws: int = 500, seed: int | None = None
) -> TemperatureFit:
    """Fit 10 m firn temperature to air temperature, with an intercept that varies in space.

    Parameters
    ----------
    observations : path or DataFrame
        With `lat`, `lon`, `firn_temperature_c` and `air_temperature_c`, from one ice sheet.
    chains : int
        The number of chains, two or more.
    draws : int
        The draws of each chain after warm-up.
    seed : int, optional
        Repeats a fit. By default a fresh one, kept in the result.

    Returns
    -------
    TemperatureFit
        Its `predict` gives a table that `read_climate` takes.

    Raises
    ------
    InputError
        If the observations are faulty, too few or too many.
    ToolchainError
        If the model cannot be compiled.

    Examples
    --------
    >>> fit = snowstan.fit_temperature("firn_temperature.csv", seed=1)  # doctest: +SKIP
    >>> climate = snowstan.read_climate(fit.predict("air_temperature.csv"))  # doctest: +SKIP
    """
    if chains < 2 or draws < 20:
        raise InputError(
            f"Checking convergence needs 2 chains of 20 draws; got {chains} of {draws}."
        )
    table = read_observations(observations)
    polar_crs(table["lat"])
    if len(table) > _MOST_OBSERVATIONS:
        raise InputError(
            f"{len(table):,} observations are more than the model's limit of "
            f"{_MOST_OBSERVATIONS:,}. Average those that are close together."
        )
    if len(table) > _SLOW_ABOVE:
        warn(f"Fitting {len(table):,} observations is slow: time grows with their count cubed.")
    seed = secrets.randbelow(2**31) if seed is None else seed
    place = position_km(table)
    data = {
        "N": len(table),
        "position_km": place,
        "air_temperature": table[AIR].to_numpy(),
        "firn_temperature": table[FIRN].to_numpy(),
        "offset_prior_sd": OFFSET_PRIOR_SD,
        "slope_prior_sd": SLOPE_PRIOR_SD,
        "sd_prior_scale": 3.0,
        # Correlation is 0.05 at three ranges, so this centres that on the survey's mean distance.
        "range_prior_median_km": max(pdist(place).mean() / 3, 1.0),
    }
    runs = [
        Chain(id=i + 1, seed=seed, draws=draws, warmup=_WARMUP, target_accept=0.9)
        for i in range(chains)
    ]
    executable = compile_model(include_path() / "temperature.stan", engine="stan")
    total = sum(run.iterations for run in runs)
    with (
        tempfile.TemporaryDirectory(prefix="snowstan-") as folder,
        tqdm(total=total, desc="Sampling", disable=None) as bar,
    ):
        data_file = Path(folder) / "data.json"
        write_data(data_file, data)
        outputs = run_chains(executable, data_file, runs, folder, on_progress=bar.update)  # type: ignore[arg-type]
    posterior = xr.Dataset(
        {
            name: (
                ("chain", "draw"),
                np.stack([out.draws[name] for out in outputs]),
                {"units": units},
            )
            for name, units in _UNITS.items()
        },
        coords={"chain": np.arange(chains), "draw": np.arange(draws)},
    )
    divergences = int(sum(out.draws["divergent__"].sum() for out in outputs))
    fit = TemperatureFit(table, posterior, divergences, seed)
    if not fit.converged:
        warn(
            f"The temperature model has not converged: {'; '.join(fit.problems)}. Take more draws."
        )
    return fit
