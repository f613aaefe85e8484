"""Fitted curves over the cores, and what they leave unexplained."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from snowstan import physics
from snowstan.base.errors import InputError
from snowstan.base.remarks import listing
from snowstan.fits.result import Fit
from snowstan.model.core_errors import CoreErrors
from snowstan.model.likelihood import at_measurements
from snowstan.model.parts import StackedDraws
from snowstan.physics import Floats
from snowstan.plots import style

_DRAWS = 400
_OTHER_LINES = [(style.GREEN, "-."), (style.PURPLE, (0, (5, 1))), (style.ORANGE, (0, (1, 1)))]


def core_density(
    fit: Fit, core: int, depth: Floats, smoothed: bool = True, draws: int = _DRAWS
) -> Floats:
    """Draws of the mean density in kg/m³ within a fitted core, shaped (draw, depth)."""
    curve = fit.spec.core_curve(some_draws(fit, draws), core)
    if smoothed:
        return curve.density(depth)[0].T
    return 1000 * physics.density_from(curve.stages.logit(depth)[0])


def core_means(fit: Fit, core: int, depth: Floats, draws: int = 200) -> Floats:
    """Posterior means in kg/m³ of a core's site's curve, its own curve and its errors' scale."""
    some = some_draws(fit, draws)
    curve, errors = (
        fit.spec.core_curve(some, core),
        fit.spec.model.errors.fitted(fit.spec, some, [core]),
    )
    parts = np.array_split(depth, 1 + len(depth) // 5000)
    return np.concatenate([_means(errors, curve.density(part), part)[0] for part in parts]).T


def measured_means(fit: Fit, draws: int) -> Floats:
    """`core_means` at every measurement."""
    some = some_draws(fit, draws)
    parts = at_measurements(fit.spec, some, lambda errors, _, *at: _means(errors, *at))
    return np.concatenate([values for _, values in parts]).T


def _means(errors: CoreErrors, site: Floats, depth: Floats) -> Floats:
    each = np.broadcast_arrays(site, errors.location(site, depth), errors.scale(depth))
    return np.dstack([values.mean(axis=2) for values in each])


def has_own_curves(fit: Fit) -> bool:
    """Whether the model lets a core's curve differ from its site's."""
    return fit.spec.model.errors.location is not CoreErrors.location


def averages_sections(fit: Fit) -> bool:
    """Whether the fit holds means of fine sections in place of the measurements."""
    return fit.spec.model.errors.averaged(fit.cores) is not fit.cores


def measured_label(fit: Fit) -> str:
    """For the dots of a core."""
    return "Measurements, in averaged sections" if averages_sections(fit) else "Measurements"


def core_rows(fit: Fit, cores: str | Sequence[str]) -> list[int]:
    """The named cores' rows in the table."""
    known, names = fit.cores.table["core"], [cores] if isinstance(cores, str) else list(cores)
    rows = pd.Index(known).get_indexer(names)
    if not names or rows.min() < 0:
        raise InputError(
            f"Name one or more of the fit's cores: {listing(list(known))}. Got {names}."
        )
    return rows.tolist()


def plot_core_fits(
    fit: Fit, cores: str | Sequence[str] | None = None, *, others: Sequence[Fit] = ()
) -> Figure:
    """Draw the fitted mean curve and its 90% band over cores, beside Herron and Langway's.

    A smoothed fit also shows its own four stages with the smoother taken off. That curve is not a
    fit of the model without a smoother: pass one of those in `others`. A layered fit also shows
    the core's own curve.

    Parameters
    ----------
    fit : Fit
    cores : str or sequence of str, optional
        Their names. By default up to six, taking from each campaign in turn.
    others : sequence of Fit, optional
        Up to three further fits of the same cores.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the fit has no core of that name, or a further fit has other measurements.
    """
    fit.require_measurements("This figure")
    chosen = core_rows(fit, example_cores(fit) if cores is None else cores)
    check_overlays(fit, others)
    fit.check_reproducible()
    across = 2 if len(chosen) == 4 else min(3, len(chosen))
    down = math.ceil(len(chosen) / across)
    figure = style.new_figure(0.9 + 3.1 * down, fit.cores, style.WIDTH if across > 1 else 8)
    grid = figure.subplots(down, across, squeeze=False).ravel()
    for axes, core in zip(grid, chosen, strict=False):
        _draw_core(axes, fit, core, others)
    for axes in grid[len(chosen) :]:
        axes.remove()
    entries = list(zip(*grid[0].get_legend_handles_labels(), strict=True))
    entries[0] = Line2D([], [], ls="", marker="o", ms=4, color="0.6"), entries[0][1]
    style.legend_below(figure, entries)
    return figure


def check_overlays(fit: Fit, others: Sequence[Fit]) -> None:
    """Raise `InputError` unless the other fits can be drawn over this one's cores."""
    if len(others) > len(_OTHER_LINES):
        raise InputError(f"At most {len(_OTHER_LINES)} further fits can be drawn. Give fewer.")

    def profiles(of: Fit, beside: Fit) -> dict[str, Floats]:
        # A model that averages sections is of the same cores as one that takes them as they are.
        rows = beside.spec.model.errors.averaged(of.cores).measurements
        return {
            str(name): part.to_numpy()
            for name, part in rows[["depth_m", "density_kg_m3"]].groupby(rows["core"], sort=False)
        }

    for other in others:
        theirs = profiles(other, fit)
        for name, ours in profiles(fit, other).items():
            if name not in theirs or ours.shape != theirs[name].shape:
                problem = "lacks"
            elif not np.allclose(ours, theirs[name]):
                problem = "has other values for"
            else:
                continue
            raise InputError(
                f"The further fit of {other.spec.model.name} {problem} measurements of core "
                f"{name}. Only fits of the same cores can be drawn together."
            )
        other.check_reproducible()


def residuals(fit: Fit) -> pd.DataFrame:
    """The measurements with `residual` about the core's own posterior mean curve, in kg/m³, and
    `scaled`, which is that over the errors' scale there."""
    fit.check_reproducible()
    rows = fit.cores.measurements
    _, own, scale = measured_means(fit, 200 if len(fit.cores.table) <= style.MANY else 50)
    residual = rows["density_kg_m3"] - own
    return rows.assign(residual=residual, scaled=residual / scale)


def plot_residuals(fit: Fit) -> Figure:
    """Check the errors: their trend with depth, their tails, and whether neighbours agree.

    The residuals are in kg/m³, about each core's own posterior mean curve.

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
    rows, figure = residuals(fit), style.new_figure(4.2, fit.cores)
    trend, tails, memory = figure.subplots(1, 3, width_ratios=[1.3, 1, 1])

    depth, residual = rows["depth_m"], rows["residual"]
    size = 2 if len(rows) > 3000 else 4
    trend.plot(depth, residual, ".", ms=size, mew=0, color="0.55", alpha=0.5, rasterized=True)
    # Most measurements are shallow, so the bins widen with depth.
    bins = int(np.clip(len(rows) // 20, 1, 20))
    by_depth = rows.groupby(pd.cut(np.sqrt(depth), bins), observed=True)
    enough = by_depth.size() >= 10
    for level, line, label in (0.5, "-", "Median"), (0.05, "--", "5% and 95%"), (0.95, "--", None):
        middle, value = by_depth["depth_m"].mean(), by_depth["residual"].quantile(level)
        trend.plot(
            middle[enough].to_numpy(), value[enough].to_numpy(), line, color=style.BLUE, label=label
        )
    trend.axhline(0, color="black", lw=0.6)
    trend.set(xlabel=style.DEPTH, ylabel="Measured − fitted (kg/m³)")
    trend.legend(frameon=False, fontsize=9, loc="upper right")

    nu = float(np.median(fit.draws("nu", np.inf)))
    count = len(rows)
    ranks = np.unique(np.geomspace(1, (count + 1) / 2, 250).astype(int)) - 1
    ranks = np.union1d(ranks, count - 1 - ranks)
    law = stats.norm() if np.isinf(nu) else stats.t(nu)
    expected = law.ppf((ranks + 0.5) / count)
    tails.plot(expected, np.sort(rows["scaled"])[ranks], ".", color=style.BLUE, ms=5)
    tails.axline((0, 0), slope=1, color="black", lw=0.6)
    named = "normal" if np.isinf(nu) else f"t with ν = {nu:.1f}"
    tails.set(xlabel=f"Quantile of the {named}", ylabel="Residual over its scale")

    group, groups = style.campaign_groups(fit.cores)
    lagged = np.array([lag_one(rows["scaled"].to_numpy()[part]) for part in fit.spec.core_rows])
    length, entries, area = fit.cores.section_length(), [], style.dot_area(len(group), 24)
    for index, (name, colour) in enumerate(groups):
        x, y = length[group == index], lagged[group == index]
        marks = memory.scatter(x, y, area, colour, marker=style.MARKERS[index], ec="white")
        marks.set(linewidth=0.3 * area / 24, zorder=1 - (colour == style.GREY and area < 24) / 4)
        entries.append((marks, name))
    memory.axhline(0, color="black", lw=0.6)
    memory.set_xlim(min(length.min() / 1.5, 0.08), max(length.max() * 1.5, 1.2))
    memory.set(xscale="log", ylim=(-1, 1), xlabel="Section length (m)")
    memory.set_ylabel("Lag-1 correlation of a core's residuals")
    memory.xaxis.set_major_formatter("{x:g}")
    memory.tick_params(which="minor", labelbottom=False)
    for axes, title in (trend, "By depth"), (tails, "Tails"), (memory, "Between neighbours"):
        axes.set_title(title, size=10)
        style.tidy(axes)
    style.legend_below(figure, entries)
    return figure


def lag_one(values: Floats) -> float:
    """The correlation of neighbouring values; NaN for fewer than ten."""
    centred = values - values.mean()
    if len(values) < 10 or not centred.any():
        return math.nan
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def some_draws(fit: Fit, count: int) -> StackedDraws:
    """So many draws, evenly spread over the chains."""
    total = fit.sample_stats["lp"].size
    return StackedDraws(
        fit.posterior, np.linspace(0, total - 1, min(count, total)).round().astype(int)
    )


def measured(fit: Fit, core: int) -> tuple[Floats, Floats]:
    """The depths and the densities of the core in that row of the table."""
    rows, part = fit.cores.measurements, fit.spec.core_rows[core]
    return rows["depth_m"].to_numpy()[part], rows["density_kg_m3"].to_numpy()[part]


def example_cores(fit: Fit) -> list[str]:
    """Up to six cores, the deepest of each campaign in turn."""
    depth = fit.cores.measurements["depth_m"].groupby(fit.cores.core_index()).max().to_numpy()
    table = fit.cores.table.iloc[np.argsort(-depth, kind="stable")]
    turn = table.groupby("campaign").cumcount().to_numpy()
    return list(table["core"].iloc[np.sort(np.argsort(turn, kind="stable")[:6])])


def _label(fit: Fit, among: Sequence[Fit]) -> str:
    label = f"Fit of {fit.spec.model.name}"
    if len({each.spec.prior.name for each in among}) > 1:
        label += f", {fit.spec.prior.name} prior"
    return label if fit.verdict.trusted else f"{label} (not converged)"


def _draw_core(axes: Axes, fit: Fit, core: int, others: Sequence[Fit]) -> None:
    row, (own, density), fits = fit.cores.table.iloc[core], measured(fit, core), [fit, *others]
    depth = np.linspace(0, max(own[-1], 0.01), 300)
    size = 3 if len(own) > 500 else 6
    dots: dict[str, Any] = {"ms": size, "mew": 0, "color": "0.6", "rasterized": True, "zorder": 1}
    axes.plot(own, density, ".", **dots, label=measured_label(fit))
    draws = core_density(fit, core, depth)
    axes.plot(depth, draws.mean(axis=0), color=style.BLUE, lw=1.8, label=_label(fit, fits))
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    band = "90% interval of the site's mean curve"
    axes.fill_between(depth, low, high, color=style.BLUE, alpha=0.25, lw=0, label=band)
    if has_own_curves(fit):
        itself = core_means(fit, core, depth)[1]
        axes.plot(depth, itself, color="black", lw=1, label="The core's own curve")
    if fit.spec.smoother.size:
        bare = core_density(fit, core, depth, smoothed=False).mean(axis=0)
        axes.plot(
            depth, bare, ":", color="black", lw=1.3, label="The same fit without its smoother"
        )
    for other, (colour, line) in zip(others, _OTHER_LINES, strict=False):
        index = list(other.cores.table["core"]).index(row["core"])
        mean = core_density(other, index, depth).mean(axis=0)
        axes.plot(depth, mean, color=colour, ls=line, lw=1.5, label=_label(other, fits))
    published = physics.herron_langway(depth, row["temperature_c"], row["smb_m_we"], 350)
    axes.plot(depth, published, **style.HERRON_LANGWAY)
    axes.set_title(style.core_title(fit.cores, core, 40), size=10, parse_math=False)
    axes.set(xlabel=style.DEPTH, ylabel=style.DENSITY)
    axes.set_xlim(left=0)
    style.tidy(axes)
