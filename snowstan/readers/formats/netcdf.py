"""NetCDF files that hold a table: variables along one dimension, as SUMup's do."""

import io
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import meaning
from snowstan.readers.columns.table import Table
from snowstan.readers.formats.classic_netcdf import refuse_cut_short
from snowstan.readers.formats.decoding import MOST_ROWS, refuse_size


def is_netcdf(content: bytes) -> bool:
    """Whether a file starts as NetCDF does."""
    return content.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def read_netcdf(content: bytes, name: str) -> Table:
    """The variables that run beside the latitude or the density."""
    import netCDF4

    refuse_cut_short(io.BytesIO(content), name)
    try:
        with netCDF4.Dataset("table", memory=content) as file:
            table = _table(file.groups.get("DATA", file), name)
            if "METADATA" in file.groups:
                table.lookups = _lookups(file.groups["METADATA"].variables, name)
            return table
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Get it again.") from error


def _is_column(variable: Any) -> bool:
    return variable.ndim == 1 or (variable.ndim == 2 and variable.dtype == "S1")


def _table(group: Any, name: str) -> Table:
    roles = {meaning(key).role: variable for key, variable in group.variables.items()}
    lead = roles.get("density", roles.get("lat"))
    # A square grid's two axes would pass for a table's columns.
    axes = {dim for role in ("lat", "lon") if role in roles for dim in roles[role].dimensions}
    gridded = len(axes) > 1 and any(axes <= set(v.dimensions) for v in group.variables.values())
    if lead is None or lead.ndim != 1 or (gridded and "density" not in roles):
        raise InputError(
            f"{name} holds no table of densities or places along one dimension. "
            "Is it a saved fit or a climate grid? A grid goes with --climate."
        )
    variables = {
        key: variable
        for key, variable in group.variables.items()
        # Older files give each variable a dimension of its own.
        if _is_column(variable) and variable.shape[0] == lead.size and key != "measurement_id"
    }
    frame = pd.DataFrame({i: _values(v, name) for i, v in enumerate(variables.values())})
    frame.index += 1
    units = [
        "" if meaning(key).role == "date" else str(getattr(variable, "units", ""))
        for key, variable in variables.items()
    ]
    return Table(name, frame, list(variables), units, [])


def _values(variable: Any, name: str) -> Any:
    import netCDF4

    refuse_size(name, variable.shape[0], MOST_ROWS, "rows")
    variable.set_auto_chartostring(False)
    values = variable[:]
    if variable.ndim == 2:
        return netCDF4.chartostring(np.ma.filled(values, b""), encoding="bytes").astype(object)
    if values.dtype.kind not in "fiu":
        return np.asarray(values, dtype=object)
    numbers = np.ma.filled(values.astype(float), np.nan)
    if str(getattr(variable, "units", "")).startswith("days since 1900-01-01"):
        days = np.where(np.abs(numbers) < 1e5, numbers, np.nan)
        days[days == -9999] = np.nan
        codes, distinct = pd.factorize(np.floor(days))
        dates = np.datetime64("1900-01-01") + distinct.astype("timedelta64[D]")
        return np.array([*dates.astype(str).tolist(), None], dtype=object)[codes]
    if values.dtype == np.float32 and meaning(variable.name).role != "date":
        # Single precision holds 0.1 as 0.10000000149. Seven digits give back what was written.
        with np.errstate(all="ignore"):
            scale = 10.0 ** np.clip(6 - np.floor(np.log10(np.abs(numbers))), 0, 20)
        return np.round(numbers * scale) / scale
    return numbers


def _lookups(variables: dict[str, Any], name: str) -> dict[str, dict[str, str]]:
    found = {}
    for text, key in (
        ("profile", "profile_key"),
        ("name", "name_key"),
        ("reference", "reference_key"),
        ("reference_short", "reference_key"),
    ):
        if text in variables and key in variables:
            keys, texts = (map(cells.name, _values(variables[v], name)) for v in (key, text))
            found["name" if text == "profile" else text] = dict(zip(keys, texts, strict=True))
    return found
