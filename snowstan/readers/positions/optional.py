"""The columns that a table of sites may carry beside its places and climates."""

import re
from collections.abc import Callable

import numpy as np

from snowstan.base.errors import InputError
from snowstan.readers.columns.headers import TEMPERATURES, quantity_of, squash
from snowstan.readers.columns.table import Flags, Floats, Table
from snowstan.readers.columns.units import size_of
from snowstan.readers.columns.wording import error_meaning

OPTIONAL: dict[str, tuple[Callable[[Floats], Flags], str]] = {
    "section_m": (lambda values: values > 0, "above 0"),
    **dict.fromkeys(
        ("temperature_sd_c", "smb_sd_m_we", "weight", "cost"),
        (lambda values: values >= 0, "0 or more"),
    ),
    "depth_m": (np.isfinite, "a number"),
}
"""The numeric columns that a sites table may carry, with what each allows."""

_SD_OF = {"temperature_sd_c": "temperature", "smb_sd_m_we": "smb"}
# A shapefile cuts its names to ten letters, and numbers those that then clash.
_SECOND_TEMPERATURE = re.compile("temperat(_[0-9]|u[0-9]|[0-9]{2})", re.IGNORECASE)
_MOST_TEMPERATURE_SD = 10.0


def optional_columns(table: Table) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Those of `OPTIONAL` that a table has, as numbers or else as text, and why not as numbers."""
    found: dict[str, np.ndarray] = {}
    faults = {}
    spare = [i for i in range(len(table.headers)) if i not in table.chosen.values()]
    for name, (allowed, rule) in OPTIONAL.items():
        spellings = {squash(name), squash(name[:10] if name.startswith("smb") else name)}
        named = (
            i for i in spare if {squash(table.headers[i]), squash(table.name_at(i))} & spellings
        )
        position, scale = next(named, None), 1.0
        if position is None and name in _SD_OF:
            position, scale = _sd_by_another_name(table, name, spare)
        if position is None:
            continue
        try:
            found[name] = values = table.numbers(name, position) * scale
            bad = ~(allowed(values) | np.isnan(values))
            table.refuse_cells(bad, position, f"is not {rule}", "Correct it or leave it blank.")
        except InputError as error:
            found[name], faults[name] = np.asarray(table.text_at(position)), str(error)
    return found, faults


def _sd_by_another_name(table: Table, name: str, spare: list[int]) -> tuple[int | None, float]:
    """The one column that is clearly this sd, and the size of its units. Others are warned of."""
    quantity = _SD_OF[name]
    scales: dict[int, float | None] = {}
    for position in spare:
        if table.frame[position].isna().all():
            continue
        said, is_sd = error_meaning(table.name_at(position))
        if said.role and quantity_of(said.role) == quantity:
            # An SMB's sd has too many usual units to go without them.
            units = said.units or (None if quantity == "smb" else _temperature_units(table))
            known = is_sd and units is not None and not said.unclear
            scales[position] = size_of(quantity, str(units)).scale if known else None
        elif quantity == "temperature" and _SECOND_TEMPERATURE.fullmatch(table.headers[position]):
            scales[position] = 1.0 if _could_be_temperature_sds(table, position) else None
    usable = {position: scale for position, scale in scales.items() if scale is not None}
    if len(usable) == 1:
        ((position, scale),) = usable.items()
        if _SECOND_TEMPERATURE.fullmatch(table.headers[position]):
            text = f"A shapefile's shortened name was taken for {name}; if it is not, rename it"
            table.remark("warning", text, table.label(position))
        else:
            text = f"A column was taken as {name}, the error of the site's mean, from its name"
            table.remark("assumed", text, table.label(position))
        return position, scale
    for position in scales:
        units = "m w.e./yr" if quantity == "smb" else "°C"
        text = f"A column was not used. If it is one sd of the error in {units}, call it {name}"
        table.remark("warning", text, table.label(position))
    return None, 1.0


def _temperature_units(table: Table) -> str:
    roles = [role for role in TEMPERATURES if len(table.candidates(role)) == 1]
    return (table.meaning(roles[0]).units if roles else None) or "°C"


def _could_be_temperature_sds(table: Table, position: int) -> bool:
    try:
        values = table.numbers("temperature_sd_c", position)
    except InputError:
        return False
    return not ((values < 0) | (values > _MOST_TEMPERATURE_SD)).any()
