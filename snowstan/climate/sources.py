"""Reading a climate: which file and variable holds which quantity, and in what units."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.climate import builtin
from snowstan.climate.layers import NEEDS_CLIMATE_CRS, Layer, damaged, grid_layers
from snowstan.climate.lookup import Climate, Source, builtin_source, sentence
from snowstan.climate.points import nearest_sd, point_field
from snowstan.climate.reduction import Reduction
from snowstan.climate.steps import PERIOD_OPTION, parse_period
from snowstan.climate.units import (
    LABEL,
    SD,
    SMB,
    TEMPERATURE,
    Units,
    parse_units,
    usable,
    why_implausible,
)
from snowstan.readers import read_points
from snowstan.readers.columns.table import NEEDS_CRS
from snowstan.readers.columns.unit_text import parse_unit
from snowstan.readers.formats.decoding import OptionError
from snowstan.readers.formats.vector import parse_crs

ClimateFile: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_NAMES = {
    TEMPERATURE: r"\b(temp|temperature|t ?10 ?m?|t ?2 ?m|tas|tt|tskin|tfirn|thermap)\b",
    SMB: r"\b(smb\w*|acc|accum|accumulation|acabf|surface (specific )?mass balance)\b",
}
_NAMELESS = r"band ?\d+|z|data|values?|__xarray_dataarray_variable__"
_NOT_THE_VALUE = (
    r"\b(sd|std|stdev|err|error|uncertainty|anomaly|anom|trend|variance|deviation|dew ?point|"
    r"minimum|maximum|t(as|t|2m)? ?(min|max)|summer|winter|jja|djf)\b"
)
_SEA = (
    r"\b(o?i?sst[a-z]?|tos|thetao|istl\d|sea ?(surface|water|ice|skin)( [a-z]+)? temp\w*|"
    r"(sea|ocean|lake)( surface| water| potential)? temp\w*|temp\w* of (the )?(sea|ocean))\b"
)
_NOT_AT_DEPTH = r"\b(air|2 ?m|t ?2 ?m|tas|tt|t?skin|surface)\b"
_PART_OF_A_YEAR = (
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|march|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?|spring|summer|autumn|winter|djf|mam|jja|son)(?![a-z])"
)
_EXAMPLES = {TEMPERATURE: "C or K", SMB: "'m w.e./yr', 'mm w.e./day', 'kg m-2 s-1' or 'm ice/yr'"}


def _option(quantity: str, what: str) -> str:
    word = LABEL[quantity].lower()
    return f"--climate-{word}-{what} ({word}_{what}= in Python)"


def _says(pattern: str, text: str) -> bool:
    return re.search(pattern, re.sub(r"[\W_]+", " ", text.lower())) is not None


def _own_words(layer: Layer) -> str:
    nameless = re.fullmatch(_NAMELESS, layer.name.lower()) and not layer.title.strip()
    return layer.path.stem if nameless else f"{layer.name} {layer.title}"


def _is_sea(layer: Layer) -> bool:
    return _says(_SEA, _own_words(layer))


def _holds(layer: Layer, alone: bool) -> str | None:
    """The quantity that a layer's own words name. A nameless one `alone` has its file's."""
    if _is_sea(layer):
        return None
    words = f"{layer.name} {layer.title}"
    # A precipitation or melt grid has SMB's units, so units alone name only a temperature.
    units = parse_units(layer.units)
    nameless = alone and re.fullmatch(_NAMELESS, layer.name.lower()) and not layer.title.strip()
    for text in [words, layer.path.stem] if nameless else [words]:
        named = [quantity for quantity, pattern in _NAMES.items() if _says(pattern, text)]
        if _says(_NOT_THE_VALUE, text):
            return None
        if len(named) == 1 and (units is None or units.quantity == named[0]):
            return named[0]
    return TEMPERATURE if alone and units and units.quantity == TEMPERATURE else None


def _listing(layers: Sequence[object]) -> str:
    more = f" and {len(layers) - 12} more" if len(layers) > 12 else ""
    return ", ".join(map(str, layers[:12])) + more or "none"


def _named(layers: list[Layer], quantity: str, name: str) -> Layer:
    def names(layer: Layer) -> set[str]:
        own = {layer.name, layer.name.removeprefix("band "), layer.title}
        files = {layer.path.name, str(layer.path)}
        return own | files | {f"{file}:{part}" for file in files for part in own}

    found = [layer for layer in layers if name in names(layer)]
    if len(found) != 1:
        raise InputError(
            f"{len(found)} grids are called {name!r}; {_option(quantity, 'variable')} must name "
            f"one, as NAME or FILE:NAME. The grids are: {_listing(found or layers)}."
        )
    return found[0]


def _units(layer: Layer, quantity: str, given: str | None) -> tuple[Units, str]:
    own = parse_units(layer.units)
    units = own if given is None else parse_units(given)
    if units is None or units.quantity != quantity:
        text = layer.units if given is None else given
        problem = f"{text!r} does not settle" if text else "Nothing in the file gives"
        examples, unit = _EXAMPLES[quantity], parse_unit(text, "smb")
        if quantity == SMB and unit is not None and not (unit.period or unit.bare):
            examples = f"'{text}/month' for each month's total, or '{text}/yr'"
        raise InputError(
            f"{problem} the units of {LABEL[quantity]} in {layer}. Give them with "
            f"{_option(quantity, 'units')}, such as {examples}."
        )
    if own is not None and (own.scale, own.offset) != (units.scale, units.offset):
        warn(f"{layer} says that it is in {own.name}, but is read in {units.name} as you asked.")
    return units, "as the file says" if given is None else "as given"


def _grid_source(
    layer: Layer, quantity: str, given: str | None, nearest: bool, reduction: Reduction
) -> Source:
    if quantity == TEMPERATURE and _is_sea(layer):
        raise _sea_refusal(layer)
    units, authority = _units(layer, quantity, given)
    reduction.per = units.per
    try:
        field = layer.load(reduction)
    except (OSError, RuntimeError) as error:
        raise damaged(layer.path, error) from error
    _warn_of_times(layer, units, reduction)
    values = field.values * units.scale + units.offset
    if problem := why_implausible(quantity, values):
        raise InputError(
            f"Read as {LABEL[quantity]} in {units.name}, {layer} cannot be right: {problem}. "
            f"Check the file, or give its units with {_option(quantity, 'units')}."
        )
    empty, good = np.isnan(values), usable(quantity, values)
    how = "taken from the nearest cell" if nearest else "interpolated bilinearly"
    text = f"{layer}, in {units.name} {authority}, {how}{reduction.said}"
    if not good.all():
        limit = "are zero or less" if quantity == SMB else "are outside -100 to 0 °C"
        text += (
            f"; of its {values.size:,} cells, {empty.sum():,} have no data and "
            f"{(~good & ~empty).sum():,} {limit}, and those are masked"
        )
    if quantity == TEMPERATURE and _says(_NOT_AT_DEPTH, f"{layer.name} {layer.title}"):
        text += "; an air or surface temperature stands in for the temperature at 10 m"
        warn(
            f"{layer} seems to be an air or surface temperature, and is used as the firn's at "
            "10 m. `snowstan temperature` can estimate one from the other."
        )
    values[~good] = np.nan
    return Source(
        replace(field, values=values, nearest=nearest), layer.path.name, sentence(quantity, text)
    )


def _warn_of_times(layer: Layer, units: Units, reduction: Reduction) -> None:
    """Warn of a grid named for one month or season, and of totals read per another time."""
    own = parse_unit(layer.units, "smb")
    if own and not own.period and units.per and reduction.step not in ("", units.per):
        warn(
            f"{layer} is read in {units.name} as you asked, though its steps are a "
            f"{reduction.step} long. If each is a total, give '{layer.units}/{reduction.step}'."
        )
    parts = {found[0][:3] for found in re.finditer(_PART_OF_A_YEAR, _own_words(layer).lower())}
    if len(parts) == 1 and not reduction.averaged:
        warn(f"{layer} is named for one month or season, yet is used as the whole year's mean.")


def _sea_refusal(layer: Layer) -> InputError:
    return InputError(
        f"{layer} is a temperature of the sea, which says nothing of the firn's. Give a grid of "
        "the temperature at 10 m, or of the air."
    )


def _table_sources(
    source: ClimateFile, given: dict[str, str | None], crs: object, unused: dict[str, list[str]]
) -> dict[str, Source]:
    """A table's quantities. `unused` gains the columns that may hold those that it lacks."""
    origin = "the climate table" if isinstance(source, pd.DataFrame) else Path(source).name
    firn = "firn_temperature_c"
    try:
        table = read_points(
            source,
            optional=(TEMPERATURE, SMB, firn, *SD.values()),
            temperature_units=given.get(TEMPERATURE),
            smb_units=given.get(SMB),
            crs=crs,
        )
    except InputError as error:
        # Of the readers' options, only the projection has a twin for the climate.
        cause = error.__cause__
        if isinstance(cause, OptionError) and cause.advice == NEEDS_CRS[0]:
            raise InputError(f"{cause.problem} {NEEDS_CLIMATE_CRS}") from cause
        raise
    for quantity, labels in table.attrs["unused"].items():
        advice = f"call it {quantity} to use it"
        unused[quantity] += [f"{label} of {origin} ({advice})" for label in labels]
    notes = "".join(f" {note}" for note in table.attrs["notes"])
    # Size alone cannot tell m w.e./yr from the mm w.e./day that climate models write.
    if SMB in given and re.search("SMB was taken to be [^:]* from its values", notes):
        raise InputError(
            f"Nothing in {origin} gives the units of SMB. Give them with "
            f"{_option(SMB, 'units')}, such as 'm w.e./yr' or 'mm w.e./yr'."
        )
    if TEMPERATURE not in table:
        table = table.rename(columns={firn: TEMPERATURE})
    sources: dict[str, Source] = {}
    for quantity, units in (TEMPERATURE, "°C"), (SMB, "m w.e./yr"):
        if quantity not in table or table[quantity].isna().all():
            continue
        values = table[quantity].to_numpy(dtype=float)
        if problem := why_implausible(quantity, values):
            raise InputError(f"{quantity} of {origin} cannot be right: {problem}. Check its units.")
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
    [0.21, 0.04]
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
    chosen = _choose(grids, {TEMPERATURE: temperature_variable, SMB: smb_variable}, units)
    for_tables = {quantity: text for quantity, text in units.items() if quantity not in chosen}
    unused = {quantity: _passed_over(grids, chosen, quantity) for quantity in LABEL}
    tables = [_table_sources(file, for_tables, projection, unused) for file in table_files]
    reductions = {quantity: Reduction(years) for quantity in chosen}
    result = {}
    for quantity, label in LABEL.items():
        rivals = [table[quantity] for table in tables if quantity in table]
        if quantity in chosen:
            result[quantity] = _grid_source(
                chosen[quantity], quantity, units[quantity], nearest, reductions[quantity]
            )
            for rival in rivals:
                warn(f"The {label} comes from {chosen[quantity]}, and not from {rival.origin}.")
        elif units[quantity] is not None and not rivals:
            raise InputError(
                f"{_option(quantity, 'units')} was given, but no file was found to hold {label}. "
                f"Name a grid with {_option(quantity, 'variable')}, or leave the units out."
            )
        elif len(rivals) > 1:
            origins = " and ".join(rival.origin for rival in rivals)
            raise InputError(f"{origins} each hold {label}. Keep that column in one of them.")
        elif rivals:
            result[quantity] = rivals[0]
        elif unused[quantity]:
            warn(f"The climate gives no {label}. Not used for it: {_listing(unused[quantity])}.")
    if years and not any(reduction.averaged for reduction in reductions.values()):
        raise InputError(f"No grid has time steps to choose among. Leave out {PERIOD_OPTION}.")
    if len(files) < len(given):
        if len(result) == len(LABEL):
            warn("The files give both temperature and SMB, so the built-in climate is not used.")
        result = {quantity: builtin_source(quantity) for quantity in LABEL} | result
    return Climate(result)


