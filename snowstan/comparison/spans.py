"""Scores of spans: the mean of one core's measurements in one depth band.

A layer that lifts a whole band barely shows in the coverage of single measurements, which their
scatter decides. It shows in the span's mean, and so do air content and radar times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.comparison.scores import LEVELS, crps
from snowstan.prediction.profiles import quantiles


def span_table(
    predictions: pd.DataFrame, new_cores: NDArray[Any], edges: Sequence[float]
) -> pd.DataFrame:
    """A row per span, from one fold's predictions and `draw_held_out`'s draws of the same rows."""
    bounds = np.r_[0, edges, np.inf]
    band = np.searchsorted(edges, predictions["depth_m"], side="right")
    spans = predictions.assign(
        top_m=bounds[band],
        bottom_m=bounds[band + 1],
        curve_width90=predictions["q95"] - predictions["q05"],
    ).groupby(["model", "prior", "fold", "core", "top_m", "bottom_m"], sort=False)
    table = spans[["density_kg_m3", "mean", "curve_width90"]].mean()
    table.insert(0, "measurements", spans.size())
    draws = np.array([new_cores[spans.indices[key]].mean(0, dtype=float) for key in table.index])
    measured = table["density_kg_m3"].to_numpy()
    return table.reset_index().assign(
        **dict(zip(LEVELS, quantiles(draws, list(LEVELS.values())), strict=True)),
        crps=crps(draws, measured),
        pit=np.mean(draws < measured[:, None], axis=1),
    )


def summarise_spans(spans: pd.DataFrame) -> dict[str, float]:
    """The scores of some rows of `span_table`, each weighing the same."""
    measured = spans["density_kg_m3"]
    return {
        "spans": len(spans),
        "span_coverage50": measured.between(spans["obs_q25"], spans["obs_q75"]).mean(),
        "span_coverage90": measured.between(spans["obs_q05"], spans["obs_q95"]).mean(),
        "span_width90": (spans["obs_q95"] - spans["obs_q05"]).mean(),
        "span_crps": spans["crps"].mean(),
        "curve_width90": spans["curve_width90"].mean(),
    }
