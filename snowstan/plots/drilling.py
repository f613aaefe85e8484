"""A plan from `snowstan.drill`."""

import os
import textwrap
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from snowstan.base.errors import InputError
from snowstan.drilling.plan import Plan
from snowstan.physics import Floats
from snowstan.physics.polar import polar_crs, to_xy
from snowstan.plots import style
from snowstan.plots.basemap import BLANK, Sheet
from snowstan.plots.files import save_figure

_NEW: dict[str, Any] = {"marker": "o", "ls": "", "mfc": "white", "mec": style.BLUE, "mew": 1.3}
_LIMIT: dict[str, Any] = {"color": style.GREEN, "lw": 1.4}
_MOST_NUMBERED = 40


def plot_plan(plan: Plan) -> Figure:
    """Draw the targets' sd before and after a plan, with its cores; and the gain against the cost.

    Parameters
    ----------
    plan : Plan
        From `drill`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(plan, Plan):
        raise InputError("plot_plan needs a plan from snowstan.drill.")
    crs, units = polar_crs(plan.table["lat"]), plan.quantity.units
    targets, new = (
        np.column_stack(to_xy(table["lat"], table["lon"], crs)) / 1000
        for table in (plan.targets, plan.table)
    )
    limits = _limits(plan)
    half = 0 if plan.grid is None else plan.grid.spacing_km / 2
    covering = np.vstack([targets - half, targets + half, new, *limits])
    sheet = Sheet(plan.cores, 1, 3, covering, below=3.2, above=0.55, crs=crs)
    before, after = (plan.targets[name].to_numpy() for name in ("sd_before", "sd_after"))
    fall = 100 * (1 - after / np.where(before > 0, before, 1)) * (before > 0)
    shared = Normalize(0.98 * after.min(), 1.02 * before.max())
    panels = [
        ("Sd before", before, "magma_r", shared),
        ("Sd after", after, "magma_r", shared),
        ("Fall in sd", fall, "YlGnBu", Normalize(0, max(1.05 * fall.max(), 1))),
    ]
    images = []
    for column, (title, values, colours, norm) in enumerate(panels):
        axes = sheet.panel(0, column, title)
        images.append(_draw_targets(axes, plan, targets, values, colours, norm))
        axes.add_collection(LineCollection(limits, **_LIMIT, zorder=3), autolim=False)
        if column:
            _draw_cores(axes, new, sheet.box)
    label = plan.quantity.label
    sheet.colour_bar(images[0], 0, 0, f"Sd of {label} ({units})", 2)
    sheet.colour_bar(images[2], 0, 2, "%", 1)
    _draw_gains(sheet.chart(0, 2), sheet.chart(1, 2), plan)

    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], **_NEW, ms=9), "New core"),
        (Line2D([], [], marker="o", ls="", mfc="white", mec="black", mew=0.5, ms=4), "Fitted core"),
    ]
    if plan.grid is None:
        entries.append((Line2D([], [], marker="s", ls="", color=style.PURPLE, ms=8), "Target"))
    else:
        entries.append(BLANK)
    if limits:
        entries.append((Line2D([], [], **_LIMIT), "Where one could drill"))
    sheet.key(entries)
    headline = textwrap.fill(plan.headline.removesuffix(plan.simulated), 115)
    top = 1 - 0.12 / sheet.figure.get_figheight()
    sheet.figure.text(0.03, top, headline, va="top", size=10.5, parse_math=False)
    return sheet.figure


def save_plan_figure(plan: Plan, path: str | os.PathLike[str]) -> None:
    """Write `plot_plan`, in the format that the name's ending gives."""
    save_figure(plot_plan(plan), path)


def _limits(plan: Plan) -> list[Floats]:
    """The traverse's lines and the area's edges, in km."""
    if plan.outline is None:
        return []
    rings = shapely.get_rings(shapely.get_parts(plan.outline.area))
    lines = [*rings, *shapely.get_parts(plan.outline.lines)]
    return [shapely.get_coordinates(line) / 1000 for line in lines]


