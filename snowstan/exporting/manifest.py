"""An export's record of its cores and settings, from which its draws become a `Fit`."""

import json
from pathlib import Path

import pandas as pd

from snowstan import __version__
from snowstan.base.errors import InputError
from snowstan.model.specification import Specification
from snowstan.readers.cores import Cores

NAME = "export.json"
FORMAT_VERSION = 4

_FORMAT = "snowstan export"
_MEASURED = ("depth_m", "density_kg_m3", "top_m", "bottom_m")


def write(folder: Path, spec: Specification, sampler: dict[str, float]) -> None:
    """Write the record as strict JSON, in which a missing value is null."""
    record = {
        "format": _FORMAT,
        "format_version": spec.format_version,
        "snowstan_version": __version__,
        "sampler": sampler,
        "settings": spec.settings(),
        "notes": spec.cores.notes,
        "cores": _columns(spec.cores.table),
        "measurements": _columns(spec.cores.measurements),
    }
    # Dates and the like in the user's own columns are kept as text.
    (folder / NAME).write_text(json.dumps(record, default=str) + "\n", "ascii")


def read(folder: Path) -> Specification:
    """What was exported to a folder."""
    path = folder / NAME
    if not path.is_file():
        raise InputError(f"{folder} has no {NAME}. Give a folder that `snowstan export` wrote.")
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != _FORMAT:
            raise ValueError(f"its format is {record['format']!r}")
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} comes from a newer snowstan. Upgrade snowstan to read it.")
        rows = pd.DataFrame(record["measurements"]).astype(dict.fromkeys(_MEASURED, float))
        cores = Cores(pd.DataFrame(record["cores"]), rows, tuple(record["notes"]))
        return Specification.from_settings(cores, record["settings"])
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}). Copy it again, or give the "
            "cores in place of the export."
        ) from error


def _columns(table: pd.DataFrame) -> dict[str, list[object]]:
    return {
        str(name): column.astype(object).where(column.notna(), None).tolist()
        for name, column in table.items()
    }
