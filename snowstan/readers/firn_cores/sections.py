"""Putting each core's rows in order, and making sections of them where they are not."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.remarks import Remark
from snowstan.readers.columns.table import Floats

_FEWEST_RESAMPLED = 12


class Profile(NamedTuple):
    """One core's measurements. `top` and `bottom` are NaN where unknown."""

    depth: Floats
    density: Floats
    top: Floats
    bottom: Floats


def arrange(
    rows: pd.DataFrame,
    names: list[str],
    log: list[Remark],
    *,
    join: bool,
    resolution: float | None,
) -> pd.DataFrame:
    """The named cores' measurements, in that order and by depth."""
    members = rows.groupby("core", observed=True, sort=False).indices
    values = [rows[name].to_numpy() for name in ("depth_m", "density_kg_m3", "top_m", "bottom_m")]
    profiles = []
    for core in names:
        index = members[core]
        # Rows at one depth keep their order from the top down, which the step form relies on.
        if values[0][index[0]] > values[0][index[-1]]:
            index = index[::-1]
        index = index[np.argsort(values[0][index], kind="stable")]
        profile = Profile(*(column[index] for column in values))
        if join and (found := _joined(profile)) is not None:
            text = f"{found[0]} was joined into sections, each counted once (--keep-runs stops it)"
            detail = f"{len(index):,} rows to {len(found[1].depth):,}"
            log.append(Remark("warning", text, core, detail=detail))
            profile = found[1]
        if resolution is not None and (coarse := average(profile, resolution)) is not None:
            text = f"Measurements were averaged into sections of {resolution:g} m"
            detail = f"{len(profile.depth):,} to {len(coarse.depth):,}"
            log.append(Remark("assumed", text, core, detail=detail))
            profile = coarse
        profiles.append(profile)
    depth, density, top, bottom = map(np.concatenate, zip(*profiles, strict=True))
    cores = np.repeat(np.array(names, dtype=object), [len(p.depth) for p in profiles])
    return pd.DataFrame(
        {
            "core": cores,
            "depth_m": depth,
            "density_kg_m3": density,
            "top_m": top,
            "bottom_m": bottom,
        }
    )


def average(profile: Profile, resolution: float) -> Profile | None:
    """Length-weighted means over sections of `resolution` m. None if the core is as coarse."""
    steps = np.diff(profile.depth)
    steps = steps[steps > 0]
    if not steps.size or np.median(steps) > 0.99 * resolution:
        return None
    spacing = float(np.median(steps))
    top, bottom = _edges(profile, spacing)
    length = profile.bottom - profile.top
    weight = np.where(length > 0, length, spacing)
    # The allowance keeps 0.3 / 0.1, which is just under 3 in floats, in the fourth section.
    section = np.floor(profile.depth / resolution + 1e-9)
    starts = np.flatnonzero(np.r_[True, np.diff(section) > 0])
    total = np.add.reduceat(weight, starts)
    return Profile(
        np.round(np.add.reduceat(weight * profile.depth, starts) / total, 10),
        np.add.reduceat(weight * profile.density, starts) / total,
        np.minimum.reduceat(top, starts),
        np.maximum.reduceat(bottom, starts),
    )


def _edges(profile: Profile, spacing: float) -> tuple[Floats, Floats]:
    """Tops and bottoms, half a spacing from the depth where they are not given."""
    known = profile.bottom > profile.top
    top = np.where(known, profile.top, np.maximum(profile.depth - spacing / 2, 0))
    bottom = np.where(known, profile.bottom, profile.depth + spacing / 2)
    return top.round(10), bottom.round(10)


def _joined(profile: Profile) -> tuple[str, Profile] | None:
    same = profile.density[1:] == profile.density[:-1]
    if same.size < 3 or same.sum() < 0.4 * same.size or same.all():
        return None
    if (steps := _from_steps(profile, same)) is not None:
        return "A profile in step form", steps
    if (runs := _from_runs(profile, same)) is not None:
        return "A profile resampled into runs of equal values", runs
    return None


def _from_steps(profile: Profile, same: NDArray[np.bool_]) -> Profile | None:
    """Sections from a profile that has each density at its top and again at its bottom."""
    if (profile.bottom > profile.top).any():
        return None
    depth, gaps = profile.depth, np.diff(profile.depth)
    opens = (same & (gaps > 0)).tolist()
    firsts, row = [], 0
    while row < len(depth):
        firsts.append(row)
        row += 2 if row < len(opens) and opens[row] else 1
    first = np.array(firsts)
    last = np.r_[first[1:], len(depth)] - 1
    paired = last > first
    if paired.sum() < 2 or paired.mean() < 0.8:
        return None
    joints = gaps[last[:-1]]
    if np.mean(joints <= 0.15 * np.median(gaps[first[paired]])) < 0.5:
        return None
    return Profile(
        np.round((depth[first] + depth[last]) / 2, 10),
        profile.density[first],
        np.where(paired, depth[first], np.nan),
        np.where(paired, depth[last], np.nan),
    )


def _from_runs(profile: Profile, same: NDArray[np.bool_]) -> Profile | None:
    """Sections from a profile that repeats each density along an even grid."""
    gaps = np.diff(profile.depth)
    spacing = float(np.median(gaps))
    if same.size < _FEWEST_RESAMPLED or same.mean() < 0.6 or spacing <= 0:
        return None
    if np.mean(np.abs(gaps - spacing) <= 0.05 * spacing) < 0.9:
        return None
    # Real measurements rounded to 10 kg/m³ repeat too, and then move by one rounding step.
    rounding = next((step for step in (10, 5, 1) if not (profile.density % step).any()), 0)
    jump = np.median(np.abs(np.diff(profile.density))[~same])
    if jump <= 1.5 * rounding and (same.mean() < 0.85 or spacing > 0.05):
        return None
    starts = np.flatnonzero(np.r_[True, ~same | (gaps > 1.5 * spacing)])
    top, bottom = _edges(profile, spacing)
    top, bottom = np.minimum.reduceat(top, starts), np.maximum.reduceat(bottom, starts)
    return Profile(np.round((top + bottom) / 2, 10), profile.density[starts], top, bottom)
