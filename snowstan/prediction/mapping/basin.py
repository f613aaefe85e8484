"""The air in a mapped region: its mean and its total, with intervals from joint draws."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.base.errors import warn
from snowstan.physics import Floats
from snowstan.physics.polar import Grid
from snowstan.prediction.mapping.cells import Region
from snowstan.prediction.preparing import Prediction
from snowstan.prediction.quantities.firn import Column, down_to

_JOINT_CELLS = 500
_MEAN, _VOLUME = "basin_firn_air_content", "basin_firn_air_volume"
_STATISTICS = {"median": "median", "q05": "5% quantile", "q95": "95% quantile", "sd": "sd"}


def basin_variables(
    prediction: Prediction, grid: Grid, region: Region, column: Column, median: Floats
) -> dict[str, Any]:
    """A map's scalar variables, from the sites of `map_cells` and each cell's median air content.

    Joint draws cost the cube of the cells, so one cell stands for each block of them. The medians
    of all the cells then correct the mean for what the blocks miss.
    """
    cells, within = prediction.sites.table, _share_within(grid, region)
    own = within[np.searchsorted(grid.cells, cells["cell"])]
    if missing := np.count_nonzero(within) - np.count_nonzero(own):
        warn(
            f"The basin's mean leaves out {missing:,} of its "
            f"{np.count_nonzero(within):,} cells, which have no firn or no climate. So "
            "does its total."
        )
    if not own.any():
        return {}
    area, rows = cells["area_km2"].to_numpy() * own, np.flatnonzero(own)
    position = np.unravel_index(cells["cell"].to_numpy()[rows], (len(grid.y), len(grid.x)))
    middle, weight = _blocks(position, area[rows])
    chosen, air_only = rows[middle], Column(column.depth, column.deepest_m, horizons=[])
    parts = prediction.predictor.profiles(
        prediction.sites[chosen], air_only.size, joint=True, progress=prediction.options.progress
    )
    air = np.concatenate([air_only.draws(part)[0][:, 0] for part in parts])
    mean = (weight @ (air - median[chosen, None]) + area @ median) / area.sum()
    values = np.array([*np.quantile(mean, [0.5, 0.05, 0.95]), mean.std()])

    def scalar(value: float, units: str, meaning: str) -> tuple[Any, ...]:
        return (), value, {"units": units, "long_name": meaning}

    share, depth = own.sum() / within.sum() if missing else 1.0, down_to(column.depth[0])
    result = {
        "basin_share": scalar(share, "1", "share of the region's cells that are mapped"),
        "basin_area": scalar(area.sum(), "km2", "area on the ground of the mapped cells"),
    }
    for name, factor, units, meaning in [
        (_MEAN, 1, "m", f"firn air content {depth}, averaged over the region"),
        (_VOLUME, area.sum() / 1000, "km3", f"volume of firn air {depth} in the region"),
    ]:
        for (key, statistic), value in zip(_STATISTICS.items(), factor * values, strict=True):
            result[f"{name}_{key}"] = scalar(value, units, f"{meaning}, {statistic}")
    return result


def basin_sentence(mapped: xr.Dataset) -> str:
    """A map's mean air content and total air in words, a line for each; or nothing."""
    if "basin_area" not in mapped:
        return ""
    median, low, high = (float(mapped[f"{_MEAN}_{key}"]) for key in ("median", "q05", "q95"))
    area, share = float(mapped["basin_area"]), float(mapped["basin_share"])
    whole = mapped.attrs.get("ice_sheet", "the basin")
    what = whole if share == 1 else f"{min(share, 0.99):.0%} of {whole}"
    total, least, most = (_three_figures(each * area / 1000) for each in (median, low, high))
    return (
        f"Mean firn air content {down_to(mapped.attrs['air_content_depth_m'])} over {what}, "
        f"{area:,.{0 if area > 10 else 2}f} km²: "
        f"{median:.2f} m (90% interval {low:.2f} to {high:.2f}).\n"
        f"Total air: {total} km³ (90% interval {least} to {most})."
    )


def _three_figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _share_within(grid: Grid, region: Region) -> Floats:
    """How much of each of the grid's cells counts. The cells of a rectangle overhang its edges."""
    if isinstance(region, str | os.PathLike):
        return np.ones(len(grid.cells))
    side = 1000 * grid.spacing_km
    across, up = (
        (np.clip(centre + side / 2, *ends) - np.clip(centre - side / 2, *ends)) / side
        for centre, ends in zip((grid.x, grid.y), np.reshape(region, (2, 2)), strict=True)
    )
    return np.outer(up, across).ravel()[grid.cells]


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
