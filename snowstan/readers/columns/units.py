"""Settling a column's units from the user, its header and its values."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from snowstan.base.remarks import Code
from snowstan.readers.columns.headers import quantity_of, unit_of
from snowstan.readers.columns.table import Floats, Table, option
from snowstan.readers.columns.unit_text import OF_ICE, Unit

_NOUN = {"depth": "Depth", "density": "Density", "temperature": "Temperature", "smb": "SMB"}
_INFERRED: dict[str, Code] = {
    "depth": "depth_units_inferred",
    "density": "density_units_inferred",
    "temperature": "temperature_units_inferred",
    "smb": "smb_units_inferred",
}
# The units that a message may offer, each with its ending for a column's name.
_CHOICES = {
    "depth": {"m": "m", "cm": "cm", "mm": "mm", "ft": "ft"},
    "density": {"kg/m3": "kg_m3", "g/cm3": "g_cm3", OF_ICE: "fraction_of_ice"},
    "temperature": {"C": "c", "K": "k", "F": "f"},
    "smb": {
        "m w.e.": "m_we",
        "mm w.e.": "mm_we",
        "cm w.e.": "cm_we",
        "m ice": "m_ice",
        "mm w.e./day": "mm_we_day",
        "kg m-2 s-1": "kg_m2_s",
    },
}

Trial = Callable[[str], str | None]
"""What a column would come to in some units, in words. None if no firn is like that."""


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


def remedy(table: Table, role: str, given: Given, trial: Trial) -> str:
    """How to state a column's units, with what each choice that is plausible would give."""
    quantity = quantity_of(role)
    results = {units: result for units in _CHOICES[quantity] if (result := trial(units))}
    if not results:
        return "No usual units make its values those of firn. Correct them, or convert them."
    choices = "; ".join(
        f"{repr(units) if ' ' in units else units} would give {result}"
        for units, result in results.items()
    )
    rename = f"in its name, as in {role}_{_CHOICES[quantity][next(iter(results))]}"
    if not given.offered:
        return f"Put its true units {rename}: {choices}."
    how = option(f"{quantity}_units")
    if table.core is not None:
        how = f"{quantity}_units in the cores table"
    return f"Give its units with {how}, or {rename}: {choices}."


def settle(
    table: Table,
    role: str,
    given: Given,
    *,
    inferred: str | None,
    impossible: Collection[str],
    evidence: str,
    trial: Trial,
    mixed: bool = False,
) -> str:
    """A column's units: as given, else as its header says, else the only physical reading.

    Args:
        inferred: The only units in which the values are physical, if there is just one.
        impossible: Units that the values rule out.
        evidence: What the values are like, for a message.
        trial: What they would come to in any units, for the remedy.
        mixed: Whether the cores seem to be in different units, so that no option could serve.
    """

    def advice() -> str:
        if mixed:
            return "Its cores seem to be in different units. Convert them to one."
        return remedy(table, role, given, trial)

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
            how = "Depths in water or ice equivalent cannot be used. Give the true depths."
        else:
            how = f"{advice()} If it is in other units, convert it."
        words = re.sub(r"[\])]\s*[(\[]", ", ", stated.unclear)
        table.refuse(f"{column} says {words!r}, which does not settle its units. {how}")
    elif stated.units is not None:
        if not header_holds:
            # Depths are judged by their densities, so the fault may be in either.
            other = " If the depths are right, check the densities." * (noun == "Depth")
            table.refuse(f"{column} says {stated.units}, but {evidence}. {advice()}{other}")
        units = stated.units
    elif inferred is None:
        table.refuse(
            f"{column} states no units, and its values do not settle them: {evidence}. {advice()}"
        )
    else:
        text = f"{noun} was taken to be in {inferred}, from its values"
        table.remark("assumed", text, column, code=_INFERRED[quantity_of(role)])
        return inferred

    if stated.remark:
        table.remark(
            "assumed", "A remark beside a column's units was taken not to change them", column
        )
    if role == "smb" and " ice" in units:
        table.remark("assumed", "SMB in ice equivalent was converted at 917 kg/m³", column)
    elif size_of(role, units).bare:
        table.remark("assumed", f"SMB in {units} was taken to be water equivalent", column)
    else:
        table.remark("read", f"{noun} is in {units}", column)
    return units
