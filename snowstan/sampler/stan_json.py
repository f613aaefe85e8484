"""Writing data and starting values in CmdStan's JSON."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import stanio

from snowstan.base.errors import InputError
from snowstan.base.files import atomic_write


def write_data(path: str | os.PathLike[str], data: Mapping[str, Any]) -> None:
    """Write numbers and arrays so that Stan reads back exactly the same values."""
    # stanio.write_stan_json would take Python's slow encoder, and leave half a file on failure.
    text = stanio.dump_stan_json({name: _checked(name, value) for name, value in data.items()})
    with atomic_write(path) as temporary:
        temporary.write_text(text, "ascii")


def _checked(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"The Stan data {name} has rows of different lengths.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The Stan data {name} must hold numbers, not {array.dtype}.")
    if not np.isfinite(array).all():
        # stanio writes a bare NaN, which is not JSON. Stan reads these, and so do strict parsers.
        words = np.where(np.isnan(array), "NaN", np.where(array > 0, "Inf", "-Inf"))
        return np.where(np.isfinite(array), array.astype(object), words)
    # CmdStan would wrap a larger integer round without a word.
    if array.dtype.kind in "iu" and (array != array.astype(np.int32)).any():
        raise InputError(f"The Stan data {name} does not fit in Stan's 32-bit integers.")
    return array
