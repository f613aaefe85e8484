"""The cores before any model: where they are, and how their profiles vary with distance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.special import logit

from snowstan.base.errors import InputError
from snowstan.physics import ICE_DENSITY, Floats
from snowstan.physics.variogram import MOST_PAIRS, fit_exponential, semivariogram
from snowstan.plots import style
from snowstan.plots.basemap import Sheet
from snowstan.readers.cores import Cores

_LEVEL_550 = logit(0.55 / ICE_DENSITY)
_BREAKS_M = np.arange(0, 100, 0.02)
# A slope from less than this is noise, and one such core would swamp a semivariogram.
_FEWEST, _SHORTEST_M = 5, 3.0


def plot_cores(cores: Cores) -> Figure:
    """Map the region, and the cores by campaign, by number of measurements and by depth.

    Fewer than five cores are named, and get the first two maps only.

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
        If the cores have no measurements, or lie in both hemispheres.
    """
    cores.require_measurements("This figure")
    group, groups = style.campaign_groups(cores)
    few = len(group) < style.FEW
    columns, width = (2, 7.5) if few else (4, style.WIDTH)
    sheet = Sheet(cores, 1, columns, width=width, key_rows=(len(groups) + 2 + columns) // columns)
    region = sheet.panel(0, 0, "Region", dots=False, to_pole=True)
    area = style.dot_area(len(group), 30)
    edged: dict[str, Any] = {"ec": "white", "lw": 0.4 * area / 30}
    region.plot(*sheet.xy.T, ".", color=style.BLUE, ms=3 * (area / 30) ** 0.5)
    axes, entries = sheet.panel(0, 1, "Cores" if few else "Campaign", dots=False), []
    for index, (name, colour) in enumerate(groups):
        x, y = sheet.xy[group == index].T
        # Small campaigns go on top, where the large ones cannot hide them.
        marks = axes.scatter(
            x, y, area, colour, marker=style.MARKERS[index], **edged, zorder=4 + 1 / len(x)
        )
        entries.append((marks, name))
    if few:
        _name_cores(axes, cores.table["core"], sheet.xy)
    depth = cores.measurements["depth_m"].groupby(cores.core_index())
    panels = (
        ("Measurements", "Number in the core", depth.size().to_numpy()),
        ("Depth", "Deepest measurement (m)", depth.max().to_numpy()),
    )
    for column, (title, label, values) in enumerate(() if few else panels, 2):
        low, high = values.min(), values.max()
        norm = LogNorm(low, high) if high > 20 * low > 0 else Normalize(0, high or 1)
        order = np.argsort(values)
        x, y = sheet.xy[order].T
        marks = sheet.panel(0, column, title, dots=False).scatter(
            x, y, area, values[order], norm=norm, cmap="viridis", **edged, zorder=4
        )
        sheet.colour_bar(marks, 0, column, label)
    sheet.key(entries)
    return sheet.figure


def _name_cores(axes: Axes, names: pd.Series, xy: Floats) -> None:
    """Names that would overlap are stacked."""
    width, height = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    beside: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 8, "zorder": 5}
    for index, (name, place) in enumerate(zip(names, xy, strict=True)):
        near = (np.abs(xy[:index] - place) < [width / 3, height / 25]).all(axis=1).sum()
        axes.annotate(style.shortened(name), place, (0, 5 + 11 * near), **beside, parse_math=False)


def plot_semivariograms(cores: Cores) -> Figure:
    """Draw semivariograms of each core's own Herron-Langway intercept and two rates.

    Each has an exponential fit. One that rises with distance is the case for a spatial model.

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
        If there are too few cores to make pairs at several distances.
    """
    cores.require_measurements("This figure")
    coefficients, lat, lon = two_stage_coefficients(cores), cores.table["lat"], cores.table["lon"]
    panels = {
        "intercept": ("Intercept, the logit of surface density", "no unit"),
        "k1": ("First-stage rate k₁", "1/m²"),
        "k2": ("Second-stage rate k₂", "1/(m yr)"),
    }
    binned = {name: semivariogram(lat, lon, coefficients[name]) for name in panels}
    if all(len(bins.pairs) < 2 for bins in binned.values()):
        raise InputError(
            "Too few cores for a semivariogram: it needs pairs at several distances, of cores "
            f"with {_FEWEST} measurements over {_SHORTEST_M:g} m in a stage."
        )
    figure = style.new_figure(3.8, cores)
    for axes, (name, (title, units)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        bins = binned[name]
        area = 10 + 70 * bins.pairs / bins.pairs.max(initial=1)
        axes.scatter(bins.distance_km, bins.semivariance, s=area, color=style.BLUE)
        note = "too few bins to fit"
        if curve := fit_exponential(bins):
            distance = np.linspace(0, bins.distance_km.max(), 200)
            axes.plot(distance, curve(distance), color=style.VERMILION)
            note = f"range {curve.range_km:,.0f} km"
            if curve.partial_sill <= 0.01 * curve.nugget:
                note = "no rise with distance"
            elif curve.range_km > distance[-1]:
                note = "not levelling off"
        note += f"\nfrom {MOST_PAIRS:,} random pairs" * bins.sampled
        axes.set_title(f"{title}\n{coefficients[name].count():,} cores; {note}", size=10)
        axes.set(xlabel="Distance (km)", ylabel=f"Semivariance ({units})")
        axes.set_xlim(left=0)
        axes.set_ylim(0, 1.1 * bins.semivariance.max(initial=0) or 1)
        axes.yaxis.set_major_formatter(style.tick_label)
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        style.tidy(axes)
        if not len(bins.pairs):
            axes.set(xticks=[], yticks=[])
    return figure


def two_stage_coefficients(cores: Cores) -> pd.DataFrame:
    """Each core's least-squares `intercept`, `k1` and `k2`: two lines in the logit of density that
    meet at 550 kg/m³. A stage that the core barely samples is NaN."""
    rows = cores.measurements.assign(index=cores.core_index())
    rows = rows[rows["density_kg_m3"] < 1000 * ICE_DENSITY]
    result = np.full((len(cores.table), 3), np.nan)
    for index, core in rows.groupby("index"):
        level = logit(core["density_kg_m3"].to_numpy() / 1000 / ICE_DENSITY)
        result[index] = _two_lines(core["depth_m"].to_numpy(), level - _LEVEL_550)
    result[:, 1:] /= ICE_DENSITY
    result[:, 2] *= np.sqrt(cores.table["smb_m_we"].to_numpy())
    return pd.DataFrame(result, cores.table["core"], ["intercept", "k1", "k2"])


def _two_lines(z: Floats, y: Floats) -> Floats:
    """Given the depth at which y is 0, each slope is a ratio of sums, so scan that depth."""
    running = np.pad(np.cumsum([np.ones_like(z), z, z * z, y, z * y], axis=1), [(0, 0), (1, 0)])
    split = np.searchsorted(z, _BREAKS_M)
    n, sz, szz, sy, szy = np.stack([running[:, split], running[:, -1:] - running[:, split]], 1)
    cross, square = szy - _BREAKS_M * sy, szz - 2 * _BREAKS_M * sz + n * _BREAKS_M**2
    slope = np.maximum(cross, 0) / np.maximum(square, 1e-6)
    best = np.argmax((slope * cross).sum(axis=0))
    stages = np.split(z, [split[best]])
    sampled = [len(part) >= _FEWEST and np.ptp(part) >= _SHORTEST_M for part in stages]
    first, second = np.where(np.array(sampled), slope[:, best], np.nan)
    return np.array([_LEVEL_550 - first * _BREAKS_M[best], first, second])
