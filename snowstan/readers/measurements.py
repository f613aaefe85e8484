"""Depths and densities from a table, in metres and kg/m³."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.headers import DEPTHS, STANDARD_NAME
from snowstan.readers.table import Flags, Floats, Table
from snowstan.readers.units import Given, convert, remedy, settle

COLUMNS = ["core", "depth_m", "density_kg_m3", "top_m", "bottom_m"]

# New snow is lighter than any firn, and a badly weighed section can come out well above ice.
_LIGHTEST, _DENSEST = 10.0, 1500.0
_DEEPEST_M = 5000.0
# Loose bounds on the density of firn at a depth in m. Even the coldest plateau sites are about
# 100 kg/m³ above the lower one.
_LEAST_DENSITY = ([0, 10, 20, 40, 60, 100, 150], [0, 330, 400, 490, 560, 670, 770])
_MOST_DENSITY = ([0, 1, 3, 10, 20, 40], [480, 540, 620, 760, 880, 1100])
# Nobody keeps a profile shorter than this many centimetres, but many keep as many metres.
_SHORTEST_CM = 30.0


@dataclass
class _Rows:
    """A table's rows, the core of each, and which of them are still in."""

    table: Table
    cores: pd.Categorical
    lenient: bool
    kept: Flags

    def remark_by_core(self, rows: Flags, reason: str) -> None:
        numbers = self.table.frame.index.to_numpy()[rows]
        for code, members in pd.Series(numbers).groupby(self.cores.codes[rows]).indices.items():
            core = self.cores.categories[code] or None
            where = tuple(numbers[members].tolist())
            self.table.log.append(Remark("left out", reason, core, self.table.name, where))

    def leave_out(self, rows: Flags, why: str) -> None:
        rows = rows & self.kept
        if rows.any():
            self.remark_by_core(rows, f"Rows {why} were left out")
            self.kept = self.kept & ~rows

    def reject(self, rows: Flags, role: str, problem: str, advice: str) -> None:
        """Refuse rows of the user's own table. Leave out those of a database they cannot mend."""
        if self.lenient:
            self.leave_out(rows, f"whose {role} {problem}")
        else:
            self.table.refuse_cells(rows & self.kept, self.table.position(role), problem, advice)

    def by_core(self, values: Floats, how: str) -> Floats:
        """A statistic of each core's kept values. NaN for a core that has none."""
        groups = pd.Series(values[self.kept]).groupby(self.cores.codes[self.kept]).agg(how)
        return groups.reindex(range(len(self.cores.categories))).to_numpy(dtype=float)

    def name(self, cores: Flags) -> str:
        return repr(self.cores.categories[int(cores.argmax())])


def read_measurements(
    table: Table, cores: pd.Categorical, depth: Given, density: Given, *, lenient: bool = False
) -> pd.DataFrame:
    """The usable rows, in the table's order, with `COLUMNS`.

    Args:
        cores: Each row's core, "" where it has none.
        lenient: Whether this is SUMup, whose depths are in metres and whose faulty rows are left
            out, not refused.
    """
    if not any(table.headers) and not table.chosen:
        _guess_columns(table)
    rho = table.numbers("density")
    roles = _depth_roles(table)
    raw = {role: table.numbers(role) for role in roles}
    rows = _Rows(table, cores, lenient, np.ones(len(rho), dtype=bool))
    rows.leave_out(np.isnan(rho) | (rho == 0), "without a density")
    placed = ~np.isnan(raw["depth"]) if "depth" in raw else np.zeros(len(rho), dtype=bool)
    if "top" in raw:
        placed |= ~np.isnan(raw["top"] + raw[roles[-1]])
    rows.leave_out(~placed, "without a depth")
    if rows.kept.any():
        rho = _in_kg_m3(rows, rho, density)
        middle, top, bottom = _sections(rows, _in_metres(rows, raw, rho, depth))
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
            fits = (lengths >= 0).all() and np.median(lengths) <= 1.01 * steps.abs().median()
        if fits:
            fitting.append(table.chosen)
    if failures:
        raise failures[0]
    table.chosen = {}
    if len(fitting) != 1:
        table.refuse(
            f"there is no header, and the values do not show which of its {width} columns are "
            f"depth and density. Add a header, or use {table.column_option('density')}, "
            "and likewise for depth."
        )
    table.chosen = fitting[0]
    table.remark("assumed", f"With no header, the columns were taken as {', '.join(fitting[0])}")


def _depth_roles(table: Table) -> list[str]:
    """The depth columns in use: a middle, or a top then a bottom or length, or all three."""
    end = "length" if "length" in table.chosen else table.first("bottom", "length")
    section = ["top", end] if end and table.has("top") else []
    if "depth" in table.chosen and not table.chosen.keys() & set(section):
        return ["depth"]
    if section and table.has("depth"):
        # "Depth (m w.e.)" beside a top and a bottom is not the middle of the section.
        doubtful = len(table.candidates("depth")) > 1 or table.meaning("depth").unclear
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


