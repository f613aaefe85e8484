"""Snow pits whose ruler stands on the ground: from heights above it to depths."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import Meaning, meaning, meaning_as, words
from snowstan.readers.columns.table import Floats, Table, option
from snowstan.readers.columns.units import convert
from snowstan.readers.columns.wording import height_meaning, hints_at_height, says_heights
from snowstan.readers.firn_cores.rows import Rows

LEVELS = ("depth", "top", "bottom")
_FAR_ABOVE, _DEEPEST_PIT_M = 20, 5.0
_YES, _NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")
_SURFACE = re.compile(r"(hs|(total |snow |pit |surface |snowpack )+(height|depth))( [cm]?m| ft)?")


@dataclass(frozen=True)
class Ruler:
    """What the user said of the vertical axis.

    Attributes:
        heights: Whether the depth columns hold heights above the ground.
        snow_height: The height of the surface in m.
        by_core: The same for single cores, as their table has it, which comes first.
    """

    heights: bool = False
    snow_height: float | None = None
    by_core: Mapping[str, str] = field(default_factory=dict)

    def for_cores(self, table: pd.DataFrame | None, source: Table) -> "Ruler":
        """With the `heights` and `snow_height_m` of the cores table's rows for one table."""
        if table is None or not {"heights", "snow_height_m"} & set(table):
            return self
        said = table.reindex(columns=["heights", "snow_height_m"]).fillna("").map(cells.name)
        yes, no = (said["heights"].str.casefold().isin(each) for each in (_YES, _NO))
        if (turned := ~no if self.heights else yes).any() and not turned.all():
            source.refuse(
                "the cores table's `heights` holds for only some of its cores. Give each of those "
                "a file of its own."
            )
        if (odd := ~(yes | no | (said["heights"] == ""))).any():
            text = "A value under `heights` in the cores table is not yes or no, and was not used"
            source.remark("warning", text, repr(said["heights"][odd].iloc[0]))
        surfaces = dict(zip(table["core"], said["snow_height_m"], strict=True))
        return replace(self, heights=bool(turned.any()), by_core=surfaces)


def adopt_heights(table: Table, cores: pd.Categorical, ruler: Ruler) -> tuple[bool, int | None]:
    """Whether the user or the headers say heights, and any column of the surface's height."""
    positions = range(len(table.headers))
    surface = next((i for i in positions if _is_surface(table, i, cores)), None)
    named = {i: _height_at(table, i) for i in positions if i != surface}
    named = {i: said for i, said in named.items() if said.role}
    chosen = {at: role for role, at in table.chosen.items() if role in LEVELS}
    usual = set(chosen or (i for role in LEVELS for i in table.candidates(role))) - {surface}
    if usual - named.keys():
        # Beside depths, a height is a sample's size or a site's elevation.
        named = {i: said for i, said in named.items() if i in usual and ruler.heights}
    if not (named or ruler.heights):
        return False, surface
    table.read_as |= {
        i: Meaning(chosen.get(i, m.role), m.units, m.unclear) for i, m in named.items()
    }
    if surface is not None:
        table.read_as[surface] = Meaning()
    return True, surface


def _height_at(table: Table, position: int) -> Meaning:
    """A column as heights, by its own name or by the heading over it."""
    heading, own = table.under_heading(position)
    found, said = height_meaning(table.name_at(position)), meaning(own)
    if not found.role and (alone := height_meaning(table.headers[position])).role:
        # The row of units may repeat those of the name.
        return meaning(
            f"{alone.role} ({alone.unclear or alone.units or ''})", table.below[position]
        )
    if not found.role and said.role in LEVELS and (above := height_meaning(heading)).role:
        return Meaning(said.role, said.units or above.units, said.unclear or above.unclear)
    return found


def _is_surface(table: Table, position: int, cores: pd.Categorical) -> bool:
    if position in table.chosen.values():
        return False
    names = table.name_at(position), table.headers[position]
    if not any(_SURFACE.fullmatch(" ".join(words(name))) for name in names):
        return False
    try:
        values = pd.Series(table.numbers("depth", position)).groupby(cores.codes)
    except InputError:
        return False
    return bool(values.nunique().max() == 1 and values.size().max() > 1)


def is_upside_down(rows: Rows, raw: dict[str, Floats]) -> bool:
    """Whether tops and bottoms run as heights do, and the text above the table confirms it.

    One sign of heights alone gets a refusal, or a warning if the user has said otherwise.
    """
    table = rows.table
    if rows.lenient:
        return False
    said = says_heights(table.preamble)
    falling = swapped = False
    if "bottom" in raw:
        lengths = (np.abs(raw["bottom"]) - np.abs(raw["top"]))[rows.kept]
        falling = bool((lengths < 0).any() and not (lengths > 0).any())
        swapped = [table.role_at(table.position(role)) for role in LEVELS[1:]] == ["bottom", "top"]
    if (falling or swapped) and said:
        return True
    how = (
        option("heights") if table.core is None else "yes in a `heights` column of the cores table"
    )
    pit = f"as in a pit measured by height above the ground. If it is one, say so with {how}."
    if falling:
        table.refuse(
            f"every top is greater than its bottom, {pit} If these are depths, swap the two "
            "headers."
        )
    if "length" in raw and _meet_only_as_heights(rows, raw["top"], raw["length"]):
        table.refuse(f"the layers join up only if the ruler counts upwards, {pit}")
    names = [table.name_at(table.position(role)) for role in raw if role in LEVELS]
    if said and not any("depth" in words(name) for name in names):
        table.refuse(
            f"the text above the table counts from the ground, {pit} If these are depths, put that "
            "word in their headers."
        )
    if swapped:
        text = "Tops and bottoms were swapped as you asked, which turns a pit upside down if they"
    elif said or any(map(hints_at_height, names)):
        text = "The file speaks of heights, yet depths were read. A pit is upside down if they"
    else:
        return False
    table.remark("warning", f"{text} are heights above the ground; read those with {how}")
    return False


