"""Radar picks along the track."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from snowstan.base.errors import InputError
from snowstan.plots import style

_PANELS = {
    "depth_m": style.DEPTH,
    "accumulation_m_we": "Accumulation (m w.e./yr)",
    "age_yr": "Steady-state age (yr)",
}
_MOST_POINTS = 3000  # More than a figure has pixels across.
_MOST_NAMED = 12
_GAP_STEPS = 10


def plot_radar(result: pd.DataFrame) -> Figure:
    """Draw each reflector's depth, and its accumulation or age, along the track.

    Parameters
    ----------
    result : pandas.DataFrame
        From `radar`, or read back from the file of `snowstan radar`.

    Returns
    -------
    matplotlib.figure.Figure
        Medians with 90% intervals. Beside the accumulation are the SMB that the density was
        predicted with and, from `radar` itself, the line's mean.

    Raises
    ------
    InputError
        If the table is not a result of `radar`.

    Examples
    --------
    >>> import snowstan
    >>> line = {"lat": [72.5, 72.6], "lon": -38.5, "temperature_c": -30, "smb_m_we": 0.21}
    >>> found = snowstan.radar("builtin:greenland", line | {"twt_ns": [200, 210]})
    >>> [axes.get_ylabel() for axes in snowstan.plots.plot_radar(found).axes]
    ['Depth (m)', 'Steady-state age (yr)']
    """
    if not {"depth_m_median", "along_track_km"} <= set(result):
        raise InputError("plot_radar takes the table that snowstan.radar returns.")
    shown = [name for name in _PANELS if f"{name}_median" in result]
    figure = style.new_figure(1 + 2.6 * len(shown))
    panels = dict(zip(shown, figure.subplots(len(shown), sharex=True), strict=True))
    entries: list[tuple[Artist, str]] = []
    means = {mean["reflector"]: mean for mean in result.attrs.get("line_means", ())}
    several = "reflector" in result and result["reflector"].nunique(dropna=False) > 1
    lines = result.groupby("reflector", sort=False, dropna=False) if several else [("", result)]
    for number, (name, rows) in enumerate(lines):
        colour, thinned = style.COLOURS[number % len(style.COLOURS)], _thinned(rows, shown)
        for quantity, axes in panels.items():
            _band(axes, thinned, quantity, colour)
        label = style.shortened(str(name)) or "Median"
        if mean := means.get(str(name)) if several else next(iter(means.values()), None):
            label += f": mean {mean['median']:.3f} [{mean['q05']:.3f}, {mean['q95']:.3f}] m w.e./yr"
        entries.append((Line2D([], [], color=colour), label))
    entries = [*entries[:_MOST_NAMED], (Patch(color=style.GREY, alpha=0.3, lw=0), "90% interval")]
    if "accumulation_m_we" in panels:
        track = _thinned(result.sort_values("along_track_km"), [])
        (line,) = panels["accumulation_m_we"].plot(
            track["along_track_km"], track["smb_m_we"], color="black", ls="--", lw=1
        )
        entries.append((line, "SMB that the density was predicted with"))
    for quantity, axes in panels.items():
        axes.set_ylabel(_PANELS[quantity])
        axes.margins(x=0.01)
    panels["depth_m"].set_ylim(panels["depth_m"].get_ylim()[1], 0)
    panels[shown[-1]].set_xlabel("Distance along the track (km)")
    if "simulated" in result.attrs:
        figure.suptitle("Density from simulated cores", x=0.99, ha="right", size=9, weight="bold")
    style.tidy(*panels.values())
    style.legend_below(figure, entries)
    return figure


def _thinned(rows: pd.DataFrame, shown: list[str]) -> pd.DataFrame:
    """The means of runs of rows, with a blank row wherever the track leaps over a gap."""
    names = [f"{name}_{key}" for name in shown for key in ("median", "q05", "q95")]
    run = np.arange(len(rows)) * min(_MOST_POINTS, len(rows)) // len(rows)
    means = rows[["along_track_km", "smb_m_we", *names]].groupby(run).mean()
    step = means["along_track_km"].diff()
    leaps = means.index[step > _GAP_STEPS * step[step > 0].median()]
    return means.reindex(np.sort(np.r_[means.index, leaps - 0.5]))


def _band(axes: Axes, rows: pd.DataFrame, quantity: str, colour: str) -> None:
    x = rows["along_track_km"]
    median, low, high = (rows[f"{quantity}_{key}"] for key in ("median", "q05", "q95"))
    axes.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)
    axes.plot(x, median, color=colour, lw=1.2)
    # A pick between two gaps has no line to lie on.
    alone = median.notna() & median.shift().isna() & median.shift(-1).isna()
    axes.vlines(x[alone], low[alone], high[alone], color=colour, alpha=0.4)
    axes.plot(x[alone], median[alone], ".", color=colour)
