"""A record of what reading did to the input, and its wording."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Kind = Literal["read", "assumed", "left out", "warning"]
Code = Literal[
    "climate_filled",
    "climate_not_used",
    "melt",
    "density_units_inferred",
    "depth_units_inferred",
    "smb_units_inferred",
    "temperature_units_inferred",
]


@dataclass(frozen=True)
class Remark:
    """One thing that was read, assumed, left out or found doubtful.

    Attributes:
        kind: "read", "assumed", "left out" or "warning".
        text: What happened, in the same words wherever it happens.
        core: The core that it is about. None for a whole file or survey.
        source: The file.
        rows: The file's rows, numbered as a spreadsheet would.
        detail: What is particular to this case.
        code: A fixed name for what happened, where code acts on it. The text may be reworded.
    """

    kind: Kind
    text: str
    core: str | None = None
    source: str = ""
    rows: tuple[int, ...] = ()
    detail: str = ""
    code: Code | None = None

    def where(self, most: int | None = None) -> str:
        """The file, the rows (at most `most` ranges of them) and the detail."""
        rows = row_ranges(self.rows, most) if self.rows else ""
        return ", ".join(part for part in (self.source, rows, self.detail) if part)


def listing(items: Sequence[object], most: int | None = 5, between: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = between.join(map(str, items[:most]))
    return (
        shown if most is None or len(items) <= most else f"{shown} and {len(items) - most:,} more"
    )


def row_ranges(rows: Sequence[int], most: int | None = 3) -> str:
    """Rising row numbers in words, such as "4 rows: 2-4, 9"."""
    if len(rows) == 1:
        return f"row {rows[0]}"
    numbers = np.asarray(rows)
    breaks = np.flatnonzero(np.diff(numbers) != 1)
    firsts, lasts = numbers[np.r_[0, breaks + 1]], numbers[np.r_[breaks, -1]]
    spans = [
        f"{first}" if first == last else f"{first}-{last}"
        for first, last in zip(firsts[:most], lasts[:most], strict=True)
    ]
    return f"{len(rows):,} rows: {', '.join(spans)}{', ...' * (len(spans) < len(firsts))}"


def summarise(remarks: Iterable[Remark], *kinds: Kind) -> tuple[str, ...]:
    """A sentence for each thing of these kinds that happened, naming its first few cases."""
    cases: dict[str, list[Remark]] = {}
    for remark in remarks:
        if remark.kind in kinds:
            cases.setdefault(remark.text, []).append(remark)
    sentences = []
    for text, group in cases.items():
        shown = "; ".join(filter(None, map(_case, group[:5])))
        more = f" and {len(group) - 5:,} more" if len(group) > 5 else ""
        sentences.append(printable(f"{text}: {shown}{more}." if shown else f"{text}."))
    return tuple(sentences)


def printable(text: str) -> str:
    """Text with its line breaks and terminal codes spelt out."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _case(remark: Remark) -> str:
    where = remark.where(most=3)
    if remark.core is None:
        return where
    return f"{remark.core} ({where})" if where else remark.core
