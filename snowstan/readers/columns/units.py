"""Settling a column's units from the user, its header and its values."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from snowstan.base.remarks import Code
from snowstan.readers.columns.headers import STANDARD_NAME, quantity_of, unit_of
from snowstan.readers.columns.table import Floats, Table, option
from snowstan.readers.columns.unit_text import Unit

_NOUN = {"depth": "Depth", "density": "Density", "temperature": "Temperature", "smb": "SMB"}
_INFERRED: dict[str, Code] = {
    "depth": "depth_units_inferred",
    "density": "density_units_inferred",
    "temperature": "temperature_units_inferred",
    "smb": "smb_units_inferred",
}
_CHOICES = {
    "depth": "m or cm",
    "density": "kg/m3 or g/cm3",
    "temperature": "C or K",
    "smb": "'m w.e.', 'mm w.e.' or 'm ice'",
}
_OTHER_ENDING = {"depth": "cm", "density": "g_cm3", "temperature": "k", "smb": "mm_we"}


@dataclass(frozen=True)
class Given:
    """Units that the user gave.

    Attributes:
        units: Their standard spelling, or None.
        binding: Whether they overrule a header. Units given once for many files do not.
        offered: Whether there is an option to give them with.
    """

    units: str | None = None
    binding: bool = True
    offered: bool = True


def size_of(role: str, units: str) -> Unit:
    """What units in their standard spelling come to."""
    unit = unit_of(role, units)
    assert unit is not None
    return unit


def convert(values: Floats, role: str, units: str) -> Floats:
    """Values in m, kg/m³, °C or m w.e./yr."""
    unit = size_of(role, units)
    if (unit.scale, unit.offset) == (1, 0):
        return values
    # Rounding makes 35 cm the same float as 0.35 m.
    with np.errstate(over="ignore", invalid="ignore"):
        return np.round(values * unit.scale + unit.offset, 10)


def remedy(table: Table, role: str, given: Given) -> str:
    """A sentence on how to state a column's units."""
    quantity = quantity_of(role)
    rename = f"in its name, as in {STANDARD_NAME[role]} or {role}_{_OTHER_ENDING[quantity]}"
    if not given.offered:
        return f"Put its true units {rename}."
    how = option(f"{quantity}_units")
    if table.core is not None:
        how = f"{quantity}_units in the cores table"
    return f"Give its units ({_CHOICES[quantity]}) with {how}, or {rename}."


def settle(
    table: Table,
    role: str,
    given: Given,
    *,
    inferred: str | None,
    impossible: Collection[str],
    evidence: str,
    mixed: bool = False,
) -> str:
    """A column's units: as given, else as its header says, else the only physical reading.

    Args:
        inferred: The only units in which the values are physical, if there is just one.
        impossible: Units that the values rule out.
        evidence: What the values are like, for a message.
        mixed: Whether the cores seem to be in different units, so that no option could serve.
    """
    advice = remedy(table, role, given)
    if mixed:
        advice = "Its cores seem to be in different units. Convert them to one."
    noun, stated = _NOUN[quantity_of(role)], table.meaning(role)
    column = table.label(table.position(role))
    header_holds = stated.units is not None and stated.units not in impossible
    if given.units is not None and (given.binding or not header_holds):
        units = given.units
        asked, said = size_of(role, units), size_of(role, stated.units or units)
        if (asked.scale, asked.offset) != (said.scale, said.offset):
            text = f"{noun} was read in {units} as you asked, against its header"
            table.remark("warning", text, column)
        if units in impossible:
            text = f"{noun} was read in {units} as you asked, though its values do not fit that"
            table.remark("warning", text, f"{column}, where {evidence}")
    elif stated.unclear:
        equivalent = unit_of("smb", stated.unclear) if quantity_of(role) == "depth" else None
        if equivalent is not None and not equivalent.bare:
            advice = "Depths in water or ice equivalent cannot be used. Give the true depths."
        else:
            advice += " If it is in other units, convert it."
        table.refuse(f"{column} says {stated.unclear!r}, which does not settle its units. {advice}")
    elif stated.units is not None:
        if not header_holds:
            likely = f" They would fit {inferred}." if inferred and not mixed else ""
            table.refuse(f"{column} says {stated.units}, but {evidence}.{likely} {advice}")
        units = stated.units
    elif inferred is None:
        table.refuse(
            f"{column} states no units, and its values do not settle them: {evidence}. {advice}"
        )
    else:
        text = f"{noun} was taken to be in {inferred}, from its values"
        table.remark("assumed", text, column, code=_INFERRED[quantity_of(role)])
        return inferred

    if " ice" in units:
        table.remark("assumed", "SMB in ice equivalent was converted at 917 kg/m³", column)
    elif size_of(role, units).bare:
        table.remark("assumed", f"SMB in {units} was taken to be water equivalent", column)
    else:
        table.remark("read", f"{noun} is in {units}", column)
    return units
