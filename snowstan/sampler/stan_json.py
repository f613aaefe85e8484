"""Writing data and starting values in CmdStan's JSON."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from snowstan.base.errors import InputError
from snowstan.base.files import atomic_write


def write_data(path: str | os.PathLike[str], data: Mapping[str, Any]) -> None:
    """Write numbers and arrays so that Stan reads back exactly the same values."""
    with atomic_write(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write("{")
        for position, (name, value) in enumerate(data.items()):
            text = json.dumps(_plain(name, value), separators=(",", ":"))
            file.write(f"{',' if position else ''}\n{json.dumps(name)}: {text}")
        file.write("\n}\n")


def _plain(name: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"The Stan data {name} has rows of different lengths.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The Stan data {name} must hold numbers, not {array.dtype}.")
    if array.dtype.kind == "f":
        if np.isfinite(array).all():
            return array.tolist()
        # JSON has no such numbers. Stan reads these strings, and so do strict parsers.
        marked = array.astype(object)
        marked[np.isnan(array)] = "NaN"
        marked[array == np.inf] = "Inf"
        marked[array == -np.inf] = "-Inf"
        return marked.tolist()
    # CmdStan would wrap a larger integer round without a word.
    if array.size and not -(2**31) <= int(array.min()) <= int(array.max()) < 2**31:
        raise InputError(f"The Stan data {name} does not fit in Stan's 32-bit integers.")
    return array.astype(np.int64).tolist()
