"""Reading cores, sites and climate points."""

from typing import Any

import numpy as np
import pandas as pd

from snowstan.cores import Cores
from snowstan.errors import InputError

_TEXT = {"core": str, "site": str, "campaign": str}
_CLIMATE = ("temperature_c", "smb_m_we")


def read_points(
    source: Any, required: tuple[str, ...] = (), optional: tuple[str, ...] = (), **_: Any
) -> pd.DataFrame:
    """Read a table of places."""
    frame = _table(source, ("lat", "lon", *required))
    return frame[[name for name in frame if name in ("lat", "lon", *required, *optional)]]


def read_sites(source: Any, *, climate: Any = None) -> pd.DataFrame:
    """Read the places to predict at."""
    frame = _with_climate(_table(source.table if isinstance(source, Cores) else source), climate)
    if "site" not in frame:
        frame["site"] = frame.get("core", [str(i + 1) for i in range(len(frame))])
    frame = frame[[n for n in ("site", "lat", "lon", *_CLIMATE, "campaign") if n in frame]]
    frame.attrs["notes"] = ()
    return frame


def read_cores(measurements: Any = None, cores: Any = None, *, climate: Any = None) -> Cores:
    """Read density profiles with their places and climates."""
    rows = _table(measurements, ("core", "density_kg_m3"))
    table = _table(rows.drop_duplicates("core") if cores is None else cores, ("core",))
    table = _with_climate(table, climate)
    if "campaign" not in table:
        table["campaign"] = "all"
    rows = rows.reindex(columns=["core", "depth_m", "density_kg_m3", "top_m", "bottom_m"])
    rows["depth_m"] = rows["depth_m"].fillna((rows["top_m"] + rows["bottom_m"]) / 2)
    order = np.lexsort((rows["depth_m"], pd.Index(table["core"]).get_indexer(rows["core"])))
    return Cores(table, rows.iloc[order].reset_index(drop=True))


def _table(source: Any, required: tuple[str, ...] = ()) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | dict):
        frame = pd.DataFrame(source).reset_index(drop=True)
    else:
        frame = pd.read_csv(source, dtype=_TEXT, keep_default_na=False, na_values=[""])
    for name in required:
        if name not in frame:
            raise InputError(f"There is no column {name}.")
    return frame


def _with_climate(frame: pd.DataFrame, climate: Any) -> pd.DataFrame:
    if climate is not None:
        frame = frame.combine_first(climate.at(frame["lat"], frame["lon"]))
    return _table(frame, ("lat", "lon", *_CLIMATE))
