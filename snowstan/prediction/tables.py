"""Predictions as CSV, written a few sites at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError, warn
from snowstan.base.files import check_outputs
from snowstan.base.remarks import listing
from snowstan.fits.result import Fit, load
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
from snowstan.prediction.quantities.derived import LEVELS, derived_quantities, summaries
from snowstan.prediction.quantities.firn import Column
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers import ClimateLookup
from snowstan.readers.cores import Cores
from snowstan.readers.formats.sources import Source, path_of
from snowstan.readers.options import TableOptions
from snowstan.readers.own_columns import own_columns, reconciled
from snowstan.readers.positions.sites import open_places, read_sites

FORMATS = ("snowstan", "paipr")
SAY_WHERE = "Say where to predict: --at SITES, or both --lat and --lon."
SITE_DECIMALS = {
    "temperature_c": 3,
    "smb_m_we": 5,
    "temperature_sd_c": 3,
    "smb_sd_m_we": 5,
    "nearest_core_km": 1,
}
_ROWS_AT_ONCE = 50_000
_OTHER_FORMATS = {
    *(".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5", ".zarr", ".mat", ".npy", ".npz", ".pkl"),
    *(".tsv", ".xls", ".xlsx", ".ods", ".parquet", ".feather", ".json", ".xml", ".html", ".rds"),
    *(".tif", ".tiff", ".geojson", ".gpkg", ".gpx", ".kml", ".kmz", ".shp"),
    *(".png", ".jpg", ".jpeg", ".pdf", ".svg", ".gz", ".bz2", ".xz", ".zst", ".zip"),
}

_Columns = dict[str, Any]


def write_predictions(
    fit: Fit | str,
    sites: Source | Cores | None = None,
    depths: ArrayLike | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    format: str = "snowstan",
    derived: str | os.PathLike[str] | None = None,
    horizons: ArrayLike | None = None,
    air_content_depth: float | str | None = None,
    keep_columns: bool = False,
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

    Parameters
    ----------
    fit : Fit or str
        As in `predict`.
    sites : path, table or Cores, optional
        Anything that `read_sites` takes. By default the fit's own cores.
    depths : array_like, optional
        In m. By default every 0.5 m to 100 m or the deepest core; for PAIPR, its own default of 0
        to 30 m by 0.02.
    path : path, optional
        By default standard output.
    format : {"snowstan", "paipr"}
        PAIPR's columns are `Lat, Lon, Depth, pred_mean, pred_sd`, in g/cm³.
    derived : path, optional
        A second file, for the values of `predict_derived`.
    horizons, air_content_depth
        For that file, as in `predict_derived`.
    keep_columns : bool
        End each row with the other columns of `sites`. One whose name the table needs for other
        values gets `input_` before it.
    climate, temperature_sd, smb_sd_percent, same_climate, year, draws, seed, jobs, progress
        As in `predict`.
    **reading
        Options of `read_sites`.

    Returns
    -------
    pandas.DataFrame
        The sites, with the climate that was used. `attrs["all_notes"]` says what was assumed, and
        where the fit and the climate come from.

    Raises
    ------
    InputError
        If a file cannot be written, is the table of sites or has the ending of another format, and
        for whatever `predict_derived` refuses.

    Examples
    --------
    >>> import pathlib, tempfile, snowstan
    >>> summit = {"lat": 72.58, "lon": -38.5, "temperature_c": -30, "smb_m_we": 0.21}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "density.csv")
    ...     sites = snowstan.write_predictions("builtin:greenland", summit, [0, 10], path)
    ...     path.read_text().split(",")[:6]
    ['site', 'lat', 'lon', 'depth_m', 'mean', 'median']
    """
    if format not in FORMATS:
        raise InputError(f"There is no format {format!r}. Choose from {', '.join(FORMATS)}.")
    if derived is None and (horizons is not None or air_content_depth is not None):
        raise InputError(
            "Horizons and air content go in the table of derived quantities. Name a file for it "
            "with --derived (derived= in Python)."
        )
    if keep_columns and format == "paipr":
        raise InputError("PAIPR's layout has no room for --keep-columns (keep_columns= in Python).")
    check_outputs([path, derived], [fit, sites])
    check_table_name(path)
    check_table_name(derived)
    if sites is None:
        fit, sites = fitted_cores(fit)
    table = None
    if keep_columns and not isinstance(sites, Cores):
        table = open_places(sites, TableOptions(**reading), "the sites table")
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    options = PredictionOptions(
        climate=climate, sd=sd, year=year, draws=draws, seed=seed, jobs=jobs, progress=progress
    )
    prediction = prepare(fit, sites if table is None else table, options, **reading)
    deepest = prediction.predictor.deepest_m
    if depths is None:
        halves = np.arange(int(2 * min(deepest, 100)) + 1) / 2
        depths = np.arange(1501) / 50 if format == "paipr" else halves
    depth = checked_depths(depths)
    if format == "paipr" and (depth[0] != 0 or (np.diff(depth) <= 0).any()):
        raise InputError("PAIPR needs depths that start at 0 and increase, such as 0:30:0.02.")
    column = Column(depth, deepest, horizons, air_content_depth)
    prediction.warn_of_doubts(depth)
    own = None if table is None else own_columns(table, from_file=path_of(sites) is not None)
    beside, held = _site_values(prediction, column, own), depths_held(depth)
    rounded = {
        name: SITE_DECIMALS[name] for name in prediction.site_columns if name in SITE_DECIMALS
    }

    if format == "paipr":
        if repeats := int(prediction.sites.table.duplicated(["lat", "lon"]).sum()):
            warn(f"PAIPR's layout has no site names, and {repeats:,} sites repeat a position.")
        rows = prediction.results(lambda part: _paipr(part, depth), held)
        write_csv(
            _frames(rows, beside[[]], len(depth)), path, decimals={"pred_mean": 5, "pred_sd": 5}
        )
    else:
        rows = prediction.results(lambda part: _rows(part, depth, statistics(part, depth)), held)
        decimals = rounded | dict.fromkeys(STATISTICS, 2) | {SHARE: 3}
        write_csv(_frames(rows, beside, len(depth)), path, decimals=decimals)
    if derived is not None:
        write_csv(
            _frames(_derived(prediction, column), beside, len(depth)), derived, decimals=rounded
        )
    used = prediction.sites.to_frame()
    used.attrs["all_notes"] = tuple(prediction.notes)
    return used


