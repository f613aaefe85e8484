"""Reading a climate from grids, tables of points and the built-in surfaces."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.climate import builtin
from snowstan.climate.choosing import choose_layers, option, passed_over, some_of
from snowstan.climate.grid_source import grid_source
from snowstan.climate.layers import Layer, grid_layers
from snowstan.climate.lookup import Climate, Source, or_builtin, sentence
from snowstan.climate.plausibility import CRS_OPTION, USUAL_UNITS, Sample, units_advice
from snowstan.climate.points import nearest_sd, point_field
from snowstan.climate.reduction import Reduction
from snowstan.climate.steps import PERIOD_OPTION, parse_period
from snowstan.climate.units import LABEL, SD, SMB, TEMPERATURE, usable, why_implausible
from snowstan.readers.columns.table import option as readers_option
from snowstan.readers.formats.decoding import OptionError
from snowstan.readers.formats.vector import parse_crs
from snowstan.readers.options import TableOptions
from snowstan.readers.positions.sites import Places, read_point_places

ClimateFile: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_FIRN = "firn_temperature_c"


def _read_table(source: ClimateFile, options: TableOptions) -> Places:
    try:
        return read_point_places(source, options, optional=(TEMPERATURE, SMB, _FIRN, *SD.values()))
    except InputError as error:
        # Of the readers' options, only the projection has a twin for the climate.
        cause = error.__cause__
        if isinstance(cause, OptionError) and cause.option == "crs":
            advice = cause.advice.replace(readers_option("crs"), CRS_OPTION)
            raise InputError(f"{cause.problem} {advice}") from cause
        raise


def _smb_sample(table: pd.DataFrame) -> Sample:
    return Sample.of_points(SMB, *table[["lat", "lon", SMB]].to_numpy(dtype=float).T)


def _smb_units_advice(source: ClimateFile, options: TableOptions) -> str:
    """Read a table in each of the usual units, and offer those that give firn's SMB."""
    outcomes = {}
    for text in USUAL_UNITS[SMB]:
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            outcomes[text] = _smb_sample(
                _read_table(source, replace(options, smb_units=text)).table
            )
    return units_advice(outcomes, option(SMB, "units"))


def _table_sources(
    source: ClimateFile, options: TableOptions, wants_smb: bool, unused: dict[str, list[str]]
) -> dict[str, Source]:
    """A table's quantities. `unused` gains the columns that may hold those that it lacks."""
    origin = "the climate table" if isinstance(source, pd.DataFrame) else Path(source).name
    places = _read_table(source, options)
    table = places.table
    for quantity, labels in table.attrs["unused"].items():
        advice = f"call it {quantity} to use it"
        unused[quantity] += [f"{label} of {origin} ({advice})" for label in labels]
    notes = "".join(f" {note}" for note in table.attrs["notes"])
    # Size alone cannot tell m w.e./yr from the mm w.e./day that climate models write.
    if wants_smb and places.has("smb_units_inferred"):
        advice = _smb_units_advice(source, options)
        raise InputError(f"Nothing in {origin} gives the units of SMB. {advice}")
    if TEMPERATURE not in table:
        table = table.rename(columns={_FIRN: TEMPERATURE})
    sources: dict[str, Source] = {}
    for quantity, units in (TEMPERATURE, "°C"), (SMB, "m w.e./yr"):
        if quantity not in table or table[quantity].isna().all():
            continue
        values = table[quantity].to_numpy(dtype=float)
        if problem := why_implausible(quantity, values):
            raise InputError(f"{quantity} of {origin} cannot be right: {problem}. Check its units.")
        if quantity == SMB and wants_smb and (doubt := _smb_sample(table).doubt):
            warn(f"{origin} {doubt}. Check its units.")
        field, how = point_field(table, quantity)
        if count := int((~usable(quantity, values)).sum()):
            how += f"; {count:,} of its {len(values):,} rows are blank or unlike firn, and not used"
        text = sentence(quantity, f"{origin}, as {units}, {how}")
        sd = partial(nearest_sd, table, quantity) if SD[quantity] in table else None
        sources[quantity] = Source(field, origin, text + ("" if sources else notes), sd)
    if not sources:
        raise InputError(
            f"{origin} has no values under temperature_c or smb_m_we. Add one of those columns; "
            "`snowstan temperature` makes the first from air temperature."
        )
    return sources