def _meet_only_as_heights(rows: Rows, top: Floats, length: Floats) -> bool:
    """Whether layers of unequal thickness join up as heights, and do not as depths."""
    order = np.concatenate([np.zeros(0, dtype=int), *rows.members(top).values()])
    joins = np.diff(rows.cores.codes[order]) == 0
    steps, length = np.diff(top[order])[joins], length[order]
    as_heights, as_depths = (np.isclose(steps, each[joins]) for each in (length[1:], length[:-1]))
    return bool(len(steps) > 1 and (top[order] > 0).all() and as_heights.all() > as_depths.all())


def below_the_highest(rows: Rows, raw: dict[str, Floats]) -> dict[str, Floats]:
    """Heights as distances down from each core's highest, which is enough to tell their units."""
    levels = [role for role in raw if role in LEVELS]
    highest = rows.each(np.fmax.reduce([raw[role] for role in levels]), "max")
    lowest = rows.each(np.fmin.reduce([raw[role] for role in levels]), "min")
    if levels == ["depth"]:
        # Samples stop about as far short of the surface as they do of the ground.
        highest = highest + np.clip(lowest, 0, (highest - lowest) / 2)
    return raw | {role: highest - raw[role] for role in levels}


def as_depths(
    rows: Rows, metres: dict[str, Floats], ruler: Ruler, surface_at: int | None, units: str
) -> dict[str, Floats]:
    """Depths from heights in metres. `units` are those of a surface's column that states none."""
    table, codes, names = rows.table, rows.cores.codes, rows.cores.categories
    levels = [role for role in metres if role in LEVELS]
    if "bottom" in metres and not (metres["top"] > metres["bottom"])[rows.kept].any():
        # "From 0 to 20" starts at the lower edge.
        metres = metres | {"top": metres["bottom"], "bottom": metres["top"]}
    # A layer without a density still shows where the surface is.
    every = replace(rows, kept=np.ones_like(rows.kept))
    upper = np.fmax.reduce([metres[role] for role in levels])
    highest = every.each(upper, "max")
    given = [cells.number(cells.tidy(ruler.by_core.get(name, ""))) for name in names]
    if None in given:
        name = names[given.index(None)]
        table.refuse(
            f"the cores table's snow_height_m for core {name!r}, {ruler.by_core[name]!r}, is not a "
            "number. Correct it or leave it blank."
        )
    surface = np.array(given, dtype=float)[codes]
    surface[np.isnan(surface)] = ruler.snow_height or np.nan
    if surface_at is not None:
        own = meaning_as("depth", table.headers[surface_at], table.below[surface_at]).units
        stated = convert(table.numbers("depth", surface_at), "depth", own or units)
        surface = np.where(np.isnan(surface), every.each(stated, "max"), surface)
    # Heights that are all negative count from the surface.
    surface = np.where(np.isnan(surface) & (highest <= 0), 0, surface)
    unknown = np.isnan(surface) & rows.kept
    how = option("snow_height") if table.core is None and len(names) == 1 else ""
    how = how or "a `snow_height_m` column in the cores table"
    if unknown.any() and "top" not in metres:
        table.refuse(
            f"{table.label(table.position('depth'))} holds heights above the ground, but nothing "
            f"says how high the snow's surface is. Give that, in m, with {how}."
        )
    if unknown.any():
        topless = every.each(unknown.astype(float), "max").astype(bool) & np.isnan(metres["top"])
        advice = f"Fill it in, or give the height of the surface, in m, with {how}."
        problem = "is the top of the highest layer, and is blank"
        table.refuse_cells(topless & (upper >= highest), table.position("top"), problem, advice)
    surface = np.where(unknown, highest, surface)
    _refuse_far_above(rows, surface, highest)
    for first in np.flatnonzero(rows.kept)[np.unique(codes[rows.kept], return_index=True)[1]]:
        text = "Heights above the ground were turned into depths"
        if unknown[first]:
            text += f", with the surface at the highest top ({how} gives another)"
        detail = f"surface at {surface[first]:g} m"
        table.log.append(Remark("assumed", text, names[codes[first]] or None, detail=detail))
    depths = {role: np.round(surface - metres[role], 10) + 0.0 for role in levels}
    for role in levels:
        advice = "Correct it, or the height of the surface."
        rows.reject(depths[role] < 0, role, "is above the snow's surface", advice)
    return metres | depths


def _refuse_far_above(rows: Rows, surface: Floats, highest: Floats) -> None:
    """Refuse a surface so far above its pit that its height cannot be in metres."""
    far = rows.kept & (surface > _FAR_ABOVE * highest) & (highest > 0) & (surface > _DEEPEST_PIT_M)
    if far.any():
        first = int(far.argmax())
        height, top = surface[first], highest[first]
        readings = [
            f"If it is in {units}, give it in m, as {height * size:g}."
            for units, size in (("cm", 0.01), ("mm", 0.001))
            if top <= height * size <= _FAR_ABOVE * top
        ]
        rows.table.refuse(
            f"the snow's surface is given as {height:g} m above the ground, but the highest sample "
            f"of core {rows.cores[first]!r} is at {top:g} m, or {height - top:g} m deep. "
            + (" ".join(readings) or "Give the surface's height in m, not in cm or mm.")
        )
