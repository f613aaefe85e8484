"""Tables of places: sites to predict at, and climate points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import Remark, listing, summarise
from snowstan.readers.columns.headers import STANDARD_NAME, TEMPERATURES, given_units, squash
from snowstan.readers.columns.table import Columns, Flags, Floats, Table, option
from snowstan.readers.columns.units import Given
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.hazards import place_hazards
from snowstan.readers.formats.decoding import OptionError
from snowstan.readers.formats.sources import Opener, Source
from snowstan.readers.positions.places import (
    CLIMATE,
    ClimateLookup,
    fill_climate,
    incomplete,
    name_unused,
    position_of,
    read_place_columns,
    read_position,
    read_smb,
    read_temperature,
    refuse_incomplete,
    unused_columns,
)

OPTIONAL: dict[str, tuple[Callable[[Floats], Flags], str]] = {
    "section_m": (lambda values: values > 0, "above 0"),
    **dict.fromkeys(
        ("temperature_sd_c", "smb_sd_m_we", "weight", "cost"),
        (lambda values: values >= 0, "0 or more"),
    ),
    "depth_m": (np.isfinite, "a number"),
}
"""The numeric columns that a sites table may carry, with what each allows."""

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
    crs: Any = None,
    skip_incomplete: bool = False,
    _mark_filled: bool = False,
) -> pd.DataFrame:
    """Read the places to predict at.

    Args:
        source: A path to a table or a vector file, a DataFrame, a dict of columns, or `Cores`.
        climate: Fills the temperature and SMB that the table lacks.
        sheet: A workbook's sheet or a GeoPackage's layer.
        skip_incomplete: Leave out, with a warning, sites that lack a usable position or climate.
            The other options are those of `read_cores`.

    Returns:
        A row per row of the source: `site` (unique text; the row's count from 1 if it has no
        name), `lat`, `lon`, `temperature_c`, `smb_m_we`, `campaign` if given (missing where
        blank), and those of `OPTIONAL` that are given, for `site_column` to fetch.
        `attrs["notes"]` says what was assumed.
    """
    if isinstance(source, Cores):
        frame = source.table[["core", "lat", "lon", *CLIMATE, "campaign"]]
        frame = frame.rename(columns={"core": "site"}).reset_index(drop=True)
        frame.attrs["notes"] = ()
        return frame
    temperature = Given(given_units("temperature", temperature_units))
    smb = Given(given_units("smb", smb_units))
    opener = Opener(columns or {}, encoding, crs)
    table = _open_places(opener, source, "the sites table", sheet)
    places = read_place_columns(table, temperature, smb, lenient=skip_incomplete)
    frame = pd.DataFrame({"site": _site_names(table), **places})
    filled = fill_climate(frame, climate, opener.log)
    for name in filled:
        name_unused(table, name)
    if _mark_filled:
        frame = frame.assign(**{f"filled_{name}": rows for name, rows in filled.items()})
    if skip_incomplete and set(CLIMATE) <= set(frame):
        frame = _without_incomplete(frame, table)
    remedy = f"leave such sites out with {option('skip_incomplete')}"
    refuse_incomplete(frame, table, "site", table.frame.index, climate=bool(climate), or_=remedy)
    leading = ["site", "lat", "lon", *CLIMATE]
    frame = frame[[*leading, *(name for name in frame if name not in leading)]]
    if table.has("campaign"):
        campaign = pd.Series(np.asarray(table.text("campaign")))
        frame = frame.assign(campaign=campaign.where(campaign != ""))
    optional, faults = _optional_columns(table)
    frame = frame.assign(**optional)
    # Sites that have been read before come back as a DataFrame, and need no second warning.
    if not (isinstance(source, pd.DataFrame) and "notes" in source.attrs):
        opener.log.extend(place_hazards(frame, "site"))
        text = "An optional column is faulty, and will be refused where it is needed"
        opener.log.extend(Remark("warning", text, detail=f.rstrip(".")) for f in faults.values())
    if faults:
        frame.attrs["faults"] = faults
    return _with_notes(frame, opener.log)


def site_column(sites: pd.DataFrame, name: str) -> Floats | None:
    """One of the `OPTIONAL` columns of a table from `read_sites`: NaN where blank, None if absent.

    A faulty column is refused here and not on reading, since most commands have no use for it.
    """
    if name not in sites:
        return None
    if sites[name].dtype.kind not in "fiu":
        faults = sites.attrs.get("faults", {})
        raise InputError(faults.get(name, f"The sites' {name} is not all numbers. Correct it."))
    return sites[name].to_numpy(dtype=float)


def _optional_columns(table: Table) -> tuple[dict[str, Any], dict[str, str]]:
    """Those of `OPTIONAL` that a table has, as numbers or else as text, and why not as numbers."""
    found: dict[str, Any] = {}
    faults = {}
    for name, (allowed, rule) in OPTIONAL.items():
        # A shapefile cuts its names to ten letters.
        spellings = squash(name), squash(name[:10]) if name.startswith("smb") else None
        for position, header in enumerate(table.headers):
            whole = squash(table.name_at(position))
            if name in found or position in table.chosen.values():
                continue
            if squash(header) in spellings or whole in spellings:
                try:
                    found[name] = values = table.numbers(name, position)
                    bad = ~(allowed(values) | np.isnan(values))
                    table.refuse_cells(
                        bad, position, f"is not {rule}", "Correct it or leave it blank."
                    )
                except InputError as error:
                    found[name], faults[name] = np.asarray(table.text_at(position)), str(error)
    return found, faults


def _without_incomplete(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """The sites that the model can take. `table` loses the others too."""
    lost = np.zeros(len(frame), dtype=bool)
    for rows, name, problem in incomplete(frame):
        placed = name in CLIMATE
        cases = [
            repr(frame["site"].iloc[i]) + f" at {position_of(frame, i)}" * placed
            for i in np.flatnonzero(rows & ~lost).tolist()
        ]
        why = f"where {name} {problem}" if placed else "without a usable position"
        text = f"Sites {why} were left out, as you asked"
        table.remark("left out", text, listing(cases, 20, "; "), rows & ~lost)
        lost |= rows
        if lost.all():
            table.refuse(f"No sites are left without those {why}: {listing(cases)}. Correct them.")
    table.keep(~lost)
    return frame[~lost].reset_index(drop=True)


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
    crs: Any = None,
) -> pd.DataFrame:
    """Read a table of climate at points.

    Args:
        required, optional: Any of `temperature_c`, `smb_m_we`, `air_temperature_c` and
            `firn_temperature_c`. Those of `OPTIONAL` may be optional, for `site_column` to fetch.

    Returns:
        `lat`, `lon` and the columns that were asked for and found. Blank values are NaN, and SMB
        may be zero or less. Rows without a position are left out, with a warning.
        `attrs["notes"]` says what was assumed, and `attrs["unused"]` names the columns that may
        hold a temperature or SMB that was not found.
    """
    wanted = [name for name in (*required, *optional) if name not in ("lat", "lon")]
    extra = [name for name in optional if name in OPTIONAL]
    wanted = [name for name in wanted if name not in extra]
    for name in wanted:
        if name not in _POINT_ROLES:
            raise InputError(f"A table of points has no {name}: ask for {', '.join(_POINT_ROLES)}.")
    temperature = Given(given_units("temperature", temperature_units), offered=False)
    smb = Given(given_units("smb", smb_units), offered=False)
    opener = Opener(columns or {}, encoding, crs)
    try:
        table = _open_places(opener, source, "the table of points", sheet)
        return _with_notes(_points(table, wanted, required, extra, temperature, smb), opener.log)
    except OptionError as error:
        # On the command line, the readers' options go to the cores or the sites.
        raise InputError(error.without_option) from error


def _points(
    table: Table,
    wanted: list[str],
    required: Sequence[str],
    extra: list[str],
    temperature: Given,
    smb: Given,
) -> pd.DataFrame:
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
    found, faults = _optional_columns(table) if extra else ({}, {})
    frame = frame.assign(**{name: found[name] for name in extra if name in found})
    if faults:
        frame.attrs["faults"] = faults
    lost = np.isnan(lat) | np.isnan(lon)
    if lost.all():
        table.refuse("no row has both a latitude and a longitude.")
    table.remark("left out", "Rows without a position were left out", rows=lost)
    frame = frame[~lost].reset_index(drop=True)
    frame.attrs["unused"] = {
        name: [table.label(at) for at in unused_columns(table, name, read=False)]
        for name in CLIMATE
        if name in wanted and name not in frame
    }
    return frame


def _open_places(opener: Opener, source: Source, what: str, sheet: str | int | None) -> Table:
    table = opener.open(source, what, ("lat", "x"), sheet=sheet)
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
