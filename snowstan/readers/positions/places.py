"""Positions and climates: the columns that cores, sites and climate points share."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import snowstan
from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark, listing
from snowstan.readers.columns.headers import STANDARD_NAME, TEMPERATURES, words
from snowstan.readers.columns.table import Flags, Floats, Table
from snowstan.readers.columns.units import Given, convert, remedy, settle, size_of
from snowstan.readers.columns.wording import (
    climate_meaning,
    is_another_statistic,
    long_climate_meaning,
    may_hold,
)
from snowstan.readers.plausible import COLDEST_C, MOST_SMB, WARMEST_C, on_ice_sheet, smb_range

CLIMATE = ("temperature_c", "smb_m_we")
_LOOK_UP = ", or look it up with --climate builtin or --climate FILE (climate= in Python)"
_ROLES = {"temperature_c": TEMPERATURES, "smb_m_we": ("smb",)}
# Where the values of a column with an unknown name would be those of a dry site.
_LOOKS_LIKE: dict[str, list[tuple[float, float]]] = {
    "temperature_c": [(-65, -10), (208, 263)],
    "smb_m_we": [(0.015, 1.2)],
}
_OTHER_THINGS = frozenset(
    {"elev", "elevation", "alt", "altitude", "height", "dist", "distance", "km", "depth", "slope"}
    | {"thickness", "time", "day", "doy", "trace", "section", "weight", "cost", "diameter"}
)


class ClimateLookup(Protocol):
    """Temperature, SMB or both at any place."""

    @property
    def description(self) -> str:
        """Where the values come from."""

    def at(self, lat: ArrayLike, lon: ArrayLike) -> pd.DataFrame:
        """Look up the climate at some places.

        Parameters
        ----------
        lat, lon : array_like
            In degrees north and east.

        Returns
        -------
        DataFrame
            A row per place with `temperature_c` in °C, `smb_m_we` in m w.e./yr, or both. NaN where
            there is none.
        """


GivenClimate: TypeAlias = ClimateLookup | Literal["builtin"]


def lookup_of(climate: GivenClimate | None) -> ClimateLookup | None:
    """The climate that the user gave, as a lookup."""
    if isinstance(climate, str) and climate == "builtin":
        # The climate is read through these readers, so it is reached by its public name.
        return snowstan.read_climate(climate)
    if climate is not None and (isinstance(climate, pd.DataFrame) or not hasattr(climate, "at")):
        raise InputError('`climate` must be "builtin", or come from snowstan.read_climate(...).')
    return climate


def read_position(table: Table, *, lenient: bool = False) -> tuple[Floats, Floats]:
    """Latitude and longitude in signed degrees, the longitude from -180 to 180.

    NaN if blank. With `lenient`, also if impossible, as long as most rows are not.
    """
    lat, lon = _degrees(table, "lat"), _degrees(table, "lon")
    swapped = (np.abs(lat) > 90).any() and not (np.abs(lon) > 90).any()
    hint = "Are latitude and longitude swapped?" if swapped else "Give degrees."
    if (np.abs(lat) > 360).any():
        hint += " If these are projected, call the columns x_m and y_m."
    impossible = (np.abs(lat) > 90) | (np.abs(lon) > 360)
    if lenient and impossible.mean() <= 0.5:
        lat, lon = np.where(impossible, np.nan, [lat, lon])
    table.refuse_cells(np.abs(lat) > 90, table.position("lat"), "is not from -90 to 90", hint)
    outside = (lon < -360) | (lon > 360)
    table.refuse_cells(outside, table.position("lon"), "is not a longitude", "Give degrees east.")
    beyond = np.abs(lon) > 180
    if beyond.any():
        table.remark("assumed", "Longitudes from 0 to 360 were put between -180 and 180")
    return lat, np.where(beyond, np.round(lon - 360 * np.sign(lon), 10), lon)


def _degrees(table: Table, role: str) -> Floats:
    values, stated = table.numbers(role), table.meaning(role)
    column = table.label(table.position(role))
    if stated.unclear:
        table.refuse(f"{column} is in {stated.unclear!r}. Give degrees, and call it {role}.")
    if stated.units not in ("°S", "°W"):
        return values
    if (values < 0).any() and (values > 0).any():
        table.refuse(
            f"{column} counts degrees {stated.units[1]}, yet has both signs. "
            f"Make north and east positive, and call it {role}."
        )
    side = "south" if role == "lat" else "west"
    table.remark("assumed", f"Degrees were taken to be {side}, as the header says", column)
    return -np.abs(values)


def adopt_climate(table: Table) -> None:
    """Where no column has a usual name for temperature or SMB, take one such as racmo_smb."""
    if not table.has("lat", "x", "file") and table.has("density"):
        return
    spare = [i for i in range(len(table.headers)) if i not in table.chosen.values()]
    found = {i: climate_meaning(table.name_at(i)) for i in spare if table.role_at(i) is None}
    for roles in _ROLES.values():
        if table.has(*roles):
            continue
        taken = {i: said for i, said in found.items() if said.role in roles}
        spelt_out = {i: long_climate_meaning(table.name_at(i)) for i in found}
        spelt_out = {i: said for i, said in spelt_out.items() if said.role in roles}
        for position, said in (taken or (spelt_out if len(spelt_out) == 1 else {})).items():
            table.read_as[position] = said
            text = f"A column was taken as {STANDARD_NAME[str(said.role)]}, from its name"
            table.remark("assumed", text, table.label(position))


def unused_columns(table: Table, name: str, *, read: bool = True) -> list[int]:
    """The columns that may hold `temperature_c` or `smb_m_we`, but for the one that was `read`."""
    role = next((role for role in _ROLES[name] if role in table.chosen), table.first(*_ROLES[name]))
    taken = {at for other, at in table.chosen.items() if read or other != role}
    if role and read:
        # A table whose own values were not needed may have two such columns.
        with suppress(InputError):
            taken.add(table.position(role))
    found = []
    for position in sorted(set(range(len(table.headers))) - taken):
        own, label = table.role_at(position), table.name_at(position)
        if own in _ROLES[name] or (own is None and may_hold(name, label)):
            if table.frame[position].notna().any():
                found.append(position)
        elif own is None and role is None and _looks_like(table, position, name):
            found.append(position)
    return found


def _looks_like(table: Table, position: int, name: str) -> bool:
    label = table.name_at(position)
    if is_another_statistic(label) or _OTHER_THINGS & set(words(label)):
        return False
    texts = table.frame[position].dropna()[:1000].map(lambda cell: str(cell).replace(",", "."))
    values = pd.to_numeric(texts, errors="coerce")
    fits = any(values.between(*limits).all() for limits in _LOOKS_LIKE[name])
    return bool(len(values) and fits and not (values == 1).all())


def name_unused(table: Table, name: str, *, read: bool = True) -> None:
    """Warn of the columns that may hold a value that was looked up."""
    if positions := unused_columns(table, name, read=read):
        role = _ROLES[name][0]
        how = f"--column {role}=NAME reads one" if read else "move it to the cores table to use it"
        text = f"{name} was looked up, though a column that was not used may hold it ({how})"
        table.remark("warning", text, listing([table.label(position) for position in positions]))


def temperature_role(table: Table) -> str | None:
    """The column that stands for the temperature at 10 m."""
    role = next((role for role in TEMPERATURES if role in table.chosen), None)
    role = role or table.first(*TEMPERATURES)
    if role == "air_temperature":
        text = "An air or surface temperature stands in for the firn's at 10 m"
        table.remark("warning", text, table.label(table.position(role)))
    return role


def read_temperature(table: Table, role: str, given: Given, *, firn: bool) -> Floats:
    """Temperature in °C. With `firn`, a value that no firn has is refused."""
    values = table.numbers(role)
    known = values[~np.isnan(values)]
    if not known.size:
        return values
    typical = float(np.median(known))
    inferred = "K" if 150 < typical < 330 else "°C" if -100 < typical < 60 else None
    impossible = {"K": ("°C", "°F"), "°C": ("K",), None: ()}[inferred]
    evidence = f"its values are around {typical:g}"
    coldest, warmest = (COLDEST_C, WARMEST_C) if firn else (-110.0, 60.0)

    def trial(units: str) -> str | None:
        low, high = convert(np.array([known.min(), known.max()]), role, units)
        plausible = low >= coldest and high <= (0 if firn else warmest)
        return f"{_span(low, high)} °C" if plausible else None

    units = settle(
        table, role, given, inferred=inferred, impossible=impossible, evidence=evidence, trial=trial
    )
    values = convert(values, role, units)
    if (outside := (values < coldest) | (values > warmest)).any():
        table.refuse_cells(
            outside,
            table.position(role),
            f"is no temperature of {'firn' if firn else 'this planet'} in {units}",
            f"Is a minus sign lost, or are units mixed? {remedy(table, role, given, trial)}",
        )
    return values


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (low, high)))


def read_smb(table: Table, given: Given, place: Mapping[str, Floats], *, firn: bool) -> Floats:
    """SMB in m w.e./yr. With `firn`, a value above any on Earth is refused.

    `place` has whichever of `lat`, `lon` and `temperature_c` are known, to judge units by.
    """
    values = table.numbers("smb")
    sizes = np.abs(values[~np.isnan(values) & (values != 0)])
    if not sizes.size:
        return values
    typical, high = float(np.median(sizes)), float(np.quantile(sizes, 0.99, method="higher"))
    # Between these, 25 could be the plateau in mm or West Antarctica in cm.
    inferred = "m w.e./yr" if 0.004 < typical < 2 else "mm w.e./yr" if high > 100 else None
    if inferred == "mm w.e./yr" and not 5 < typical < 5000:
        inferred = None
    ruled_out = [("m", typical > 8), ("cm", not 0.5 < typical < 800), ("mm", typical < 4)]
    impossible = [
        f"{length}{of}/yr" for length, out in ruled_out if out for of in ("", " w.e.", " ice")
    ]
    stated = table.meaning("smb").units
    if (
        stated
        and not stated.endswith("/yr")
        and not 0.004 < typical * size_of("smb", stated).scale < 8
    ):
        impossible.append(stated)
    evidence = f"its values are around {typical:g}"
    written, gaining = values, values > 0

    def trial(units: str) -> str | None:
        unknown = np.full(len(written), np.nan)
        least, most = smb_range(*(place.get(name, unknown) for name in ("lat", "lon", CLIMATE[0])))
        smb = convert(written, "smb", units)
        plausible = ((smb >= least) & (smb <= most)).sum() > gaining.sum() / 2
        if not plausible or (firn and np.nanmax(smb) > MOST_SMB):
            return None
        return f"{_span(np.nanmin(smb), np.nanmax(smb))} m w.e./yr"

    units = settle(
        table,
        "smb",
        given,
        inferred=inferred,
        impossible=impossible,
        evidence=evidence,
        trial=trial,
    )
    values = convert(values, "smb", units)
    if firn and (values > MOST_SMB).any():
        table.refuse_cells(
            values > MOST_SMB,
            table.position("smb"),
            f"is too much for a year's SMB in {units}",
            f"Are units mixed? {remedy(table, 'smb', given, trial)}",
        )
    return values


def read_place_columns(
    table: Table,
    temperature: Given,
    smb: Given,
    skip: Collection[str] = (),
    *,
    lenient: bool = False,
) -> dict[str, Floats]:
    """Whichever of `lat`, `lon` and the climate columns a table of cores or sites has."""
    columns = {}
    if "lat" not in skip and table.has("lat", "lon"):
        columns["lat"], columns["lon"] = read_position(table, lenient=lenient)
    if "temperature_c" not in skip and (role := temperature_role(table)):
        columns["temperature_c"] = read_temperature(table, role, temperature, firn=True)
    if "smb_m_we" not in skip and table.has("smb"):
        columns["smb_m_we"] = read_smb(table, smb, columns, firn=True)
    return columns


def fill_climate(
    frame: pd.DataFrame, climate: ClimateLookup | None, log: list[Remark]
) -> dict[str, Flags]:
    """Fill the climate columns and cells that a frame lacks. Returns the rows filled, by column."""
    if climate is None:
        return {}
    own = frame.reindex(columns=list(CLIMATE))
    wanted = (own.isna().any(axis=1) & frame["lat"].notna() & frame["lon"].notna()).to_numpy()
    if not wanted.any():
        if not getattr(climate, "by_default", False):
            text = "The table has its own climate, so --climate was not used"
            log.append(Remark("assumed", text, code="climate_not_used"))
        return {}
    # A place that the built-in climate lacks is refused or left out by name, and needs no warning.
    quiet = {"quiet": True} if getattr(climate, "is_builtin", False) else {}
    found = climate.at(frame["lat"].to_numpy()[wanted], frame["lon"].to_numpy()[wanted], **quiet)
    filled = {}
    for name in CLIMATE:
        if name in found:
            values = np.full(len(frame), np.nan)
            values[wanted] = found[name].to_numpy(dtype=float)
            blank = own[name].isna().to_numpy() & np.isfinite(values)
            frame[name] = np.where(blank, values, own[name])
            if blank.any():
                filled[name] = blank
    if filled:
        counts = [f"{name} for {rows.sum():,} of {len(frame):,}" for name, rows in filled.items()]
        text = f"The climate gave {' and '.join(counts)} rows"
        if "core" in frame and not all(rows.all() for rows in filled.values()):
            text += f" ({listing(frame['core'][np.any([*filled.values()], axis=0)].tolist())})"
        detail = climate.description.rstrip(".")
        log.append(Remark("assumed", text, detail=detail, code="climate_filled"))
    return filled


def incomplete(frame: pd.DataFrame) -> list[tuple[Flags, str, str]]:
    """Rows that the model cannot take, as a mask, the column at fault and its problem."""
    full = frame.reindex(columns=["lat", "lon", *CLIMATE])
    faults = [(full[name].isna().to_numpy(), str(name), "is missing") for name in full]
    faults.append(((full["smb_m_we"] <= 0).to_numpy(), "smb_m_we", "is zero or less"))
    return [fault for fault in faults if fault[0].any()]


def refuse_incomplete(
    frame: pd.DataFrame,
    table: Table,
    noun: str,
    rows: Sequence[int],
    *,
    climate: ClimateLookup | None,
    or_: str,
) -> None:
    """Refuse, by name, the cores or sites that lack a position or a usable climate."""
    faults = incomplete(frame)
    # Leaving out is no remedy when it would leave nothing.
    or_ = "" if faults and np.any([bad for bad, _, _ in faults], axis=0).all() else f", or {or_}"
    for bad, name, problem in faults:
        lookup = _LOOK_UP * (name in CLIMATE)
        if climate and name in CLIMATE and name not in frame:
            lookup = ", or give --climate a file that holds it"
        if name not in frame:
            role = next((role for role in STANDARD_NAME if STANDARD_NAME[role] == name), name)
            table.refuse(
                f"there is no column {name}. {table.describe_columns()} Add it{lookup}. If it is "
                f"there by another name, use {table.column_option(role)}."
            )
        if climate and name in CLIMATE and problem == "is missing":
            _refuse_astray(frame, bad, table, noun, rows, or_)
            first = int(bad.argmax())
            # A climate may know why it has no value, such as that the place is in the sea.
            explain = getattr(climate, "why_missing", None)
            if explain and (why := explain(frame["lat"].iloc[first], frame["lon"].iloc[first])):
                others = f" ({bad.sum() - 1:,} more have no {name})" * int(bad.sum() > 1)
                table.refuse(
                    f"the position of {noun} {frame[noun].iloc[first]!r} (row {rows[first]}), "
                    f"{position_of(frame, first)}, {why}{others}. Check it, or give its "
                    f"temperature and SMB{or_}."
                )
        cases = [f"{frame[noun].iloc[i]!r} (row {rows[i]})" for i in np.flatnonzero(bad)[:8]]
        more = f" and {bad.sum() - 8:,} more" if bad.sum() > 8 else ""
        advice = f"Fill it in{lookup}"
        if problem != "is missing":
            advice = "The model is for firn that is being buried. Correct it"
        elif climate and name in CLIMATE:
            advice = (
                f"The climate has no usable value at {position_of(frame, int(bad.argmax()))}. "
                "Check that position, or fill in the value"
            )
        table.refuse(f"{name} {problem} for {noun} {listing(cases, 8)}{more}. {advice}{or_}.")


def position_of(frame: pd.DataFrame, row: int) -> str:
    """A row's latitude and longitude, for a message."""
    return f"{frame['lat'].iloc[row]:g}, {frame['lon'].iloc[row]:g}"


def _refuse_astray(
    frame: pd.DataFrame, lacking: Flags, table: Table, noun: str, rows: Sequence[int], or_: str
) -> None:
    """Blame the position, where a place has no climate because it is on no ice sheet."""
    lat, lon = frame["lat"].to_numpy(), frame["lon"].to_numpy()
    if (astray := lacking & ~on_ice_sheet(lat, lon)).any():
        i, others = int(astray.argmax()), int(astray.sum()) - 1
        causes = [
            ("Are latitude and longitude swapped? ", lon, lat),
            ("Has its longitude the wrong sign? ", lat, -lon),
            ("Has its latitude the wrong sign? ", -lat, lon),
        ]
        cause = next((text for text, *place in causes if on_ice_sheet(*place)[i]), "")
        if table.has("x") and table.has("y"):
            cause = "Is the projection of its x and y right? "
        table.refuse(
            f"the position of {noun} {frame[noun].iloc[i]!r} (row {rows[i]}), "
            f"{position_of(frame, i)}, is in neither Antarctica nor Greenland, and has no climate"
            f"{f' (and {others:,} more like it)' if others else ''}. {cause}Correct it{or_}."
        )
