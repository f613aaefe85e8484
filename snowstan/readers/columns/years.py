"""The year of a core or a site, from a column of years or of dates."""

import re

import numpy as np
import pandas as pd

from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import squash, words
from snowstan.readers.columns.table import Floats, Table

EARLIEST, LATEST = 1800, 2300

_EVENT = (
    "(of|drill(ed|ing)?|cor(e|ed|ing)|sampl(e|ed|ing)|collect(ed|ion)|measure(d|ment)|survey|"
    "field|acquisition)*"
)
_ERA = "(ce|ad|a|yr|utc|yyyy(mmdd)?|(ddmm|mmdd)yyyy)?"
# In order of preference.
_NAMES = [
    re.compile(f"{_EVENT}({words}){_EVENT}{_ERA}")
    for words in ("year|yr|jahr|annee", "date|datum|datetime|timestamp|season")
]
# A year stands alone, as in 12/05/2013 and 2012/13, or leads a date without separators.
_YEAR = re.compile(r"(?<![0-9])(1[89][0-9]{2}|2[0-2][0-9]{2})(?:[01][0-9][0-3][0-9])?(?![0-9])")
_SERIAL = re.compile(r"([1-5][0-9]{4})(\.[0-9]+)?")


def year_of(text: str, *, decimal: bool = False) -> float:
    """The calendar year of a date, or the first of a season. NaN if there is none.

    With `decimal`, a number such as 2013.4 is a year too, and keeps its fraction.
    """
    number = cells.number(cells.tidy(text))
    if number is not None and not number.is_integer():
        return number if decimal and EARLIEST <= number <= LATEST else np.nan
    found = _YEAR.search(text[:80] if number is None else f"{number:.0f}")
    return float(found[1]) if found and not text.startswith("-") else np.nan


def read_years(table: Table) -> Floats | None:
    """Each row's year, NaN where it has none. None if no row has one.

    Most models have no use for the year, so a faulty cell gets a remark and is never refused.
    """
    years = np.full(len(table.frame), np.nan)
    for position, of_years in _year_columns(table):
        codes, distinct = pd.factorize(_without_times(table.frame[position]))
        texts = [*map(cells.name, distinct), ""]
        if "date" in words(table.headers[position]) and any(map(_SERIAL.fullmatch, texts)):
            text = "Dates of five digits were taken as a spreadsheet's count of days from 1900"
            table.remark("assumed", text, table.label(position))
            texts = [_date_of_serial(text) for text in texts]
        values = np.array([year_of(text, decimal=of_years) for text in texts])[codes]
        blank = np.array([cells.is_missing(text) or text[:4] == "-999" for text in texts])[codes]
        wanted = np.isnan(years) & ~blank
        faulty = wanted & np.isnan(values)
        # Seconds of the day under "timestamp" pass through the range of years by chance.
        if not of_years and faulty.sum() > wanted.sum() / 2:
            faulty = wanted
        table.remark(
            "warning" if of_years else "assumed",
            "Cells that give no year, as 2013 or 2013-05-21 would, were taken as blank",
            table.label(position),
            faulty,
        )
        if (taken := wanted & ~faulty).any():
            table.remark("read", f"The year comes from {table.label(position)}")
            years[taken] = values[taken]
    return None if np.isnan(years).all() else years


def _date_of_serial(text: str) -> str:
    found = _SERIAL.fullmatch(text)
    return str(np.datetime64("1899-12-30") + int(found[1])) if found else text


def _without_times(column: pd.Series) -> pd.Series:
    """Dates alone, since a million radar traces have as many times but only a few days."""
    if column.dtype.kind == "M":
        return column.dt.year
    if column.dtype.kind in "fiu":
        return column
    return column.astype("string").str.replace("[T ][0-9]+:[0-9:.]+Z?$", "", regex=True)


def years_by_core(table: Table, names: pd.Categorical) -> Floats | None:
    """Each core's year, in the order in which the cores first appear. None if none has one."""
    if (years := read_years(table)) is None:
        return None
    by_core = pd.Series(years).groupby(names.codes, sort=False)
    first = by_core.min()
    several = np.floor(by_core.max()) > np.floor(first)
    # Years that change down a core date its layers, and not its drilling.
    if several.any():
        text = "A core whose rows have several years was given none"
        table.remark("assumed", text, f"such as {names.categories[several.idxmax()]}")
    return None if (known := first.mask(several)).isna().all() else known.to_numpy()


def _year_columns(table: Table) -> list[tuple[int, bool]]:
    """Positions, best first, and whether each column is one of years and not of dates."""
    if "year" in table.chosen:
        return [(table.chosen["year"], True)]
    names = {
        position: squash(header)
        for position, header in enumerate(table.headers)
        if position not in table.chosen.values()
    }
    return [
        (position, pattern is _NAMES[0])
        for pattern in _NAMES
        for position in sorted(names, key=lambda position: names[position] != "year")
        if pattern.fullmatch(names[position])
    ]
