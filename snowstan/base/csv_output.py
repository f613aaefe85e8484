"""Writing CSV that is safe to open in a spreadsheet."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from snowstan.base.files import atomic_write

_ROWS_AT_ONCE = 100_000
# Text that already starts with apostrophes gets one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|-inf")
# A spreadsheet set to split on semicolons or tabs would start a new cell at one left unquoted,
# and a line that starts with # reads as a comment.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^#')

Decimals = int | Mapping[str, int] | None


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
            file.writelines(piece.encode() for piece in pieces)
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        for piece in pieces:
            sys.stdout.buffer.write(piece.encode())
        sys.stdout.buffer.flush()
    else:
        sys.stdout.writelines(pieces)


def _pieces(frames: Iterable[pd.DataFrame], decimals: Decimals) -> Iterator[str]:
    names = None
    for frame in frames:
        if names is None:
            names = list(frame.columns)
            yield ",".join(map(_cell, names)) + "\n"
        elif list(frame.columns) != names:
            raise ValueError("The parts of a table must have the same columns.")
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            columns = [
                _cells(column, decimals.get(name) if isinstance(decimals, Mapping) else decimals)
                for name, column in frame.iloc[start : start + _ROWS_AT_ONCE].items()
            ]
            yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _cells(column: pd.Series, decimals: int | None) -> list[str]:
    """Format each distinct value once: places, depths and rounded densities repeat a lot."""
    if column.dtype == object:
        # Mixed values cannot be pooled: 1, 1.0 and True are equal but print differently.
        column = column.map(str, na_action="ignore")
    elif column.dtype.kind == "f" and decimals is not None:
        column = column.astype(float).round(decimals) + 0.0  # -0.0 + 0.0 is 0.0
    codes, values = pd.factorize(column)
    if column.dtype == np.float32:
        texts = values.to_numpy().astype(str).tolist()
    else:
        texts = list(map(str if column.dtype.kind in "fiub" else _cell, values.tolist()))
    return np.array([*texts, ""], dtype=object)[codes].tolist()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return str(value)
    text = guard(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
