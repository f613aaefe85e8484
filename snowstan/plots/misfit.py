"""All the cores at a glance: how far each lies from its site's curve, and where."""

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from snowstan.fits.result import Fit
from snowstan.plots import style
from snowstan.plots.basemap import Sheet
from snowstan.plots.curves import measured_means

_DRAWS = 50


def core_misfit(fit: Fit) -> pd.DataFrame:
    """A row for each core: the `mean` and the `rms` in kg/m³ of its measurements less its site's
    posterior mean curve, and whether that site has `converged`."""
    fit.check_reproducible()
    gap = fit.cores.measurements["density_kg_m3"] - measured_means(fit, _DRAWS)[0]
    table = pd.DataFrame({"mean": gap, "rms": gap**2}).groupby(fit.cores.core_index()).mean()
    late = fit.spec.sites["site"].isin(fit.verdict.sites).to_numpy()[fit.spec.core_site]
    return table.assign(rms=np.sqrt(table["rms"]), converged=~late)


def plot_misfit(fit: Fit, misfit: pd.DataFrame | None = None) -> Figure:
    """Map each core's mean and RMS departure from its site's curve, and the unconverged sites.

    Parameters
    ----------
    fit : Fit
        A fit that holds its measurements, which a built-in one does not.
    misfit : pandas.DataFrame, optional
        The fit's `core_misfit`, if it is to hand.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the fit has no measurements, or a curve or errors that snowstan does not have.
    """
    fit.require_measurements("This figure")
    sheet = Sheet(fit.cores, 1, 3)
    table = core_misfit(fit) if misfit is None else misfit
    area = style.dot_area(len(table), 40)
    # One wild core must not wash out the rest.
    widest, largest = table[["mean", "rms"]].abs().quantile(0.99).clip(lower=1)
    panels = [
        ("mean", "Mean of measured − site's curve", Normalize(-widest, widest), "RdBu_r"),
        ("rms", "RMS of measured − site's curve", Normalize(0, largest), "viridis"),
    ]
    for column, (name, title, norm, colours) in enumerate(panels):
        values = table[name].to_numpy()
        order = np.argsort(np.abs(values))
        x, y = sheet.xy[order].T
        marks = sheet.panel(0, column, title, dots=False).scatter(
            x, y, area, values[order], norm=norm, cmap=colours, ec="0.4", lw=area / 100, zorder=4
        )
        sheet.colour_bar(marks, 0, column, "kg/m³; the scale holds 99% of the cores")
    good, (x, y) = table["converged"].to_numpy(), sheet.xy.T
    axes = sheet.panel(0, 2, "Convergence", dots=False)
    entries = [
        (axes.scatter(x[own], y[own], size, colour, marker=mark, lw=0, zorder=4), label)
        for own, size, colour, mark, label in [
            (good, area, style.SKY, "o", f"Not flagged ({good.sum():,})"),
            (~good, 2 * area, style.VERMILION, "X", f"Not converged ({(~good).sum():,})"),
        ]
    ]
    sheet.key(entries)
    return sheet.figure
