"""Writing data and starting values in CmdStan's JSON."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from snowstan.base.errors import InputError
from snowstan.base.files import atomic_write


def write_data(path: str | os.PathLike[str], data: Mapping[str, Any]) -> None:
    """Write numbers and arrays so that Stan reads back exactly the same values."""
    arrays = {name: _checked(name, value) for name, value in data.items()}
    # stanio is several times slower, and a warm-up writes its preconditioner at every stage.
    text = orjson.dumps(arrays, np.ndarray.tolist, orjson.OPT_SERIALIZE_NUMPY)
    with atomic_write(path) as temporary:
        temporary.write_bytes(text)


def _checked(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"The Stan data {name} has rows of different lengths.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The Stan data {name} must hold numbers, not {array.dtype}.")
    if not np.isfinite(array).all():
        # JSON has no such numbers. Stan reads these words, and so do strict parsers.
        words = np.where(np.isnan(array), "NaN", np.where(array > 0, "Inf", "-Inf"))
        return np.where(np.isfinite(array), array.astype(object), words)
    # CmdStan would wrap a larger integer round without a word.
    if array.dtype.kind in "iu" and (array != array.astype(np.int32)).any():
        raise InputError(f"The Stan data {name} does not fit in Stan's 32-bit integers.")
    # In single precision, only the digits that tell a number from its neighbours would be written.
    return array.astype(float if array.dtype.kind == "f" else int, "C")
