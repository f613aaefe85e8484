"""Tables of places: sites to predict at, and climate points."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import Remark, summarise
from snowstan.readers.cores import Cores
from snowstan.readers.hazards import place_hazards
from snowstan.readers.headers import STANDARD_NAME, TEMPERATURES, given_units
from snowstan.readers.places import (
    CLIMATE,
    ClimateLookup,
    fill_climate,
    read_place_columns,
    read_position,
    read_smb,
    read_temperature,
    refuse_incomplete,
)
from snowstan.readers.sources import Opener, Source
from snowstan.readers.table import Columns, Table
from snowstan.readers.units import Given

_POINT_ROLES = {STANDARD_NAME[role]: role for role in (*TEMPERATURES, "smb")}


def read_sites(
    source: Source | Cores,
    *,
    climate: ClimateLookup | None = None,
    temperature_units: str | None = None,
    smb_units: str | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read the places to predict at.

    Args:
        source: A path, a DataFrame, a dict of columns, or `Cores`.
        climate: Fills the temperature and SMB that the table lacks. The other options are those
            of `read_cores`.

    Returns:
        A row per row of the source: `site` (unique text; the row's count from 1 if it has no
        name), `lat`, `lon`, `temperature_c`, `smb_m_we`, and `campaign` if given (missing where
        blank). `attrs["notes"]` says what was assumed.
    """
    if isinstance(source, Cores):
        frame = source.table[["core", "lat", "lon", *CLIMATE, "campaign"]]
        frame = frame.rename(columns={"core": "site"}).reset_index(drop=True)
        frame.attrs["notes"] = ()
        return frame
    temperature = Given(given_units("temperature", temperature_units))
    smb = Given(given_units("smb", smb_units))
    opener = Opener(columns or {}, encoding)
    table = _open_places(opener, source, "the sites table", sheet)
    frame = pd.DataFrame(
        {"site": _site_names(table), **read_place_columns(table, temperature, smb)}
    )
    fill_climate(frame, climate, opener.log)
    rows = table.frame.index
    refuse_incomplete(frame, table, "site", rows, climate=bool(climate), or_="remove the row")
    frame = frame[["site", "lat", "lon", *CLIMATE]]
    if table.has("campaign"):
        campaign = pd.Series(np.asarray(table.text("campaign")))
        frame = frame.assign(campaign=campaign.where(campaign != ""))
    # Sites that have been read before come back as a DataFrame, and need no second warning.
    if not (isinstance(source, pd.DataFrame) and "notes" in source.attrs):
        opener.log.extend(place_hazards(frame, "site"))
    return _with_notes(frame, opener.log)


def read_points(
    source: Source,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    *,
    temperature_units: str | None = None,
    smb_units: str | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table of climate at points.

    Args:
        required, optional: Any of `temperature_c`, `smb_m_we`, `air_temperature_c` and
            `firn_temperature_c`.

    Returns:
        `lat`, `lon` and the columns that were asked for and found. Blank values are NaN, and SMB
        may be zero or less. Rows without a position are left out, with a warning.
        `attrs["notes"]` says what was assumed.
    """
    wanted = [name for name in (*required, *optional) if name not in ("lat", "lon")]
    for name in wanted:
        if name not in _POINT_ROLES:
            raise InputError(f"A table of points has no {name}: ask for {', '.join(_POINT_ROLES)}.")
    temperature = Given(given_units("temperature", temperature_units), offered=False)
    smb = Given(given_units("smb", smb_units), offered=False)
    opener = Opener(columns or {}, encoding)
    table = _open_places(opener, source, "the table of points", sheet)
    lat, lon = read_position(table)
    frame = pd.DataFrame({"lat": lat, "lon": lon})
    for name in wanted:
        role = _POINT_ROLES[name]
        if role == "temperature" and not table.has(role) and "firn_temperature_c" not in wanted:
            role = table.first("firn_temperature") or role
        if not table.has(role):
            if name in required:
                table.refuse(f"there is no column {name}. {table.describe_columns()} Add it.")
        elif role == "smb":
            frame[name] = read_smb(table, smb, firn=False)
        else:
            frame[name] = read_temperature(table, role, temperature, firn=False)
    lost = np.isnan(lat) | np.isnan(lon)
    if lost.all():
        table.refuse("no row has both a latitude and a longitude.")
    table.remark("left out", "Rows without a position were left out", rows=lost)
    return _with_notes(frame[~lost].reset_index(drop=True), opener.log)


def _open_places(opener: Opener, source: Source, what: str, sheet: str | int | None) -> Table:
    table = opener.open(source, what, ("lat",), sheet=sheet)
    opener.refuse_unused_columns()
    for role in "lat", "lon":
        table.position(role)
    if table.frame.empty:
        table.refuse("there are no rows under its header.")
    return table


def _site_names(table: Table) -> list[str]:
    roles = [role for role in ("site", "core", "name") if table.has(role)]
    roles = [role for role in roles if role in table.chosen] or roles
    readings = [np.asarray(table.text(role)).tolist() for role in roles]
    # Two cores may share a site, and then their own names tell them apart.
    unique = (names for names in readings if len(set(names)) == len(names))
    names = next(unique, readings[0] if readings else [""] * len(table.frame))
    names = [name or str(row) for row, name in enumerate(names, start=1)]
    taken = set(names)
    if len(taken) < len(names):
        repeated = pd.Index(names).duplicated()
        counts: dict[str, int] = {}
        for row in np.flatnonzero(repeated):
            name = names[row]
            while names[row] in taken:
                counts[name] = counts.get(name, 1) + 1
                names[row] = f"{name} ({counts[name]})"
            taken.add(names[row])
        table.remark("warning", "Repeated site names were numbered, as in 'A (2)'", rows=repeated)
    return names


def _with_notes(frame: pd.DataFrame, log: list[Remark]) -> pd.DataFrame:
    for sentence in summarise(log, "left out", "warning"):
        warn(sentence)
    frame.attrs["notes"] = summarise(log, "assumed")
    return frame
