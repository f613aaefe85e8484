"""Depths and densities from a table, in metres and kg/m³."""

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.columns.headers import DEPTHS, STANDARD_NAME, Meaning
from snowstan.readers.columns.table import Floats, Table
from snowstan.readers.columns.units import Given, convert
from snowstan.readers.columns.wording import depth_meaning, depth_units_in
from snowstan.readers.firn_cores.densities import in_kg_m3, read_densities
from snowstan.readers.firn_cores.depth_units import depth_units
from snowstan.readers.firn_cores.heights import (
    LEVELS,
    Ruler,
    adopt_heights,
    as_depths,
    below_the_highest,
    is_upside_down,
)
from snowstan.readers.firn_cores.rows import Rows
from snowstan.readers.plausible import DEEPEST_M

COLUMNS = ["core", "depth_m", "density_kg_m3", "top_m", "bottom_m"]


def read_measurements(
    table: Table,
    cores: pd.Categorical,
    depth: Given,
    density: Given,
    ruler: Ruler,
    *,
    lenient: bool = False,
) -> pd.DataFrame:
    """The usable rows, in the table's order, with `COLUMNS`.

    Args:
        cores: Each row's core, "" where it has none.
        lenient: Whether this is SUMup, whose depths are in metres and whose faulty rows are left
            out, not refused.
    """
    if not any(table.headers) and not table.chosen:
        _guess_columns(table)
    rho = read_densities(table)
    heights, surface_at = adopt_heights(table, cores, ruler)
    _adopt_depths(table)
    roles = _depth_roles(table)
    raw = {role: table.numbers(role) for role in roles}
    rows = Rows(table, cores, lenient, np.ones(len(rho), dtype=bool))
    rows.leave_out(np.isnan(rho) | (rho == 0), "without a density")
    placed = ~np.isnan(raw["depth"]) if "depth" in raw else np.zeros(len(rho), dtype=bool)
    if "top" in raw:
        placed |= ~np.isnan(raw["top"] + raw[roles[-1]])
    rows.leave_out(~placed, "without a depth")
    if rows.kept.any():
        rho = in_kg_m3(rows, rho, density)
        if heights or is_upside_down(rows, raw):
            units = _units(rows, below_the_highest(rows, raw), rho, depth)
            metres = _in_metres(rows, raw, units)
            metres = as_depths(rows, metres, ruler, surface_at, next(iter(units.values())))
        else:
            raw = _downward(rows, raw)
            metres = _in_metres(rows, raw, _units(rows, raw, rho, depth))
        middle, top, bottom = _sections(rows, metres)
    else:
        middle = top = bottom = rho
    frame = pd.DataFrame(dict(zip(COLUMNS, (cores, middle, rho, top, bottom), strict=True)))
    return frame[rows.kept]


def _guess_columns(table: Table) -> None:
    """Without a header, take depth and density, or top, bottom and density, if only one fits."""
    width = len(table.headers)
    orders: dict[int, list[tuple[str, ...]]] = {
        2: [("depth", "density"), ("density", "depth")],
        3: [("top", "bottom", "density")],
    }
    fitting: list[dict[str, int]] = []
    likelier = []
    failures = []
    for order in orders.get(width, []):
        table.chosen = {role: position for position, role in enumerate(order)}
        try:
            values = pd.DataFrame({role: table.numbers(role) for role in order}).dropna()
        except InputError as error:
            failures.append(error)
            continue
        typical, steps = values["density"].median(), values[order[0] if width == 3 else "depth"]
        steps = steps.diff().dropna()
        fits = (150 < typical < 1000 or 0.15 < typical < 1) and len(values) > 1
        fits = fits and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9
        if fits and width == 3:
            lengths = (values["bottom"].abs() - values["top"].abs()).to_numpy()
            one_way = (lengths >= 0).all() or (lengths <= 0).all()
            fits = one_way and np.median(np.abs(lengths)) <= 1.01 * steps.abs().median()
        if fits:
            fitting.append(table.chosen)
            # Depths in cm can pass for densities, but they start small and never stand still.
            if (steps != 0).all() and values["density"].min() > typical / 5:
                likelier.append(table.chosen)
    if failures:
        raise failures[0]
    table.chosen, fitting = {}, likelier or fitting
    if len(fitting) != 1:
        table.refuse(
            f"there is no header, and the values do not show which of its {width} columns are "
            f"depth and density. Add a header, or use {table.column_option('density')}, "
            "and likewise for depth."
        )
    table.chosen = fitting[0]
    table.remark("assumed", f"With no header, the columns were taken as {', '.join(fitting[0])}")


def _adopt_depths(table: Table) -> None:
    """Take depths under a long name, or their units from the text above a table without names."""
    if not any(table.headers):
        if units := depth_units_in(table.preamble):
            roles = [role for role in DEPTHS if role in table.chosen]
            table.read_as |= {table.chosen[role]: Meaning(role, units) for role in roles}
            table.remark("assumed", f"The text above the table gives depths in {units}")
        return
    unnamed = [i for i in range(len(table.headers)) if table.role_at(i) is None]
    chosen = {at: role for role, at in table.chosen.items()}
    wanted = not table.has(*LEVELS)
    for position in unnamed:
        said = depth_meaning(table.name_at(position))
        if said.role and chosen.get(position) in LEVELS:
            table.read_as[position] = Meaning(chosen[position], said.units)
        elif said.role and wanted and position not in chosen:
            table.read_as[position] = said
            text = f"A column was taken as the {said.role}, from its name"
            table.remark("assumed", text, table.label(position))