def as_climate(climate: Climate | str | os.PathLike[str] | None) -> Climate | None:
    """What a `climate=` argument stands for: "builtin" and paths are read, and the rest is kept."""
    return read_climate(climate) if isinstance(climate, str | os.PathLike) else climate


def _passed_over(grids: list[list[Layer]], chosen: dict[str, Layer], quantity: str) -> list[str]:
    """The unused layers that have a quantity's units, each with what to do about it."""
    naming = f"{_option(quantity, 'variable')} takes it"
    return [
        f"{layer} ({'it is a temperature of the sea' if _is_sea(layer) else naming})"
        for file in grids
        for layer in file
        if layer not in chosen.values()
        and (units := parse_units(layer.units))
        and units.quantity == quantity
    ]


def _choose(
    grids: list[list[Layer]], variables: dict[str, str | None], units: dict[str, str | None]
) -> dict[str, Layer]:
    """Each quantity's layer. Every file must give one."""
    layers = [layer for file in grids for layer in file]
    chosen = {q: _named(layers, q, name) for q, name in variables.items() if name is not None}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"{chosen[SMB]} is named for both temperature and SMB. Name one each.")
    for quantity in [quantity for quantity in LABEL if quantity not in chosen]:
        found = [
            layer
            for file in grids
            for layer in file
            if layer not in chosen.values() and _holds(layer, len(file) == 1) == quantity
        ]
        if len(found) > 1:
            raise InputError(
                f"Several grids may hold {LABEL[quantity]}: {_listing(found)}. "
                f"Name one with {_option(quantity, 'variable')}."
                + " If they are parts of one series, join them into one file."
                * (len({layer.name for layer in found}) == 1)
            )
        if found:
            chosen[quantity] = found[0]

    unused = [file for file in grids if not set(file) & set(chosen.values())]
    # A file that only rivals a grid which the user named has lost to it.
    named = {quantity for quantity, name in variables.items() if name is not None}
    for file in [f for f in unused if named & {_holds(layer, len(f) == 1) for layer in f}]:
        warn(f"Nothing was taken from {file[0].path}, since another grid was named.")
        unused.remove(file)
    wanted = [q for q in LABEL if q not in chosen and units[q] is not None]
    # Units given for the one missing quantity say what the one remaining grid is.
    if len(wanted) == len(unused) == 1 and len(unused[0]) == 1 and not _holds(unused[0][0], True):
        chosen[wanted[0]] = unused.pop()[0]
    if unused and all(map(_is_sea, unused[0])):
        raise _sea_refusal(unused[0][0])
    if unused:
        raise InputError(
            f"Nothing says what to take from {unused[0][0].path}, which has {_listing(unused[0])}. "
            f"Name a grid with {_option(TEMPERATURE, 'variable')} or {_option(SMB, 'variable')}, "
            "or leave the file out."
        )
    return chosen
