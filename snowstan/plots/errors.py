"""What belongs to a core and not to its site: its own curve, its scatter, its campaign's bias."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import stats

from snowstan.base.errors import InputError
from snowstan.fits.residuals import standardised
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.plots import style
from snowstan.plots.curves import (
    core_means,
    core_rows,
    has_own_curves,
    measured_label,
    measured_means,
)

CORES_ON_A_PAGE = 20
_ACROSS = 5
_FEWEST_IN_BAND = 10
_MOST_SCALES = 20_000
_CAMPAIGNS_DOWN, _CAMPAIGNS_ACROSS = 60, 3


def plot_each_core(fit: Fit, cores: str | Sequence[str] | None = None) -> Figure:
    """For each core: its site's curve, its own curve if the model has one, and its residuals.

    Parameters
    ----------
    fit : Fit
    cores : str or sequence of str, optional
        Their names. By default the first 20.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the fit has no core of that name.
    """
    fit.require_measurements("This figure")
    table = fit.cores.table
    chosen = core_rows(fit, list(table["core"][:CORES_ON_A_PAGE]) if cores is None else cores)
    fit.check_reproducible()
    across = int(np.clip(len(chosen), 3, _ACROSS))
    down = math.ceil(len(chosen) / across)
    # Laid out by hand, in inches: constrained layout would take seconds for each page.
    row, wide, height = 2.75, (style.WIDTH - 0.35) / across, 0.65 + 2.75 * down
    figure = style.new_figure(height, fit.cores, constrained=False)
    inches = np.array([style.WIDTH, height] * 2)
    for place, core in enumerate(chosen):
        left, top = 0.7 + wide * (place % across), height - 0.6 - row * (place // across)
        above, below = (
            figure.add_axes(tuple(np.array([left, top - drop, wide - 0.47, high]) / inches))
            for drop, high in [(1.25, 1.25), (1.92, 0.6)]
        )
        _draw_core(above, below, fit, core)
        if place % across == 0:
            above.set_ylabel(style.DENSITY, size=8)
            below.set_ylabel("Residual", size=8)
        if place >= len(chosen) - across:
            below.set_xlabel(style.DEPTH, size=8)
    entries = [
        (Line2D([], [], ls="", marker="o", ms=4, color="0.5"), measured_label(fit)),
        (Line2D([], [], color=style.BLUE), "The site's curve"),
        *[(Line2D([], [], color=style.ORANGE), "The core's own curve")] * has_own_curves(fit),
        (Patch(color=style.SKY, alpha=0.35, lw=0), "Where the model expects 90% of residuals"),
    ]
    style.legend(figure, entries, loc="lower center", ncols=4)
    return figure


def scatter_by_depth(fit: Fit) -> pd.DataFrame:
    """A row for each depth band: the half-widths in kg/m³ that hold 50% and 90% of its residuals,
    `observed` and in the `model`, and the share of them `inside` the model's 90% interval."""
    fit.check_reproducible()
    depth, nu = fit.cores.measurements["depth_m"].to_numpy(), _nu(fit)
    scale = measured_means(fit, 50)[2]
    # Residuals about the posterior mean would be too small, by what the curves took from them.
    size = np.abs(standardised(fit.spec, fit.posterior, 20))
    expected = stats.t.ppf(0.5 + (np.arange(100) + 0.5) / 200, nu)
    band, found = np.floor(np.log2(np.maximum(depth, 0.25))), []
    for within in (band == each for each in np.unique(band)):
        if within.sum() >= _FEWEST_IN_BAND:
            observed = np.quantile(size[:, within] * scale[within], [0.5, 0.9])
            scales = np.sort(scale[within])[:: 1 + within.sum() // _MOST_SCALES]
            model = np.quantile(expected[:, None] * scales, [0.5, 0.9])
            inside = np.mean(size[:, within] < stats.t.ppf(0.95, nu))
            middle = max(np.median(depth[within]), 0.1)
            found.append([middle, within.sum(), *observed, *model, inside])
    names = [f"{kind}{level}" for kind in ("observed", "model") for level in (50, 90)]
    return pd.DataFrame(found, columns=["depth_m", "count", *names, "inside"])


def plot_scatter(fit: Fit) -> Figure:
    """Draw the scatter of the measurements against depth, as observed and as the model has it.

    Parameters
    ----------
    fit : Fit
        A fit that holds its measurements, which a built-in one does not.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the fit has no measurements, or no depth band with ten of them.
    """
    fit.require_measurements("This figure")
    bands = scatter_by_depth(fit)
    if bands.empty:
        raise InputError(f"No depth band has the {_FEWEST_IN_BAND} measurements that this needs.")
    figure, depth = style.new_figure(3.8, fit.cores), bands["depth_m"].to_numpy()
    size, share = figure.subplots(1, 2)
    for level, colour in (90, style.VERMILION), (50, style.BLUE):
        observed, model = bands[[f"observed{level}", f"model{level}"]].to_numpy().T
        size.plot(depth, observed, "o", color=colour, ms=5, label=f"{level}%, observed")
        size.plot(depth, model, "_-", color=colour, lw=1.2, label=f"{level}%, in the model")
    size.set(ylim=(0, None), ylabel="Half-width that holds the residuals (kg/m³)")
    size.legend(frameon=False, fontsize=9)
    share.axhline(90, color="black", ls="--", lw=0.8)
    chance = 100 * 2 * np.sqrt(0.9 * 0.1 / bands["count"].to_numpy())
    share.vlines(depth, 90 - chance, np.minimum(90 + chance, 100), "0.85", lw=6)
    share.plot(depth, 100 * bands["inside"].to_numpy(), "o", color=style.VERMILION, ms=5)
    share.set_ylabel("Inside the model's 90% interval (%)")
    for axes in size, share:
        axes.set(xscale="log", xlabel=style.DEPTH)
        axes.set_xlim(min(depth[0] / 1.4, 0.9), max(depth[-1] * 1.4, 1.1))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
        style.tidy(axes)
    return figure


def plot_campaign_bias(fit: Fit) -> Figure:
    """Draw how much too dense each campaign reads, in %: medians with 50% and 90% intervals.

    Parameters
    ----------
    fit : Fit
        Of layered_svsd or melt_svsd.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the model has no campaign biases.
    """
    if "campaign_bias" not in fit.posterior:
        raise InputError(
            f"{fit.spec.model.name} has no campaign biases. Fit melt_svsd or layered_svsd."
        )
    index, campaigns = fit.spec.campaigns
    names = [style.campaign_label(name, fit.cores) for name in campaigns]
    levels = 100 * np.quantile(fit.draws("campaign_bias"), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    order, counts = np.argsort(levels[2]), np.bincount(index)
    across = min(math.ceil(len(names) / _CAMPAIGNS_DOWN), _CAMPAIGNS_ACROSS)
    down, alone = math.ceil(len(names) / across), across == 1
    height = 1.2 + min((0.22 if alone else 0.15) * down, 30)
    figure = style.new_figure(height, fit.cores, 8 if alone else style.WIDTH)
    for column, axes in enumerate(figure.subplots(1, across, sharex=True, squeeze=False)[0]):
        # The columns run from the densest campaign, at the top left.
        own = order[::-1][column * down : (column + 1) * down][::-1]
        low, lower, median, upper, high = levels[:, own]
        at = np.arange(down - len(own), down)
        axes.axvline(0, color="black", lw=0.6)
        axes.hlines(at, low, high, style.BLUE, lw=1)
        axes.hlines(at, lower, upper, style.BLUE, lw=4)
        axes.plot(median, at, "o", color="white", mec=style.BLUE, ms=5 if alone else 4)
        labels = [f"{style.shortened(names[i], 44 if alone else 25)} ({counts[i]})" for i in own]
        axes.set_yticks(at, labels, parse_math=False)
        axes.set(ylim=(-0.7, down - 0.3), xlabel="Bias (% of density)")
        style.tidy(axes)
        axes.tick_params("y", labelsize=9 if alone else 7)
    figure.axes[0].set_ylabel("Campaign (cores)")
    return figure


def _nu(fit: Fit) -> float:
    return float(np.median(fit.draws("nu", np.inf)))


def _draw_core(above: Axes, below: Axes, fit: Fit, core: int) -> None:
    rows = fit.cores.measurements.iloc[fit.spec.core_rows[core]]
    at, measured = rows["depth_m"].to_numpy(), rows["density_kg_m3"].to_numpy()
    depth: Floats = np.linspace(0, max(at[-1], 0.01), 150)
    site, own, scale = core_means(fit, core, depth, 100)
    for axes, values in (above, measured), (below, measured - core_means(fit, core, at, 100)[1]):
        axes.plot(at, values, ".", ms=2 if len(at) > 200 else 4, mew=0, color="0.45")
    above.plot(depth, site, color=style.BLUE, lw=1.3)
    if has_own_curves(fit):
        above.plot(depth, own, color=style.ORANGE, lw=1.1)
    half = stats.t.ppf(0.95, _nu(fit)) * scale
    below.fill_between(depth, -half, half, color=style.SKY, alpha=0.35, lw=0)
    below.axhline(0, color="black", lw=0.5)
    above.set_title(style.core_title(fit.cores, core, 28), size=8, y=1, pad=3, parse_math=False)
    above.set_xticks([])
    for axes in above, below:
        axes.set_xlim(0, 1.02 * depth[-1])
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=7, length=2, pad=2)
    above.locator_params("y", nbins=4)
    below.locator_params("x", nbins=4)
    below.locator_params("y", nbins=3)