def _in_kg_m3(rows: _Rows, values: Floats, given: Given) -> Floats:
    table = rows.table
    typical = rows.by_core(values, "median")
    grams, kilograms = (typical > 0) & (typical < _DENSEST / 1000), typical > _LIGHTEST
    stated = table.meaning("density")
    mixed = grams.any() and kilograms.any() and not (stated.units or stated.unclear)
    if given.units is None and (rows.lenient or mixed):
        # SUMup's releases differ, and their labels are not to be relied on.
        for units, cores in ("g/cm³", grams), ("kg/m³", kilograms):
            text = f"Density was taken to be in {units}, from its values"
            if cores.any() and not (grams if units == "kg/m³" else kilograms).any():
                said = f"though it is labelled {stated.units}" * (stated.units not in (None, units))
                table.remark("warning" if said else "assumed", text, said)
            else:
                table.log.extend(
                    Remark("assumed", text, core) for core in rows.cores.categories[cores]
                )
        values = np.where(grams[rows.cores.codes], convert(values, "density", "g/cm³"), values)
        units = "kg/m³"
    else:
        odd = (
            grams if stated.units == "kg/m³" else kilograms if stated.units else ~np.isnan(typical)
        )
        units = settle(
            table,
            "density",
            given,
            inferred=None
            if grams.any() == kilograms.any()
            else "g/cm³"
            if grams.any()
            else "kg/m³",
            impossible=["kg/m³"] * bool(grams.any()) + ["g/cm³"] * bool(kilograms.any()),
            evidence=f"the values of core {rows.name(odd)} are around {typical[odd.argmax()]:g}",
        )
        values = convert(values, "density", units)
    advice = f"Correct it or leave it blank. If all are like it: {remedy(table, 'density', given)}"
    problem = f"is not from {_LIGHTEST:g} to {_DENSEST:g} kg/m³"
    if units != "kg/m³":
        problem += f" when read in {units}"
    rows.reject(~((values >= _LIGHTEST) & (values <= _DENSEST)), "density", problem, advice)
    return values


def _in_metres(rows: _Rows, raw: dict[str, Floats], rho: Floats, given: Given) -> dict[str, Floats]:
    """Depth columns in metres, counted downwards."""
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
    for role in levels:
        problem = "is negative" + ", in a core whose other depths are not" * (not rows.lenient)
        rows.reject(downward[role] < 0, role, problem, "Count all depths down from the surface.")

    metres, settled = {}, None
    # A length takes the units of the depths beside it, and a bare top those of a labelled depth.
    for role in sorted(raw, key=lambda role: (role == "length", not table.meaning(role).units)):
        stated = table.meaning(role)
        if rows.lenient:
            units = given.units or "m"
        elif settled and not (stated.units or stated.unclear):
            units = settled
        elif role == "length" and stated.units:
            units = stated.units
        else:
            units = _depth_units(rows, role, downward[role], rho, given)
        settled = settled or units
        metres[role] = convert(downward[role], role, units) + 0.0
        advice = f"Correct it. If all are like it: {remedy(table, role, given)}"
        too_deep = ~(metres[role] <= _DEEPEST_M) & ~np.isnan(metres[role])
        rows.reject(too_deep, role, "is deeper than any ice", advice)
        metres[role][too_deep] = np.nan
    return metres


def _depth_units(rows: _Rows, role: str, depth: Floats, rho: Floats, given: Given) -> str:
    """Units from how dense the lowest part of each core is: 400 kg/m³ is not found at 200 m."""
    longest = rows.by_core(depth, "max")
    lowest = depth >= 1.4 * rows.by_core(depth, "median")[rows.cores.codes]
    lowest |= depth == longest[rows.cores.codes]
    z = rows.by_core(np.where(lowest, depth, np.nan), "median")
    dense = rows.by_core(np.where(lowest, rho, np.nan), "median")

    def too_light(metres: Floats, margin: float = 0.0) -> NDArray[np.bool_]:
        return (dense < np.interp(metres, *_LEAST_DENSITY) - margin) | (metres > _DEEPEST_M)

    as_m = ~too_light(z) & ~np.isnan(z)
    physical_cm = ~too_light(z / 100) & (dense <= np.interp(z / 100, *_MOST_DENSITY))
    as_cm = physical_cm & ((longest >= _SHORTEST_CM) | ~as_m)
    only_m, only_cm = as_m & ~as_cm & (longest > 0), as_cm & ~as_m
    against = {
        "m": too_light(z, margin=60) & (z >= _SHORTEST_CM),
        "cm": too_light(z / 100, margin=60) & (z >= 100 * _SHORTEST_CM),
        "mm": np.zeros_like(as_m),
    }
    if only_m.sum() > as_cm.sum():
        against["cm"] = against["cm"] | only_m
        against["mm"] = only_m
    inferred = None if only_m.any() == only_cm.any() else "m" if only_m.any() else "cm"
    odd = against.get(str(rows.table.meaning(role).units), only_cm)
    odd = odd if odd.any() else ~np.isnan(z)
    worst = odd.argmax()
    return settle(
        rows.table,
        role,
        given,
        inferred=inferred,
        impossible=[units for units, cores in against.items() if cores.any()],
        evidence=f"core {rows.name(odd)} has {dense[worst]:.0f} kg/m³ at a depth of {z[worst]:g}",
    )


def _sections(rows: _Rows, metres: dict[str, Floats]) -> tuple[Floats, Floats, Floats]:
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
    rows.reject(upside_down & whole, end, "puts the bottom above the top", "Are they swapped?")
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