def check_table_name(path: str | os.PathLike[str] | None) -> None:
    """Refuse, before any work, a name for CSV whose ending promises another format."""
    if path is not None and Path(path).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"This table is written as CSV, so it cannot be {path}. End it in .csv.")


def fitted_cores(fit: Fit | str, names: Sequence[str] | None = None) -> tuple[Fit, pd.DataFrame]:
    """A fit, and its own cores as a table of sites: all of them, or those that are named."""
    if isinstance(fit, str) and fit == "builtin":
        raise InputError(SAY_WHERE)
    fit = fit if isinstance(fit, Fit) else load(fit)
    sites = read_sites(fit.cores)
    rows = pd.Index(sites["site"]).get_indexer(list(dict.fromkeys(names or sites["site"])))
    if names and (unknown := sorted(set(names) - set(sites["site"]))):
        raise InputError(
            f"The fit has no core {unknown[0]!r}. Its cores are {listing(list(sites['site']), 20)}."
        )
    return fit, sites.iloc[rows].reset_index(drop=True)


def _site_values(prediction: Prediction, column: Column, own: pd.DataFrame | None) -> pd.DataFrame:
    """The columns that end each site's rows: what it was predicted with, and the user's own."""
    table = prediction.sites.table.reset_index(drop=True)
    stated = table[prediction.site_columns]
    if own is None:
        return stated
    derived = [
        _heading(f"{name}_{key}", units)
        for name, (units, _) in derived_quantities(prediction.fit, column).items()
        for key in (*LEVELS, SHARE, "p_reached")
    ]
    used = table[["site", "lat", "lon", *stated]]
    own, repeated = reconciled(own, used, ["depth_m", *STATISTICS, SHARE, *derived])
    return stated.join(own.drop(columns=repeated))


def _heading(name: str, units: str) -> str:
    """A variable's name in a table, where a quantile has its units before its level."""
    quantity, _, key = name.rpartition("_")
    return f"{quantity}_{units}_{key}" if key in LEVELS and units != "1" else name


def _paipr(part: Profiles, depth: Floats) -> _Columns:
    rows = _rows(part, depth, by_depths(lambda p, few: moments(p.density(few))[0], part, depth))
    place = {"Lat": rows["lat"], "Lon": rows["lon"], "Depth": rows["depth_m"]}
    return place | {"pred_mean": rows["mean"] / 1000, "pred_sd": rows["sd"] / 1000}


def _derived(prediction: Prediction, column: Column) -> Iterator[_Columns]:
    quantities = derived_quantities(prediction.fit, column)
    units = {f"{name}_{key}": unit for name, (unit, _) in quantities.items() for key in LEVELS}
    upper: dict[str, list[Floats]] = {name: [] for name in column.horizons}
    for part, found in prediction.results(lambda p: (p, summaries(p, column)), column.size):
        values = {
            _heading(name, units.get(name, "")): value.astype(float).round(3) + 0.0  # not -0.0
            for name, value in found.items()
        }
        for name in column.horizons:
            upper[name].append(found[f"{name}_q95"])
        yield _rows(part, column.depth, values)
    column.warn_of_horizons({name: np.concatenate(q95) for name, q95 in upper.items()}, "sites")


def _rows(part: Profiles, depth: Floats, values: Mapping[str, Floats]) -> _Columns:
    """Columns with a row for each site and depth, from values by site or by site and depth."""
    columns = {name: part.sites[name].to_numpy() for name in ("site", "lat", "lon")}
    columns |= {"depth_m": np.tile(depth, (len(part.sites), 1)), **values}
    return {
        name: value.ravel() if value.ndim == 2 else value.repeat(len(depth))
        for name, value in columns.items()
    }


def _frames(parts: Iterator[_Columns], beside: pd.DataFrame, depths: int) -> Iterator[pd.DataFrame]:
    """Gather parts, since a table costs pandas as much to start as thousands of its rows. Each
    row ends with its site's row of `beside`."""

    def joined() -> pd.DataFrame:
        frame = pd.DataFrame({name: np.concatenate([p[name] for p in held]) for name in held[0]})
        return frame.join(beside.iloc[np.arange(done, done + rows) // depths].set_axis(frame.index))

    held: list[_Columns] = []
    rows = done = 0
    for part in parts:
        held.append(part)
        rows += len(next(iter(part.values())))
        if rows >= _ROWS_AT_ONCE:
            yield joined()
            held, rows, done = [], 0, done + rows
    if held:
        yield joined()
