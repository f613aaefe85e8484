"""`read_cores`: from files to validated `Cores`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import Remark, listing, summarise
from snowstan.readers.columns import cells
from snowstan.readers.columns.table import Columns, Table, option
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
from snowstan.readers.options import CoreOptions, Projection
from snowstan.readers.positions.places import (
    CLIMATE,
    ClimateLookup,
    GivenClimate,
    fill_climate,
    incomplete,
    lookup_of,
    name_unused,
    refuse_incomplete,
    unused_columns,
)

_LEADING = ["core", "campaign", "lat", "lon", *CLIMATE]


def read_cores(
    measurements: Source | None = None,
    cores: Source | None = None,
    *,
    climate: GivenClimate | None = None,
    resolution: float | None = None,
    depth_units: str | None = None,
    density_units: str | None = None,
    temperature_units: str | None = None,
    smb_units: str | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    cores_sheet: str | int | None = None,
    encoding: str | None = None,
    crs: "Projection | None" = None,
    region: Region | None = None,
    reference: str | int | list[str | int] | None = None,
    min_depth: float | None = None,
    max_temperature: float | None = None,
    exclude: str | list[str] | None = None,
    skip_incomplete: bool = False,
    keep_runs: bool = False,
    heights: bool = False,
    snow_height: float | None = None,
) -> Cores:
    """Read density profiles, with their places and climates.

    Rows that were left out, and whatever would spoil a fit, come as `SnowstanWarning`s. Those
    and every assumption are also in the result's `notes`.

    Parameters
    ----------
    measurements : path, DataFrame or dict of columns, optional
        The measurements, one table of everything, or a SUMup file. Not needed if `cores` has a
        `file` column.
    cores : path, DataFrame or dict of columns, optional
        The table with a row per core: `core`, `lat`, `lon`, `temperature_c`, `smb_m_we`, and
        optionally `campaign`, `file` and `year` (or a date).
    climate : Climate or "builtin", optional
        From `read_climate`. Fills the temperature and SMB that the tables lack.
    resolution : float, optional
        Average cores that are sampled more finely into sections of this many metres.
    depth_units, density_units, temperature_units, smb_units : str, optional
        Such as "cm", "g/cm3", "K" and "mm w.e.", where the header and the values do not settle
        them.
    columns : dict, optional
        Columns by role, each a name or a number from 1: `{"density": "Rho2"}`.
    sheet, cores_sheet : str or int, optional
        A workbook's sheets, by name or number from 1.
    encoding : str, optional
        That of text files which are not Unicode, such as "cp1251".
    crs : str, int or pyproj.CRS, optional
        The projection of positions given as x and y, such as "EPSG:3031".
    region : str or sequence of float, optional
        Keep "antarctica", "greenland", or a box of (south, north, west, east) in degrees.
    reference : str, int or list, optional
        Keep cores whose reference or campaign contains this text, or one of these. A whole number
        is a SUMup reference key.
    min_depth : float, optional
        Keep cores that reach this many metres.
    max_temperature : float, optional
        Keep cores at this many °C or colder.
    exclude : str or list of str, optional
        Names of cores to leave out.
    skip_incomplete : bool
        Leave out cores that lack a position or a usable climate, which are otherwise refused.
    keep_runs : bool
        Do not join step form or runs of equal values into sections.
    heights : bool
        The depth columns hold heights above the ground, as in many snow pits.
    snow_height : float, optional
        The height of such a pit's surface in m, if not that of its highest top.

    Returns
    -------
    Cores
        In m, kg/m³, °C and m w.e./yr, whatever the units of the source.

    Raises
    ------
    InputError
        If the input is faulty or can be read in two ways. The message gives the remedy.

    Examples
    --------
    >>> import snowstan
    >>> cores = snowstan.read_cores(
    ...     {"depth_cm": [50, 150, 250], "density_g_cm3": [0.35, 0.39, 0.41]},
    ...     {"core": "A", "lat": -79.5, "lon": -112.1, "temperature_c": -30, "smb_m_we": 0.2},
    ... )
    >>> cores.measurements["density_kg_m3"].tolist()
    [350.0, 390.0, 410.0]
    """
    options = CoreOptions(
        resolution=resolution,
        depth_units=depth_units,
        density_units=density_units,
        temperature_units=temperature_units,
        smb_units=smb_units,
        columns=columns,
        sheet=sheet,
        cores_sheet=cores_sheet,
        encoding=encoding,
        crs=crs,
        region=region,
        reference=reference,
        min_depth=min_depth,
        max_temperature=max_temperature,
        exclude=exclude,
        skip_incomplete=skip_incomplete,
        keep_runs=keep_runs,
        heights=heights,
        snow_height=snow_height,
    )
    result = read_survey(measurements, cores, climate, options)
    # Whether melt is a fault depends on the model, so fitting warns of it.
    remarks = [remark for remark in result.remarks if remark.code != "melt"]
    for sentence in summarise(remarks, "left out", "warning"):
        warn(sentence)
    return result


def read_survey(
    measurements: Source | None,
    cores: Source | None,
    climate: GivenClimate | None,
    options: CoreOptions,
    *,
    preview: bool = False,
) -> Cores:
    """`read_cores` without its warnings. A `preview` may lack positions and climates."""
    resolution = finite("resolution", options.resolution, above=0)
    min_depth = finite("min_depth", options.min_depth)
    max_temperature = finite("max_temperature", options.max_temperature)
    box = None if options.region is None else parse_region(options.region)
    units = {name: options.units(name) for name in ("depth", "density", "temperature", "smb")}
    opener, climate = Opener.of(options), lookup_of(climate)
    excluded = [cells.name(name) for name in as_list(options.exclude)]
    surface = finite("snow_height", options.snow_height, above=0)
    ruler = Ruler(options.heights or surface is not None, surface)
    gatherer = Gatherer(opener, units, options.sheet, options.cores_sheet, excluded, ruler)
    found = gatherer.gather(measurements, cores)
    log = opener.log

    table = _with_campaigns(found.cores, log)
    if wanted := as_list(options.reference):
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
    table = _completed(
        table.copy(), found, climate, log, skip=options.skip_incomplete, preview=preview
    )
    if max_temperature is not None:
        cold = ~(table["temperature_c"] > max_temperature).to_numpy()
        table = keep(table, cold, f"warmer than {max_temperature:g} °C", log)

    if "year" in table and table["year"].isna().all():
        table = table.drop(columns="year")

    names = table["core"].tolist()
    rows = arrange(found.rows, names, log, join=not options.keep_runs, resolution=resolution)
    # Rebuilt from plain values, so that text has one dtype however it was read.
    table = pd.DataFrame({name: column.tolist() for name, column in table.items()})
    result = Cores(table, rows)
    log.extend(find_hazards(result))
    notes = summarise(log, "assumed", "left out", "warning")
    files = (*opener.files, *getattr(climate, "files", ()))
    return replace(result, notes=notes, remarks=tuple(log), files=tuple(dict.fromkeys(files)))


def _with_campaigns(table: pd.DataFrame, log: list[Remark]) -> pd.DataFrame:
    if "campaign" not in table:
        return table.assign(campaign="all")
    blank = table["campaign"].isna() | (table["campaign"] == "")
    if not blank.all():
        text = "A core without a campaign was put in one called 'all'"
        log.extend(Remark("assumed", text, core) for core in table.loc[blank, "core"])
    return table.assign(campaign=table["campaign"].where(~blank, "all"))


def _still_needed(absent: list[str], source: Table) -> Remark:
    text = f"A fit will also need {', '.join(absent)}: give them with --cores"
    if "lat" in absent:
        return Remark("warning", text)
    text += ", or look them up with --climate builtin or --climate FILE"
    unused = [source.label(at) for name in absent for at in unused_columns(source, name)]
    how = " or ".join(f"--column {name.partition('_')[0]}=NAME" for name in absent)
    text += f". If one is there by another name, use {how}"
    return Remark("warning", text, detail=listing(unused))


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

    A preview goes ahead without a climate, and of bare measurements without positions, and warns.
    """
    if "lat" in table:
        for name in fill_climate(table, climate, log):
            for each in found.tables:
                name_unused(each, name, read=each is found.source or each.has("lat"))
    absent = [name for name in _LEADING if name not in table]
    if preview and absent and (found.standalone or "lat" not in absent):
        log.append(_still_needed(absent, found.source))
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
        refuse_incomplete(table, found.source, "core", table.index, climate=climate, or_=remedy)
    table = table.assign(**dict.fromkeys(absent, np.nan))
    return table[[*_LEADING, *(name for name in table if name not in _LEADING)]]
