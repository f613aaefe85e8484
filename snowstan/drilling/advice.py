"""Where depth and money stop paying, in words."""

import numpy as np
import pandas as pd

from snowstan.drilling.search import MOST_CORES, WORTH
from snowstan.physics import Floats


def on_going_deeper(table: pd.DataFrame, deeper: Floats, deepest: float) -> list[str]:
    """For chosen cores that stop short of the greatest depth, with `Choice.deeper`."""
    short, said = table["depth_m"].to_numpy() < deepest, []
    if (idle := short & (deeper <= WORTH)).any():
        said.append(
            f"It does not pay to drill deeper at {_cores(table, idle)}: going on to {deepest:g} m "
            f"would add under {WORTH:.0%} to a core's gain."
        )
    if (dear := short & ~idle).any():
        said.append(
            f"Going on to {deepest:g} m at {_cores(table, dear)} would add up to "
            f"{deeper[dear].max():.0%} to a core's gain, but the budget buys more as it is spent."
        )
    return said


def on_needless_depth(table: pd.DataFrame) -> list[str]:
    """For cores whose last third or more adds next to nothing, given the cores above them."""
    needless = (table["enough_m"] <= 2 / 3 * table["depth_m"]).to_numpy()
    return [
        f"It does not pay to drill below {depth:g} m at {_cores(table, rows)}: the rest adds "
        f"under {WORTH:.0%} to a core's gain."
        for depth in np.unique(table["enough_m"][needless])
        for rows in [needless & (table["enough_m"] == depth).to_numpy()]
    ]


def on_stopping_early(table: pd.DataFrame, n: int | None, n_candidates: int) -> list[str]:
    """Why a plan has fewer cores than its limits allow, unless the budget ran out."""
    if n is None and len(table) == n_candidates:
        return ["Every candidate has a core. A site that is listed twice may get two."]
    if n is None and len(table) == MOST_CORES:
        return [f"A plan stops at {MOST_CORES} cores, whatever is left of the budget."]
    if n is not None and len(table) < n:
        return [f"There are fewer than {n} cores: no other could be afforded and teach anything."]
    return []


def _cores(table: pd.DataFrame, rows: np.ndarray) -> str:
    *first, last = map(str, table["rank"][rows])
    if first and rows.all():
        return "any of these sites"
    return f"cores {', '.join(first)} and {last}" if first else f"core {last}"
