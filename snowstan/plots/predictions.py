"""Predicted density against depth: at a core, as a figure for a paper, or at any site."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from snowstan import physics
from snowstan.base.errors import collected_warnings
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.plots import style
from snowstan.plots.curves import core_rows, example_cores, measured, measured_label
from snowstan.prediction.at_cores import core_sites
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.quantities.density import checked_depths, predict
from snowstan.prediction.quantities.derived import predict_derived
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers import ClimateLookup
from snowstan.readers.cores import Cores
from snowstan.readers.formats.sources import Source

_MOST_PANELS = 6
_CLOSE_OFF = 830
_SEARCHED_M = np.arange(0, 251, 2.5)  # Firn closes off by 130 m even at the coldest places.
_POINTS = 240


def plot_core(fit: Fit, cores: str | Sequence[str] | None = None) -> Figure:
    """Draw a core's measurements, its site's curve down to close-off, and Herron and Langway's.

    The curve and its 90% band are those of `predict` at the core, in the core's own year. Below
    the core they rest on the other cores and on the prior, and the curve is dotted there.

    Parameters
    ----------
    fit : Fit
        A fit that holds its measurements, which a built-in one does not.
    cores : str or sequence of str, optional
        The names of the cores, each of which gets a panel. By default up to six, the deepest of
        each campaign in turn.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the fit has no core of that name, or no measurements.

    Examples
    --------
    >>> import snowstan
    >>> fit = snowstan.load("fit.nc")  # doctest: +SKIP
    >>> snowstan.plots.plot_core(fit, "sim-02").savefig("core.pdf")  # doctest: +SKIP
    """
    fit.require_measurements("This figure")
    rows = core_rows(fit, example_cores(fit) if cores is None else cores)
    # A core's site is within the fit's range, and the figure itself shows what is extrapolated.
    with collected_warnings():
        return _profiles(fit, core_sites(fit).iloc[rows], None)


def plot_prediction(
    fit: Fit | str,
    sites: Source | Cores,
    depths: ArrayLike | None = None,
    *,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    **reading: Any,
) -> Figure:
    """Draw the predicted density at up to six sites, beside Herron and Langway's.

    A site with a fitted core's name and position also shows that core, as in `plot_core`.

    Parameters
    ----------
    fit : Fit or str
        As in `predict`.
    sites : path or table
        Anything that `read_sites` takes. Of more than six, the first six are drawn.
    depths : array_like, optional
        In m. The figure spans their range. By default it runs from the surface to close-off.
    climate, temperature_sd, smb_sd_percent, same_climate, year, draws, seed
        As in `predict`.
    **reading
        Options of `read_sites`.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        For whatever `predict` refuses.

    Examples
    --------
    >>> import snowstan
    >>> summit = {"lat": [72.58], "lon": [-38.5], "temperature_c": [-30], "smb_m_we": [0.21]}
    >>> figure = snowstan.plots.plot_prediction("builtin:greenland", summit)
    >>> figure.axes[0].get_ylabel()
    'Depth (m)'
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    prediction = prepare(
        fit, sites, PredictionOptions(climate=climate, sd=sd, year=year), **reading
    )
    first = prediction.sites[:_MOST_PANELS].to_frame()
    figure = _profiles(prediction.fit, first, depths, draws, seed)
    if (count := len(prediction.sites)) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {count:,} sites", size=10)
    return figure


def _profiles(
    fit: Fit, sites: pd.DataFrame, depths: ArrayLike | None, draws: int = DRAWS, seed: int = 0
) -> Figure:
    options: dict[str, Any] = {"draws": draws, "seed": seed, "jobs": 1, "progress": False}
    cores = _cores_at(fit, sites)
    with collected_warnings():  # Those that matter come with the depths that are drawn.
        horizons = predict_derived(fit, sites, [0], **options)
        if depths is None:
            reach = _close_off(predict(fit, sites, _SEARCHED_M, **options))
            top, bottoms = 0, np.maximum(reach, np.where(cores < 0, 0, fit.spec.bottom_m[cores]))
        else:
            given = checked_depths(depths)
            top, bottoms = given.min() * (np.ptp(given) > 0), np.full(len(sites), given.max() or 1)
    # Density changes fastest near the surface, and the panels end at different depths.
    depth = np.union1d(top + (bottoms.max() - top) * np.linspace(0, 1, _POINTS) ** 2, bottoms)
    found = predict(fit, sites, depth, **options)

    across = 2 if len(sites) == 4 else min(3, len(sites))
    down = math.ceil(len(sites) / across)
    height, width = (6.6, 4.6) if len(sites) == 1 else (1.4 + 3.8 * down, 3.65 * across)
    figure = style.new_figure(height, fit.cores, width)
    grid = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    for place, (axes, core, bottom) in enumerate(zip(grid, cores, bottoms, strict=False)):
        site = found.isel(site=place, depth_m=depth <= bottom)
        _draw_site(axes, fit, site, core)
        _draw_close_off(axes, fit, horizons.isel(site=place), top, bottom)
        title = (
            _site_title(sites.iloc[place]) if core < 0 else style.core_title(fit.cores, core, 36)
        )
        axes.set_title(title, size=10, parse_math=False)
        axes.set(xlabel=style.DENSITY, ylabel=style.DEPTH, ylim=(bottom, top))
        axes.tick_params(labelbottom=True)
        style.tidy(axes)
    for axes in grid[len(sites) :]:
        axes.remove()
    drawn = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: (handle, label) for each in drawn for handle, label in each}
    style.legend_below(figure, list(entries.values()))
    return figure