def _depth_roles(table: Table) -> list[str]:
    """The depth columns in use: a middle, or a top then a bottom or length, or all three."""
    end = "length" if "length" in table.chosen else table.first("bottom", "length")
    section = ["top", end] if end and table.has("top") else []
    if "depth" in table.chosen and not table.chosen.keys() & set(section):
        return ["depth"]
    if section and table.has("depth"):
        # "Depth (m w.e.)" beside a top and a bottom is not the middle of the section.
        said = None if len(table.candidates("depth")) > 1 else table.meaning("depth")
        doubtful = said is None or said.unclear or said.remark
        if "depth" not in table.chosen and (doubtful or "top" in table.chosen):
            return section
        return ["depth", *section]
    if not section and not table.has("depth") and (edge := table.first("top", "bottom")):
        other = STANDARD_NAME["bottom" if edge == "top" else "top"]
        table.refuse(
            f"{table.label(table.position(edge))} needs {other} beside it. Add that, or take it "
            f"as the depth of each measurement with {table.column_option('depth')}."
        )
    return section or ["depth"]


def _downward(rows: Rows, raw: dict[str, Floats]) -> dict[str, Floats]:
    """Depth columns counted downwards."""
    table, codes = rows.table, rows.cores.codes
    levels = [role for role in raw if role != "length"]
    downward = dict(raw)
    if not rows.lenient and any((raw[role] < 0).any() for role in levels):
        stacked = pd.DataFrame({role: raw[role] for role in levels})
        negative = (rows.by_core(stacked.max(axis=1).to_numpy(), "max") <= 0) & (
            rows.by_core(stacked.min(axis=1).to_numpy(), "min") < 0
        )
        text = "Negative depths were taken to be below the surface"
        table.log.extend(Remark("assumed", text, core) for core in rows.cores.categories[negative])
        for role in levels:
            downward[role] = np.where(negative[codes], np.abs(raw[role]), raw[role])
    if rows.lenient and set(LEVELS) <= raw.keys():
        slipped = (raw["depth"] < 0) & (raw["top"] >= 0) & (raw["bottom"] > raw["top"])
        text = "Where a midpoint is negative but its top and bottom are sound, those were used"
        table.remark("assumed", text, rows=slipped & rows.kept)
        downward["depth"] = np.where(slipped, np.nan, raw["depth"])
    for role in levels:
        problem = "is negative" + ", in a core whose other depths are not" * (not rows.lenient)
        rows.reject(downward[role] < 0, role, problem, "Count all depths down from the surface.")
    return downward


def _units(rows: Rows, downward: dict[str, Floats], rho: Floats, given: Given) -> dict[str, str]:
    """Each depth column's units, first that of the column which settles the others."""
    table, units = rows.table, {}
    # A length takes the units of the depths beside it, and a bare depth those of a labelled one.
    # A bottom shows better than a top how long a core is.
    for role in sorted(
        downward, key=lambda role: (role == "length", not table.meaning(role).units, role == "top")
    ):
        stated = table.meaning(role)
        if rows.lenient:
            units[role] = given.units or "m"
        elif units and not (stated.units or stated.unclear):
            units[role] = next(iter(units.values()))
        elif role == "length" and stated.units:
            units[role] = stated.units
        else:
            units[role] = depth_units(rows, role, downward[role], rho, given)
    return units


def _in_metres(rows: Rows, raw: dict[str, Floats], units: dict[str, str]) -> dict[str, Floats]:
    metres = {}
    for role, values in raw.items():
        metres[role] = convert(values, role, units[role]) + 0.0
        too_deep = ~(np.abs(metres[role]) <= DEEPEST_M) & ~np.isnan(metres[role])
        rows.reject(too_deep, role, f"is deeper than any ice in {units[role]}", "Correct it.")
        metres[role][too_deep] = np.nan
    return metres


def _sections(rows: Rows, metres: dict[str, Floats]) -> tuple[Floats, Floats, Floats]:
    """Middle, top and bottom. The last two are NaN unless both are known."""
    none = np.full(len(rows.kept), np.nan)
    depth, top, bottom, length = (metres.get(role, none) for role in DEPTHS)
    if "top" not in metres:
        return depth, none, none
    end = "bottom" if "bottom" in metres else "length"
    if end == "length":
        bottom = np.round(top + length, 10)
    slack = 0.011 + 0.5 * np.abs(bottom - top)
    upside_down = bottom < top
    outside = (depth < top - slack) | (depth > bottom + slack)
    whole = ~np.isnan(top + bottom)
    if rows.lenient:
        doubtful = (upside_down | outside) & ~np.isnan(depth)
        text = "Where top and bottom disagree with the midpoint, only the midpoint was used"
        rows.table.remark("assumed", text, rows=doubtful & rows.kept)
        whole &= ~doubtful
    rows.reject(upside_down & whole, end, "puts the bottom above the top", "Correct the row.")
    if "depth" in metres:
        advice = f"Correct it, or choose one with {rows.table.column_option('depth')}."
        rows.reject(outside & whole, "depth", "is not between the top and the bottom", advice)
    # A depth that repeats an edge labels the section; the model wants its middle.
    edges = whole & (top < bottom) & ~((depth > top) & (depth < bottom))
    if "depth" in metres:
        text = "Depths at the edge of their section were moved to its middle"
        rows.table.remark("assumed", text, rows=edges & ~np.isnan(depth) & rows.kept)
    depth = np.where(np.isnan(depth) | edges, np.round((top + bottom) / 2, 10), depth)
    return depth, np.where(whole, top, np.nan), np.where(whole, bottom, np.nan)