def _draw_targets(
    axes: Axes, plan: Plan, xy: Floats, values: Floats, colours: str, norm: Normalize
) -> ScalarMappable:
    if (grid := plan.grid) is None:
        size = np.clip(12000 / len(xy), 12, 420 if len(xy) < 4 else 130)
        marks: dict[str, Any] = {
            "marker": "s",
            "edgecolors": "0.3",
            "linewidths": 0.4 * (len(xy) < 200),
        }
        return axes.scatter(
            xy[:, 0], xy[:, 1], size, values, cmap=colours, norm=norm, zorder=3.5, **marks
        )
    layer = np.full(grid.inside.shape, np.nan)
    layer.flat[plan.targets["cell"].to_numpy()] = values
    half = grid.spacing_km / 2
    left, right, bottom, top = np.r_[grid.x[[0, -1]], grid.y[[0, -1]]] / 1000 + [-half, half] * 2
    place: dict[str, Any] = {
        "origin": "lower",
        "extent": (left, right, bottom, top),
        "aspect": "auto",
    }
    return axes.imshow(layer, colours, norm, interpolation="nearest", **place)


def _draw_cores(axes: Axes, xy: Floats, box: Floats) -> None:
    """Numbered discs. One that would hide an earlier one stands aside, on a line from its site."""
    axes.plot(xy[:, 0], xy[:, 1], ".", color=style.BLUE, ms=5, zorder=5, gid="new cores")
    room, placed = 0.062 * np.ptp(box[:, 0]), np.zeros((0, 2))
    turns = np.arange(200)
    around = room * np.sqrt(turns) * np.array([np.cos(2.4 * turns), np.sin(2.4 * turns)])
    for rank, site in enumerate(xy[:_MOST_NUMBERED], 1):
        spots = site + around.T
        clear = np.linalg.norm(spots[:, None] - placed, axis=2).min(axis=1, initial=room) >= room
        spot = spots[(clear & ((spots > box[0]) & (spots < box[1])).all(axis=1)).argmax()]
        placed = np.vstack([placed, spot])
        axes.plot(*np.transpose([site, spot]), color=style.BLUE, lw=0.9, zorder=5)
        axes.plot(*spot, **_NEW, ms=12.5, zorder=7)
        axes.text(
            spot[0],
            spot[1],
            str(rank),
            ha="center",
            va="center_baseline",
            size=7.5,
            zorder=8,
            gid="rank",
        )


def _draw_gains(left: Axes, right: Axes, plan: Plan) -> None:
    table = plan.table
    cost, sd = np.r_[0, table["total_cost"]], np.r_[table["sd_before"].iloc[0], table["sd_after"]]
    left.plot(cost, sd, "o-", color=style.BLUE, ms=4, gid="sd")
    which = "Sd of the mean" if plan.goal == "mean" else "Root mean square sd"
    left.set(
        xlabel="Cost" if plan.costed else "Cores",
        ylabel=f"{which if len(plan.targets) > 1 else 'Sd'} ({plan.quantity.units})",
    )
    left.set_title("What is left, against the cost", size=10)
    bars = right.bar(table["rank"], table["gain"], color=style.BLUE, width=0.7)
    right.set(xlabel="Core", ylabel="Variance removed", xlim=(0.3, max(len(table), 3) + 0.7))
    right.set_title("The gain of each core", size=10)
    right.yaxis.set_major_formatter(PercentFormatter(1))
    right.margins(y=0.14)
    right.xaxis.set_major_locator(MaxNLocator(15, integer=True))
    if not plan.costed:
        left.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(table) <= 12:
        right.set_xticks(table["rank"])
        right.bar_label(bars, [f"{depth:.3g} m" for depth in table["depth_m"]], size=7.5, padding=2)
        for rank, place in enumerate(zip(cost[1:], sd[1:], strict=True) if plan.costed else (), 1):
            left.annotate(str(rank), place, (3, 4), textcoords="offset points", size=8)
    style.tidy(left, right)
