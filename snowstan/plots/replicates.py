"""The posterior predictive check: the cores beside what the fit would have measured in them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snowstan.fits.inference_data import replicated
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.plots import style
from snowstan.plots.curves import some_draws

_MOST_VALUES = 10_000_000


def core_statistics(fit: Fit, density: Floats) -> dict[str, Floats]:
    """From densities shaped (measurement, draw), two statistics of each core that has more than
    one. No model fits either directly. Layering shows in the first, and ice in the second."""
    cores = [density[rows] for rows in fit.spec.core_rows if rows.stop - rows.start > 1]
    steps, densest = np.empty((2, len(cores), density.shape[1]))
    for index, core in enumerate(cores):
        steps[index] = np.abs(np.diff(core, axis=0)).mean(axis=0)
        densest[index] = core.max(axis=0)
    return {"Mean step between neighbouring sections": steps, "Densest section": densest}


def plot_predictive_check(fit: Fit) -> Figure:
    """Set the measurements beside replicates of them that are drawn from the fit.

    The panels show the distribution of all densities, and each core's mean step between
    neighbouring sections and its densest section.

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
        If the fit has no measurements, or a curve or errors that snowstan does not have.
    """
    fit.require_measurements("This figure")
    fit.check_reproducible()
    measured = fit.cores.measurements[["density_kg_m3"]].to_numpy(float)
    draws = some_draws(fit, int(np.clip(_MOST_VALUES // len(measured), 40, 200)))
    again = replicated(fit.spec, draws, np.random.default_rng(0)).T.astype(float)
    figure = style.new_figure(4.3, fit.cores)
    spread, *by_core = figure.subplots(1, 3)
    _draw_distribution(spread, measured[:, 0], again)
    ours, theirs = core_statistics(fit, measured), core_statistics(fit, again)
    for axes, title in zip(by_core, ours, strict=True):
        _draw_statistic(axes, title, ours[title][:, 0], theirs[title])
    style.tidy(*figure.axes)
    drawn = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes[:2])
    style.legend_below(figure, [entry for each in drawn for entry in each])
    return figure


def _draw_distribution(axes: Axes, measured: Floats, again: Floats) -> None:
    count = int(np.clip(np.sqrt(len(measured)), 6, 40))
    edges = np.linspace(measured.min() - 20, measured.max() + 20, count + 1)
    counts = np.array([np.histogram(draw, edges)[0] for draw in again.T])
    low, high = np.quantile(counts, [0.05, 0.95], axis=0)
    axes.stairs(high, edges, baseline=low, fill=True, color=style.SKY, label="90% of replicates")
    axes.stairs(np.histogram(measured, edges)[0], edges, color="black", lw=1.1, label="Measured")
    axes.set(xlabel=style.DENSITY, ylabel="Measurements")
    axes.locator_params("y", integer=True)
    axes.set_title("All measurements", size=10)


def _draw_statistic(axes: Axes, title: str, measured: Floats, again: Floats) -> None:
    low, median, high = np.quantile(again, [0.05, 0.5, 0.95], axis=1)
    inside, area = (low <= measured) & (measured <= high), style.dot_area(len(measured) + 1, 16)
    for own, colour, marker, label in (
        (inside, style.BLUE, "o", "A core within its replicates' 90% interval"),
        (~inside, style.VERMILION, "X", "One outside it"),
    ):
        axes.hlines(measured[own], low[own], high[own], colour, lw=area / 20, alpha=0.5)
        axes.scatter(
            median[own], measured[own], 1.5 * area, colour, marker=marker, lw=0, label=label
        )
    if len(measured):
        ends = min(low.min(), measured.min()), max(high.max(), measured.max())
        axes.plot(ends, ends, color="black", lw=0.6, zorder=0)
    axes.set(xlabel="Replicated (kg/m³)", ylabel="Measured (kg/m³)")
    axes.set_title(f"{title}\n{inside.sum():,} of {len(inside):,} cores within", size=10)
