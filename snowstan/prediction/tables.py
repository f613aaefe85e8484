"""Predictions as CSV, written a few sites at a time."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError, warn
from snowstan.base.files import check_outputs
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import Prediction, prepare
from snowstan.prediction.profiles import DRAWS, Profiles
from snowstan.prediction.quantities.density import (
    SHARE,
    STATISTICS,
    by_depths,
    checked_depths,
    depths_held,
    moments,
    statistics,
)
from snowstan.prediction.quantities.derived import derived_quantities, summaries
from snowstan.prediction.quantities.firn import Column
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers import ClimateLookup
from snowstan.readers.cores import Cores
from snowstan.readers.formats.sources import Source

FORMATS = ("snowstan", "paipr")
SITE_DECIMALS = {
    "temperature_c": 3,
    "smb_m_we": 5,
    "temperature_sd_c": 3,
    "smb_sd_m_we": 5,
    "nearest_core_km": 1,
}
_ROWS_AT_ONCE = 50_000

_Columns = dict[str, Any]


def write_predictions(
    fit: Fit | str,
    sites: Source | Cores,
    depths: ArrayLike | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    format: str = "snowstan",
    derived: str | os.PathLike[str] | None = None,
    horizons: ArrayLike | None = None,
    air_content_depth: float | str | None = None,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
    **reading: Any,
) -> pd.DataFrame:
    """Write `predict`'s values as CSV, a row for each site and depth, in constant memory.

    Args:
        depths: In m. By default every 0.5 m to 100 m or the deepest core; for PAIPR, its own
            default of 0 to 30 m by 0.02.
        path: None is standard output.
        format: `snowstan`, or `paipr` for `Lat, Lon, Depth, pred_mean, pred_sd` in g/cm³.
        derived: A second file, for the values of `predict_derived`.
        reading: Options of `read_sites`. The other arguments are those of `predict`.

    Returns:
        The sites, with the climate that was used.
    """
    if format not in FORMATS:
        raise InputError(f"There is no format {format!r}. Choose from {', '.join(FORMATS)}.")
    if derived is None and (horizons is not None or air_content_depth is not None):
        raise InputError(
            "Horizons and air content go in the table of derived quantities. Name a file for it "
            "with --derived (derived= in Python)."
        )
    check_outputs([path, derived], [sites])
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    options = PredictionOptions(
        climate=climate, sd=sd, year=year, draws=draws, seed=seed, jobs=jobs, progress=progress
    )
    prediction = prepare(fit, sites, options, **reading)
    deepest = prediction.predictor.deepest_m
    if depths is None:
        halves = np.arange(int(2 * min(deepest, 100)) + 1) / 2
        depths = np.arange(1501) / 50 if format == "paipr" else halves
    depth = checked_depths(depths)
    if format == "paipr" and (depth[0] != 0 or (np.diff(depth) <= 0).any()):
        raise InputError("PAIPR needs depths that start at 0 and increase, such as 0:30:0.02.")
    column = Column(depth, deepest, horizons, air_content_depth)
    prediction.warn_of_doubts(depth)
    extra, held = prediction.site_columns, depths_held(depth)

    if format == "paipr":
        if repeats := int(prediction.sites.table.duplicated(["lat", "lon"]).sum()):
            warn(f"PAIPR's layout has no site names, and {repeats:,} sites repeat a position.")
        rows = prediction.results(lambda part: _paipr(part, depth), held)
        write_csv(_frames(rows), path, decimals={"pred_mean": 5, "pred_sd": 5})
    else:
        rows = prediction.results(lambda p: _rows(p, depth, statistics(p, depth), extra), held)
        decimals = SITE_DECIMALS | dict.fromkeys(STATISTICS, 2) | {SHARE: 3}
        write_csv(_frames(rows), path, decimals=decimals)
    if derived is not None:
        write_csv(_frames(_derived(prediction, column, extra)), derived, decimals=SITE_DECIMALS)
    used = prediction.sites.to_frame()
    used.attrs["all_notes"] = tuple(prediction.notes)
    return used


def _paipr(part: Profiles, depth: Floats) -> _Columns:
    rows = _rows(part, depth, by_depths(lambda p, few: moments(p.density(few))[0], part, depth), [])
    place = {"Lat": rows["lat"], "Lon": rows["lon"], "Depth": rows["depth_m"]}
    return place | {"pred_mean": rows["mean"] / 1000, "pred_sd": rows["sd"] / 1000}


def _derived(prediction: Prediction, column: Column, extra: list[str]) -> Iterator[_Columns]:
    quantities = derived_quantities(prediction.fit, column)
    units = {name: unit for name, (unit, _) in quantities.items() if unit != "1"}
    upper: dict[str, list[Floats]] = {name: [] for name in column.horizons}
    for part, found in prediction.results(lambda p: (p, summaries(p, column)), column.size):
        values = {}
        for name, value in found.items():
            quantity, statistic = name.rsplit("_", 1)
            heading = f"{quantity}_{units[quantity]}_{statistic}" if quantity in units else name
            values[heading] = value.astype(float).round(3) + 0.0  # -0.0 + 0.0 is 0.0
        for name in column.horizons:
            upper[name].append(found[f"{name}_q95"])
        yield _rows(part, column.depth, values, extra)
    column.warn_of_horizons({name: np.concatenate(q95) for name, q95 in upper.items()}, "sites")


def _rows(
    part: Profiles, depth: Floats, values: Mapping[str, Floats], extra: list[str]
) -> _Columns:
    """Columns with a row for each site and depth, from values by site or by site and depth."""

    def own(names: list[str]) -> dict[str, Any]:
        return {name: part.sites[name].to_numpy() for name in names}

    count = len(part.sites)
    columns = own(["site", "lat", "lon"]) | {"depth_m": np.tile(depth, (count, 1))}
    return {
        name: value.ravel() if value.ndim == 2 else value.repeat(len(depth))
        for name, value in (columns | dict(values) | own(extra)).items()
    }


def _frames(parts: Iterator[_Columns]) -> Iterator[pd.DataFrame]:
    """Gather parts, since a table costs pandas as much to start as thousands of its rows."""

    def joined() -> pd.DataFrame:
        return pd.DataFrame({name: np.concatenate([p[name] for p in held]) for name in held[0]})

    held: list[_Columns] = []
    rows = 0
    for part in parts:
        held.append(part)
        rows += len(next(iter(part.values())))
        if rows >= _ROWS_AT_ONCE:
            yield joined()
            held, rows = [], 0
    if held:
        yield joined()
