"""Whether depths are in metres or centimetres, from how dense the firn is at them.

Melt can make firn as dense as ice at any depth, but nothing makes it light. So light firn far
down rules metres out, whereas dense firn near the surface only leaves a doubt.
"""

from typing import NamedTuple

import numpy as np

from snowstan.readers.columns.table import Floats
from snowstan.readers.columns.units import Given, remedy, settle, size_of
from snowstan.readers.firn_cores.rows import Rows
from snowstan.readers.plausible import MARGIN, is_common, too_dense_if_dry, too_light

# Nobody keeps a profile shorter than this many centimetres, but many keep as many metres.
_SHORTEST_CM = 30.0
_FEWEST_TO_OUTVOTE = 6
_BANDS_M = [15, 22, 30, 45, 70, 100, 150]


class _Verdict(NamedTuple):
    """What a core's values allow and rule out, and a row of them to show."""

    only_m: bool = False
    only_cm: bool = False
    may_be_cm: bool = False
    not_m: bool = False
    not_cm: bool = False
    depth: float = np.nan
    density: float = np.nan


def depth_units(rows: Rows, role: str, depth: Floats, rho: Floats, given: Given) -> str:
    """A depth column's units. A row far below the rest of its core has no say, and is named."""
    verdicts = [_Verdict()] * len(rows.cores.categories)
    stray = np.zeros(len(depth), dtype=bool)
    for code, members in rows.members(depth).items():
        sound = _before_strays(depth[members], rho[members])
        stray[members[sound:]] = True
        verdicts[code] = _judge(depth[members[:sound]], rho[members[:sound]])
    only_m, only_cm, may_be_cm, not_m, not_cm, z, dense = map(np.array, zip(*verdicts, strict=True))
    against = {"m": not_m, "cm": not_cm, "mm": np.zeros_like(not_m)}
    if only_m.sum() > may_be_cm.sum():
        against["cm"], against["mm"] = not_cm | only_m, only_m
    stated = rows.table.meaning(role).units
    odd = against.get(str(stated), only_cm)
    odd = odd if odd.any() else ~np.isnan(z)
    worst = odd.argmax()
    impossible = [units for units, cores in against.items() if cores.any()]

    def trial(units: str) -> str | None:
        metres = depth * size_of(role, units).scale
        light = too_light(metres, rho, MARGIN)
        cores = rows.members(depth).values()
        if not cores or units in impossible or any(is_common(light[core]) for core in cores):
            return None
        deepest = np.nanmax(metres[rows.kept])
        return (
            f"depths to {deepest:.4g} m" if deepest >= _SHORTEST_CM / 100 or units == "m" else None
        )

    units = settle(
        rows.table,
        role,
        given,
        inferred=None if only_m.any() == only_cm.any() else "m" if only_m.any() else "cm",
        impossible=impossible,
        trial=trial,
        evidence=f"core {rows.name(odd)} has {dense[worst]:.0f} kg/m³ at a depth of {z[worst]:g}",
        mixed=bool(only_m.any() and only_cm.any()),
    )
    light = too_light(depth * size_of(role, units).scale, rho, MARGIN)
    if given.units is None and (stray & light).any():
        problem = f"is far below the rest of its core, and too deep in {units} for its density"
        how = remedy(rows.table, role, given, trial)
        advice = f"Is a decimal point lost? If the row is right: {how}"
        rows.reject(stray & light, role, problem, advice)
    doubtful = stray if stated is None and given.units is None else stray & light
    text = "A depth far below the rest of its core may have lost its decimal point"
    rows.table.remark("warning", text, rows=doubtful)
    return units


def _before_strays(depth: Floats, rho: Floats) -> int:
    """How many of a core's rising depths come before a leap that only a few are beyond."""
    count = len(depth)
    # Three depths may well leap, so then the density must be against the last one too.
    if count > 3 or (count == 3 and too_light(depth, rho)[-1]):
        for first in range(count - max(count // 10, 1), count):
            if depth[first] > 4 * depth[first - 1] > 0:
                return first
    return count


def _judge(depth: Floats, rho: Floats) -> _Verdict:
    lowest = depth >= min(1.4 * np.median(depth), depth[-1])
    if len(depth) >= _FEWEST_TO_OUTVOTE:
        lowest[-3:] = True
    z, dense = np.median(depth[lowest]), np.median(rho[lowest])

    def is_light(per_metre: float, margin: float = 0.0) -> bool:
        """At the foot or, since that may be icy, in a fifth of the rows."""
        light = too_light(depth / per_metre, rho, margin)
        return bool(too_light(z / per_metre, dense, margin)) or light.sum() >= max(2, len(rho) / 5)

    short, as_m, as_cm = depth[-1] < _SHORTEST_CM, not is_light(1), not is_light(100)
    dry_as_cm = not too_dense_if_dry(z / 100, dense)
    only_m = as_m and z > 0 and (short or not as_cm or (not dry_as_cm and _densifies(depth, rho)))
    not_m = is_light(1, MARGIN) and z >= _SHORTEST_CM
    # Short of that margin, a core that is no dry firn in either unit is a doubt.
    only_cm = as_cm and not as_m and (dry_as_cm or not_m)
    light = np.flatnonzero(too_light(depth, rho, MARGIN))
    if light.size and not too_light(z, dense):
        z, dense = depth[light[-1]], rho[light[-1]]
    not_cm = is_light(100, MARGIN) and z >= 100 * _SHORTEST_CM
    may_be_cm = bool(as_cm and not only_m and z > 0)
    return _Verdict(bool(only_m), bool(only_cm), may_be_cm, bool(not_m), bool(not_cm), z, dense)


def _densifies(metres: Floats, rho: Floats) -> bool:
    """Whether firn turns to ice over tens of metres, unlike snow that lies on ice."""
    band = np.digitize(metres, _BANDS_M)
    z, dense = (
        np.array([np.median(values[band == i]) for i in np.unique(band)])
        for values in (metres, rho)
    )
    # Melt makes the top of any core too dense to judge by.
    deep = z >= _BANDS_M[0]
    scales = np.geomspace(18, 80, 25)[:, None]
    misfit = np.abs(917 - 550 * np.exp(-z[deep] / scales) - dense[deep]).max(axis=1, initial=0)
    between = ((dense > 520) & (dense < 800) & deep).any()
    rising = dense[-1] - dense.min() >= 40 and np.argmin(dense) < len(dense) / 2
    return bool(misfit.min() < 70 and between and rising)
