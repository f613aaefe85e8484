"""The mean air content of a mapped basin, with an interval from joint draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.base.errors import warn
from snowstan.physics import Floats
from snowstan.physics.polar import Grid
from snowstan.prediction.preparing import Prediction
from snowstan.prediction.quantities.firn import Column

_JOINT_CELLS = 500
_NAME = "basin_firn_air_content"
_STATISTICS = {"median": "median", "q05": "5% quantile", "q95": "95% quantile", "sd": "sd"}


def basin_variables(
    prediction: Prediction, grid: Grid, column: Column, median: Floats
) -> dict[str, Any]:
    """A map's scalar variables, from the sites of `map_cells` and each cell's median air content.

    Joint draws cost the cube of the cells, so one cell stands for each block of them. The medians
    of all the cells then correct the mean for what the blocks miss.
    """
    cells, progress = prediction.sites.table, prediction.options.progress
    if missing := int(grid.inside.sum()) - len(cells):
        warn(
            f"The basin's mean leaves out {missing:,} of its {grid.inside.sum():,} cells, which "
            "have no climate."
        )
    area = cells["area_km2"].to_numpy()
    chosen, weight = _blocks(np.unravel_index(cells["cell"], grid.inside.shape), area)
    parts = prediction.predictor.profiles(
        prediction.sites[chosen], column.size, joint=True, progress=progress
    )
    air = np.concatenate([column.draws(part)[0][:, 0] for part in parts])
    mean = (weight @ (air - median[chosen, None]) + area @ median) / area.sum()
    values = *np.quantile(mean, [0.5, 0.05, 0.95]), mean.std()
    meaning = f"firn air content to {column.depth[0]:g} m, averaged over the basin"
    share = len(cells) / grid.inside.sum()
    return {
        "basin_share": (
            (),
            share,
            {"units": "1", "long_name": "share of the basin's cells mapped"},
        ),
        "basin_area": ((), area.sum(), {"units": "km2", "long_name": "area of the mapped cells"}),
        **{
            f"{_NAME}_{key}": ((), value, {"units": "m", "long_name": f"{meaning}, {statistic}"})
            for (key, statistic), value in zip(_STATISTICS.items(), values, strict=True)
        },
    }


def basin_sentence(mapped: xr.Dataset) -> str:
    """A map's basin mean in words, or nothing if it has none."""
    if "basin_area" not in mapped:
        return ""
    median, low, high = (float(mapped[f"{_NAME}_{key}"]) for key in ("median", "q05", "q95"))
    area, share = float(mapped["basin_area"]), float(mapped["basin_share"])
    what = "the basin" if share == 1 else f"{min(share, 0.99):.0%} of the basin"
    return (
        f"Mean firn air content to {mapped.attrs['air_content_depth_m']:g} m over {what}, "
        f"{area:,.{0 if area > 10 else 2}f} km²: "
        f"{median:.2f} m (90% interval {low:.2f} to {high:.2f})."
    )


def _blocks(position: tuple[np.ndarray, ...], area: Floats) -> tuple[np.ndarray, Floats]:
    """The cell nearest the middle of each square block, and the area that it stands for."""
    at = np.column_stack(position)
    side = max(1.0, np.sqrt(len(at) / _JOINT_CELLS))
    while (block := np.unique(at // side, axis=0, return_inverse=True)[1].ravel()).max() >= (
        _JOINT_CELLS
    ):
        side *= 1.05
    middle = pd.DataFrame(at).groupby(block).transform("mean").to_numpy()
    offset = pd.Series(np.hypot(*(at - middle).T))
    return offset.groupby(block).idxmin().to_numpy(), np.bincount(block, area).astype(float)
