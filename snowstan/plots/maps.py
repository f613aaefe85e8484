"""The fields of a map from `snowstan.make_map`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from pyproj import CRS

from snowstan.base.errors import InputError
from snowstan.physics.polar import GRID_MAPPING, polar_crs
from snowstan.plots import style
from snowstan.plots.basemap import BLANK, Entry, Sheet, close_box, draw_scale
from snowstan.plots.coast import CREDIT, draw_coast
from snowstan.plots.style import SUBSCRIPT
from snowstan.prediction.mapping.basin import basin_sentence
from snowstan.prediction.mapping.layers import AIR, OUTSIDE
from snowstan.prediction.quantities.firn import down_to
from snowstan.readers.cores import Cores

# Without its palest end, on which white hatching would not show.
_SPREAD = ListedColormap(colormaps["magma_r"](np.linspace(0.15, 1, 256)))
_STATISTICS: dict[str, tuple[str, str | Colormap]] = {
    "median": ("Median", "viridis"),
    "iqr": ("Interquartile range", _SPREAD),
}
_PROBABILITIES = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]
# Blue to red through a grey, since white would pass for a blank cell.
_ODDS = ListedColormap(
    ["#16508F", "#4393C3", "#A6CEE3", "#D9D9D9", "#F7B799", "#D6604D", "#9E1229"]
)
_MOST_DEPTHS, _MOST_HORIZONS = 8, 3
_BY_RATIO = ("A", "E", "k", "critical_depth")
"""These may take a logarithmic scale. For the rest, a few icy cells would flatten the interior."""
_LEAST_ICE = 0.1  # The top of a scale, so that dry firn does not look icy.
_NO_VALUE = "#B5B5B5"
_HATCH: dict[str, Any] = {"hatch": "/////", "edgecolor": (1, 1, 1, 0.75), "linewidth": 0}


@dataclass(frozen=True)
class _Scale:
    """Neighbouring maps, by title, that share a colour bar."""

    fields: dict[str, xr.DataArray]
    label: str
    colours: str | Colormap
    norm: Normalize | None = None


def plot_climate_maps(mapped: xr.Dataset, cores: Cores) -> Figure:
    """Draw the temperature and the SMB that a map was made with.

    Parameters
    ----------
    mapped : xarray.Dataset
        From `make_map`.
    cores : Cores
        The fitted cores, to mark on each map.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the map lacks these variables, or is of another hemisphere than the cores.
    """
    _require(mapped, "temperature_c", "smb_m_we")
    temperature = mapped["temperature_c"].attrs.get("long_name", "temperature")
    row = [
        _Scale({temperature.capitalize(): mapped["temperature_c"]}, "°C", "plasma"),
        _Scale({"Surface mass balance": mapped["smb_m_we"]}, "m w.e./yr", "YlGnBu"),
    ]
    return _draw(mapped, cores, [row], width=8)


def plot_parameter_maps(mapped: xr.Dataset, cores: Cores, statistic: str = "median") -> Figure:
    """Draw the surface and critical densities, A, E and k, and the critical depths.

    Stages 2 to 4 share a scale. A scale of medians spans at least their usual interquartile range,
    so a field that the cores do not resolve looks flat.

    Parameters
    ----------
    mapped : xarray.Dataset
        From `make_map`.
    cores : Cores
        The fitted cores, to mark on each map.
    statistic : {"median", "iqr"}
        The median, or the interquartile range.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the map lacks these variables, or is of another hemisphere than the cores.
    """

    def scale(quantity: str, units: str, panels: dict[str, dict[str, int]]) -> _Scale:
        return _scale(mapped, quantity, statistic, units, panels)

    def transitions(quantity: str, title: str, units: str) -> list[_Scale]:
        return [scale(quantity, units, {f"{title} {j}": {"transition": j}}) for j in (1, 2, 3)]

    surface = scale("surface_density", "kg/m³", {"Surface density": {}})
    rows = [[surface, *transitions("critical_density", "Critical density", "kg/m³")]]
    for symbol, noun in ("A", "Prefactor"), ("E", "Activation energy"), ("k", "Rate"):
        rows.append([])
        for stages in [1], [2, 3, 4]:
            units = "J/mol" if symbol == "E" else style.rate_units(stages[0])
            panels = {f"{noun} {symbol}{SUBSCRIPT[j]}": {"stage": j} for j in stages}
            rows[-1].append(scale(symbol, units, panels))
    rows.append(transitions("critical_depth", "Critical depth", "m"))
    return _draw(mapped, cores, rows)


def plot_probability_maps(mapped: xr.Dataset, cores: Cores) -> Figure:
    """Draw the probability that one of stages 2 to 4 has a greater rate than a later one.

    Parameters
    ----------
    mapped : xarray.Dataset
        From `make_map`.
    cores : Cores
        The fitted cores, to mark on each map.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the map lacks these variables, or is of another hemisphere than the cores.
    """
    names = {
        f"P(k{SUBSCRIPT[i]} > k{SUBSCRIPT[j]})": f"p_k{i}_gt_k{j}"
        for i, j in [(2, 3), (2, 4), (3, 4)]
    }
    _require(mapped, *names.values(), "k_median")
    rates = mapped["k_median"].sel(stage=[2, 3, 4])
    if float((rates.max("stage") - rates.min("stage")).max()) == 0:
        raise InputError("This model has one rate for stages 2 to 4, so none can be the greater.")
    fields = {title: mapped[name] for title, name in names.items()}
    norm = BoundaryNorm(_PROBABILITIES, _ODDS.N, clip=True)
    return _draw(mapped, cores, [[_Scale(fields, "Posterior probability", _ODDS, norm)]])


def plot_firn_maps(mapped: xr.Dataset, cores: Cores) -> Figure:
    """Draw air content and the depths of up to three horizons: medians over interquartile ranges.

    Parameters
    ----------
    mapped : xarray.Dataset
        From `make_map`.
    cores : Cores
        The fitted cores, to mark on each map.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the map lacks these variables, or is of another hemisphere than the cores.
    """
    _require(mapped)
    found = filter(None, (re.fullmatch(r"(depth_(\d+))_median", str(name)) for name in mapped))
    horizons = {match[1]: f"Depth of {match[2]} kg/m³" for match in list(found)[-_MOST_HORIZONS:]}
    titles = {AIR: _air_title(mapped)} | horizons
    rows = [
        [_scale(mapped, name, statistic, "m", {title: {}}) for name, title in titles.items()]
        for statistic in _STATISTICS
    ]
    totals = basin_sentence(mapped)
    figure = _draw(mapped, cores, rows, _width(len(titles)), above=0.4 * bool(totals))
    figure.text(0.03, 1 - 0.2 / figure.get_figheight(), totals, va="top", size=8.5)
    return figure


def plot_density_maps(mapped: xr.Dataset, cores: Cores, statistic: str = "median") -> Figure:
    """Draw density at a map's depths; of more than eight, at eight spread among them.

    Parameters
    ----------
    mapped : xarray.Dataset
        From `make_map`.
    cores : Cores
        The fitted cores, to mark on each map.
    statistic : {"median", "iqr"}
        The median, or the interquartile range.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the map lacks these variables, or is of another hemisphere than the cores.
    """
    return _by_depth(mapped, cores, "density", "kg/m³", statistic)


def plot_ice_fraction_maps(mapped: xr.Dataset, cores: Cores, statistic: str = "median") -> Figure:
    """Draw the share of the firn that is refrozen ice at a map's depths, for a model of melt.

    Parameters
    ----------
    mapped : xarray.Dataset
        From `make_map`.
    cores : Cores
        The fitted cores, to mark on each map.
    statistic : {"median", "iqr"}
        The median, or the interquartile range.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the map lacks these variables, or is of another hemisphere than the cores.
    """
    return _by_depth(mapped, cores, "ice_fraction", "share of the firn", statistic)


def plot_air_content_maps(*maps: xr.Dataset) -> Figure:
    """Draw the median air content of some maps side by side, on one colour scale.

    Parameters
    ----------
    *maps : xarray.Dataset
        From `make_map`, with one `air_content_depth`: one of each ice sheet, for example.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is no map, or the maps sum air to different depths.
    """
    for mapped in maps:
        _require(mapped, f"{AIR}_median")
    if len(titles := set(map(_air_title, maps))) != 1:
        raise InputError("Give one map or more, with the same air_content_depth.")
    boxes = [close_box(_mapped_corners(mapped)) for mapped in maps]
    shapes = [np.divide(*np.ptp(box, axis=0)) for box in boxes]
    figure = style.new_figure(5.6, width=max(1.3 + 5 * sum(shapes), 7))
    row = figure.subplots(1, len(maps), width_ratios=shapes, squeeze=False)[0]
    norm = Normalize(0, max(float(mapped[f"{AIR}_median"].max()) for mapped in maps))
    keys: dict[str, Entry] = {}
    for axes, box, mapped in zip(row, boxes, maps, strict=True):
        draw_coast(axes, box, _plane(mapped))
        image = _draw_field(axes, mapped, mapped[f"{AIR}_median"], "viridis", norm, keys)
        axes.set(xlim=box[:, 0], ylim=box[:, 1], xticks=[], yticks=[], aspect="equal")
        axes.spines[:].set(color="0.6", linewidth=0.6)
        draw_scale(axes, box, box.mean(axis=0)[None], _plane(mapped))
        axes.set_title(mapped.attrs.get("simulated", ""), size=8)
    figure.colorbar(image, ax=row, label=f"{titles.pop()} (m)", shrink=0.8, pad=0.02)
    style.legend_below(figure, [BLANK, *keys.values(), (Patch(visible=False), CREDIT)])
    return figure


def _air_title(mapped: xr.Dataset) -> str:
    depth = mapped.attrs.get("air_content_depth_m")
    return "Firn air content" + ("" if depth is None else f" {down_to(depth)}")


def _by_depth(mapped: xr.Dataset, cores: Cores, name: str, units: str, statistic: str) -> Figure:
    _require(mapped, "depth")
    count, label = mapped.sizes["depth"], name.replace("_", " ").capitalize()
    chosen = np.linspace(0, count - 1, min(count, _MOST_DEPTHS)).round().astype(int)
    scales = [
        _scale(mapped, name, statistic, units, {f"{label} at {at:g} m": {"depth": at}})
        for at in mapped["depth"].to_numpy()[chosen]
    ]
    if name == "ice_fraction":
        most = _known(field for scale in scales for field in scale.fields.values()).max(initial=0)
        scales = [replace(scale, norm=Normalize(0, max(most, _LEAST_ICE))) for scale in scales]
    across = 3 if len(scales) in (5, 6) else min(4, len(scales))
    rows = [scales[start : start + across] for start in range(0, len(scales), across)]
    return _draw(mapped, cores, rows, _width(across))


def _width(columns: int) -> float:
    return min(style.WIDTH, 1.6 + 3.2 * columns)


def _scale(
    mapped: xr.Dataset, quantity: str, statistic: str, units: str, panels: dict[str, dict[str, int]]
) -> _Scale:
    if statistic not in _STATISTICS:
        raise InputError(f"The statistic must be 'median' or 'iqr', not {statistic!r}.")
    _require(mapped, f"{quantity}_{statistic}", f"{quantity}_iqr")
    fields = {title: mapped[f"{quantity}_{statistic}"].sel(at) for title, at in panels.items()}
    values = _known(fields.values())
    # Stretched over a narrower span, Monte Carlo error would look like geography.
    span = 0.4 * values.max(initial=0)
    if statistic == "median":
        spread = _known(mapped[f"{quantity}_iqr"].sel(at) for at in panels.values())
        span = min(np.median(spread), np.median(values)) if spread.size else 0
    name, colours = _STATISTICS[statistic]
    return _Scale(fields, f"{name} ({units})", colours, _norm(values, span, quantity in _BY_RATIO))


def _known(fields: Iterable[xr.DataArray]) -> np.ndarray:
    values = np.array(list(fields), dtype=float)
    return values[np.isfinite(values)]


def _require(mapped: xr.Dataset, *names: str) -> None:
    for name in (*names, "x", "y", GRID_MAPPING):
        if not isinstance(mapped, xr.Dataset) or name not in mapped.variables:
            raise InputError(f"The map has no {name}. Give a dataset from snowstan.make_map.")


def _norm(values: np.ndarray, least_span: float = 0, by_ratio: bool = True) -> Normalize:
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if by_ratio and high > 20 * low > 0:
        return LogNorm(low, high)
    if high == 0 == low:
        return Normalize(0, 1)
    pad = max(0, max(least_span, 0.01 * abs(high)) - (high - low)) / 2
    return Normalize(max(low - pad, 0) if low >= 0 else low - pad, high + pad)


def _plane(mapped: xr.Dataset) -> CRS:
    return polar_crs(mapped[GRID_MAPPING].attrs["standard_parallel"])


def _edges(centres: xr.DataArray, used: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The outer edges in km of some cells along one axis."""
    km = centres.to_numpy() / 1000
    if len(km) < 2:
        raise InputError("A map needs at least two cells each way to be drawn.")
    return km[used][[0, -1]] + np.array([-0.5, 0.5]) * (km[1] - km[0])


