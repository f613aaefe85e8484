"""From delimited text to a `Table`."""

import io
import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import DEPTHS, NUMERIC, Meaning, meaning, quantity_of
from snowstan.readers.columns.table import Columns, Table
from snowstan.readers.formats.decoding import MOST_COLUMNS, MOST_ROWS, refuse_size
from snowstan.readers.formats.layout import (
    COMMENT,
    LINES_SEARCHED,
    SPACES,
    Layout,
    find_layout,
    group_row,
    split,
)

# Numbers that SUMup has on every row and that nothing uses: cheaper as floats than as text.
_SUMUP_ONLY = ("elevation", "error", "method_key", "Elevation", "Error", "Method", "SDOS_Flag")
_SUMMARY = re.compile("(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def parse_text(text: str, name: str, anchors: Collection[str], columns: Columns) -> Table:
    """The table in a text. See `find_layout` for `anchors`."""
    refuse_size(name, text.count("\n"), MOST_ROWS, "rows")
    # PANGAEA puts a description of the data set, of any length, between /* and */.
    if text[:20].lstrip().startswith("/*") and (end := text.find("*/")) > 0:
        text = "\n" * text.count("\n", 0, end) + text[end + 2 :]
    head = text[:2_000_000].split("\n")
    blank = next((i for i, line in enumerate(head) if line.strip()), None)
    if blank is None:
        raise InputError(f"{name} is empty.")
    lines = head[: blank + LINES_SEARCHED]
    if sum(map(bool, lines)) == 1 and len(re.findall(r"[0-9]+[\s,;]", lines[blank][:5000])) > 12:
        raise InputError(
            f"{name} is one long line: its line ends are lost, so that the end of each row runs "
            "into the next. Get a copy that has them."
        )
    layout = find_layout(lines, anchors, columns)
    if layout is None:
        raise InputError(
            f"{name}: no table was found. It needs a row of column names, such as depth_m and "
            f"density_kg_m3 or lat and lon, and it starts with {lines[blank][:60]!r}."
        )
    refuse_size(name, len(layout.headers), MOST_COLUMNS, "columns")

    skipped = [i + 1 for i in range(layout.start) if lines[i].strip(" \t,;")]
    skipped = [row for row in skipped if layout.header is None or row <= layout.header]
    body = text[sum(len(line) + 1 for line in lines[: layout.start]) :]
    header_line = None if layout.header is None else lines[layout.header]
    body, comments = _without_comments(body, layout, header_line)
    frame = _parse(body, name, layout)

    width = len(layout.headers)
    table = Table(name, frame, list(layout.headers), list(layout.below), [])
    table.groups = group_row(lines, layout)
    table.preamble = "\n".join(lines[: layout.header or layout.start])[:20_000]
    _refuse_misaligned(table, layout, body)
    if len(frame) > 1 and _SUMMARY.fullmatch(str(frame.iloc[-1].dropna().iloc[0]).strip()):
        raise InputError(f"{name}, row {frame.index[-1]}: this is a total or a mean. Remove it.")
    table.frame = frame.iloc[:, :width]
    while width > 1 and not table.name_at(width - 1) and frame[width - 1].isna().all():
        width -= 1
        table.frame = frame.iloc[:, :width]
        del table.headers[-1], table.below[-1]
    _units_from_headings(table)
    for rows, what in (skipped, "Text above the table"), (comments, "A comment or second header"):
        if rows:
            table.log.append(Remark("read", f"{what} was skipped", source=name, rows=tuple(rows)))
    if layout.header is None and skipped:
        # Without a header nothing marks where the data start, so these rows may have been data.
        table.log[0] = Remark("assumed", table.log[0].text, source=name, rows=tuple(skipped))
    return table


def _units_from_headings(table: Table) -> None:
    """Let "Depth (mm)" give its units to the top and the bottom under it."""
    for position, names in enumerate(zip(table.headers, table.below, strict=True)):
        own, above = meaning(*names), meaning(table.under_heading(position)[0])
        if own.role not in (*DEPTHS, "density") or own.units or own.unclear:
            continue
        if above.units and quantity_of(str(above.role)) == quantity_of(str(own.role)):
            table.read_as[position] = Meaning(own.role, above.units)


def _without_comments(body: str, layout: Layout, header: str | None) -> tuple[str, list[int]]:
    """The body with its comments and repeated headers blanked, and their row numbers."""
    again = header is not None and header in body
    if not again and not any(mark in body for mark in "#%/`"):
        return body, []
    body = "\n" + body
    named_rows = meaning(layout.headers[0]).role not in NUMERIC and layout.header is not None
    plain: dict[str, bool] = {}
    rows: list[int] = []
    row, seen = layout.start, 0

    def is_data(line: str) -> bool:
        """A core may be called #12. But #A among rows of core A has been commented out."""
        row = split(line, layout.separator)
        if not named_rows or len(row) != len(layout.headers) or not re.match(r"[#%]\S", row[0]):
            return False
        if row[0] not in plain:
            plain[row[0]] = f"\n{row[0][1:]}{layout.separator}" in body
        return not plain[row[0]] and any(map(cells.looks_numeric, row[1:]))

    def blank(match: re.Match[str]) -> str:
        nonlocal row, seen
        if match[0][1:] != header and is_data(match[0][1:]):
            return match[0]
        row += body.count("\n", seen, match.start() + 1)
        seen = match.start() + 1
        rows.append(row)
        return "\n"

    repeat = rf"|{re.escape(str(header))}(?![^\n])" if again else ""
    return re.sub(rf"\n(?: *{COMMENT}[^\n]*{repeat})", blank, body)[1:], rows


def _parse(body: str, name: str, layout: Layout) -> pd.DataFrame:
    """Cells, with spare columns to catch rows that are too long, and without blank rows."""
    separator, width = layout.separator, len(layout.headers)
    first_rows = body[:200_000].split("\n")[:LINES_SEARCHED]
    longest = max(
        len(row.split()) if separator == SPACES else row.count(separator) + 1 for row in first_rows
    )
    refuse_size(name, longest, MOST_COLUMNS, "columns")
    total = max(width, longest) + 1
    # Semicolons go with decimal commas, where 1.250 may be a thousand and needs a closer look.
    text = [
        i
        for i, names in enumerate(zip(layout.headers, layout.below, strict=True))
        if separator == ";" or (meaning(*names).role not in NUMERIC and names[0] not in _SUMUP_ONLY)
    ]
    try:
        with warnings.catch_warnings():
            # A column that is numbers in one block of rows and text in another is parsed later.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                # The blank first row stops pandas from taking its width from the data.
                io.BytesIO(b"\n" + body.encode(errors="replace")),
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                names=range(total),
                index_col=False,
                dtype=dict.fromkeys(text, object),
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except (pd.errors.ParserError, OverflowError) as error:
        at = re.search(r"(line|row) ([0-9]+)", str(error))
        where = f", row {int(at[2]) + layout.start - (at[1] == 'line')}" if at else ""
        if "EOF inside string" in str(error):
            raise InputError(f"{name}{where}: a quotation mark is never closed.") from error
        raise InputError(f"{name}{where}: {_too_long(layout)}") from error
    frame.index = pd.RangeIndex(layout.start, layout.start + len(frame))
    empty = np.ones(len(frame), dtype=bool)
    for position in frame:
        rest = frame[position][empty]
        blank = rest.isna().to_numpy()
        if len(rest) < 10_000 and rest.dtype.kind not in "fiub":
            blank = blank | np.array([not str(cell).strip() for cell in rest], dtype=bool)
        empty[empty] = blank
    return frame[~empty]


def _too_long(layout: Layout) -> str:
    cause = {
        ",": "Is there a decimal comma, or a comma in a name? Put such a cell in quotes.",
        SPACES: "Is there a space in a name? Put it in quotes, or save the table as CSV.",
    }.get(layout.separator, "Remove the cells beyond the table.")
    return f"there are more cells than the table's {len(layout.headers)} columns. {cause}"


def _refuse_misaligned(table: Table, layout: Layout, body: str) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    frame, width = table.frame, len(layout.headers)

    def refuse(bad: pd.Series, problem: str) -> None:
        if bad.any():
            raise InputError(f"{table.name}, row {bad.idxmax()}: {problem}")

    named = max((i + 1 for i in range(width) if table.name_at(i)), default=width)
    spare = frame.iloc[:, named if layout.separator == "," else width :]
    for _, column in spare.items():
        extra = column.dropna().map(str)
        # A remark typed beside a spreadsheet's table shifts nothing.
        if layout.separator not in (",", SPACES) or column.name < width:
            extra = extra[extra.map(cells.looks_numeric).astype(bool)]
        if layout.separator != "\t":
            refuse(extra.str.strip() != "" if len(extra) else extra, _too_long(layout))
    if layout.separator == SPACES and width > 2:
        last = frame[width - 1]
        if any(cells.looks_numeric(str(cell)) for cell in last.dropna()[:20]):
            refuse(
                last.isna() & frame[1].notna(),
                "a cell is missing, and spaces do not show which. Write NaN in its place.",
            )
    if '"' in body and len(frame) < body.count("\n"):
        for _, column in frame.items():
            if column.dtype.kind not in "fiub":
                for cell in column.dropna().unique():
                    lines = str(cell).split("\n")
                    if len(lines) > 1 and str(cell).count(layout.separator) >= width - 1:
                        row = split(lines[0], layout.separator) + split(lines[1], layout.separator)
                        if any(map(cells.looks_numeric, row[1:])):
                            refuse(column == cell, "a quotation mark is not closed in its row.")
