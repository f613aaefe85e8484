"""Finding the table in a text: its separator, its header and its row of units."""

import csv
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import takewhile

from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import DEPTHS, NUMERIC, Meaning, meaning, parse_units, squash
from snowstan.readers.columns.table import Columns
from snowstan.readers.columns.wording import density_meaning, depth_meaning, height_meaning

COMMENT = r"(?:#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)"
SPACES = " "
LINES_SEARCHED = 1000

_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_LINES_COMPARED = 30
_STARTS_AS_COMMENT = re.compile(rf"\s*{COMMENT}+")


@dataclass(frozen=True)
class Layout:
    """Where a table is. `header` and `start` count lines from 0.

    `labels` is a row under the header that says whose each column is.
    """

    separator: str
    headers: list[str]
    below: list[str]
    header: int | None
    start: int
    labels: tuple[str, ...] = ()


def split(line: str, separator: str) -> list[str]:
    """A line's cells."""
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in row]


def find_layout(lines: list[str], anchors: Collection[str], columns: Columns) -> Layout | None:
    """The likeliest layout of a text's first lines.

    Args:
        anchors: Roles of which the wanted table has at least one. A block of site details above
            it may look like a table too.
        columns: Roles that the user gave to names.
    """
    named = {squash(str(name)): role for role, name in columns.items()}
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"')]
    best: tuple[tuple[int, ...], Layout] | None = None
    for place, index in enumerate(filled):
        after = filled[place + 1 : place + 1 + _LINES_COMPARED]
        for separator in _SEPARATORS:
            found = _with_header(lines, index, after, separator, anchors, named)
            if found is not None and (best is None or found[0] > best[0]):
                best = found
        # Stop at the first real header: a repeat of it further down must not win.
        if best is not None and all(best[0][:3]):
            return best[1]
    plain = _without_header(lines, filled)
    if best is not None and (plain is None or best[0][1] or best[1].header == plain.header):
        return best[1]
    return plain or (best[1] if best else None)


def _is_comment(line: str) -> bool:
    return _STARTS_AS_COMMENT.match(line) is not None


def _names(line: str, separator: str, width: int) -> list[str]:
    """The cells of a header, which may be a comment and may have spaces inside its names."""
    first = split(line, separator)[:1]
    # A first column called # counts the rows.
    if first != ["#"] or separator == SPACES:
        line = re.sub(rf"^ *{COMMENT}+", "", line)
    if separator != SPACES:
        return [cells.name(cell) for cell in split(line, separator)]
    readings = (
        re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]\S*)?|[(\[][^)\]]*[)\]]', line),
        re.findall(r"[(\[][^)\]]*[)\]]|\S+", line) if line.lstrip()[:1] in "([" else [],
        re.split(r"\s{2,}|\t", line.strip()),
    )
    reading = next((names for names in readings if len(names) == width), [])
    return [cells.name(name.strip('"')) for name in reading]


def _uneven_names(line: str, width: int) -> list[str]:
    """Names with more words than the rows have cells: "depth mm density kg/m3 remark"."""
    names: list[str] = []
    for word in re.findall(r"[(\[][^)\]]*[)\]]|\S+", re.sub(rf"^ *{COMMENT}+", "", line))[:60]:
        longer = meaning(f"{names[-1]} {word}") if names and not meaning(word).role else Meaning()
        if longer.role in NUMERIC and (longer.units or longer.unclear):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return list(map(cells.name, names)) if len(names) >= width else []


def _is_no_title(headers: list[str], below: list[str], roles: list[str | None]) -> bool:
    """Whether the words over the filled columns name them, unlike "Density depth profile"."""
    with_units = any(meaning(*pair).units for pair in zip(headers, below, strict=True))
    return len(set(roles) & NUMERIC) >= 2 and (with_units or (len(roles) > 2 and all(roles)))


