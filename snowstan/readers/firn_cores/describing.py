"""What a table says of each core: its name, place, climate and other columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from snowstan.readers.columns.headers import DEPTHS, FILE_SETTINGS, TEMPERATURES
from snowstan.readers.columns.table import Flags, Table
from snowstan.readers.columns.units import Given
from snowstan.readers.columns.years import years_by_core
from snowstan.readers.positions.places import read_place_columns

NAMING = ("core", "name", "site")
MEASURED = (*DEPTHS, "density")
_STANDARD = ("lat", "lon", "temperature_c", "smb_m_we", "campaign", "file", "year")


def naming_role(table: Table) -> str | None:
    """The role of the column that names the cores."""
    role = next((role for role in NAMING if role in table.chosen), table.first(*NAMING))
    # Beside densities, an "id" or a "label" that never repeats names samples, not cores.
    if role == "name" and is_measurements(table) and _never_repeats(table, role):
        return table.first("site")
    return role


def is_measurements(table: Table) -> bool:
    """Whether a table's rows are measurements. A list of files may give each one's mean density."""
    return table.has("density") and not (table.has("file") and _never_repeats(table, "file"))


def _never_repeats(table: Table, role: str) -> bool:
    return len(table.frame) > 1 and len(table.text(role).unique()) == len(table.frame)


def core_names(table: Table) -> pd.Categorical | None:
    """Each row's core, or None if no column names one."""
    role = naming_role(table)
    return None if role is None else table.text(role)


def refuse_unnamed(table: Table, unnamed: Flags) -> None:
    """Refuse rows that belong to no core."""
    advice = "Name the core on every row; merged cells name only their first."
    table.refuse_cells(unnamed, table.position(naming_role(table) or "core"), "is blank", advice)


def describe(
    table: Table,
    names: pd.Categorical,
    units: Mapping[str, Given],
    *,
    extras: bool,
    skip: tuple[str, ...] = (),
) -> pd.DataFrame:
    """A row per core from a table that may have many, which must then agree.

    The index is each core's first row in the source. `extras` keeps the columns that have no
    role, and `skip` names columns that are known already.
    """
    columns: dict[str, object] = dict(
        read_place_columns(table, units["temperature"], units["smb"], skip)
    )
    for role in ("campaign", "file", *FILE_SETTINGS):
        if (
            role not in skip
            and table.has(role)
            and (role == "campaign" or not is_measurements(table))
        ):
            columns[role] = table.text(role).remove_categories([""])
    index = table.frame.index.to_numpy()
    groups = pd.DataFrame(columns, index=range(len(index))).groupby(names.codes, sort=False)
    first = np.sort(np.unique(names.codes, return_index=True)[1])
    cores = groups.first() if columns else pd.DataFrame(index=range(len(first)))
    for name in columns:
        if (varies := groups[name].nunique().to_numpy() > 1).any():
            core = names[first[varies.argmax()]]
            values = pd.Series(columns[name], index=index)[np.asarray(names == core)]
            one, other = list(values.dropna().drop_duplicates().items())[:2]
            table.refuse(
                f"core {core!r} has {name} {one[1]} in row {one[0]} but {other[1]} in row "
                f"{other[0]}. Give a core one value, or give each core its own name."
            )
        if isinstance(columns[name], pd.Categorical):
            cores[name] = cores[name].astype(object).fillna("")
    cores = cores.set_axis(index[first])
    cores.insert(0, "core", np.asarray(names[first]))
    if "year" not in skip and (years := years_by_core(table, names)) is not None:
        cores["year"] = years
    for name, position in _other_columns(table, cores) if extras else ():
        column = _as_kept(table, position, name)
        by_core = pd.Series(column).groupby(names.codes, sort=False)
        if len(first) == len(index):
            cores[name] = column
        elif (by_core.nunique() <= 1).all():
            cores[name] = by_core.first().to_numpy()
    return cores


def _other_columns(table: Table, cores: pd.DataFrame) -> list[tuple[str, int]]:
    """The named columns that nothing has used, which are kept as they are."""
    used = [
        naming_role(table),
        table.first(*TEMPERATURES),
        "lat",
        "lon",
        "smb",
        "campaign",
        *cores.columns,
    ]
    used += MEASURED if is_measurements(table) else ()
    positions = {position for role in used if role for position in table.candidates(role)}
    others: dict[str, int] = {}
    for position, header in enumerate(table.headers):
        name = "reference" if table.role_at(position) == "reference" else header
        if name and position not in positions and name not in (*cores.columns, *_STANDARD):
            others.setdefault(name, position)
    if "reference" in table.chosen:
        others["reference"] = table.chosen["reference"]
    return list(others.items())


def _as_kept(table: Table, position: int, name: str) -> np.ndarray:
    """A spare column as numbers if it is all plain numbers, else as text. 007 is text."""
    if table.frame[position].dtype.kind in "fiubM":
        return table.frame[position].to_numpy()
    text = table.text_at(position)
    filled = pd.Series(text.categories[text.categories != ""], dtype=object)
    plain = r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?"
    if len(filled) and name != "reference" and filled.str.fullmatch(plain).all():
        return pd.to_numeric(pd.Series(np.asarray(text)), errors="coerce").to_numpy()
    return np.asarray(text)
