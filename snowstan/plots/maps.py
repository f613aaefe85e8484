"""The fields of a map from `snowstan.make_map`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from snowstan.base.errors import InputError
from snowstan.physics.polar import GRID_MAPPING
from snowstan.plots import style
from snowstan.plots.basemap import Sheet
from snowstan.plots.style import SUBSCRIPT
from snowstan.prediction.mapping.basin import basin_sentence
from snowstan.readers.cores import Cores

_STATISTICS = {"median": ("Median", "viridis"), "iqr": ("Interquartile range", "magma_r")}
_PROBABILITIES = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]
# Blue to red through a grey, since white would pass for a blank cell.
_ODDS = ListedColormap(
    ["#16508F", "#4393C3", "#A6CEE3", "#D9D9D9", "#F7B799", "#D6604D", "#9E1229"]
)
_MOST_DEPTHS = 8


@dataclass(frozen=True)
class _Scale:
    """Neighbouring maps, by title, that share a colour bar."""

    fields: dict[str, xr.DataArray]
    label: str
    colours: str | Colormap
    norm: Normalize | None = None


def plot_climate_maps(mapped: xr.Dataset, cores: Cores) -> Figure:
    """The 10 m temperature and SMB that a map was made with."""
    _require(mapped, "temperature_c", "smb_m_we")
    row = [
        _Scale({"Firn temperature at 10 m": mapped["temperature_c"]}, "°C", "plasma"),
        _Scale({"Surface mass balance": mapped["smb_m_we"]}, "m w.e./yr", "YlGnBu"),
    ]
    return _draw(mapped, cores, [row], width=8)


def plot_parameter_maps(mapped: xr.Dataset, cores: Cores, statistic: str = "median") -> Figure:
    """Surface and critical densities, A, E and k, and the critical depths. Stages 2 to 4 share a
    scale. A scale of medians spans at least their usual interquartile range, so a field that the
    cores do not resolve looks flat.

    Args:
        statistic: "median", or "iqr" for the interquartile range.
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
    """The probability that one of stages 2 to 4 has a greater rate than a later one."""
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
    """Firn air content and the depths of 550 and 830 kg/m³: medians over interquartile ranges."""
    _require(mapped)
    air = "Firn air content"
    if "air_content_depth_m" in mapped.attrs:
        air += f" to {mapped.attrs['air_content_depth_m']:g} m"
    titles = {"firn_air_content": air} | {f"depth_{d}": f"Depth of {d} kg/m³" for d in (550, 830)}
    rows = [
        [_scale(mapped, name, statistic, "m", {title: {}}) for name, title in titles.items()]
        for statistic in _STATISTICS
    ]
    figure = _draw(mapped, cores, rows)
    figure.text(0.97, 0.09 / figure.get_figheight(), basin_sentence(mapped), ha="right", size=9)
    return figure


def plot_density_maps(mapped: xr.Dataset, cores: Cores, statistic: str = "median") -> Figure:
    """Density at a map's depths; of more than eight, at eight spread among them.

    Args:
        statistic: "median", or "iqr" for the interquartile range.
    """
    _require(mapped, "depth")
    count = mapped.sizes["depth"]
    chosen = np.linspace(0, count - 1, min(count, _MOST_DEPTHS)).round().astype(int)
    scales = [
        _scale(mapped, "density", statistic, "kg/m³", {f"Density at {at:g} m": {"depth": at}})
        for at in mapped["depth"].to_numpy()[chosen]
    ]
    across = 3 if len(scales) in (5, 6) else min(4, len(scales))
    rows = [scales[start : start + across] for start in range(0, len(scales), across)]
    return _draw(mapped, cores, rows, min(style.WIDTH, 1.6 + 3.2 * across))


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
    return _Scale(fields, f"{name} ({units})", colours, _norm(values, span))


def _known(fields: Iterable[xr.DataArray]) -> np.ndarray:
    values = np.array(list(fields), dtype=float)
    return values[np.isfinite(values)]


def _require(mapped: xr.Dataset, *names: str) -> None:
    for name in (*names, "x", "y", GRID_MAPPING):
        if not isinstance(mapped, xr.Dataset) or name not in mapped.variables:
            raise InputError(f"The map has no {name}. Give a dataset from snowstan.make_map.")


def _norm(values: np.ndarray, least_span: float = 0) -> Normalize:
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if high > 20 * low > 0:
        return LogNorm(low, high)
    if high == 0 == low:
        return Normalize(0, 1)
    pad = max(0, max(least_span, 0.01 * abs(high)) - (high - low)) / 2
    return Normalize(low - pad, high + pad)


def _draw(
    mapped: xr.Dataset, cores: Cores, rows: Sequence[Sequence[_Scale]], width: float = style.WIDTH
) -> Figure:
    x, y = mapped["x"].to_numpy() / 1000, mapped["y"].to_numpy() / 1000
    if len(x) < 2 or len(y) < 2:
        raise InputError("A map needs at least two cells each way to be drawn.")
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y
    columns = max(sum(len(scale.fields) for scale in row) for row in rows)
    sheet = Sheet(cores, len(rows), columns, np.reshape(extent, (2, 2)).T, width)
    if (mapped[GRID_MAPPING].attrs["standard_parallel"] < 0) != sheet.south:
        raise InputError("The map and the cores are in different hemispheres. Give its own cores.")
    for row, scales in enumerate(rows):
        column = 0
        for scale in scales:
            layers = np.array([field.transpose("y", "x") for field in scale.fields.values()])
            known = _known(scale.fields.values())
            norm = scale.norm or _norm(known)
            for offset, (title, layer) in enumerate(zip(scale.fields, layers, strict=True)):
                axes = sheet.panel(row, column + offset, title)
                image = axes.imshow(
                    layer,
                    scale.colours,
                    norm,
                    aspect="auto",
                    interpolation="nearest",
                    origin="lower",
                    extent=extent,
                )
            if known.size:
                bar = sheet.colour_bar(image, row, column, scale.label, len(layers))
                if isinstance(norm, BoundaryNorm):
                    bar.set_ticks(norm.boundaries, labels=[f"{p:g}" for p in norm.boundaries])
            else:
                note = "Too deep for these cores to tell"
                axes.text(0.5, -0.15, note, transform=axes.transAxes, ha="center", size=9)
            column += len(layers)
    sheet.key()
    return sheet.figure
