"""Snow pits whose ruler stands on the ground: from heights above it to depths."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.headers import Meaning, meaning_as, words
from snowstan.readers.rows import Rows
from snowstan.readers.table import Floats, Table, option
from snowstan.readers.units import convert
from snowstan.readers.wording import height_meaning, says_heights

LEVELS = ("depth", "top", "bottom")
_SURFACE = re.compile(r"(hs|(total |snow |pit |surface |snowpack )+(height|depth))( [cm]?m| ft)?")


@dataclass(frozen=True)
class Ruler:
    """What the user said of the vertical axis.

    Attributes:
        heights: Whether the depth columns hold heights above the ground.
        snow_height: The height of the surface in m.
        by_core: The same for single cores, which comes first.
    """

    heights: bool = False
    snow_height: float | None = None
    by_core: Mapping[str, float] = field(default_factory=dict)


def adopt_heights(table: Table, cores: pd.Categorical, ruler: Ruler) -> tuple[bool, int | None]:
    """Whether the user or the headers say heights, and any column of the surface's height."""
    positions = range(len(table.headers))
    surface = next((i for i in positions if _is_surface(table, i, cores)), None)
    named = {i: height_meaning(table.name_at(i)) for i in positions if i != surface}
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


def _is_surface(table: Table, position: int, cores: pd.Categorical) -> bool:
    if position in table.chosen.values():
        return False
    if not _SURFACE.fullmatch(" ".join(words(table.name_at(position)))):
        return False
    try:
        values = pd.Series(table.numbers("depth", position)).groupby(cores.codes)
    except InputError:
        return False
    return bool(values.nunique().max() == 1 and values.size().max() > 1)


def is_upside_down(rows: Rows, raw: dict[str, Floats]) -> bool:
    """Whether tops and bottoms run as heights do, and the text above the table confirms it.

    Without that they are refused, or warned of if the user has swapped them.
    """
    table = rows.table
    if "bottom" not in raw or rows.lenient:
        return False
    lengths = (np.abs(raw["bottom"]) - np.abs(raw["top"]))[rows.kept]
    falling = (lengths < 0).any() and not (lengths > 0).any()
    swapped = [table.role_at(table.position(role)) for role in LEVELS[1:]] == ["bottom", "top"]
    if (falling or swapped) and says_heights(table.preamble):
        return True
    how = (
        option("heights") if table.core is None else "yes in a `heights` column of the cores table"
    )
    if falling:
        table.refuse(
            "every top is greater than its bottom, as in a pit measured by height above the "
            f"ground. If it is one, say so with {how}. If these are depths, swap the two headers."
        )
    if swapped:
        text = (
            "Tops and bottoms were swapped as you asked, which turns a pit upside down if they "
            f"are heights above the ground; read those with {how}"
        )
        table.remark("warning", text)
    return False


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
    highest = rows.each(np.fmax.reduce([metres[role] for role in levels]), "max")
    given = [ruler.by_core.get(name, ruler.snow_height) for name in names]
    surface = np.array(given, dtype=float)[codes]
    if surface_at is not None:
        own = meaning_as("depth", table.headers[surface_at], table.below[surface_at]).units
        stated = convert(table.numbers("depth", surface_at), "depth", own or units)
        surface = np.where(np.isnan(surface), rows.each(stated, "max"), surface)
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
    surface = np.where(unknown, highest, surface)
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
