"""`read_cores`: from files to validated `Cores`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import Remark, summarise
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import given_units
from snowstan.readers.columns.table import Columns, option
from snowstan.readers.columns.units import Given
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.gathering import Gathered, Gatherer
from snowstan.readers.firn_cores.hazards import find_hazards
from snowstan.readers.firn_cores.heights import Ruler
from snowstan.readers.firn_cores.sections import arrange
from snowstan.readers.firn_cores.selection import (
    Region,
    as_list,
    finite,
    in_region,
    keep,
    of_references,
    parse_region,
)
from snowstan.readers.formats.sources import Opener, Source
from snowstan.readers.positions.places import (
    CLIMATE,
    ClimateLookup,
    fill_climate,
    incomplete,
    name_unused,
    refuse_incomplete,
)

_LEADING = ["core", "campaign", "lat", "lon", *CLIMATE]


def read_cores(
    measurements: Source | None = None,
    cores: Source | None = None,
    *,
    climate: ClimateLookup | None = None,
    resolution: float | None = None,
    depth_units: str | None = None,
    density_units: str | None = None,
    temperature_units: str | None = None,
    smb_units: str | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    cores_sheet: str | int | None = None,
    encoding: str | None = None,
    crs: Any = None,
    region: Region | None = None,
    reference: str | int | list[str | int] | None = None,
    min_depth: float | None = None,
    max_temperature: float | None = None,
    exclude: str | list[str] | None = None,
    skip_incomplete: bool = False,
    keep_runs: bool = False,
    heights: bool = False,
    snow_height: float | None = None,
    _preview: bool = False,
) -> Cores:
    """Read density profiles, with their places and climates.

    Rows that were left out, and whatever would spoil a fit, come as `SnowstanWarning`s. Those
    and every assumption are also in the result's `notes`. Bad input raises `InputError`.

    Args:
        measurements: A path, DataFrame or dict of columns: the measurements, one table of
            everything, or a SUMup file. Not needed if `cores` has a `file` column.
        cores: The table with a row per core.
        climate: From `read_climate`. Fills the temperature and SMB that the tables lack.
        resolution: Average cores that are sampled more finely into sections of this many metres.
        depth_units, density_units, temperature_units, smb_units: Such as "cm", "g/cm3", "K" and
            "mm w.e.", where the header and the values do not settle them.
        columns: Columns by role, each a name or a number from 1: `{"density": "Rho2"}`.
        sheet, cores_sheet: A workbook's sheets, by name or number from 1.
        encoding: That of text files which are not Unicode, such as "cp1251".
        crs: The projection of positions given as x and y, such as "EPSG:3031".
        region: Keep "antarctica", "greenland", or a box of (south, north, west, east).
        reference: Keep cores whose reference or campaign contains this text, or one of these.
            A whole number is a SUMup reference key.
        min_depth: Keep cores that reach this many metres.
        max_temperature: Keep cores at this many °C or colder.
        exclude: Names of cores to leave out.
        skip_incomplete: Leave out cores that lack a position or a usable climate, which are
            otherwise refused.
        keep_runs: Do not join step form or runs of equal values into sections.
        heights: The depth columns hold heights above the ground, as in many snow pits.
        snow_height: The height of such a pit's surface in m, if not that of its highest top.
    """
    resolution = finite("resolution", resolution, above=0)
    min_depth = finite("min_depth", min_depth)
    max_temperature = finite("max_temperature", max_temperature)
    box = None if region is None else parse_region(region)
    stated = {
        "depth": depth_units,
        "density": density_units,
        "temperature": temperature_units,
        "smb": smb_units,
    }
    units = {role: Given(given_units(role, text)) for role, text in stated.items()}
    opener = Opener(columns or {}, encoding, crs)
    excluded = [cells.name(name) for name in as_list(exclude)]
    surface = finite("snow_height", snow_height, above=0)
    ruler = Ruler(heights or surface is not None, surface)
    found = Gatherer(opener, units, sheet, cores_sheet, excluded, ruler).gather(measurements, cores)
    log = opener.log

    table = _with_campaigns(found.cores, log)
    if wanted := as_list(reference):
        table = keep(table, of_references(table, wanted), "of other references", log)
    if box is not None:
        table = keep(table, in_region(table, box), "outside the region", log)
    reach = found.rows[["depth_m", "bottom_m"]].max(axis=1)
    reach = reach.groupby(found.rows["core"], observed=True).max().to_dict()
    measured = table["core"].isin(reach.keys())
    if not measured.any():
        raise InputError("The cores that were selected have no usable measurements.")
    text = "Cores without measurements were left out"
    log.extend(Remark("left out", text, core) for core in table.loc[~measured, "core"])
    table = table[measured]
    if min_depth is not None:
        deep = (table["core"].map(reach) >= min_depth).to_numpy()
        table = keep(table, deep, f"shallower than {min_depth:g} m", log)
    table = _completed(table.copy(), found, climate, log, skip=skip_incomplete, preview=_preview)
    if max_temperature is not None:
        cold = ~(table["temperature_c"] > max_temperature).to_numpy()
        table = keep(table, cold, f"warmer than {max_temperature:g} °C", log)

    names = table["core"].tolist()
    rows = arrange(found.rows, names, log, join=not keep_runs, resolution=resolution)
    # Rebuilt from plain values, so that text has one dtype however it was read.
    table = pd.DataFrame({name: column.tolist() for name, column in table.items()})
    result = Cores(table, rows)
    log.extend(find_hazards(result))
    if not _preview:
        for sentence in summarise(log, "left out", "warning"):
            warn(sentence)
    notes = summarise(log, "assumed", "left out", "warning")
    return replace(result, notes=notes, remarks=tuple(log))


def _with_campaigns(table: pd.DataFrame, log: list[Remark]) -> pd.DataFrame:
    if "campaign" not in table:
        return table.assign(campaign="all")
    blank = table["campaign"].isna() | (table["campaign"] == "")
    if not blank.all():
        text = "A core without a campaign was put in one called 'all'"
        log.extend(Remark("assumed", text, core) for core in table.loc[blank, "core"])
    return table.assign(campaign=table["campaign"].where(~blank, "all"))


def _completed(
    table: pd.DataFrame,
    found: Gathered,
    climate: ClimateLookup | None,
    log: list[Remark],
    *,
    skip: bool,
    preview: bool,
) -> pd.DataFrame:
    """The table with a position and a climate for every core, or a refusal.

    A preview of bare measurements or of SUMup goes ahead without them, and warns.
    """
    if "lat" in table:
        for name in fill_climate(table, climate, log):
            for each in found.tables:
                name_unused(each, name, read=each is found.source or each.has("lat"))
    absent = [name for name in _LEADING if name not in table]
    if preview and found.standalone and absent:
        where = "--cores" if "lat" in absent else "--climate or --cores"
        text = f"A fit will also need {', '.join(absent)}: give them with {where}"
        log.append(Remark("warning", text))
    elif "lat" in absent and found.source.has("x") and found.source.has("y"):
        found.source.position("lat")
    elif "lat" in absent and found.standalone:
        found.source.refuse(
            "it does not say where the cores are. Give a table with core, lat, lon, "
            f"temperature_c and smb_m_we as {option('cores')}, or add those columns."
            + f" No other sheet could serve: {found.unused_sheet}."
            * bool(found.unused_sheet)
        )
    else:
        if skip and not absent:
            for _, name, problem in incomplete(table):
                bad = (
                    table[name].isna() if problem == "is missing" else table[name] <= 0
                ).to_numpy()
                table = keep(table, ~bad, f"where {name} {problem}", log)
        remedy = f"leave such cores out with {option('skip_incomplete')}"
        refuse_incomplete(
            table, found.source, "core", table.index, climate=bool(climate), or_=remedy
        )
    table = table.assign(**dict.fromkeys(absent, np.nan))
    return table[[*_LEADING, *(name for name in table if name not in _LEADING)]]
