"""What the figures share: colours, labels, and text that shows as it was typed."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from snowstan.readers.cores import Cores

# Okabe and Ito's colours, less the yellow that is faint on white.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE = COLOURS
GREY = "#777777"
MARKERS = "o^Dv<>P"
WIDTH = 11.0  # inches
FEW = 5
"""Fewer cores than this are not worth comparing in a figure."""
MANY = 200
"""Past so many cores or sites, figures give an overview in place of a shape for each."""
SUBSCRIPT = "₀₁₂₃₄₅₆₇₈₉"
DENSITY, DEPTH = "Density (kg/m³)", "Depth (m)"
HERRON_LANGWAY: dict[str, Any] = {
    "color": VERMILION,
    "ls": "--",
    "lw": 1.4,
    "label": "Herron-Langway (1980), from 350 kg/m³",
}
ALL_CORES = "All cores"
_STAND_IN_CAMPAIGN = "all"


class NotebookFigure(Figure):
    """A figure that a notebook shows. A plain one shows only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def rate_units(stage: int) -> str:
    """Of A and k. Below the first stage the rate is divided by the root of SMB."""
    return "1/m" if stage == 1 else "1/√(m yr)"


def tick_label(value: float, _: object = None) -> str:
    """A number in full, or with a power of ten where that would be long."""
    if abs(value) > 1e-15 and not 1e-6 <= abs(value) < 1e6:
        digits, power = f"{value:.3e}".split("e")
        raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        return f"{float(digits):g}×10{raised}".removeprefix("1×").replace("-", "−")
    return f"{value:z,.9f}".rstrip("0").rstrip(".").replace("-", "−")


def simulated_label(cores: Cores) -> str:
    """Words for cores whose campaign or reference says that they are simulated; else nothing."""
    marked = cores.simulated()
    if marked.all():
        return "Simulated cores"
    return "Partly simulated cores" if marked.any() else ""


def new_figure(
    height: float, cores: Cores | None = None, width: float = WIDTH, constrained: bool = True
) -> Figure:
    """An empty figure, sized in inches. It says so if its cores are simulated."""
    figure = NotebookFigure(figsize=(width, height))
    figure.set_layout_engine("none")
    label = "" if cores is None else simulated_label(cores)
    if label:
        corner = 1 - 0.08 / width, 1 - 0.06 / height
        figure.text(*corner, label, ha="right", va="top", size=9, weight="bold", color="#A34700")
    if constrained:
        below_label = 0, 0, 1, 1 - 0.2 * bool(label) / height
        figure.set_layout_engine("constrained", rect=below_label, w_pad=0.08, h_pad=0.07)
    return figure


def dot_area(count: int, usual: float) -> float:
    """In points², shrinking past `MANY` dots so that they do not hide each other."""
    return usual * min(1, max((MANY / count) ** 0.75, 0.18))


def tidy(*panels: Axes) -> None:
    """Open frames and a faint grid."""
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        axes.grid(axis="y", color="0.92", linewidth=0.7)
        axes.set_axisbelow(True)


def legend(parent: Axes | Figure, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """A legend whose labels show as typed, with any dollar signs and leading underscores."""
    handles, labels = zip(*entries, strict=True)
    box = parent.legend(
        handles, ["-"] * len(handles), **{"frameon": False, "fontsize": 9} | options
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    for handle in box.legend_handles:
        # The dots of a large survey are too small to tell apart in a key.
        if isinstance(handle, PathCollection):
            handle.set_sizes(np.maximum(handle.get_sizes(), 24))


def legend_below(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """A `legend` under a constrained figure, in as few rows as its labels allow."""
    inches = 0.65 + 0.07 * np.array([len(label) for _, label in entries])
    columns = len(entries)
    while columns > 1:
        if sum(part.max() for part in np.array_split(inches, columns)) < figure.get_figwidth():
            break
        columns -= 1
    legend(figure, entries, loc="outside lower center", ncols=columns)


def shortened(name: str, most: int = 28) -> str:
    """A name cut in the middle, since names of one campaign tend to differ at their ends."""
    half = (most - 1) // 2
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"


def campaign_label(campaign: object, cores: Cores) -> str:
    """A campaign's name, or words for the stand-in that the readers give to cores without one."""
    if campaign != _STAND_IN_CAMPAIGN:
        return str(campaign)
    return ALL_CORES if (cores.table["campaign"] == campaign).all() else "No campaign given"


def year_text(year: float) -> str:
    """The calendar year of a decimal one, or nothing for NaN."""
    return f"{year // 1:.0f}" if np.isfinite(year) else ""


def core_title(cores: Cores, core: int, most: int) -> str:
    """A core's name, over its campaign and its year if it has them, in lines of `most` letters."""
    row = cores.table.iloc[core]
    year = year_text(cores.years()[core])
    campaign = "" if row["campaign"] == _STAND_IN_CAMPAIGN else str(row["campaign"])
    below = filter(None, [shortened(campaign, most - 6 * bool(year)), year])
    return f"{shortened(row['core'], most)}\n{', '.join(below)}".strip()


def campaign_groups(cores: Cores) -> tuple[NDArray[np.int64], list[tuple[str, str]]]:
    """Each core's group, and each group's name and colour. Campaigns that the colours do not
    stretch to, which are the smallest, share a grey group."""
    campaign = cores.table["campaign"]
    sizes = campaign.groupby(campaign, sort=False).size()
    largest = sizes.index if len(sizes) <= len(COLOURS) else sizes.nlargest(len(COLOURS)).index
    names = {name: shortened(campaign_label(name, cores), 30) for name in sizes.index}
    groups = [(names[name], hue) for name, hue in zip(largest, COLOURS, strict=False)]
    if rest := sizes.index.difference(largest).tolist():
        name = f"{len(rest)} other campaigns" if len(rest) > 1 else names[rest[0]]
        groups.append((name, GREY))
    index = largest.get_indexer(campaign)
    return np.where(index < 0, len(largest), index).astype(np.int64), groups
