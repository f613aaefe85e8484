"""Choosing among cores, by place, reference, depth and temperature."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark, listing
from snowstan.readers.columns.table import Flags, option

Region = str | Sequence[float]
REGIONS = {"antarctica": (-90.0, -60.0, -180.0, 180.0), "greenland": (59.0, 84.0, -74.0, -11.0)}


def finite(name: str, value: object, *, above: float = -math.inf) -> float | None:
    """An option's value as a number, or None if it was not given."""
    if value is None:
        return None
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not above < number < math.inf:
        limit = f" above {above:g}" if above > -math.inf else ""
        raise InputError(f"{option(name)} must be a number{limit}, not {value!r}.")
    return number


def as_list(values: object) -> list[str]:
    """One name or several, as a list of text."""
    if values is None:
        return []
    many = isinstance(values, Iterable) and not isinstance(values, str)
    return [str(value) for value in (values if many else [values])]  # type: ignore[attr-defined]


def parse_region(region: Region) -> tuple[float, ...]:
    """South, north, west and east, in degrees."""
    if isinstance(region, str) and region.casefold() in REGIONS:
        return REGIONS[region.casefold()]
    try:
        box = tuple(map(float, region.split(",") if isinstance(region, str) else region))
    except (TypeError, ValueError):
        box = ()
    if len(box) != 4 or not -90 <= box[0] < box[1] <= 90 or not np.all(np.abs(box[2:]) <= 360):
        raise InputError(
            f"{option('region')} must be antarctica, greenland or SOUTH,NORTH,WEST,EAST in "
            f"degrees, such as --region=-85,-74,-150,-80; not {region!r}."
        )
    return box


def in_region(table: pd.DataFrame, box: Sequence[float]) -> Flags:
    """Cores inside a box, which runs east from its western edge and may cross 180°.

    A core without a position counts as inside, so that it is refused and not lost.
    """
    south, north, west, east = box
    width = 360 if east - west >= 360 else (east - west) % 360
    lat, lon = table.reindex(columns=["lat", "lon"]).to_numpy(dtype=float).T
    inside = (lat >= south) & (lat <= north) & (((lon - west) % 360 <= width) | (np.abs(lat) == 90))
    return inside | np.isnan(lat + lon)


def of_references(table: pd.DataFrame, wanted: list[str]) -> Flags:
    """Cores whose reference or campaign contains one of the texts, or has it as its SUMup key."""
    names = [name for name in ("reference", "campaign") if name in table]
    texts = [" ".join(map(str, row)).casefold() for row in table[names].fillna("").to_numpy()]
    chosen = np.zeros(len(table), dtype=bool)
    for text in wanted:
        if text.isdecimal() and "reference_key" in table:
            matches = (table["reference_key"].astype(str) == text).to_numpy()
        else:
            matches = np.array([text.casefold() in reference for reference in texts], dtype=bool)
        if not matches.any():
            known = listing([repr(name) for name in table["campaign"].unique()], 10)
            raise InputError(
                f"No core's reference or campaign matches {text!r}. There are {known}."
            )
        chosen |= matches
    return chosen


def keep(table: pd.DataFrame, chosen: Flags, why: str, log: list[Remark]) -> pd.DataFrame:
    """The chosen cores. The others are recorded, and their own remarks forgotten."""
    if chosen.all():
        return table
    if not chosen.any():
        raise InputError(f"No cores are left: all {len(table):,} are {why}. Widen the selection.")
    dropped = table.loc[~chosen, "core"].tolist()
    gone = set(dropped)
    log[:] = [remark for remark in log if remark.core not in gone]
    text = f"Cores {why} were left out, as you asked"
    log.append(
        Remark("assumed", text, detail=f"{len(dropped):,} of {len(table):,}, {listing(dropped)}")
    )
    return table[chosen]
