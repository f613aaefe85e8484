"""Predictions as CSV, written a few sites at a time."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError, warn
from snowstan.base.files import check_writable
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.profiles import DRAWS, Predictor, Profiles
from snowstan.prediction.quantities.density import (
    SHARE,
    STATISTICS,
    by_depths,
    checked_depths,
    depths_held,
    each_result,
    moments,
    sd_columns,
    statistics,
)
from snowstan.prediction.quantities.derived import summaries
from snowstan.prediction.quantities.firn import HORIZONS, INTEGRALS, Column
from snowstan.prediction.site_climate.climate_sd import ClimateSd, uncertain
from snowstan.prediction.sites import CLIMATE, sites_for
from snowstan.prediction.warnings import warn_of_doubts
from snowstan.readers import ClimateLookup

FORMATS = ("snowstan", "paipr")
_ROWS_AT_ONCE = 50_000

_Columns = dict[str, Any]


def write_predictions(
    fit: Fit,
    sites: Any,
    depths: ArrayLike | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    format: str = "snowstan",
    derived: str | os.PathLike[str] | None = None,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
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
    paths = [Path(each) for each in (path, derived) if each is not None]
    if len({os.path.realpath(each) for each in paths}) < len(paths):
        raise InputError(f"{path} is named for both tables. Give the derived one another file.")
    for each in paths:
        check_writable(each)
    predictor = Predictor(fit, draws, seed, jobs=jobs)
    if depths is None:
        halves = np.arange(int(2 * min(predictor.deepest_m, 100)) + 1) / 2
        depths = np.arange(1501) / 50 if format == "paipr" else halves
    depth = checked_depths(depths)
    if format == "paipr" and (depth[0] != 0 or (np.diff(depth) <= 0).any()):
        raise InputError("PAIPR needs depths that start at 0 and increase, such as 0:30:0.02.")
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    table = sites_for(fit, sites, climate, sd, **reading)
    warn_of_doubts(fit, table, depth)
    looked_up = (table["climate_source"] != "sites").any()
    extra = [*CLIMATE, "climate_source"] if looked_up or uncertain(table) else []
    extra += [*sd_columns(table), *table.filter(["nearest_core_km"])]
    places = {"temperature_c": 3, "smb_m_we": 5, "temperature_sd_c": 3, "smb_sd_m_we": 5}
    places["nearest_core_km"] = 1

    over = predictor, table, depths_held(depth), progress
    if format == "paipr":
        if repeats := int(table.duplicated(["lat", "lon"]).sum()):
            warn(f"PAIPR's layout has no site names, and {repeats:,} sites repeat a position.")
        rows = each_result(lambda part: _paipr(part, depth), *over)
        write_csv(_frames(rows), path, decimals={"pred_mean": 5, "pred_sd": 5})
    else:
        rows = each_result(lambda part: _rows(part, depth, statistics(part, depth), extra), *over)
        write_csv(_frames(rows), path, decimals=places | dict.fromkeys(STATISTICS, 2) | {SHARE: 3})
    if derived is not None:
        rows = _derived(predictor, table, depth, extra, progress)
        write_csv(_frames(rows), derived, decimals=places)
    return table


def _paipr(part: Profiles, depth: Floats) -> _Columns:
    rows = _rows(part, depth, by_depths(lambda p, few: moments(p.density(few))[0], part, depth), [])
    place = {"Lat": rows["lat"], "Lon": rows["lon"], "Depth": rows["depth_m"]}
    return place | {"pred_mean": rows["mean"] / 1000, "pred_sd": rows["sd"] / 1000}


def _derived(
    predictor: Predictor,
    sites: pd.DataFrame,
    depth: Floats,
    extra: list[str],
    progress: bool,
) -> Iterator[_Columns]:
    column = Column(depth, predictor.deepest_m)
    units = {name: unit for name, (unit, _) in INTEGRALS.items()} | dict.fromkeys(HORIZONS, "m")
    upper: dict[str, list[Floats]] = {name: [] for name in HORIZONS}
    over = predictor, sites, column.size, progress
    for part, found in each_result(lambda part: (part, summaries(part, column)), *over):
        values = {}
        for name, value in found.items():
            quantity, statistic = name.rsplit("_", 1)
            heading = f"{quantity}_{units[quantity]}_{statistic}" if quantity in units else name
            values[heading] = value.astype(float).round(3) + 0.0  # -0.0 + 0.0 is 0.0
        for name in HORIZONS:
            upper[name].append(found[f"{name}_q95"])
        yield _rows(part, depth, values, extra)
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