def _are_labels(headers: list[str], under: list[str], roles: list[str | None]) -> bool:
    """Whether a row under the header names cores. No unit stands under two quantities."""
    if any(map(cells.looks_numeric, under)) or "density" not in roles:
        return False
    over: dict[str, set[str | None]] = {}
    for header, label, role in zip(headers, under, roles, strict=True):
        if header:
            over.setdefault(label, set()).add(role)
    return all(
        not cells.is_missing(label) and "density" in kinds and len(kinds) > 1
        for label, kinds in over.items()
    )


def _is_tabbed(line: str, rows: list[str], named: dict[str, str]) -> bool:
    """Whether tabs alone part a header and its rows, so that a space is inside a cell."""
    names = split(line.rstrip(), "\t")
    even = all(row.count("\t") == line.count("\t") for row in rows)
    return even and all(names) and len(set(_roles(names, [], named)) - {None}) >= 2


def _with_header(
    lines: list[str],
    index: int,
    after: list[int],
    separator: str,
    anchors: Collection[str],
    named: dict[str, str],
) -> tuple[tuple[int, ...], Layout] | None:
    """The layout that has this line as its header, with a score to compare it by."""
    line = lines[index]
    if len(line) > 50_000 or not re.search(r"[^\W\d_]", line):
        return None
    if separator not in line and (separator != SPACES or "\t" not in line):
        return None
    body = [i for i in after if not _is_comment(lines[i])]
    width = 0
    if separator == SPACES:
        if re.search("[,;]", re.sub(r"[(\[].*?[)\]]", "", line)):
            return None
        if _is_tabbed(line, [lines[i] for i in body], named):
            return None
        widths = [len(split(lines[i], SPACES)) for i in body] or [len(line.split())]
        width = max(widths, key=widths.count)
    headers = _names(line, separator, width)
    if uneven := separator == SPACES and not headers:
        headers = _uneven_names(line, width)
    if 2 * sum(map(cells.looks_numeric, headers)) >= sum(map(bool, headers)):
        return None
    below = [""] * len(headers)
    roles = _roles(headers, below, named)
    if not any(roles):
        return None

    start = index + 1
    labels: tuple[str, ...] = ()
    if after:
        row = _names(lines[after[0]], separator, width)
        under = ((row or _names(lines[after[0]], separator, len(headers))) + below)[: len(headers)]
        if _are_units(headers, under, roles):
            below, start = under, after[0] + 1
            roles = _roles(headers, below, named)
        elif _is_group_row(headers, row, roles):
            return None
        elif _are_labels(headers, under, roles):
            labels, start = tuple(under), after[0] + 1
    if uneven and not _is_no_title(headers[:width], below[:width], roles[:width]):
        return None
    numeric = [i for i, role in enumerate(roles) if role in NUMERIC]
    rows = [split(lines[i], separator) for i in body if i >= start]
    if separator == SPACES:
        rows = [row if len(row) == width else [] for row in rows]
    values = [[row[i] for i in numeric if i < len(row)] for row in rows]
    backing = sum(cells.looks_numeric(value) for row in values for value in row)
    # A title that names two quantities is followed by the real header, not by data.
    wordy = takewhile(lambda row: not any(map(cells.looks_numeric, row)), rows)
    next_is_header = any(len(NUMERIC.intersection(_roles(row, [], named))) >= 2 for row in wordy)
    distinct = set(roles) - {None}
    score = (
        not distinct.isdisjoint(anchors),
        len(distinct) >= 2,
        not next_is_header and (backing > 0 or not numeric),
        len(distinct),
        backing,
    )
    return score, Layout(separator, headers, below, index, start, labels)


def _roles(headers: list[str], below: list[str], named: dict[str, str]) -> list[str | None]:
    pairs = list(zip(headers, below or [""] * len(headers), strict=True))
    roles = [named.get(squash(header)) or meaning(header, under).role for header, under in pairs]

    def or_else(read: Callable[[str], Meaning]) -> list[str | None]:
        return [role or read(" ".join(pair)).role for role, pair in zip(roles, pairs, strict=True)]

    # A longer name counts only where no column has the usual one, as it does in the table.
    if set(DEPTHS).isdisjoint(roles):
        roles = or_else(height_meaning)
    if "density" in roles and set(DEPTHS).isdisjoint(roles):
        roles = or_else(depth_meaning)
    if "density" not in roles and not set(DEPTHS).isdisjoint(roles):
        roles = or_else(density_meaning)
    return roles


