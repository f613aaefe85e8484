"""Measured density against depth, a panel for each campaign."""

import math
import textwrap

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from snowstan.physics import ICE_DENSITY
from snowstan.plots import style
from snowstan.readers.cores import Cores

_MOST_PANELS = 12
_MOST_LAYERS = 120  # lines of dots in a panel; further cores share them


def plot_profiles(cores: Cores) -> Figure:
    """Draw every core's measurements by campaign, with the density of ice as a dashed line.

    Each panel has its own depth scale. Past twelve campaigns, the smallest share the last panel.
    A panel of up to six cores names them.

    Parameters
    ----------
    cores : Cores
        From `read_cores`, or a fit's `cores`.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the cores have no measurements, as those of a built-in fit have not.

    Examples
    --------
    >>> import snowstan
    >>> cores = snowstan.simulate(sites=4, measurements=100).cores
    >>> snowstan.plots.plot_profiles(cores).axes[0].get_xlabel()
    'Depth (m)'
    """
    cores.require_measurements("This figure")
    campaign = cores.table["campaign"]
    sizes = campaign.groupby(campaign, sort=False).size()
    alone = sizes
    if len(sizes) > _MOST_PANELS:
        alone = sizes.nlargest(_MOST_PANELS - 1)
    panels = [(style.campaign_label(name, cores), campaign == name) for name in alone.index]
    if len(alone) < len(sizes):
        panels.append((f"{len(sizes) - len(alone)} other campaigns", ~campaign.isin(alone.index)))

    across = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    down = math.ceil(len(panels) / across)
    figure = style.new_figure(0.6 + 2.9 * down, cores, max(6.0, 3.8 * across))
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    rows, core = cores.measurements[["depth_m", "density_kg_m3"]].to_numpy(), cores.core_index()
    for index, (axes, (title, members)) in enumerate(zip(grid, panels, strict=False)):
        member, size = members.to_numpy(), int(members.sum())
        own, turns = rows[member[core]], (member.cumsum() - 1)[core[member[core]]] % _MOST_LAYERS
        count = len(own)
        dots: list[Artist] = []
        for turn in range(min(size, _MOST_LAYERS)):
            dots += axes.plot(
                *own[turns == turn].T,
                ".",
                color=style.COLOURS[turn % len(style.COLOURS)],
                markersize=5 if count < 500 else 3.5 if size <= _MOST_LAYERS else 2,
                markeredgewidth=0,
                alpha=0.8,
                rasterized=True,
            )
        ice = axes.axhline(1000 * ICE_DENSITY, color="black", linestyle="--", linewidth=0.8)
        names = map(style.shortened, cores.table["core"][member])
        entries = list(zip(dots, names, strict=True)) if size <= len(style.COLOURS) else []
        entries += [(ice, "Ice")] * (index == 0)
        if entries:
            style.legend(axes, entries, loc="lower right", markerscale=2, fontsize=8)
        counts = f"{size:,} core{'s' * (size > 1)}, n = {count:,}"
        lines = textwrap.wrap(title, 40, max_lines=2, placeholder="…")
        lines = [] if title == style.ALL_CORES else lines
        axes.set_title("\n".join([*lines, counts]), fontsize=10, parse_math=False)
        axes.set_xlabel("Depth (m)")
        axes.set_xlim(left=0)
        axes.spines[["top", "right"]].set_visible(False)
        if index % across == 0:
            axes.set_ylabel("Density (kg/m³)")
    for axes in grid[len(panels) :]:
        axes.remove()
    return figure
