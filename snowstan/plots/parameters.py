"""The posterior at the cores: violins, and correlations between parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from snowstan import physics
from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.model.parts import StackedDraws
from snowstan.physics import Floats
from snowstan.plots import style
from snowstan.plots.curves import some_draws
from snowstan.plots.style import SUBSCRIPT

QUANTITIES = ("density", "critical_depth", "A", "E", "k")
_MOST_NAMES = 90
_DRAWS_OF_MANY = 1000


@dataclass(frozen=True)
class _Row:
    """A row of violins: draws shaped (draw, violin), and which of them the cores reach."""

    label: str
    draws: Floats
    reached: NDArray[np.bool_] | bool = True
    published: float | None = None
    log: bool = False


def plot_tau(fit: Fit) -> Figure:
    """Draw violins of each core's error scale τ in kg/m³, by campaign.

    A layered or a melt fit's is the scale at depth. Over 200 cores get medians and 90% intervals,
    in order of section length.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure
    """
    where = " at depth" * ("surface_scatter" in fit.posterior)
    row = _Row(f"Error scale τ{where} (kg/m³)", _draws(fit)["tau"], log=True)
    if len(fit.cores.table) > style.MANY:
        along = fit.spec.section_length, "cores, in order of section length (m)"
        return _overview(fit, [row], *along, 3.0)
    return _violins(fit, [row], np.arange(len(fit.cores.table)), "Core", 3.0)


def plot_site_parameters(fit: Fit, quantity: str = "density") -> Figure:
    """Draw violins of a parameter at each site, pale where no core there reaches that stage.

    Over 200 sites get medians and 90% intervals, in order of temperature.

    Parameters
    ----------
    fit : Fit
    quantity : {"density", "critical_depth", "A", "E", "k"}
        "density" is that at the surface, and the three critical ones.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is no such quantity.
    """
    if quantity not in QUANTITIES:
        raise InputError(f"There is no quantity {quantity!r}. Choose from {', '.join(QUANTITIES)}.")
    deepest, drawn = np.zeros(len(fit.spec.sites)), _draws(fit)
    np.maximum.at(deepest, fit.spec.core_site, fit.spec.bottom_m)
    transitions = np.median(drawn["critical_depth"], axis=0).T
    passed = transitions < deepest
    if quantity == "density":
        rows = [_Row("Surface density\n(kg/m³)", drawn["surface_density"])]
        for j, draws in enumerate(np.moveaxis(drawn["critical_density"], 2, 0)):
            label = f"Critical density {j + 1}\n(kg/m³)"
            rows.append(_Row(label, draws, passed[j], 550 if j == 0 else None))
    elif quantity == "critical_depth":
        depths = enumerate(np.moveaxis(drawn[quantity], 2, 0))
        rows = [_Row(f"Critical depth {j + 1} (m)", draws, passed[j]) for j, draws in depths]
    else:
        published = {"A": physics.HERRON_LANGWAY_A, "E": physics.HERRON_LANGWAY_E}.get(quantity)
        rows = [
            _Row(
                f"{quantity}{SUBSCRIPT[j + 1]} "
                f"({'J/mol' if quantity == 'E' else style.rate_units(j + 1)})",
                draws,
                passed[j - 1] if j else True,
                None if published is None else published[min(j, 1)],
                log=True,
            )
            for j, draws in enumerate(np.moveaxis(drawn[quantity], 2, 0))
        ]
    if len(deepest) > style.MANY:
        along = fit.spec.sites["temperature_c"].to_numpy(), "sites, in order of temperature (°C)"
        return _overview(fit, rows, *along, 1.7)
    first_core = np.unique(fit.spec.core_site, return_index=True)[1]
    return _violins(fit, rows, first_core, "Site", 1.5)


def parameter_correlations(fit: Fit) -> Floats:
    """The correlation of the 12 transformed parameters across the sites, averaged over draws."""
    if not fit.spec.model.spatial:
        raise InputError(f"{fit.spec.model.name} has the same parameters at every site.")
    if len(fit.spec.sites) < 3:
        raise InputError("A correlation across sites needs three sites or more.")
    theta = fit.draws("theta")
    theta = theta[:: 1 + len(theta) // (2000 if theta.shape[1] <= style.MANY else 200)]
    unit = theta - theta.mean(axis=1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    return (unit.swapaxes(1, 2) @ unit).mean(axis=0)


def plot_correlations(fit: Fit) -> Figure:
    """Draw the correlations between the parameters across sites, averaged over the posterior.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the fit has fewer than three sites, or the same parameters at all of them.
    """
    values = parameter_correlations(fit)[1:, :-1]
    inverse = fit.spec.prior.inv_reference_temperature
    names = [
        "α (surface)",
        *(f"log {name}{j}" for name in ("k" if inverse else "A", "E") for j in SUBSCRIPT[1:5]),
        *(f"logit ρ{j}" for j in SUBSCRIPT[1:4]),
    ]
    figure = style.new_figure(6.4, fit.cores, 7.6)
    axes = figure.subplots()
    shown = np.where(np.tri(11, dtype=bool), values, np.nan)
    image = axes.imshow(shown, cmap="RdBu_r", vmin=-1, vmax=1)
    for i, j in np.argwhere(np.isfinite(shown)).tolist():
        text = f"{round(values[i, j], 2) + 0:.2f}".replace("-", "−")
        colour = "white" if abs(values[i, j]) > 0.6 else "black"
        axes.text(j, i, text, ha="center", va="center", size=8, color=colour, in_layout=False)
    axes.set_xticks(range(11), names[:-1], rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(11), names[1:])
    axes.tick_params(length=0, labelsize=9)
    axes.spines[:].set_visible(False)
    if inverse:
        celsius = f"{1 / inverse - physics.ZERO_CELSIUS:.0f}".replace("-", "−")
        axes.text(10.4, 0, f"k is the rate at {celsius} °C", ha="right", size=9)
    figure.colorbar(image, shrink=0.7, label=f"Correlation across {len(fit.spec.sites):,} sites")
    return figure


def _draws(fit: Fit) -> StackedDraws:
    many = len(fit.cores.table) > style.MANY
    return some_draws(fit, _DRAWS_OF_MANY) if many else StackedDraws(fit.posterior)


def _overview(fit: Fit, rows: Sequence[_Row], along: Floats, label: str, high: float) -> Figure:
    """Evenly spaced by rank, since the sites of a camp would otherwise hide each other."""
    order, at = np.argsort(along, kind="stable"), np.arange(len(along))
    figure, area = style.new_figure(high * len(rows) + 1.1, fit.cores), style.dot_area(len(at), 16)
    grid = figure.subplots(len(rows), squeeze=False, sharex=True)[:, 0]
    for axes, row in zip(grid, rows, strict=True):
        low, median, top = np.quantile(row.draws[:, order].astype(float), [0.05, 0.5, 0.95], axis=0)
        reached = np.broadcast_to(row.reached, len(at))[order]
        for own, line, dot in (~reached, "0.88", "0.62"), (reached, "#A9D3EE", style.BLUE):
            axes.vlines(at[own], low[own], top[own], line, lw=max(500 / len(at), 0.4), zorder=1)
            axes.scatter(at[own], median[own], area, dot, lw=0, zorder=2)
        log = row.log and top.max() > 12 * low.min() > 0
        axes.set_yscale("log" if log else "linear")
        axes.set_xlim(-0.005 * len(at), 1.005 * len(at))
        _finish(axes, row, np.log10(top.max() / low.min()) if log else 0)
    figure.align_ylabels(grid)
    ticks = np.linspace(0, len(at) - 1, 11).astype(int)
    grid[-1].set_xticks(ticks, [style.tick_label(float(f"{x:.3g}")) for x in along[order[ticks]]])
    grid[-1].set_xlabel(f"{len(at):,} {label}")
    marks: dict[str, Any] = {"marker": "o", "ms": 4, "mew": 0}
    entries = [
        (Line2D([], [], color="#A9D3EE", mfc=style.BLUE, **marks), "Median and 90% interval")
    ]
    if not all(np.all(row.reached) for row in rows):
        pale = Line2D([], [], color="0.88", mfc="0.62", **marks)
        entries.append((pale, "Grey: deeper than the site's cores"))
    style.legend_below(figure, entries + _published(rows))
    return figure


def _published(rows: Sequence[_Row]) -> list[tuple[Line2D, str]]:
    line = Line2D([], [], color="black", ls="--", lw=0.8)
    return [(line, "Herron-Langway (1980)")] * any(row.published for row in rows)


def _violins(
    fit: Fit, rows: Sequence[_Row], cores: NDArray[np.int64], noun: str, high: float
) -> Figure:
    group, groups = style.campaign_groups(fit.cores)
    order = np.argsort(group[cores], kind="stable")
    colours = to_rgba_array([groups[index][1] for index in group[cores][order]])
    names = [style.shortened(name) for name in fit.cores.table["core"].iloc[cores[order]]]
    named = len(names) <= _MOST_NAMES
    below = 1.1 + 0.06 * named * max(map(len, names))
    figure = style.new_figure(
        high * len(rows) + below, fit.cores, 6 if len(names) < style.FEW else style.WIDTH
    )
    grid = figure.subplots(len(rows), squeeze=False)[:, 0]
    for axes, row in zip(grid, rows, strict=True):
        colours[:, 3] = np.where(np.broadcast_to(row.reached, len(order))[order], 0.95, 0.28)
        _draw_violins(axes, row, order, colours.copy())
    figure.align_ylabels(grid)
    if named:
        size = 9 if len(names) < 40 else 7
        grid[-1].set_xticks(range(len(names)), names, rotation=90, size=size, parse_math=False)
    grid[-1].set_xlabel(noun if named else f"{len(names):,} {noun.lower()}s, by campaign")
    entries: list = [(Patch(color=groups[i][1]), groups[i][0]) for i in np.unique(group[cores])]
    if not all(np.all(row.reached) for row in rows):
        entries.append((Patch(color="0.3", alpha=0.28, lw=0), "Pale: deeper than the site's cores"))
    style.legend_below(figure, entries + _published(rows))
    return figure


def _draw_violins(axes: Axes, row: _Row, order: NDArray[np.int64], colours: Floats) -> None:
    """Smoothed histograms of the central 99%: kernel estimates of thousands of violins are slow."""
    draws = row.draws[:, order].astype(float)
    low, median, high = np.quantile(draws, [0.005, 0.5, 0.995], axis=0)
    log = row.log and high.max() > 12 * low.min() > 0
    forward, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    outlines = []
    for at, (values, bottom, top) in enumerate(zip(draws.T, low, high, strict=True)):
        if top <= bottom:
            outlines.append(np.array([[at, bottom]] * 3))
            continue
        counts, edges = np.histogram(forward(values), 40, tuple(forward([bottom, top])))
        half = gaussian_filter1d(counts.astype(float), 2.5, mode="nearest")
        half *= 0.44 / (half.max() or 1)
        y = back(np.linspace(edges[0], edges[-1], 40))
        outlines.append(np.column_stack([at + np.r_[half, -half[::-1]], np.r_[y, y[::-1]]]))
    axes.set_yscale("log" if log else "linear")
    axes.add_collection(PolyCollection(outlines, facecolors=colours, linewidths=0))
    axes.hlines(median, np.arange(len(order)) - 0.3, np.arange(len(order)) + 0.3, "black", lw=0.9)
    spare = max(0, (6 if len(order) < style.FEW else 12) - len(order)) / 2
    axes.set(xlim=(-0.8 - spare, len(order) - 0.2 + spare), xticks=[])
    _finish(axes, row, np.log10(high.max() / low.min()) if log else 0)


def _finish(axes: Axes, row: _Row, decades: float) -> None:
    """`decades` is the span of a logarithmic axis, and 0 for a linear one."""
    if row.published:
        axes.axhline(row.published, color="black", ls="--", lw=0.8)
    axes.autoscale_view()
    axes.set_ylabel(row.label)
    if decades:
        steps = [1, 2, 5] if decades < 2 else [1, 3] if decades < 3 else [1]
        axes.yaxis.set_major_locator(LogLocator(subs=steps, numticks=6))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(style.tick_label)
    style.tidy(axes)