def _cores_at(fit: Fit, sites: pd.DataFrame) -> NDArray[np.int64]:
    """The measured core that each site is, by its name, its position and its year, or −1."""
    table = fit.cores.table.assign(year=fit.cores.years())
    rows = pd.Index(table["core"]).get_indexer(sites["site"])
    names = ["lat", "lon", *["year"] * fit.spec.model.curve.uses_year]
    ours, theirs = (each.reindex(columns=names).to_numpy(float) for each in (table, sites))
    same = (np.abs(ours[rows] - theirs) < 1e-4) | np.isnan(ours[rows])
    return np.where(same.all(axis=1) & (len(fit.cores.measurements) > 0), rows, -1)


def _close_off(found: xr.Dataset) -> Floats:
    """For each site, a depth at which its whole band has closed off, unless that is far below
    where its median does."""
    low, median = (
        found["depth_m"].where(found[name] < _CLOSE_OFF, 0).max("depth_m").to_numpy()
        for name in ("q05", "median")
    )
    return np.minimum(low, 1.4 * median) + 2 * _SEARCHED_M[1]


def _draw_site(axes: Axes, fit: Fit, site: xr.Dataset, core: int) -> None:
    depth, median = site["depth_m"].to_numpy(), site["median"].to_numpy()
    if core < 0:
        known_to, beyond = fit.spec.deepest_m, "Below the deepest fitted core"
        label = "90% interval of a new measurement"
        axes.fill_betweenx(depth, site["obs_q05"], site["obs_q95"], color="0.9", lw=0, label=label)
    else:
        known_to, beyond = fit.spec.bottom_m[core], "Carried on below the core"
        at, density = measured(fit, core)
        size = 3 if len(at) > 500 else 6
        axes.plot(
            density, at, ".", ms=size, mew=0, color="0.5", zorder=1, label=measured_label(fit)
        )
    above, label = depth <= known_to, "The site's mean curve"
    label += "" if fit.verdict.trusted else " (not converged)"
    axes.plot(median[above], depth[above], color=style.BLUE, lw=1.6, label=label)
    band: dict[str, Any] = {"color": style.BLUE, "alpha": 0.25, "lw": 0}
    axes.fill_betweenx(depth, site["q05"], site["q95"], **band, label="Its 90% interval")
    if not above.all():
        below = slice(max(above.sum() - 1, 0), None)
        axes.plot(median[below], depth[below], ":", color=style.BLUE, lw=1.6, label=beyond)
    climate = float(site["temperature_c"]), float(site["smb_m_we"])
    axes.plot(physics.herron_langway(depth, *climate, 350), depth, **style.HERRON_LANGWAY)


def _draw_close_off(axes: Axes, fit: Fit, site: xr.Dataset, top: float, bottom: float) -> None:
    median, low, high = (
        float(site[f"depth_{_CLOSE_OFF}_{key}"]) for key in ("median", "q05", "q95")
    )
    if top <= median <= bottom and np.isfinite(high):
        label, event = f"Close-off, at {_CLOSE_OFF} kg/m³", "Close-off"
        if fit.spec.model.curve.melts:  # Open firn may lie beneath the ice that is first so dense.
            label, event = f"Where it first reaches {_CLOSE_OFF} kg/m³", f"{_CLOSE_OFF} kg/m³"
        spread = [[median - low], [high - median]]
        axes.errorbar(_CLOSE_OFF, median, spread, fmt="kD", ms=4, lw=1, capsize=2, label=label)
        text = f"{event} at {median:.1f} m\n90% interval: {low:.1f} to {high:.1f} m"
        axes.text(0.03, 0.02, text, transform=axes.transAxes, size=9)


def _site_title(site: pd.Series) -> str:
    lat, lon = site["lat"], (site["lon"] + 180) % 360 - 180
    place = f"{abs(lat):.2f}°{'S' if lat < 0 else 'N'}, {abs(lon):.2f}°{'W' if lon < 0 else 'E'}"
    climate = f"{site['temperature_c']:.1f} °C, {site['smb_m_we']:.3g} m w.e./yr".replace("-", "−")
    if year := style.year_text(site.get("year", np.nan)):
        climate += f", in {year}"
    return f"{style.shortened(site['site'], 20)} ({place})\n{climate}"
