"""Averaging a core's sections to lengths that grow with depth.

Errors with heavy tails would take each thin ice layer for an outlier, and so fit icy firn too
light. In a mean over a metre the ice counts in full.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from snowstan.physics import Floats
from snowstan.readers.cores import Cores

TOP_M = np.array([0.0, 1.0, 20.0, 40.0])
LENGTH_M = np.array([0.5, 1.0, 2.0, 5.0])
"""Of the averaged sections, from each of those depths down."""
POINT_LENGTH_M = (0.01, 1.0)
"""A measurement with no top and bottom is as long as its core's median spacing, within these."""


def standard_length(depth: Floats) -> Floats:
    """That of an averaged section at each depth."""
    return LENGTH_M[np.searchsorted(TOP_M, depth, side="right") - 1]


def averaged(cores: Cores) -> Cores:
    """The measurements whose middles lie in one standard section become their mean, weighted by
    length. Every row of the result has a top and a bottom."""
    rows, core = cores.measurements, cores.core_index()
    depth, density, top, bottom = (
        rows[name].to_numpy(float) for name in ("depth_m", "density_kg_m3", "top_m", "bottom_m")
    )
    steps = pd.Series(depth).groupby(core).diff()
    spacing = steps.where(steps > 0).groupby(core).transform("median").fillna(np.inf)
    half, known = spacing.clip(*POINT_LENGTH_M).to_numpy() / 2, bottom > top
    top = np.where(known, top, np.maximum(depth - half, 0))
    bottom = np.where(known, bottom, depth + half)

    # The allowance keeps a depth that rounding has put just above an edge in the section below it.
    length = standard_length(depth + 1e-9)
    section = np.floor((depth + 1e-9) / length) * length
    starts = np.flatnonzero(np.r_[True, (np.diff(section) != 0) | (np.diff(core) != 0)])
    alone, weight = np.diff(starts, append=len(depth)) == 1, bottom - top

    def mean(values: Floats) -> Floats:
        total = np.add.reduceat(weight * values, starts) / np.add.reduceat(weight, starts)
        return np.where(alone, values[starts], total)

    result = {
        "core": rows["core"].iloc[starts].reset_index(drop=True),
        "depth_m": mean(depth),
        "density_kg_m3": mean(density),
        "top_m": np.minimum.reduceat(top, starts),
        "bottom_m": np.maximum.reduceat(bottom, starts),
    }
    return replace(cores, measurements=pd.DataFrame(result))