def read_climate(
    sources: ClimateFile | Sequence[ClimateFile],
    *,
    temperature_units: str | None = None,
    smb_units: str | None = None,
    temperature_variable: str | None = None,
    smb_variable: str | None = None,
    crs: str | None = None,
    nearest: bool = False,
    period: str | int | tuple[int, int] | None = None,
) -> Climate:
    """Read 10 m temperature, SMB or both from NetCDF files, GeoTIFFs or tables of points.

    Parameters
    ----------
    sources : path, DataFrame, "builtin", or a sequence of those
        Where a grid and a table both hold a quantity, the grid gives it. "builtin" is the climate
        that comes with the package, for the firn of Greenland and Antarctica. Beside files, it
        gives the quantity that they lack.
    temperature_units, smb_units : str, optional
        Such as "K" or "mm w.e./day", for the file that gives the quantity. Needed where a grid
        does not say.
    temperature_variable, smb_variable : str, optional
        The variable, band or file that holds the quantity, or FILE:NAME. Needed where the names
        in the files leave a doubt.
    crs : str, optional
        The projection of a grid or table that does not name its own, such as "EPSG:3031".
    nearest : bool
        Take a NetCDF file's or GeoTIFF's own cell, in place of interpolating bilinearly.
    period : str, int or (int, int), optional
        The first and last year of the time steps to average, such as (1981, 2010) or "1981-2010".
        By default, all of them.

    Returns
    -------
    Climate
        In °C and m w.e./yr, whatever the files' units.

    Raises
    ------
    InputError
        If a file is damaged, leaves its units, variable or projection in doubt, is not a mean over
        whole years, or holds values that no ice sheet has.

    Examples
    --------
    >>> import snowstan
    >>> climate = snowstan.read_climate("builtin")
    >>> climate.at([72.58, -75.1], [-38.46, 123.35])["smb_m_we"].round(2).tolist()
    [0.2, 0.04]
    """
    given = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)
    if not given:
        raise InputError("A climate needs at least one file.")
    files = [file for file in given if not (isinstance(file, str) and file == builtin.NAME)]
    options = temperature_units, smb_units, temperature_variable, smb_variable, crs, nearest, period
    if not files and any(options):
        raise InputError(
            "The built-in climate has its own units, projection and years. Leave out the options "
            "that describe a climate file."
        )
    projection = None if crs is None else parse_crs(crs)
    years = parse_period(period)
    grids: list[list[Layer]] = []
    table_files: list[ClimateFile] = []
    for file in files:
        found = None if isinstance(file, pd.DataFrame) else grid_layers(Path(file), projection)
        if found is None:
            table_files.append(file)
        elif found:
            grids.append(found)
        else:
            raise InputError(f"{file} holds no grid. Give points as a table, such as a CSV file.")

    units = {TEMPERATURE: temperature_units, SMB: smb_units}
    chosen = choose_layers(grids, {TEMPERATURE: temperature_variable, SMB: smb_variable}, units)
    for_tables = TableOptions(
        temperature_units=None if TEMPERATURE in chosen else temperature_units,
        smb_units=None if SMB in chosen else smb_units,
        crs=projection,
    )
    unused = {quantity: passed_over(grids, chosen, quantity) for quantity in LABEL}
    tables = [_table_sources(file, for_tables, SMB not in chosen, unused) for file in table_files]
    reductions = {quantity: Reduction(years) for quantity in chosen}
    result = {}
    for quantity, label in LABEL.items():
        rivals = [table[quantity] for table in tables if quantity in table]
        if quantity in chosen:
            result[quantity] = grid_source(
                chosen[quantity], quantity, units[quantity], nearest, reductions[quantity]
            )
            for rival in rivals:
                warn(f"The {label} comes from {chosen[quantity]}, and not from {rival.origin}.")
        elif units[quantity] is not None and not rivals:
            raise InputError(
                f"{option(quantity, 'units')} was given, but no file was found to hold {label}. "
                f"Name a grid with {option(quantity, 'variable')}, or leave the units out."
            )
        elif len(rivals) > 1:
            origins = " and ".join(rival.origin for rival in rivals)
            raise InputError(f"{origins} each hold {label}. Keep that column in one of them.")
        elif rivals:
            result[quantity] = rivals[0]
        elif unused[quantity]:
            warn(f"The climate gives no {label}. Not used for it: {some_of(unused[quantity])}.")
    if years and not any(reduction.averaged for reduction in reductions.values()):
        raise InputError(f"No grid has time steps to choose among. Leave out {PERIOD_OPTION}.")
    paths = (Path(file).absolute() for file in files if not isinstance(file, pd.DataFrame))
    climate = Climate(result, tuple(paths))
    if len(files) == len(given):
        return climate
    if len(result) == len(LABEL):
        warn("The files give both temperature and SMB, so the built-in climate is not used.")
    return or_builtin(climate)


def as_climate(climate: Climate | str | os.PathLike[str] | None) -> Climate | None:
    """What a `climate=` argument stands for: "builtin" and paths are read, and the rest is kept."""
    return read_climate(climate) if isinstance(climate, str | os.PathLike) else climate