def _is_group_row(headers: list[str], under: list[str], roles: list[str | None]) -> bool:
    """Whether a few headings stand over a fuller row of names, which is the true header."""
    if any(map(cells.looks_numeric, under)) or sum(map(bool, under)) <= sum(map(bool, headers)):
        return False
    return any(
        role in NUMERIC and not cells.is_missing(cell)
        for role, cell in zip(roles, under, strict=False)
    )


def group_row(lines: list[str], layout: Layout) -> list[str]:
    """The headings of groups of columns, from the line below or above the header."""
    if layout.labels:
        return list(layout.labels)
    if not layout.header or layout.separator == SPACES or _is_comment(lines[layout.header - 1]):
        return []
    above = _names(lines[layout.header - 1], layout.separator, 0)
    return [] if any(map(cells.looks_numeric, above)) else above


def _are_units(headers: list[str], under: list[str], roles: list[str | None]) -> bool:
    """Whether the row under a header holds units or the rest of the names."""
    numeric = [(role, cell) for role, cell in zip(roles, under, strict=True) if role in NUMERIC]
    if any(cells.looks_numeric(cell) for _, cell in numeric):
        return False
    # A row that names both a depth and a density is a header, whatever stands over it.
    own = set(_roles(under, [], {}))
    if "density" in own and not own.isdisjoint(DEPTHS):
        return False
    if any(under) and not any(map(squash, under)):  # dashes, for no units or as a rule
        return True
    if any(parse_units(str(role), cell) or cell[:1] in ("(", "[", "°") for role, cell in numeric):
        return True
    # "Density" over "Mass (g)" is a heading, and no half of a name.
    clashes = any(meaning(*pair).unclear for pair in zip(headers, under, strict=True))
    if clashes and not own.isdisjoint(DEPTHS) and _is_group_row(headers, under, roles):
        return False
    joined = set(_roles(headers, under, {})) & NUMERIC
    alone = set(_roles(under, [], {})) & NUMERIC
    return len(joined) > max(len(set(roles) & NUMERIC), len(alone))


def _without_header(lines: list[str], filled: list[int]) -> Layout | None:
    """The layout of rows of numbers, under names that mean nothing to us or under none."""
    body = [i for i in filled if not _is_comment(lines[i])]
    for place, index in enumerate(body):
        readings = []
        for separator in _SEPARATORS:
            row = split(lines[index], separator)
            count = sum(cells.number(cells.tidy(cell)) is not None for cell in row if cell)
            if count >= 2 and 2 * count > sum(map(bool, row)):
                readings.append((count, separator, len(row)))
        if not readings:
            continue
        _, separator, width = max(readings, key=lambda reading: reading[0])
        blank = [""] * width
        # First rows with a blank or faulty cell are data too, not a title.
        while place > 0:
            row = split(lines[body[place - 1]], separator)
            if len(row) != width or not any(map(cells.looks_numeric, row)):
                break
            if not all(cells.looks_numeric(cell) or len(cell.split()) < 2 for cell in row):
                break
            if separator == SPACES and not cells.looks_numeric(row[0]):
                break
            place -= 1
        index = body[place]
        above = [(i, _names(lines[i], separator, width)) for i in body[max(place - 2, 0) : place]]
        above = [(i, names) for i, names in above if len(names) == width and all(names)]
        if not above or any(map(cells.looks_numeric, above[-1][1])):
            return Layout(separator, blank, blank, None, index)
        last = above[-1][1]
        if len(above) == 2 and any(parse_units(role, cell) for role in NUMERIC for cell in last):
            return Layout(separator, above[0][1], last, above[0][0], index)
        return Layout(separator, last, blank, above[-1][0], index)
    return None
