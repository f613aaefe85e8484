"""A user's own columns, carried from a table of places into a result."""

import contextlib
from collections.abc import Collection

import numpy as np
import pandas as pd

from snowstan.readers.columns import cells
from snowstan.readers.columns.table import Table

# A name such as 007 or 12E4 would not be written back as it was typed, nor would so many digits.
_ONLY_LIKE_A_NUMBER = r"\s*(?:0[0-9]|[0-9]+[eE][0-9]|[0-9]{16})"


def own_columns(table: Table, from_file: bool) -> pd.DataFrame:
    """A table's columns under unique names. A file's text becomes numbers where it is numbers."""
    columns: dict[str, pd.Series] = {}
    for position in range(len(table.headers)):
        name = table.name_at(position) or f"column_{position + 1}"
        values = table.frame[position].reset_index(drop=True)
        if from_file and values.dtype.kind not in "fiubM":
            values = _typed(values)
        columns[f"{name}_{position + 1}" if name in columns else name] = values
    return pd.DataFrame(columns)


def reconciled(
    own: pd.DataFrame, used: pd.DataFrame, results: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Make room among a user's columns for those of a result.

    Args:
        used: The sites' values that the result states, row for row.
        results: The names of its other columns.

    Returns:
        The user's columns, with `input_` before each name that the result needs for other values;
        and the names of those that only repeat a column of `used`.
    """
    same = [name for name in used if name in own and _agree(own[name], used[name])]
    taken, names = {*own, *used, *results}, {}
    for name in own:
        if name not in same and (name in used or name in results):
            names[name] = name
            while names[name] in taken:
                names[name] = f"input_{names[name]}"
            taken.add(names[name])
    return own.rename(columns=names), same


def _typed(text: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(text)
    names = pd.Series([*map(cells.name, distinct), ""], dtype=object)
    given = ~names.str.lower().isin(["", "nan"])
    with contextlib.suppress(ValueError):
        numbers = pd.to_numeric(names[given])
        if not names.str.match(_ONLY_LIKE_A_NUMBER).any():
            if numbers.dtype.kind == "i" and not given.to_numpy()[codes].all():
                numbers = numbers.astype("Int64")
            return numbers.reindex(codes).reset_index(drop=True)
    return pd.Series(names.where(names != "").to_numpy()[codes])


def _agree(own: pd.Series, used: pd.Series) -> bool:
    if own.dtype.kind in "fiu" and used.dtype.kind in "fiu":
        return np.allclose(own.to_numpy(float, na_value=np.nan), used, rtol=1e-9, atol=0)
    return bool((own.astype(str).to_numpy() == used.astype(str).to_numpy()).all())
