"""Tables of places: sites to predict at, and climate points."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import Code, Remark, listing, summarise
from snowstan.readers.columns.headers import STANDARD_NAME, TEMPERATURES
from snowstan.readers.columns.table import Columns, Flags, Floats, Table, option
from snowstan.readers.columns.units import Given
from snowstan.readers.columns.years import read_years
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.hazards import place_hazards
from snowstan.readers.formats.decoding import OptionError
from snowstan.readers.formats.sources import Opener, Source
from snowstan.readers.options import Projection, TableOptions
from snowstan.readers.positions.optional import OPTIONAL, optional_columns
from snowstan.readers.positions.places import (
    CLIMATE,
    ClimateLookup,
    GivenClimate,
    fill_climate,
    incomplete,
    lookup_of,
    name_unused,
    position_of,
    read_place_columns,
    read_position,
    read_smb,
    read_temperature,
    refuse_incomplete,
    unused_columns,
)

_POINT_ROLES = {STANDARD_NAME[role]: role for role in (*TEMPERATURES, "smb")}


@dataclass(frozen=True, eq=False)
class Places:
    """A table of sites or points, with what reading did to it.

    Attributes:
        table: What `read_sites` or `read_points` returns.
        remarks: Everything that was read, assumed, left out or found doubtful.
        filled: For `temperature_c` and `smb_m_we`, the rows that the climate gave, if any.
        source: The input's own columns, a row for each row of a table of sites. None for cores.
    """

    table: pd.DataFrame
    remarks: tuple[Remark, ...] = ()
    filled: dict[str, Flags] = field(default_factory=dict)
    source: Table | None = None

    def has(self, code: Code) -> bool:
        """Whether a remark has this code."""
        return any(remark.code == code for remark in self.remarks)

    def notes(self, *without: Code) -> tuple[str, ...]:
        """What was assumed, in sentences, but for the remarks with these codes."""
        return summarise((each for each in self.remarks if each.code not in without), "assumed")


def read_sites(
    source: Source | Cores,
    *,
    climate: GivenClimate | None = None,
    temperature_units: str | None = None,
    smb_units: str | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    crs: "Projection | None" = None,
    skip_incomplete: bool = False,
    _mark_filled: bool = False,
) -> pd.DataFrame:
    """Read the places to predict at.

    Parameters
    ----------
    source : path, DataFrame, dict of columns or Cores
        A table or a vector file with positions, and optionally a climate.
    climate : Climate or "builtin", optional
        From `read_climate`. Fills the temperature and SMB that the table lacks.
    temperature_units, smb_units, columns, encoding, crs : optional
        As for `read_cores`.
    sheet : str or int, optional
        A workbook's sheet or a GeoPackage's layer, by name or number from 1.
    skip_incomplete : bool
        Leave out, with a warning, sites that lack a usable position or climate.

    Returns
    -------
    DataFrame
        A row per row of the source: `site` (unique text; the row's count from 1 if it has no
        name), `lat` and `lon` in degrees, `temperature_c` in °C and `smb_m_we` in m w.e./yr. Then
        whichever the source has of `campaign`, `year`, `section_m`, `temperature_sd_c`,
        `smb_sd_m_we`, `weight`, `cost` and `depth_m`. `attrs["notes"]` says what was assumed.

    Raises
    ------
    InputError
        If the table is faulty, or a site lacks a position or a usable climate.

    Examples
    --------
    >>> import snowstan
    >>> site = {"lat": "72°36'N", "lon": "38°30'W", "temperature_k": 243.15, "smb_mm_we": 210}
    >>> snowstan.read_sites(site)
      site   lat   lon  temperature_c  smb_m_we
    0    1  72.6 -38.5          -30.0      0.21
    """
    options = TableOptions(
        temperature_units=temperature_units,
        smb_units=smb_units,
        columns=columns,
        sheet=sheet,
        encoding=encoding,
        crs=crs,
        skip_incomplete=skip_incomplete,
    )
    places = read_site_places(source, options, lookup_of(climate))
    if _mark_filled:
        return places.table.assign(**{f"filled_{k}": rows for k, rows in places.filled.items()})
    return places.table


def read_site_places(
    source: Source | Cores | Table, options: TableOptions, climate: ClimateLookup | None = None
) -> Places:
    """`read_sites`, with what it did. The source may be a table from `open_places`."""
    if isinstance(source, Cores):
        frame = source.table[["core", "lat", "lon", *CLIMATE, "campaign"]]
        frame = frame.rename(columns={"core": "site"}).reset_index(drop=True)
        if not np.isnan(years := source.years()).all():
            frame["year"] = years
        return _finished(frame, [])
    table = source if isinstance(source, Table) else open_places(source, options, "the sites table")
    # Sites that have been read before come back as a DataFrame, and need no second warning.
    again = isinstance(source, pd.DataFrame) and "notes" in source.attrs
    return sites_of(table, options, climate, again=again)


def sites_of(
    table: Table, options: TableOptions, climate: ClimateLookup | None, *, again: bool = False
) -> Places:
    """The sites of a table from `open_places`, which loses the rows that are left out."""
    temperature, smb = options.units("temperature"), options.units("smb")
    skip_incomplete, log = options.skip_incomplete, table.log
    places = read_place_columns(table, temperature, smb, lenient=skip_incomplete)
    frame = pd.DataFrame({"site": _site_names(table), **places})
    filled = fill_climate(frame, climate, log)
    for name in filled:
        name_unused(table, name)
    if skip_incomplete and set(CLIMATE) <= set(frame):
        kept = _complete_rows(frame, table)
        table.keep(kept)
        frame = frame[kept].reset_index(drop=True)
        filled = {name: rows[kept] for name, rows in filled.items() if rows[kept].any()}
    remedy = f"leave such sites out with {option('skip_incomplete')}"
    refuse_incomplete(frame, table, "site", table.frame.index, climate=climate, or_=remedy)
    leading = ["site", "lat", "lon", *CLIMATE]
    frame = frame[[*leading, *(name for name in frame if name not in leading)]]
    if table.has("campaign"):
        campaign = pd.Series(np.asarray(table.text("campaign")))
        frame = frame.assign(campaign=campaign.where(campaign != ""))
    if (years := read_years(table)) is not None:
        frame = frame.assign(year=years)
    optional, faults = optional_columns(table)
    frame = frame.assign(**optional)
    if not again:
        log.extend(place_hazards(frame, "site"))
        text = "An optional column is faulty, and will be refused where it is needed"
        log.extend(Remark("warning", text, detail=f.rstrip(".")) for f in faults.values())
    if faults:
        frame.attrs["faults"] = faults
    return replace(_finished(frame, log), filled=filled, source=table)


def site_column(sites: pd.DataFrame, name: str) -> Floats | None:
    """One of the optional numeric columns of a table of sites.

    Parameters
    ----------
    sites : DataFrame
        From `read_sites`.
    name : str
        Such as "cost" or "weight".

    Returns
    -------
    ndarray or None
        NaN where a cell is blank, and None if there is no such column.

    Raises
    ------
    InputError
        If the column is faulty. Reading only warns, since most commands have no use for it.
    """
    if name not in sites:
        return None
    if sites[name].dtype.kind not in "fiu":
        faults = sites.attrs.get("faults", {})
        raise InputError(faults.get(name, f"The sites' {name} is not all numbers. Correct it."))
    return sites[name].to_numpy(dtype=float)


def _complete_rows(frame: pd.DataFrame, table: Table) -> Flags:
    """The sites that the model can take. The others are recorded."""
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
    return ~lost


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
    crs: "Projection | None" = None,
) -> pd.DataFrame:
    """Read a table of climate at points.

    Parameters
    ----------
    source : path, DataFrame or dict of columns
        A table or a vector file with positions.
    required, optional : sequence of str
        Any of `temperature_c`, `smb_m_we`, `air_temperature_c` and `firn_temperature_c`. The
        optional numeric columns of a sites table, such as `smb_sd_m_we`, may be optional here.
    temperature_units, smb_units, columns, sheet, encoding, crs : optional
        As for `read_sites`.

    Returns
    -------
    DataFrame
        `lat`, `lon` and the columns that were asked for and found, in °C and m w.e./yr. Blank
        values are NaN, and SMB may be zero or less. Rows without a position are left out, with a
        warning. `attrs["notes"]` says what was assumed, and `attrs["unused"]` names the columns
        that may hold a temperature or SMB that was not found.

    Raises
    ------
    InputError
        If the table is faulty, or lacks a required column.
    """
    options = TableOptions(
        temperature_units=temperature_units,
        smb_units=smb_units,
        columns=columns,
        sheet=sheet,
        encoding=encoding,
        crs=crs,
    )
    return read_point_places(source, options, required, optional).table


def read_point_places(
    source: Source,
    options: TableOptions,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> Places:
    """`read_points`, with what it did."""
    wanted = [name for name in (*required, *optional) if name not in ("lat", "lon")]
    extra = [name for name in optional if name in OPTIONAL]
    wanted = [name for name in wanted if name not in extra]
    for name in wanted:
        if name not in _POINT_ROLES:
            raise InputError(f"A table of points has no {name}: ask for {', '.join(_POINT_ROLES)}.")
    temperature, smb = (options.units(name, offered=False) for name in ("temperature", "smb"))
    try:
        table = open_places(source, options, "the table of points")
        return _finished(_points(table, wanted, required, extra, temperature, smb), table.log)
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
            frame[name] = read_smb(
                table, smb, {key: frame[key].to_numpy() for key in frame}, firn=False
            )
        else:
            frame[name] = read_temperature(table, role, temperature, firn=False)
    found, faults = optional_columns(table) if extra else ({}, {})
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


def open_places(source: Source, options: TableOptions, what: str) -> Table:
    """Open a table that has positions. `what` names one that has no path."""
    opener = Opener.of(options)
    table = opener.open(source, what, ("lat", "x"), sheet=options.sheet)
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


def _finished(frame: pd.DataFrame, log: list[Remark]) -> Places:
    for sentence in summarise(log, "left out", "warning"):
        warn(sentence)
    frame.attrs["notes"] = summarise(log, "assumed")
    return Places(frame, tuple(log))
