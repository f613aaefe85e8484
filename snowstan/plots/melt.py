"""Melt at the fitted sites: the ice that it leaves, and the air that is lost over the years."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.plots import style
from snowstan.prediction.at_cores import TOP_AIR, TOP_M, air_by_year, core_answers, span_of_years
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.quantities.firn import TOTAL

_TEMPERATURE = "Temperature (°C)"
_SITES_FOLLOWED, _YEARS_DRAWN = 4, 30


def plot_curve_quantity(
    fit: Fit, quantity: str = "ice_fraction", answers: pd.DataFrame | None = None
) -> Figure:
    """Draw the mean ice fraction of the top 10 m at each core, against its site's climate.

    Parameters
    ----------
    fit : Fit
    quantity : str, optional
        Any of `fit.spec.model.curve.quantities`.
    answers : pandas.DataFrame, optional
        The fit's `core_answers`, if they are to hand.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the model's curve has no such quantity.
    """
    model = fit.spec.model
    if quantity not in model.curve.quantities:
        raise InputError(f"The curve of {model.name} has no {quantity}. Fit a model that has it.")
    answers = core_answers(fit) if answers is None else answers
    sites, figure = fit.spec.sites.iloc[fit.spec.core_site], style.new_figure(3.9, fit.cores)
    panels = figure.subplots(1, 2, sharey=True)
    climates = {"temperature_c": _TEMPERATURE, "smb_m_we": "SMB (m w.e./yr)"}
    for axes, (name, label) in zip(panels, climates.items(), strict=True):
        _draw_intervals(axes, sites[name].to_numpy(), answers, quantity)
        axes.set_xlabel(label)
    panels[0].set_ylabel(quantity_heading(fit, quantity))
    return figure


def quantity_heading(fit: Fit, quantity: str) -> str:
    """For the value of one of the curve's quantities in `core_answers`."""
    units = fit.spec.model.curve.quantities[quantity][0]
    heading = f"{quantity.replace('_', ' ').capitalize()} of the top {TOP_M:g} m"
    return heading if units == "1" else f"{heading} ({units})"


def plot_air_change(fit: Fit, change: xr.Dataset | None = None) -> Figure:
    """Draw how firn air content has changed between the years of the first and the last core.

    One panel follows the top 10 m through the years at up to four sites, from the one that has lost
    most to the one that has lost least. With more sites, another has each one's change over the
    whole column.

    Parameters
    ----------
    fit : Fit
    change : xarray.Dataset, optional
        `air_by_year` at all the sites for those two years, if it is to hand.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the model's curve is the same in every year, or the cores are not of several years.
    """
    if (span := span_of_years(fit)) is None:
        raise InputError(
            "A change needs a model whose curve depends on the year, and cores of several years. "
            "Give the cores a column year."
        )
    sites = fit.spec.sites
    last = (air_by_year(fit, sites, span) if change is None else change).isel(year=-1).to_pandas()
    if len(sites) <= _SITES_FOLLOWED:
        figure = style.new_figure(4.4, fit.cores, 7)
        followed = figure.subplots()
    else:
        figure = style.new_figure(4.4, fit.cores)
        each, followed = figure.subplots(1, 2)
        each.axhline(0, color="black", lw=0.6)
        celsius = sites["temperature_c"].to_numpy()
        _draw_intervals(each, celsius, pd.DataFrame(last), f"{TOTAL}_change")
        each.set(xlabel=_TEMPERATURE, ylabel="Change in the whole column's air content (m)")
        each.set_title("Each site, from {} to {}".format(*map(style.year_text, span)), size=10)
        followed.set_title("Some sites, through the years", size=10)

    chosen = _spread_over(last[f"{TOP_AIR}_change_median"].to_numpy())
    years = np.linspace(span[0], span[1], _YEARS_DRAWN)
    air, entries = air_by_year(fit, sites.iloc[chosen], years), []
    for index, (site, colour) in enumerate(zip(air["site"].data, style.COLOURS, strict=False)):
        median, low, high = (air[f"{TOP_AIR}_{key}"][index] for key in LEVELS)
        followed.fill_between(years, low, high, color=colour, alpha=0.25, lw=0)
        entries.append((followed.plot(years, median, color=colour)[0], style.shortened(site)))
    followed.set(xlabel="Year", ylabel=f"Air content to {TOP_M:g} m (m)")
    followed.xaxis.set_major_formatter("{x:g}")
    followed.locator_params("x", integer=True, nbins=7)
    style.tidy(followed)
    style.legend_below(figure, entries)
    return figure


def _spread_over(values: Floats) -> list[int]:
    """A few sites, evenly spaced by value. By rank, most would be dry and unchanged."""
    chosen: list[int] = []
    for target in np.linspace(values.min(), values.max(), min(_SITES_FOLLOWED, len(values))):
        nearest = np.argsort(np.abs(values - target)).tolist()
        chosen.append(next(site for site in nearest if site not in chosen))
    return chosen


def _draw_intervals(axes: Axes, along: Floats, values: pd.DataFrame, name: str) -> None:
    median, low, high = (values[f"{name}_{key}"].to_numpy() for key in LEVELS)
    area = style.dot_area(len(along), 18)
    axes.vlines(along, low, high, style.SKY, lw=area / 15)
    axes.scatter(along, median, area, style.BLUE, lw=0, zorder=3)
    style.tidy(axes)
