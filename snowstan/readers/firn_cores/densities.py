"""Finding a table's densities, under a longer name or in replicate columns, and their units."""

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark, listing
from snowstan.readers.columns.headers import DEPTHS, Meaning, meaning
from snowstan.readers.columns.table import Floats, Table
from snowstan.readers.columns.units import Given, convert, remedy, settle
from snowstan.readers.columns.wording import (
    density_meaning,
    is_not_density,
    replicate,
    says_relative_density,
)
from snowstan.readers.firn_cores.rows import Rows
from snowstan.readers.plausible import ABOVE_ICE, DENSEST, LIGHTEST, NEW_SNOW

# Samples of one layer differ by less than this factor. A slip or another unit does not.
_WIDEST_SPREAD = 3.0


def adopt_density(table: Table) -> None:
    """Where no column has a usual name for density, take replicates or a longer name."""
    if "density" in table.chosen or table.has("file"):
        return
    spare = [i for i in range(len(table.headers)) if i not in table.chosen.values()]
    for position in table.candidates("density"):
        # The heading of a group may stand over its first column alone, such as a mass.
        if is_not_density(table.below[position]):
            table.read_as[position] = Meaning()
    usual = table.candidates("density")
    names = {i: _full_name(table, i) for i in spare if i in usual or table.role_at(i) is None}
    if _adopt_replicates(table, names, usual):
        return
    if len(usual) == 1 and table.meaning("density").unclear:
        said = density_meaning(names[usual[0]])
        table.read_as |= {usual[0]: said} if said.role and not said.unclear else {}
    if usual:
        return
    # A column's own word comes before that of the heading over it.
    own = {i: name for i, name in names.items() if density_meaning(table.name_at(i)).role}
    for position, name in (own or names).items():
        said = meaning(name) if meaning(name).role == "density" else density_meaning(name)
        if said.role and _could_be_densities(table, position):
            table.read_as[position] = said
    if len(found := table.candidates("density")) == 1:
        text = "A column was taken as the density, from its name"
        table.remark("assumed", text, table.label(found[0]))


def _full_name(table: Table, position: int) -> str:
    """A column's name, after the heading of its group if that is the density."""
    group, own = table.under_heading(position)
    if own and meaning(group).role == "density" and not density_meaning(own).role:
        return f"{group} {own}"
    return table.name_at(position)


def _could_be_densities(table: Table, position: int) -> bool:
    try:
        values = table.numbers("density", position)
    except InputError:
        # A column that is mostly numbers is refused later, by its faulty row.
        values = pd.to_numeric(table.frame[position], errors="coerce").to_numpy(dtype=float)
    typical = np.median(values[values > 0]) if (values > 0).any() else 0
    return bool(50 < typical < 1000 or 0.05 < typical < 1)


def _adopt_replicates(table: Table, names: dict[int, str], usual: list[int]) -> bool:
    tagged = {i: found for i, name in names.items() if (found := replicate(name))}
    # Columns with depths of their own are several profiles, side by side.
    if any(said.role in DEPTHS for _, said in tagged.values()):
        return False
    tagged = {i: (tag, said) for i, (tag, said) in tagged.items() if said.role == "density"}
    tags = "".join(sorted(tag for tag, _ in tagged.values()))
    units = {said.units for _, said in tagged.values()} - {None}
    in_turn = len(tags) > 1 and ("abcdef".startswith(tags) or "123456789".startswith(tags))
    if not in_turn or len(units) > 1 or not set(usual) <= set(tagged):
        return False
    table.replicates = list(tagged)
    table.read_as |= dict.fromkeys(tagged, Meaning())
    table.read_as[table.replicates[0]] = Meaning("density", units.pop() if units else None)
    how = "--column density=NAME" if table.core is None else "density_column in the cores table"
    text = f"Each row's replicate densities were averaged ({how} takes one)"
    table.remark("assumed", text, listing([table.label(position) for position in tagged]))
    return True


def read_densities(table: Table) -> Floats:
    """Each row's density as written, or the mean of its replicates. NaN where it has none."""
    if not table.replicates:
        return table.numbers("density")
    values = pd.DataFrame({i: table.numbers("density", i) for i in table.replicates})
    values = values.where(values != 0)
    apart = (values.max(axis=1) > _WIDEST_SPREAD * values.min(axis=1)).to_numpy()
    if apart.any():
        first = int(apart.argmax())
        shown = listing([f"{value:g}" for value in values.iloc[first].dropna()])
        table.refuse(
            f"row {table.frame.index[first]} has the densities {shown}, too far apart for "
            f"replicates. Correct it, or take one column with {table.column_option('density')}."
        )
    return values.mean(axis=1).to_numpy(dtype=float)


def in_kg_m3(rows: Rows, values: Floats, given: Given) -> Floats:
    """Densities in kg/m³. Without stated units, each core may have its own."""
    table = rows.table
    typical = rows.by_core(values, "median")
    grams, kilograms = (typical > 0) & (typical < DENSEST / 1000), typical > LIGHTEST
    stated = table.meaning("density")
    advice = "Correct it or leave it blank."

    def trial(units: str) -> str | None:
        rho = convert(values[rows.kept], "density", units)
        if rho.min() < LIGHTEST or rho.max() > DENSEST:
            return None
        if not NEW_SNOW <= np.quantile(rho, 0.9) <= ABOVE_ICE:
            return None
        return f"{rho.min():.0f} to {rho.max():.0f} kg/m³"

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
        evidence = f"the values of core {rows.name(odd)} are around {typical[odd.argmax()]:g}"
        inferred = None if grams.any() == kilograms.any() else "g/cm³" if grams.any() else "kg/m³"
        name = table.name_at(table.position("density"))
        if inferred == "g/cm³" and says_relative_density(f"{name}\n{table.preamble}"):
            inferred = None
            evidence += ", and the file speaks of a relative density, to that of ice or of water"
        units = settle(
            table,
            "density",
            given,
            inferred=inferred,
            impossible=["kg/m³"] * bool(grams.any()) + ["g/cm³"] * bool(kilograms.any()),
            evidence=evidence,
            trial=trial,
            mixed=bool(grams.any() and kilograms.any()),
        )
        if not LIGHTEST <= np.median(convert(values[rows.kept], "density", units)) <= DENSEST:
            advice = remedy(table, "density", given, trial)
        values = convert(values, "density", units)
    problem = f"is not from {LIGHTEST:g} to {DENSEST:g} kg/m³"
    if units != "kg/m³":
        problem += f" when read in {units}"
    rows.reject(~((values >= LIGHTEST) & (values <= DENSEST)), "density", problem, advice)
    return values
