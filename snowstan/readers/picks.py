"""Radar picks: each reflector's two-way times and its age, from a table of traces."""

import re
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from snowstan.base.errors import InputError
from snowstan.base.remarks import listing
from snowstan.readers.columns.headers import squash, words
from snowstan.readers.columns.table import Floats, Table, option

_NS_IN = {"ns": 1.0, "µs": 1e3, "ms": 1e6, "s": 1e9}
_YEARS_IN = {"yr": 1.0, "ka": 1e3}
_SPELLINGS = {
    "ns": "ns|nsecs?|nanosec(ond)?s?",
    "µs": "[uμ]s|[uμ]secs?|mus|microsec(ond)?s?",
    "ms": "ms|msecs?|millisec(ond)?s?",
    "s": "s|secs?|seconds?",
    "yr": "a|y|yrs?|years?",
    "ka": "ka|kyrs?",
}
# These are matched against a name's `words`, joined by spaces.
_KINDS = {
    "twt": re.compile(r"\b(twtt?|(two ?way|2 way) ?(travel ?)?times?)( time)?\b"),
    "age": re.compile(r"\bage\b"),
}
_SD = re.compile(r"\b(sd|std( ?dev)?|stdev|sigma|err|error|unc|uncertainty)\b")
_SURFACE = re.compile(r"\b(surface|surf|srf)\b")
_REFLECTOR = re.compile("(reflector|layer|horizon|irh|isochrone)(id|name|no|nr|number)?")
_IMPDAR_LAYER = re.compile("(layer|l)[0-9]+twtt")

# In ns. Radio waves go down and up through a metre of firn in about 10.
_FIRST_PULSE, _SHALLOW, _BELOW_FIRN, _BELOW_ICE = 0.5, 5.0, 1500.0, 59_000.0
_MOST_AGES = 20


