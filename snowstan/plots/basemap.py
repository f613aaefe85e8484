"""A sheet of maps in the polar plane, with coasts, cores, a graticule, a scale and a locator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, NullLocator
from pyproj import CRS

from snowstan.base.errors import InputError
from snowstan.physics import Floats
from snowstan.physics.polar import convex_hull, polar_crs, scale_factor, to_lat_lon, to_xy
from snowstan.plots import style
from snowstan.plots.coast import CREDIT, LAND, draw_coast, draw_locator
from snowstan.readers.cores import Cores

# Inches. The layout is by arithmetic: a constrained layout of twenty maps takes seconds.
_SIDE, _GAP, _TOP, _TITLE, _BELOW, _KEY = 0.32, 0.3, 0.2, 0.34, 0.8, 0.9
_LOCATOR, _NARROWEST = 0.85, 1.7
_TALL = 1.3  # A map's height over its width
_WIDE_AREA_KM = 1000
_STEPS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 45, 90])
_CORE: dict[str, Any] = {"marker": "o", "ls": "", "mfc": "white", "mec": "black", "mew": 0.5}
_EDGE: dict[str, Any] = {"size": 7, "color": "0.35", "rotation_mode": "anchor"}
HALO = [withStroke(linewidth=2.4, foreground="white")]
_HULL: dict[str, Any] = {"color": "black", "ls": ":", "lw": 0.9}

Entry = tuple[Artist, str]
BLANK: Entry = Patch(facecolor=LAND, edgecolor="0.6", lw=0.6), "Blank: not mapped, or no firn"


class Sheet:
    """Rows and columns of maps of one area. Coordinates are in km.

    Args:
        covering: The points to keep in view, as rows of x and y. By default the cores.
        below, above: Inches to leave free under the maps, for `chart`, and over them.
        crs: The plane, where the cores may be of both hemispheres. Only its own are drawn.
        least_width: In inches. Maps of a tall area narrow the sheet, as far as this.
    """

    def __init__(
        self,
        cores: Cores,
        rows: int,
        columns: int,
        covering: Floats | None = None,
        width: float = style.WIDTH,
        key_rows: int = 1,
        below: float = 0,
        above: float = 0,
        crs: CRS | None = None,
        least_width: float | None = None,
    ) -> None:
        lat, lon = cores.table["lat"], cores.table["lon"]
        self.crs = crs or polar_crs(lat)
        self.south = self.crs.to_epsg() == 3031
        if not (here := (lat < 0) == self.south).any():
            raise InputError(
                "The map and the cores are in different hemispheres. Give its own cores."
            )
        lat, lon = lat[here], lon[here]
        self.xy = np.column_stack(to_xy(lat, lon, self.crs)) / 1000
        self.hull = convex_hull(lat, lon, self.crs) / 1000
        self.box = _box_around(self.xy) if covering is None else close_box(covering)
        across, up = self.box[1] - self.box[0]
        margins = 2 * _SIDE + (columns - 1) * _GAP
        if least_width is not None and up > _TALL * across:
            narrowed = max((width - margins) * _TALL * across / up, columns * _NARROWEST)
            width = min(width, max(least_width, margins + narrowed))
        self._wide = (width - margins) / columns
        self._high = self._wide * up / across
        self._pitch = _TITLE + self._high + _BELOW
        self._top = _TOP + above
        height = self._top + rows * self._pitch + below + max(_KEY, 0.3 + 0.2 * key_rows)
        self._below = height - self._top - rows * self._pitch - below, below
        self.figure = style.new_figure(height, cores, width, constrained=False)
        self._graticule = graticule(self.box, self.crs)

    def panel(
        self, row: int, column: int, title: str, dots: bool = True, to_pole: bool = False
    ) -> Axes:
        """Add a map. `to_pole` widens it until the pole is in view."""
        box, lines = self.box, self._graticule
        if to_pole:
            across, up = box[1] - box[0]
            box = _box_around(np.vstack([box, [[-600, -600], [600, 600]]]), up / across)
            lines = graticule(box, self.crs)
        axes = self._add(row, column, 1, 0, self._high)
        axes.set(xlim=box[:, 0], ylim=box[:, 1], xticks=[], yticks=[])
        draw_coast(axes, box, self.crs)
        axes.set_title(title, size=10, y=1, pad=5)
        axes.spines[:].set(color="0.6", linewidth=0.6)
        paths = [path for _, path in lines]
        axes.add_collection(LineCollection(paths, colors="0.5", lw=0.4, alpha=0.6, zorder=2))
        _label_edges(axes, lines, box, self._wide)
        axes.plot(*np.vstack([self.hull, self.hull[:1]]).T, **_HULL, zorder=3, gid="hull")
        if dots:
            size = (2.2 if len(self.xy) > 150 else 3) + 0.8 * (self._wide > 3)
            shrunk = style.dot_area(len(self.xy), 1) ** 0.6
            look = _CORE | {"ms": size * shrunk, "mew": _CORE["mew"] * shrunk}
            axes.plot(*self.xy.T, **look, zorder=4, gid="cores")
        _draw_pole(axes, box)
        draw_scale(axes, box, self.xy, self.crs)
        return axes

    def colour_bar(
        self, shown: ScalarMappable, row: int, column: int, label: str, span: int = 1
    ) -> Any:
        """Add a scale under `span` maps."""
        axes = self._add(row, column, span, -0.31, 0.09, inset=0.12)
        bar = self.figure.colorbar(shown, cax=axes, orientation="horizontal")
        low, high = axes.get_xlim()
        even = MaxNLocator(3 + 2 * span, steps=[1, 2, 5, 10], min_n_ticks=3)
        ticks = np.asarray(even.tick_values(low, high))
        if isinstance(shown.norm, LogNorm):
            decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
            for steps in ([1, 2, 5], [1, 3], [1]):
                ticks = np.outer(decades, steps).ravel()
                if np.sum((ticks >= low) & (ticks <= high)) <= 5 * span:
                    break
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        inches = 0.16 + 0.07 * max((len(style.tick_label(tick)) for tick in ticks), default=0)
        ticks = ticks[:: 1 + int(len(ticks) * inches / (span * self._wide))]
        bar.set_ticks(list(ticks), labels=[style.tick_label(tick) for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.tick_params(labelsize=8, length=2, pad=1.5)
        bar.set_label(label, size=8.5, labelpad=1.5)
        axes.spines[:].set_linewidth(0.4)
        return bar

    def chart(self, column: int, columns: int) -> Axes:
        """Add ordinary axes, one of a row in the room `below` the maps."""
        (width, height), (bottom, high) = self.figure.get_size_inches(), self._below
        left, wide = 0.85 + column * width / columns, width / columns - 1.1
        box = left / width, (bottom + 0.65) / height, wide / width, (high - 1.05) / height
        return self.figure.add_axes(box)

    def key(self, first: Sequence[Entry] | None = None, last: Sequence[Entry] = ()) -> None:
        """Add the locator and the legend, with `first` in place of the entry for the cores."""
        pole = f"{'South' if self.south else 'North'} Pole"
        entries = list(first or [(Line2D([], [], **_CORE, ms=4), "Core")])
        entries.append((Line2D([], [], **_HULL), "Hull of the cores"))
        in_view = _inside(np.zeros(2), self.box)
        if in_view or first:
            entries.append((Line2D([], [], marker="s", ls="", ms=5, color="black"), pole))
        if not in_view:
            arrow = Line2D([], [], marker=_arrow(np.pi / 2), ls="", ms=9, color="black")
            entries.append((arrow, f"Towards the {pole}"))
        entries += last
        width, height = self.figure.get_size_inches()
        corner = _SIDE / width, 0.08 / height, _LOCATOR / width, _LOCATOR / height
        draw_locator(self.figure.add_axes(corner, gid="locator"), self.box, self.crs)
        left = _SIDE + _LOCATOR + 0.1
        columns = int(np.clip((width - left) // 2.2, 1, 4))
        anchor = left / width, 0.2 / height
        style.legend(self.figure, entries, loc="lower left", bbox_to_anchor=anchor, ncols=columns)
        self.figure.text((left + 0.12) / width, 0.09 / height, CREDIT, size=7, color="0.45")

    def _add(
        self, row: int, column: int, span: int, lift: float, high: float, inset: float = 0
    ) -> Axes:
        width, height = self.figure.get_size_inches()
        left = _SIDE + column * (self._wide + _GAP) + inset
        bottom = height - self._top - (row + 1) * self._pitch + _BELOW + lift
        wide = span * (self._wide + _GAP) - _GAP - 2 * inset
        return self.figure.add_axes((left / width, bottom / height, wide / width, high / height))


def graticule(box: Floats, crs: CRS) -> list[tuple[str, Floats]]:
    """Parallels and meridians over a box of lower and upper corners in km: a label and a path."""
    x, y = np.meshgrid(*np.linspace(1000 * box[0], 1000 * box[1], 41).T)
    lat, lon = to_lat_lon(x, y, crs)
    south, middle = lat[20, 20] < 0, lon[20, 20]
    # About the centre's longitude, so that the dateline splits nothing.
    lat, lon = np.abs(lat), middle + (lon - middle + 180) % 360 - 180
    lats, lons = (float(lat.min()), float(lat.max())), (float(lon.min()), float(lon.max()))
    if _inside(np.zeros(2), box):
        lats, lons = (lats[0], 90), (-180, 180)

    def rounded(low: float, high: float, count: int) -> Floats:
        step = _STEPS[np.abs(np.log(_STEPS * count / (high - low))).argmin()]
        return step * np.arange(np.ceil(low / step), high / step)

    def path(lat: Any, lon: Any) -> Floats:
        lat, lon = np.broadcast_arrays(lat, lon)
        return np.column_stack(to_xy(-lat if south else lat, lon, crs)) / 1000

    around = np.linspace(lons[0] - 1, lons[1] + 1, 241)
    outward = np.linspace(lats[0] - 0.5, min(90, lats[1] + 0.5), 2)
    lines = [(f"{at:g}°{'S' if south else 'N'}", path(at, around)) for at in rounded(*lats, 4)]
    for at in rounded(*lons, 12 if lons[1] - lons[0] > 180 else 4):
        east = round((at + 180) % 360 - 180, 6)
        side = "" if east % 180 == 0 else "E" if east > 0 else "W"
        lines.append((f"{abs(east):g}°{side}", path(outward, at)))
    return lines


def _inside(point: Floats, box: Floats) -> bool:
    return bool(np.all((box[0] <= point) & (point <= box[1])))


def close_box(points: Floats) -> Floats:
    """A frame for these points in km. An ice sheet, or much of one, fills it whatever its shape."""
    low, high = points.min(axis=0), points.max(axis=0)
    if (high - low).max() < _WIDE_AREA_KM:
        return _box_around(points)
    size = high - low + 0.06 * (high - low).max()
    size = np.maximum(size, size[::-1] * [0.48, 0.7])
    return (low + high) / 2 + np.outer([-0.5, 0.5], size)


def _box_around(points: Floats, aspect: float | None = None) -> Floats:
    low, high = points.min(axis=0), points.max(axis=0)
    if np.abs(np.clip(0, low, high)).max() < 0.25 * (high - low).max():
        low, high = np.minimum(low, 0), np.maximum(high, 0)
    size = high - low + max(0.14 * (high - low).max(), 4 if (high - low).max() > 1 else 40)
    ratio = aspect or np.clip(size[1] / size[0], 0.8, _TALL)
    size = max(size[0], size[1] / ratio) * np.array([1, ratio])
    return (low + high) / 2 + np.outer([-0.5, 0.5], size)


def _label_edges(axes: Axes, lines: list[tuple[str, Floats]], box: Floats, inches: float) -> None:
    """Name each line where it crosses the left or the bottom edge, as far as there is room."""
    size = box[1] - box[0]
    room = 0.42 * size[0] / inches
    for fixed, along in (0, 1), (1, 0):
        taken = [box[0, along] - 0.6 * room, box[1, along] + 0.6 * room]
        for label, path in lines:
            offset = path[:, fixed] - box[0, fixed]
            for i in np.flatnonzero(offset[:-1] * offset[1:] < 0):
                at = path[i] + (path[i + 1] - path[i]) * offset[i] / (offset[i] - offset[i + 1])
                if not box[0, along] < at[along] < box[1, along]:
                    continue
                if np.abs(np.subtract(taken, at[along])).min() > room:
                    taken.append(at[along])
                    at[fixed] -= 0.012 * size[0]
                    text = axes.text(at[0], at[1], label, ha="center", va="top", **_EDGE)
                    if not fixed:
                        text.set(va="bottom", rotation=90)


def _arrow(angle: float) -> Any:
    tips = np.array([1, -0.8 + 0.6j, -0.35, -0.8 - 0.6j, 1]) * np.exp(1j * angle)
    return np.column_stack([tips.real, tips.imag])


def _draw_pole(axes: Axes, box: Floats) -> None:
    if _inside(np.zeros(2), box):
        axes.plot(0, 0, "s", ms=5, color="black", mec="white", mew=0.5, zorder=5, gid="pole")
        return
    centre = box.mean(axis=0)
    at = centre * (1 - 0.94 / np.max(np.abs(centre) / (box[1] - centre)))
    towards = _arrow(np.arctan2(-centre[1], -centre[0]))
    axes.plot(*at, marker=towards, ms=9, color="black", mew=0, zorder=5, gid="pole")


def draw_scale(axes: Axes, box: Floats, cores: Floats, crs: CRS) -> None:
    """A bar that is true on the ground at the map's centre."""
    size = box[1] - box[0]
    lengths = np.outer(10.0 ** np.arange(-1, 4), [1, 2, 5]).ravel()
    length = lengths[lengths <= 0.27 * size[0]][-1]
    corners = box[0] + size * np.array([[0.17, 0.04], [0.83, 0.04], [0.17, 0.9], [0.83, 0.9]])
    clear = np.linalg.norm(corners[:, None] - np.vstack([cores, [0, 0]]), axis=2).min(axis=1)
    x, y = corners[clear.argmax()]
    centre = 1000 * box.mean(axis=0)
    half = length / 2 * scale_factor(to_lat_lon(centre[0], centre[1], crs)[0], crs)
    on_top: dict[str, Any] = {"path_effects": HALO, "zorder": 6, "gid": "scale"}
    axes.plot([x - half, x + half], [y, y], "k", lw=1.5, solid_capstyle="butt", **on_top)
    axes.text(x, y + 0.012 * size[1], f"{length:,g} km", ha="center", va="bottom", size=7, **on_top)
