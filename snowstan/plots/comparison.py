"""Models side by side: their WAIC, and their calibration on held-out cores."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from snowstan.plots.style import COLOURS, NotebookFigure

if TYPE_CHECKING:
    from snowstan.comparison.validation import CrossValidation

_MARKERS = "osD^vPX"
_LINEAR_UP_TO = 1000


def plot_comparison(table: pd.DataFrame) -> Figure:
    """Draw each model's WAIC above the best, with the standard error of that difference.

    Models that did not converge are crosses, and their labels say so.

    Parameters
    ----------
    table : pandas.DataFrame
        From `compare`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure = NotebookFigure(figsize=(8, 1.7 + 0.3 * len(table)), layout="constrained")
    axes, place = figure.subplots(), np.arange(len(table))
    ranked, relative = table["rank"].notna().to_numpy(), table["delta_waic"].notna().any()
    names = ("delta_waic", "delta_se", "delta_loo") if relative else ("waic", "se", "loo")
    alike = table.get("comparable", pd.Series(True, table.index)).to_numpy(bool)
    waic, error, loo = (np.where(alike, table[name].to_numpy(float), np.nan) for name in names)
    statuses = np.where(alike, table["status"], "other rows: not ranked")
    for rows, marker, colour, label in (
        (ranked, "o", COLOURS[0], "WAIC ± 1 SE"),
        (~ranked & np.isfinite(waic), "x", COLOURS[3], "Not converged: not ranked"),
    ):
        if rows.any():
            x, y = waic[rows], place[rows]
            axes.errorbar(x, y, xerr=error[rows], fmt=marker, color=colour, label=label, capsize=2)
    axes.plot(loo, place + 0.28, "^", color="0.45", markersize=3.5, label="PSIS-LOO")
    if relative:
        axes.axvline(0, color="black", linewidth=0.8, zorder=0)
    # A baseline can be thousands behind, which would hide the differences among the rest.
    stretched = relative and np.nanmax(np.abs(waic)) > _LINEAR_UP_TO
    if stretched:
        axes.set_xscale("symlog", linthresh=10, linscale=0.6)
        axes.autoscale_view()
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    labels = [
        model if has_rank else f"{model} ({status})"
        for model, status, has_rank in zip(table["model"], statuses, ranked, strict=True)
    ]
    axes.set_yticks(place, labels, parse_math=False)
    axes.set_ylim(len(table) - 0.4, -0.6)
    meaning = "Difference from rank 1" if relative else "Deviance"
    axes.set_xlabel(f"{meaning} (lower is better{'; log scale past 10' * bool(stretched)})")
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def plot_calibration(result: "CrossValidation") -> Figure:
    """Draw how often each model's intervals hold a held-out value, against how often they should.

    The values are measurements and depth-band means. Below the diagonal the intervals are too
    narrow.

    Parameters
    ----------
    result : CrossValidation
        From `crossval`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    scored = result.scores[~result.scores["status"].isin(["failed", "not fitted yet"])]
    figure = NotebookFigure(figsize=(12, 4.4 + 0.12 * len(result.scores)), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    levels = np.linspace(0, 1, 21)
    for turn, row in enumerate(result.scores.itertuples()):
        doubt = row.status not in ("converged", "mostly converged")
        style = {
            "color": COLOURS[turn % len(COLOURS)],
            "marker": _MARKERS[turn % len(_MARKERS)],
            "markersize": 3.5,
            "linestyle": ":" if doubt else "-",
        }
        label = (f"{row.model} ({row.status})" if doubt else row.model).replace("$", r"\$")
        if row.Index not in scored.index:
            panels[0].plot([], [], linestyle="none", label=label)
            continue
        own = result.predictions[result.predictions["model"] == row.model]
        inside = _inside(own, levels)
        panels[0].plot(levels, inside.mean(), label=label, **style)
        panels[1].plot(levels, inside.groupby(own["core"].to_numpy()).mean().mean(), **style)
        if len(spans := result.spans):
            panels[2].plot(
                levels, _inside(spans[spans["model"] == row.model], levels).mean(), **style
            )
    titles = ("Each measurement weighs the same", "Each core weighs the same")
    for axes, title in zip(panels, (*titles, "Each core's means over depth bands"), strict=True):
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.8, zorder=1)
        axes.set(title=title, xlabel="Stated coverage of the central band")
        axes.set(xlim=(0, 1), ylim=(0, 1))
        axes.text(0.03, 0.97, "bands too wide", color="0.4", va="top")
        axes.text(0.97, 0.03, "bands too narrow", color="0.4", ha="right")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    panels[0].set_ylabel("Held-out values inside the band")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _inside(rows: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    # Strictly inside, so that a value beyond every draw is in no band.
    return pd.DataFrame(np.abs(rows[["pit"]].to_numpy() - 0.5) < levels / 2)
