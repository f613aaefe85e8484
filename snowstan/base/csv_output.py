"""Writing CSV that is safe to open in a spreadsheet."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.files import atomic_write

_ROWS_AT_ONCE = 100_000
_BYTES_AT_ONCE = 4_000_000
_PADDING = b"\xff"  # UTF-8 never has this byte.
# Text that already starts with apostrophes gets one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|-inf")
# A spreadsheet set to split on semicolons or tabs would start a new cell at one left unquoted,
# and a line that starts with # reads as a comment.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^#')

Decimals = int | Mapping[str, int] | None
# Some texts, and which of them each row has: −1 is none.
_Coded = tuple[list[str], NDArray[np.intp]]


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and guard(text[1:]) == text else text


def write_csv(
    frames: pd.DataFrame | Iterable[pd.DataFrame],
    path: str | os.PathLike[str] | None = None,
    *,
    decimals: Decimals = None,
) -> None:
    """Write a table as UTF-8 CSV, without its index. Missing values are left blank.

    Text that a spreadsheet would run, such as `=1+1`, gets a leading apostrophe, which this
    package's readers take off again. A file appears whole or not at all.

    Args:
        frames: A table, or its parts in order, which are then never all in memory.
        path: The file. None is standard output.
        decimals: Places to round floats to, for all columns or by column name. Floats that are
            not rounded read back exactly, but take several times longer to write.
    """
    pieces = _pieces([frames] if isinstance(frames, pd.DataFrame) else frames, decimals)
    if path is not None:
        with atomic_write(Path(path)) as temporary, temporary.open("wb") as file:
            file.writelines(pieces)
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        for piece in pieces:
            sys.stdout.buffer.write(piece)
        sys.stdout.buffer.flush()
    else:
        sys.stdout.writelines(piece.decode() for piece in pieces)


def _pieces(frames: Iterable[pd.DataFrame], decimals: Decimals) -> Iterator[bytes]:
    names = None
    for frame in frames:
        if names is None:
            names = list(frame.columns)
            yield (",".join(map(_cell, names)) + "\n").encode()
        elif list(frame.columns) != names:
            raise ValueError("The parts of a table must have the same columns.")
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            columns = [
                _cells(column, decimals.get(name) if isinstance(decimals, Mapping) else decimals)
                for name, column in frame.iloc[start : start + _ROWS_AT_ONCE].items()
            ]
            yield from _lines(columns)


def _lines(columns: list[list[_Coded]]) -> Iterator[bytes]:
    """Lay the cells side by side at fixed widths, and then drop the padding. A loop over the cells
    would be slow, and would hold up the threads that compute the next rows."""
    tables, codes = [], []
    for number, parts in enumerate(columns, 1):
        ends = [""] * (len(parts) - 1) + ["," if number < len(columns) else "\n"]
        for (texts, code), end in zip(parts, ends, strict=True):
            cells = [(text + end).encode() for text in (*texts, "")]
            width = max(1, *map(len, cells))
            padded = b"".join([cell.ljust(width, _PADDING) for cell in cells])
            tables.append(np.frombuffer(padded, np.uint8).reshape(-1, width))
            codes.append(code)
    step = 1 + _BYTES_AT_ONCE // (1 + sum(table.shape[1] for table in tables))
    for start in range(0, len(codes[0]) if codes else 0, step):
        rows = (code[start : start + step] for code in codes)
        block = np.hstack([table.take(row, 0) for table, row in zip(tables, rows, strict=True)])
        yield block.tobytes().translate(None, _PADDING)


def _cells(column: pd.Series, decimals: int | None) -> list[_Coded]:
    """The parts of a column's cells. Each distinct one is formatted once, and places, depths and
    the two sides of a decimal point repeat a lot."""
    if column.dtype == object:
        # Mixed values cannot be pooled: 1, 1.0 and True are equal but print differently.
        column = column.map(str, na_action="ignore")
    elif column.dtype.kind == "f" and decimals is not None:
        column = column.astype(float).round(decimals) + 0.0  # -0.0 + 0.0 is 0.0
        numbers = column.to_numpy()
        # Python prints these with no sign or exponent, and with no more digits than were kept.
        if 0 < decimals <= 6 and ((numbers == 0) | (numbers >= 1e-4) & (numbers < 1e9)).all():
            sides = np.divmod(np.rint(numbers * 10**decimals).astype(np.int64), 10**decimals)
            (left, wholes), (right, fractions) = map(pd.factorize, sides)
            digits = (f"{each:0{decimals}}".rstrip("0") or "0" for each in fractions.tolist())
            return [([f"{each}." for each in wholes.tolist()], left), (list(digits), right)]
    codes, values = pd.factorize(column)
    if column.dtype == np.float32:
        return [(values.to_numpy().astype(str).tolist(), codes)]
    return [(list(map(str if column.dtype.kind in "fiub" else _cell, values.tolist())), codes)]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return str(value)
    text = guard(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
