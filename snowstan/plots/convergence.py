"""Whether the chains agree."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snowstan.fits.diagnostics import MAX_RHAT, MIN_ESS
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.plots import style

_NAMES = {
    "surface_density": "Surface density",
    "critical_density": "Critical density",
    "tau": "τ",
    "gamma": "γ",
    "nu": "ν",
}
_UNITS = {"kg m-3": "kg/m³", "J mol-1": "J/mol", "1": "no unit"}


def plot_convergence(fit: Fit) -> Figure:
    """Draw R-hat and bulk and tail ESS of every reported quantity.

    Below them are the chains' traces of the log density and of the two quantities that mixed worst.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows, figure = fit.diagnostics, style.new_figure(6.6, fit.cores)
    layout = figure.add_gridspec(2, 1, hspace=0.06)
    above, below = layout[0].subgridspec(1, 3), layout[1].subgridspec(1, 3)
    agreement, size = figure.add_subplot(above[0]), figure.add_subplot(above[1])
    _draw_strips(agreement, fit, "r_hat", MAX_RHAT, rows["r_hat"].to_numpy() > MAX_RHAT)
    _draw_strips(size, fit, "ess_bulk", MIN_ESS, rows["ess_bulk"].to_numpy() < MIN_ESS)
    agreement.set_xlabel(f"R-hat (should be at most {MAX_RHAT})")
    size.set_xlabel(f"Bulk ESS (should be at least {MIN_ESS})")

    worst = np.argsort(-rows["r_hat"].fillna(0).to_numpy(), kind="stable")[:1]
    worst = worst[rows["r_hat"].notna().to_numpy()[worst]]
    slowest = np.argsort(rows["ess_bulk"].fillna(0).to_numpy(), kind="stable")
    traces = [("Log posterior density", "Log density (no unit)", fit.sample_stats["lp"].to_numpy())]
    traces += [_trace(fit, row) for row in list(dict.fromkeys([*worst, *slowest]))[:2]]
    diverging = fit.sample_stats["diverging"].to_numpy()
    for column, (title, units, chains) in enumerate(traces):
        axes = figure.add_subplot(below[column])
        for chain, values in enumerate(chains):
            colour = style.COLOURS[chain % len(style.COLOURS)]
            axes.plot(values, color=colour, lw=0.5, alpha=0.75, label=f"Chain {chain + 1}")
        if diverging.any():
            axes.plot(np.nonzero(diverging)[1], chains[diverging], "kx", ms=5, label="Divergent")
        axes.set_title(title, size=10, parse_math=False)
        axes.set(xlabel="Draw", ylabel=units)
        axes.margins(x=0)
        axes.locator_params("x", nbins=5, integer=True)
        style.tidy(axes)
    tails = figure.add_subplot(above[2])
    _draw_strips(tails, fit, "ess_tail", None, np.zeros(len(rows), dtype=bool))
    tails.set_xlabel("Tail ESS")
    for strips in size, tails:
        strips.set_xlim(left=0)
        strips.tick_params(labelleft=False)
    handles, labels = axes.get_legend_handles_labels()
    key = figure.legend(handles, labels, loc="outside lower center", ncols=8, frameon=False)
    for line in key.get_lines():
        line.set(linewidth=2, alpha=1)
    return figure


def _draw_strips(axes: Axes, fit: Fit, column: str, limit: float | None, bad: np.ndarray) -> None:
    rows = fit.diagnostics
    level, names = rows["variable"].factorize()
    height = level + np.random.default_rng(0).uniform(-0.25, 0.25, len(rows))
    values = rows[column].to_numpy()
    axes.plot(values[~bad], height[~bad], ".", color=style.BLUE, ms=6, mew=0, alpha=0.6)
    axes.plot(values[bad], height[bad], "x", color=style.VERMILION, ms=4)
    if limit:
        axes.axvline(limit, color="black", ls="--", lw=0.8)
    axes.set_yticks(range(len(names)), [_NAMES.get(name, name.replace("_", " ")) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    if np.isnan(values).all():
        note = "Too few chains or draws to tell"
        axes.text(0.5, 0.5, note, transform=axes.transAxes, ha="center", backgroundcolor="white")
    style.tidy(axes)


def _trace(fit: Fit, row: int) -> tuple[str, str, Floats]:
    rows = fit.diagnostics
    name = rows["variable"].iloc[row]
    variable = fit.posterior[name]
    # A variable's rows follow its values in order.
    within = int(np.sum(rows["variable"].to_numpy()[:row] == name))
    chains = variable.to_numpy().reshape(*variable.shape[:2], -1)[..., within]
    units = variable.attrs.get("units", "1")
    units = style.rate_units(within % 4 + 1) if name == "k" else _UNITS.get(units, units)
    rhat, ess = rows[["r_hat", "ess_bulk"]].iloc[row]
    numbers = [f"R-hat {rhat:.3f}"] * bool(rhat > 0) + [f"ESS {ess:,.0f}"] * bool(ess > 0)
    title = f"{style.shortened(rows.index[row], 44)}\n{', '.join(numbers)}"
    return title, f"Value ({units})", chains
