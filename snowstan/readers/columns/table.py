"""A table as it was found, and its columns by role."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.base.remarks import Code, Kind, Remark, listing
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import (
    DEPTHS,
    NUMERIC,
    STANDARD_NAME,
    TEMPERATURES,
    Meaning,
    meaning,
    meaning_as,
    squash,
)
from snowstan.readers.formats.decoding import OptionError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Columns = Mapping[str, str | int]

_NO_DATA = (-9999.0, -999.0, -999.9, -999.99, -9999.9, -9999.99, -99999.0, 99999.0)
# These are a possible longitude, depth below the surface or temperature, but no density or SMB.
_ALSO_NO_DATA = dict.fromkeys(("density", "smb"), (-99.0, -99.9, -99.99, -9.99, 9999.0))
# These never reach a thousand, so a mark in them is a decimal one.
_SMALL = ("lat", "lon", *TEMPERATURES, "section_m", "temperature_sd_c")
# Values in these run to thousands, and are seldom written to three decimals.
_FINE_UNITS = re.compile("[cm]m(.*/yr)?")
_SEPARATED = re.compile(r"[+-]?[0-9]{1,3}([,.' ][0-9]{3})+([.,][0-9]+)?")


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


NEEDS_CRS = (
    f"Give it with {option('crs')}.",
    "Save the file with its one projection, or with latitudes and longitudes.",
    "crs",
)
_OF_PICKS = ("twt", "twt_sd", "surface_twt", "age", "age_sd", "reflector")
CHOOSABLE = (*sorted(NUMERIC), "core", "site", "campaign", "file", "reference", "year", *_OF_PICKS)


@dataclass
class Table:
    """Cells under their headers.

    Attributes:
        name: What messages call it.
        frame: Columns numbered from 0; the index is each row's number in the source.
        headers: Column names, blank where there are none.
        below: The row of units, blank where there is none.
        log: Where remarks go.
        chosen: The position of each column whose role was given and not read from its name.
        read_as: The meanings of columns that were recognised by more than a usual name.
        groups: The row of group headings above the headers, if there is one.
        preamble: The text above the table.
        replicates: The columns whose mean is the density, if there are several.
        sheet: The title of the workbook's sheet that this is.
        passed_over: The titles of other sheets that may hold densities.
        by_name_only: Roles for which a column's number would go to another table.
        core: The core whose own file this is.
        lookups: Text by key, from a SUMup file's own metadata.
        unplaced: Where x and y would be in each likely projection, if they have none.
    """

    name: str
    frame: pd.DataFrame
    headers: list[str]
    below: list[str]
    log: list[Remark]
    chosen: dict[str, int] = field(default_factory=dict)
    core: str | None = None
    lookups: dict[str, dict[str, str]] = field(default_factory=dict)
    read_as: dict[int, Meaning] = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)
    preamble: str = ""
    replicates: list[int] = field(default_factory=list)
    sheet: str | None = None
    passed_over: list[str] = field(default_factory=list)
    by_name_only: tuple[str, ...] = ()
    unplaced: str = ""

    def choose(self, columns: Columns) -> None:
        """Give roles to columns by name or by number from 1. Absent names are passed over."""
        for role, column in columns.items():
            wanted = cells.name(column)
            found = [i for i, header in enumerate(self.headers) if header == wanted] or [
                i for i, header in enumerate(self.headers) if squash(header) == squash(wanted) != ""
            ]
            if len(found) > 1:
                self.refuse(f"{len(found)} columns are called {wanted!r}. Give the number of one.")
            if found:
                self.chosen[role] = found[0]
            elif re.fullmatch("[0-9]{1,4}", wanted) and 1 <= int(wanted) <= len(self.headers):
                self.chosen[role] = int(wanted) - 1

    def candidates(self, role: str) -> list[int]:
        """The positions of the columns that could have a role."""
        if role in self.chosen:
            return [self.chosen[role]]
        return [
            i
            for i in range(len(self.headers))
            if self.role_at(i) == role and i not in self.chosen.values()
        ]

    def role_at(self, position: int) -> str | None:
        """The role that a column's name gives it."""
        own = self.read_as.get(position) or meaning(self.headers[position], self.below[position])
        return own.role

    def name_at(self, position: int) -> str:
        """A column's header with the cell under it."""
        return f"{self.headers[position]} {self.below[position]}".strip()

    def under_heading(self, position: int) -> tuple[str, str]:
        """The heading that spans a column, if there is one, and the column's own name."""
        groups, own = self.groups, self.name_at(position)
        if not groups and self.below[position]:
            groups, own = self.headers, self.below[position]
        return next(filter(None, reversed(groups[: position + 1])), ""), own

    def add(self, role: str, values: np.ndarray, header: str | None = None) -> None:
        """Add a column that was worked out from others, and give it a role."""
        position = len(self.headers)
        self.frame = self.frame.copy(deep=False)
        self.frame[position] = values
        self.headers.append(header or role)
        self.below.append("")
        self.chosen[role] = position

    def has(self, *roles: str) -> bool:
        """Whether a column has any of these roles."""
        return any(self.candidates(role) for role in roles)

    def first(self, *roles: str) -> str | None:
        """The first of these roles that a column has."""
        return next((role for role in roles if self.has(role)), None)

    def position(self, role: str) -> int:
        """The one column with a role. Refuses if there is none, or a doubt."""
        found = self.candidates(role)
        standard = STANDARD_NAME.get(role, role)
        if not found and role in ("lat", "lon") and self.has("x") and self.has("y"):
            self.refuse(f"its x and y need a projection. {self.unplaced}".strip(), *NEEDS_CRS)
        if not found:
            self.refuse(
                f"there is no column {standard}. {self.describe_columns()}",
                f"Add or rename one, or point to it with {self.column_option(role)}.",
                "Add or rename one.",
            )
        tests: list[Callable[[int], bool]] = [
            lambda i: squash(self.headers[i]) == squash(standard),
            lambda i: not meaning(self.headers[i], self.below[i]).unclear,
            lambda i: not meaning(self.headers[i], self.below[i]).remark,
        ]
        for test in tests:
            found = [i for i in found if test(i)] or found
        if len(found) > 1:
            keep = "Keep only one."
            choose = f"Choose one with {self.column_option(role)}."
            self.refuse(
                f"{' and '.join(map(self.label, found))} could each be {standard}.",
                choose if role in (*CHOOSABLE, "name") else keep,
                keep,
            )
        return found[0]

    def column_option(self, role: str) -> str:
        """How to name the column that has a role."""
        role = "core" if role == "name" else role
        if role in self.by_name_only:
            return f"--column {role}=NAME (columns= in Python)"
        if self.core is not None and role in (*DEPTHS, "density"):
            return f"{role}_column in the cores table (a name, or a number from 1)"
        return f"--column {role}=NAME, or its number from 1 (columns= in Python)"

    def describe_columns(self) -> str:
        """A sentence that lists the columns."""
        if not any(self.headers):
            return f"No header row was found above its {len(self.headers)} columns."
        return f"Its columns are {listing([repr(header[:60]) for header in self.headers], 15)}."

    def label(self, position: int) -> str:
        """A column as messages name it."""
        text = self.name_at(position)
        if text and sum(self.name_at(i) == text for i in range(len(self.headers))) > 1:
            return f"column {position + 1} ({text[:80]!r})"
        return f"column {text[:80]!r}" if text else f"column {position + 1}"

    def meaning(self, role: str) -> Meaning:
        """What the header of a role's column says."""
        position = self.position(role)
        if position in self.read_as and self.read_as[position].role == role:
            return self.read_as[position]
        return meaning_as(role, self.headers[position], self.below[position])

    def keep(self, rows: Flags) -> None:
        """Drop all other rows."""
        if not rows.all():
            self.frame = self.frame[rows]

    def text(self, role: str) -> pd.Categorical:
        """A column as text, "" where blank."""
        return self.text_at(self.position(role))

    def text_at(self, position: int) -> pd.Categorical:
        """The column at a position as text, "" where blank."""
        codes, values = _distinct(self.frame[position])
        merged, names = pd.factorize(np.array([*map(cells.name, values), ""], dtype=object))
        return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))

    def numbers(self, role: str, position: int | None = None) -> Floats:
        """A role's column, or another like it, as finite numbers. NaN where it has no value."""
        position = self.position(role) if position is None else position
        column = self.frame[position]
        if column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            codes, distinct = _distinct(column)
            texts = [cells.tidy(str(value)) for value in distinct]
            parsed = [cells.number(text) for text in texts]
            if role in ("lat", "lon"):
                parsed = [
                    cells.angle(text, "NS" if role == "lat" else "EW") if value is None else value
                    for text, value in zip(texts, parsed, strict=True)
                ]
            bad = np.array([*(value is None for value in parsed), False])[codes]
            remedy = "Correct it or leave it blank."
            if bad.any() and _SEPARATED.fullmatch(texts[codes[bad.argmax()]]):
                remedy = "Write it without thousands separators."
            self.refuse_cells(bad, position, "is not a number", remedy)
            if role not in _SMALL and (first := self._in_thousands(role, position, texts)):
                mark = "comma" if "," in first else "point"
                self.refuse_cells(
                    codes == texts.index(first),
                    position,
                    f"can be read two ways, as its {mark} may mark thousands or decimals",
                    "Write the column without thousands separators, and with decimal points.",
                )
            values = np.array([*parsed, math.nan], dtype=float)[codes]
        self.refuse_cells(np.isinf(values), position, "is not finite", "Correct it.")
        values[np.isin(values, _NO_DATA + _ALSO_NO_DATA.get(role, ()))] = np.nan
        return values

    def _in_thousands(self, role: str, position: int, texts: list[str]) -> str | None:
        """The first value such as 1,250 in a column where it may well mean 1250."""
        for mark, other in (",", "."), (".", ","):
            marked = [text for text in texts if mark in text]
            grouped = re.compile(rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}")
            if not (marked and all(map(grouped.fullmatch, marked))):
                continue
            hundreds = any(re.fullmatch("-?[1-9][0-9]{2}", text) for text in texts)
            small = all(len(text.lstrip("+-")) < 7 for text in marked)
            if (hundreds and small) or any(other in text for text in texts):
                return marked[0]
            marks = self._decimal_marks(but=position)
            units = meaning_as(role, self.headers[position], self.below[position]).units or ""
            if role in NUMERIC and not _FINE_UNITS.fullmatch(units):
                doubtful = mark == "," and marks == {"."}
            else:
                # Nothing later could tell that such a value is a thousand times too small.
                # A cost has no third decimal, whatever the other columns' mark.
                doubtful = (marks != {","} or role == "cost") if mark == "," else "," in marks
            if doubtful:
                return marked[0]
        return None

    def _decimal_marks(self, but: int) -> set[str]:
        """The decimal marks in the first rows of the other columns of known numbers."""
        others = [i for i in range(len(self.headers)) if i != but and self.role_at(i) in NUMERIC]
        texts = (str(cell) for i in others for cell in self.frame[i].iloc[:200])
        found = (re.fullmatch(r"\s*-?[0-9]*([.,])[0-9]*[1-9]0*\s*", text) for text in texts)
        return {match[1] for match in found if match}

    def remark(
        self,
        kind: Kind,
        text: str,
        detail: str = "",
        rows: Flags | None = None,
        code: Code | None = None,
    ) -> None:
        """Record something about this table, or about some of its rows if there are any."""
        numbers = () if rows is None else tuple(self.frame.index[rows].tolist())
        if rows is None or numbers:
            self.log.append(Remark(kind, text, self.core, self.name, numbers, detail, code))

    def refuse(
        self, problem: str, advice: str = "", without_option: str = "", name: str = ""
    ) -> NoReturn:
        """Raise `InputError` about this table. See `OptionError` for the advice."""
        raise OptionError(f"{self.name}: {problem}", advice, without_option, name)

    def refuse_cells(self, bad: Flags, position: int, problem: str, remedy: str) -> None:
        """Raise `InputError` about the first bad cell of a column, if there is one."""
        if bad.any():
            first, others = int(bad.argmax()), int(bad.sum()) - 1
            value = self.frame[position].iloc[first]
            shown = repr(value[:60]) if isinstance(value, str) else str(value)[:60]
            if pd.isna(value) is True:
                shown = "the cell"
            also = f" (and {others:,} more like it)" if others else ""
            raise InputError(
                f"{self.name}, row {self.frame.index[first]}, {self.label(position)}: "
                f"{shown} {problem}{also}. {remedy}"
            )


def _distinct(column: pd.Series) -> tuple[NDArray[np.intp], list[object]]:
    """Codes (-1 where missing) and values, so that each value is parsed once."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # a DataFrame can hold lists
        codes, values = pd.factorize(column.map(str))
    return codes, values.tolist()
