"""The regression of 10 m temperature on air temperature."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snowstan.climate.regression import AIR, FIRN, plain_regression, read_observations
from snowstan.climate.sources import ClimateFile
from snowstan.physics.variogram import MOST_PAIRS, Semivariogram, fit_exponential, semivariogram
from snowstan.plots.style import NotebookFigure

# Okabe and Ito's blue and vermilion.
_POINTS, _LINE = "#0072B2", "#D55E00"


def plot_temperature_regression(observations: ClimateFile) -> Figure:
    """Draw firn against air temperature with its line, and the residuals' semivariogram.

    A semivariogram that rises with distance is the case for a spatially varying intercept.

    Parameters
    ----------
    observations : path or DataFrame
        A table as `fit_temperature` takes, in °C. No fit is needed.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = read_observations(observations)
    air, firn = table[AIR].to_numpy(), table[FIRN].to_numpy()
    line = plain_regression(table)
    residual = firn - line(air)

    figure = NotebookFigure(figsize=(9.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    ends = np.array([air.min(), air.max()])
    left.scatter(
        air, firn, s=16, color=_POINTS, alpha=0.7, linewidths=0, label=f"{len(air):,} observations"
    )
    fit = f"slope {line[1]:.2f}"
    if np.ptp(firn) > 0:
        fit += f", R² = {1 - residual.var() / firn.var():.3f}"
    left.plot(ends, line(ends), color=_LINE, label=f"Least squares: {fit}")
    left.plot(ends, ends, color="0.4", linestyle=":", linewidth=1, label="Firn equal to air")
    left.set(
        xlabel="Air temperature (°C)", ylabel="Firn temperature at 10 m (°C)", title="Regression"
    )
    left.legend(loc="upper left", fontsize=9)

    _draw_semivariogram(right, semivariogram(table["lat"], table["lon"], residual))
    for axes in left, right:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_semivariogram(axes: Axes, binned: Semivariogram) -> None:
    area = 10 + 70 * binned.pairs / binned.pairs.max(initial=1)
    axes.scatter(
        binned.distance_km,
        binned.semivariance,
        s=area,
        color=_POINTS,
        label="Bins, larger with more pairs",
    )
    title = (
        "Semivariogram of the residuals" + f"\nfrom {MOST_PAIRS:,} random pairs" * binned.sampled
    )
    if curve := fit_exponential(binned):
        distance = np.linspace(0, binned.distance_km.max(), 200)
        label = f"Exponential: range {curve.range_km:,.0f} km, nugget {curve.nugget:.2f} °C²"
        axes.plot(distance, curve(distance), color=_LINE, label=label)
    else:
        title += " (too few bins to fit)"
    axes.set(xlabel="Distance (km)", ylabel="Semivariance (°C²)", title=title)
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.1 * binned.semivariance.max(initial=0) or 1)
    axes.legend(fontsize=9)