@dataclass(frozen=True, kw_only=True)
class PickOptions:
    """What a user says of all the picks. `radar` describes each."""

    twt_units: str | None = None
    twt_sd: float | None = None
    age: ArrayLike | None = None
    age_sd: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Picks:
    """One entry for each trace and reflector, in the order of the traces.

    Attributes:
        row: The place of each one's trace in the table.
        reflector: Its place among `names`.
        twt_ns, age_yr: NaN in a gap, and where no age is known.
        twt_sd_ns, age_sd_yr: Zero where none is known.
        names: Those of the reflectors. A table of just one may give it none.
    """

    row: NDArray[np.intp]
    reflector: NDArray[np.intp]
    twt_ns: Floats
    twt_sd_ns: Floats
    age_yr: Floats
    age_sd_yr: Floats
    names: list[str]

    def __getitem__(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Picks":
        arrays = {name: value for name, value in vars(self).items() if name != "names"}
        return replace(self, **{name: value[chosen] for name, value in arrays.items()})


@dataclass(frozen=True)
class _Heading:
    """What a column's name says. `label` is what is left of it, such as a reflector's name."""

    position: int
    role: str
    units: str | None
    label: str


def read_picks(table: Table, options: PickOptions) -> Picks:
    """The picks of a table from `open_places`. It has a column of times for each reflector, or one
    such column, and perhaps another that names each row's reflector."""
    headings = [_heading(table, position) for position in range(len(table.headers))]
    surface = _surface(table, headings)
    times = _time_columns(table, [each for each in headings if each is not surface])
    units = [_time_units(table, time, options.twt_units) for time in times]
    used = [*times, *filter(None, [surface])]

    def beside(role: str, time: _Heading, own_units: str) -> Floats:
        """The column that has a role for this reflector, or else for all of them."""
        found = [each for each in headings if each.role == role]
        for label in (time.label, ""):
            if len(alike := [each for each in found if each.label == label]) > 1:
                both = " and ".join(table.label(each.position) for each in alike)
                table.refuse(
                    f"{both} could each be {role}.", f"Choose one with {table.column_option(role)}."
                )
            if alike:
                used.append(alike[0])
                return _values(table, alike[0], own_units)
        return np.full(len(table.frame), np.nan)

    columns = [
        [
            _from_surface(table, time, unit, surface),
            beside("twt_sd", time, unit),
            beside("age", time, "yr"),
            beside("age_sd", time, "yr"),
        ]
        for time, unit in zip(times, units, strict=True)
    ]
    twt, twt_sd, age, age_sd = (np.column_stack(c).ravel() for c in zip(*columns, strict=True))
    _check_range(table, twt, times)
    if unused := [
        table.label(each.position) for each in headings if each.role and each not in used
    ]:
        text = "A column that may hold times or ages was not used (--column ROLE=NAME reads one)"
        table.remark("warning", text, listing(unused))
    # Times in µs look like an SMB, which the reader of sites would remark on.
    table.chosen |= {f"pick {each.position}": each.position for each in used}

    reflector, names = _reflectors(table, times, age)
    age = _filled(table, age, "age", options.age, reflector, names)
    age_sd = _filled(table, age_sd, "age_sd", options.age_sd, reflector, names)
    twt_sd = _filled(table, twt_sd, "twt_sd", options.twt_sd, reflector, names)
    if np.isnan(age).all() and (age_sd > 0).any():
        table.refuse(f"there is an age's sd, but no age. Give age_yr, or {option('age')}.")
    for name, sd, value in ("time", twt_sd, twt), ("age", age_sd, age + twt):
        if (blank := np.isnan(sd) & ~np.isnan(value)).any() and (sd > 0).any():
            rows = blank.reshape(-1, len(times)).any(axis=1)
            table.remark("warning", f"Some {name}s have no sd, and were taken as exact", rows=rows)
    row = np.arange(len(table.frame)).repeat(len(times))
    return Picks(row, reflector, twt, np.nan_to_num(twt_sd), age, np.nan_to_num(age_sd), names)


def _heading(table: Table, position: int) -> _Heading:
    text = " ".join(words(table.name_at(position)))
    role = next((kind for kind, pattern in _KINDS.items() if pattern.search(text)), "")
    role += "_sd" if role and _SD.search(text) else ""
    given = next((role for role, at in table.chosen.items() if at == position), None)
    if given is not None or role in table.chosen:
        role = given if given in ("twt", "twt_sd", "surface_twt", "age", "age_sd") else ""
    kind = "age" if role.startswith("age") else "twt"
    rest = _SD.sub("", _KINDS[kind].sub("", text)).split()
    allowed = _YEARS_IN if kind == "age" else _NS_IN
    # The units are the last word that could be some: "Layer S (ns)" is in ns.
    stated = [(i, unit) for i, word in enumerate(rest) if (unit := _unit(word)) in allowed]
    place, units = stated[-1] if stated else (None, None)
    label = "_".join(word for i, word in enumerate(rest) if i != place and word != "in")
    return _Heading(position, role, units, "" if given else label)


def _unit(word: str) -> str | None:
    return next((unit for unit, text in _SPELLINGS.items() if re.fullmatch(text, word)), None)


def _surface(table: Table, headings: list[_Heading]) -> _Heading | None:
    """The column of the surface's own pick, if there is one."""
    found = [each for each in headings if each.role == "surface_twt"]
    times = [each for each in headings if each.role == "twt"]
    if len(times) > 1:
        found += [each for each in times if _SURFACE.fullmatch(each.label)]
    return next(iter(found), None)


def _time_columns(table: Table, headings: list[_Heading]) -> list[_Heading]:
    times = [each for each in headings if each.role == "twt"]
    if standard := [each for each in times if squash(table.name_at(each.position)) == "twtns"]:
        times = standard
    if not times:
        table.refuse(
            f"there is no column twt_ns of two-way times. {table.describe_columns()}",
            f"Add or rename one, or point to it with {table.column_option('twt')}.",
        )
    if len({each.label for each in times}) < len(times):
        table.refuse(
            f"{listing([table.label(each.position) for each in times])} do not each name a "
            "reflector of their own.",
            f"Rename them, as in layer_1_twt_ns, or choose one with {table.column_option('twt')}.",
        )
    return times


def _time_units(table: Table, time: _Heading, given: str | None) -> str:
    """As the column's name, the program that wrote it or the user says. They are never guessed."""
    units, column = None if given is None else _unit(squash(str(given))), table.label(time.position)
    if given is not None and units not in _NS_IN:
        raise InputError(f"{option('twt_units')} is {given!r}. Give one of ns, us, ms and s.")
    if time.units and units and time.units != units:
        table.refuse(
            f"{column} says that it is in {time.units}, and {option('twt_units')} says {units}. "
            "Rename the column, or leave the option out."
        )
    if units := units or time.units:
        return units
    by_impdar = not {"tnum", "tracenum"}.isdisjoint(map(squash, table.headers))
    if by_impdar and _IMPDAR_LAYER.fullmatch(squash(table.name_at(time.position))):
        table.remark("assumed", "Times were taken to be in µs, as ImpDAR writes them", column)
        return "µs"
    longest = np.nanmax(table.numbers("twt", time.position), initial=0)
    choices = [
        f"about {_rough_depth(longest * size)} m down if it is in {unit.replace('µ', 'u')}"
        for unit, size in _NS_IN.items()
        if _FIRST_PULSE <= longest * size <= _BELOW_ICE
    ]
    meaning = f" Its longest time, {longest:g}, is {', or '.join(choices)}." if choices else ""
    table.refuse(
        f"{column} does not state its units.{meaning}",
        f"Put them in its name, as in twt_ns, or give {option('twt_units')}.",
    )


def _rough_depth(twt_ns: float) -> str:
    """At a speed between those in snow and in ice."""
    return f"{float(f'{0.095 * twt_ns:.1g}'):g}"


def _values(table: Table, heading: _Heading, otherwise: str) -> Floats:
    """A column in ns or in years, whose units are `otherwise` if it states none."""
    values = table.numbers(heading.role, heading.position)
    if heading.role == "age":
        remedy = "Give the years from the layer's fall to the survey, or leave it blank."
        table.refuse_cells(values <= 0, heading.position, "is not above 0", remedy)
    remedy = "Correct it, or leave it blank."
    if heading.role == "twt":
        remedy = "Give two-way times from the snow's surface, and leave a gap blank."
    table.refuse_cells(values < 0, heading.position, "is negative", remedy)
    if heading.units is None and heading.role != "twt":
        text = f"A column that states no units was taken to be in {otherwise}"
        if table.label(heading.position) not in (each.detail for each in table.log):
            table.remark("assumed", text, table.label(heading.position))
    return values * (_NS_IN | _YEARS_IN)[heading.units or otherwise]


def _from_surface(table: Table, time: _Heading, units: str, surface: _Heading | None) -> Floats:
    """A column's times in ns from the snow's surface. Refuses those from an aircraft."""
    twt = _values(table, time, units)
    airborne = f"the times of {table.label(time.position)} seem to run from an aircraft"
    advice = (
        f"Name the column of the surface's pick with {table.column_option('surface_twt')}, and it "
        "is taken off. Or give times from the snow's surface, as twt_ns with no such column."
    )
    if surface is None:
        if units == "s" and (twt > 0).any() and twt[twt > 0].min() > _BELOW_FIRN / 2:
            table.refuse(f"{airborne}: they are in seconds, and none is near the surface.", advice)
    else:
        above = _values(table, surface, units)
        if surface.role == "surface_twt":
            rows = np.isnan(above) & ~np.isnan(twt)
            table.remark("warning", "A pick with no surface pick was taken as a gap", rows=rows)
            twt = twt - above
            table.refuse_cells(
                twt < 0, time.position, "is before the surface's pick", "Correct it."
            )
        elif (above > 0).any() and not np.mean(twt < above) > 0.1:
            column = table.label(surface.position)
            table.refuse(f"{airborne}: they come after those of {column}.", advice)
    problem = f"{units} would be below any ice sheet"
    table.refuse_cells(twt > _BELOW_ICE, time.position, problem, "Check its units.")
    text = "A time of 0 was taken as the surface; if it marks a gap, leave it blank"
    table.remark("warning", text, table.label(time.position), rows=twt == 0)
    return twt


def _check_range(table: Table, twt: Floats, times: list[_Heading]) -> None:
    columns = listing([table.label(each.position) for each in times])
    if np.isnan(twt).all():
        table.refuse(f"there are no times in {columns}.")
    longest = np.nanmax(twt)
    shallow = f"the longest time, {longest:.3g} ns, is only about {_rough_depth(longest)} m down"
    if 0 < longest < _FIRST_PULSE:
        table.refuse(f"{shallow}. Check the units of {columns}: are they µs, or seconds?")
    if 0 < longest < _SHALLOW:
        table.remark("warning", "Check that the times are not in µs", shallow)
    if np.nanmin(twt) > _BELOW_FIRN:
        text = (
            "Every pick is below the firn. If the times run from an aircraft, name the surface's "
            "pick with --column surface_twt=NAME"
        )
        table.remark("warning", text, columns)


def _reflectors(
    table: Table, times: list[_Heading], age: Floats
) -> tuple[NDArray[np.intp], list[str]]:
    """Each pick's reflector, and their names."""
    if len(times) > 1:
        names = [each.label or table.name_at(each.position) for each in times]
        return np.tile(np.arange(len(times)), len(table.frame)), names
    named = (i for i, header in enumerate(table.headers) if _REFLECTOR.fullmatch(squash(header)))
    if (position := table.chosen.get("reflector", next(named, None))) is not None:
        codes, distinct = pd.factorize(np.asarray(table.text_at(position)))
        if (alike := pd.Index(map(squash, distinct)).duplicated(keep=False)).any():
            text = "Reflectors that differ only in case or punctuation were kept apart"
            table.remark("warning", text, listing([repr(name) for name in distinct[alike]]))
        return codes, list(distinct)
    codes, ages = pd.factorize(age, use_na_sentinel=False)
    if 1 < np.isfinite(ages).sum() <= min(_MOST_AGES, len(age) / 2):
        table.remark("assumed", "The picks of each age were taken as one reflector")
        return codes, ["undated" if np.isnan(each) else f"{each:g} yr" for each in ages]
    return np.zeros(len(age), np.intp), [times[0].label]


def _filled(
    table: Table,
    own: Floats,
    name: str,
    given: ArrayLike | None,
    reflector: NDArray[np.intp],
    names: list[str],
) -> Floats:
    """The table's values, and in their blanks an option's: one for all, or one for each
    reflector."""
    if given is None:
        return own
    try:
        items = given.split(",") if isinstance(given, str) else given
        values = np.atleast_1d(np.asarray(items, dtype=float))
    except (TypeError, ValueError):
        values = np.array([-1.0])
    wanted = "above 0" if name == "age" else "of 0 or more"
    wrong = np.isinf(values) | (values <= 0 if name == "age" else values < 0)
    if wrong.any() or np.isnan(values).all() or values.shape not in ((1,), (len(names),)):
        each = f", or one for each reflector in turn ({listing(names, 20)})" * (len(names) > 1)
        shown = f"{given:g}" if isinstance(given, float | Real) else repr(given)
        units = "ns" if name == "twt_sd" else "years"
        raise InputError(f"{option(name)} is {shown}. Give one number of {units} {wanted}{each}.")
    if not np.isnan(own).any():
        table.remark("warning", f"Every pick has its own value, so {option(name)} was not used")
    elif name == "age" and len(values) < len(names):
        text = "One age was given to several reflectors; give one for each in turn, as --age 12,31"
        table.remark("warning", text, listing(names))
    return np.where(np.isnan(own), np.broadcast_to(values, len(names))[reflector], own)