def _is_mapped(mapped: xr.Dataset) -> xr.DataArray:
    """The cells that have a climate; all of them, if the dataset does not say."""
    everywhere = xr.ones_like(mapped["y"] * mapped["x"], dtype=bool)
    known = mapped["temperature_c"].notnull() if "temperature_c" in mapped else everywhere
    return known if known.any() else everywhere


def _mapped_corners(mapped: xr.Dataset) -> np.ndarray:
    known = _is_mapped(mapped)
    return np.column_stack([_edges(mapped[a], known.any(b).to_numpy()) for a, b in ("xy", "yx")])


def _extrapolated(mapped: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    """Where a field's climate is outside the cores' range, or its depth may be below theirs."""
    known, deepest = field.notnull(), mapped.attrs.get("deepest_core_m", np.inf)
    beyond = mapped.get(OUTSIDE, 0 * field) == 1
    if horizon := re.match(r"depth_\d+", str(field.name)):
        beyond = beyond | ~(mapped.get(f"{horizon[0]}_q95", field) <= deepest)
    elif "depth" in field.coords:
        beyond = beyond | (field["depth"] > deepest)
    return known & beyond


def _draw_field(
    axes: Axes,
    mapped: xr.Dataset,
    field: xr.DataArray,
    colours: str | Colormap,
    norm: Normalize,
    keys: dict[str, Entry],
) -> AxesImage:
    """Draw one field with its marks, and add to `keys` what they mean."""
    x, y = _edges(mapped["x"]), _edges(mapped["y"])
    place: dict[str, Any] = {"aspect": "auto", "origin": "lower", "extent": (*x, *y)}
    image = axes.imshow(field.transpose("y", "x"), colours, norm, interpolation="nearest", **place)
    lost = (_is_mapped(mapped) & field.isnull()).transpose("y", "x").to_numpy()
    if lost.any():
        grey = ListedColormap([_NO_VALUE])
        axes.imshow(np.where(lost, 1, np.nan), grey, interpolation="nearest", **place)
        keys["lost"] = Patch(facecolor=_NO_VALUE), "Too deep to tell"
    if (beyond := _extrapolated(mapped, field).transpose("y", "x").to_numpy()).any():
        axes.add_artist(
            PathPatch(_cells_path(beyond, x, y), **_HATCH, fill=False, gid="extrapolated")
        )
        keys["beyond"] = Patch(**_HATCH, facecolor="#4C9A8F"), "Extrapolated beyond the cores"
    return image


def _cells_path(chosen: np.ndarray, x: np.ndarray, y: np.ndarray) -> Path:
    """A rectangle for each run of chosen cells in a row, within these outer edges."""
    across, up = (
        np.linspace(x[0], x[1], chosen.shape[1] + 1),
        np.linspace(y[0], y[1], len(chosen) + 1),
    )
    row, column = np.nonzero(np.diff(chosen, prepend=False, append=False))
    left, right, bottom, top = (
        across[column[::2]],
        across[column[1::2]],
        up[row[::2]],
        up[row[::2] + 1],
    )
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    return Path.make_compound_path_from_polys(np.moveaxis(corners, -1, 0))


def _draw(
    mapped: xr.Dataset,
    cores: Cores,
    rows: Sequence[Sequence[_Scale]],
    width: float = style.WIDTH,
    above: float = 0,
) -> Figure:
    columns = max(sum(len(scale.fields) for scale in row) for row in rows)
    frame = _mapped_corners(mapped)
    sheet = Sheet(
        cores,
        len(rows),
        columns,
        frame,
        width,
        3,
        above=above,
        crs=_plane(mapped),
        least_width=min(width, 8.2),
    )
    keys: dict[str, Entry] = {}
    for row, scales in enumerate(rows):
        column = 0
        for scale in scales:
            known = _known(scale.fields.values())
            norm = scale.norm or _norm(known)
            for offset, (title, field) in enumerate(scale.fields.items()):
                axes = sheet.panel(row, column + offset, title)
                image = _draw_field(axes, mapped, field, scale.colours, norm, keys)
            if known.size:
                bar = sheet.colour_bar(image, row, column, scale.label, len(scale.fields))
                if isinstance(norm, BoundaryNorm):
                    bar.set_ticks(norm.boundaries, labels=[f"{p:g}" for p in norm.boundaries])
            else:
                note = "Too deep for these cores to tell"
                axes.text(0.5, -0.15, note, transform=axes.transAxes, ha="center", size=9)
            column += len(scale.fields)
    sheet.key(last=[BLANK, *keys.values()])
    return sheet.figure
