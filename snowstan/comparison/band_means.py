"""Scores of depth-band means: the mean of one core's measurements in one depth band.

A layer that lifts a whole band barely shows in the coverage of single measurements, which their
scatter decides. It shows in the band's mean, as it does in air content and radar times. In the
tables' columns, which keep their released names, a depth-band mean is a `span`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.comparison.scores import LEVELS, crps
from snowstan.prediction.profiles import quantiles


def band_mean_table(
    predictions: pd.DataFrame, new_cores: NDArray[np.floating], edges: Sequence[float]
) -> pd.DataFrame:
    """A row per core and band, from one fold's predictions and `draw_held_out`'s draws of them."""
    bounds = np.r_[0, edges, np.inf]
    band = np.searchsorted(edges, predictions["depth_m"], side="right")
    bands = predictions.assign(
        top_m=bounds[band],
        bottom_m=bounds[band + 1],
        curve_width90=predictions["q95"] - predictions["q05"],
    ).groupby(["model", "prior", "fold", "core", "top_m", "bottom_m"], sort=False)
    table = bands[["density_kg_m3", "mean", "curve_width90"]].mean()
    table.insert(0, "measurements", bands.size())
    draws = np.array([new_cores[bands.indices[key]].mean(0, dtype=float) for key in table.index])
    measured = table["density_kg_m3"].to_numpy()
    return table.reset_index().assign(
        **dict(zip(LEVELS, quantiles(draws, list(LEVELS.values())), strict=True)),
        crps=crps(draws, measured),
        pit=np.mean(draws < measured[:, None], axis=1),
    )


def summarise_band_means(means: pd.DataFrame) -> dict[str, float]:
    """The scores of some rows of `band_mean_table`, each weighing the same."""
    measured = means["density_kg_m3"]
    return {
        "spans": len(means),
        "span_coverage50": measured.between(means["obs_q25"], means["obs_q75"]).mean(),
        "span_coverage90": measured.between(means["obs_q05"], means["obs_q95"]).mean(),
        "span_width90": (means["obs_q95"] - means["obs_q05"]).mean(),
        "span_crps": means["crps"].mean(),
        "curve_width90": means["curve_width90"].mean(),
    }
