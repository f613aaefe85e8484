"""`check`: what was read from the input, what was assumed, and what would spoil a fit."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark, printable, summarise
from snowstan.physics.geometry import group_points
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.hazards import find_hazards
from snowstan.readers.firn_cores.survey import read_survey
from snowstan.readers.formats.sources import Source
from snowstan.readers.options import CoreOptions

_LONG = 100  # cores
_LONGEST_REPR = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` found. Print it for a report.

    Attributes
    ----------
    cores : Cores
        What was read. The position or climate may be NaN, and then these cores cannot be fitted.
    by_core : DataFrame
        A row per core: `core`, `n`, `depth_min_m`, `depth_max_m`, `density_mean_kg_m3`.
    remarks : tuple of Remark
        Everything that was read, assumed, left out or found doubtful, case by case.
    """

    cores: Cores
    by_core: pd.DataFrame
    remarks: tuple[Remark, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was left out or would spoil a fit, a sentence for each kind of thing."""
        return summarise(self.remarks, "left out", "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, a sentence for each kind of thing."""
        return summarise(self.remarks, "assumed")

    def counts(self) -> dict[str, int]:
        """The numbers of `cores`, `sites` and `measurements`. A core of unknown place is a site."""
        places = self.cores.table[["lat", "lon"]].dropna()
        distinct = len(np.unique(group_points(places["lat"], places["lon"])))
        return {
            "cores": len(self.by_core),
            "sites": distinct + len(self.by_core) - len(places),
            "measurements": len(self.cores.measurements),
        }

    def to_dict(self) -> dict[str, Any]:
        """The counts, `by_core`, `notes`, `warnings` and `remarks`, ready for JSON."""
        return {
            **self.counts(),
            "by_core": self.by_core.to_dict("records"),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "remarks": [asdict(remark) for remark in self.remarks],
        }

    def __repr__(self) -> str:
        report = str(self)
        if len(report) <= _LONGEST_REPR:
            return report
        more = "Print this for each core, and for what was assumed."
        return "\n".join([self._total(), *(f"warning: {text}" for text in self.warnings), more])

    def _repr_html_(self) -> str:
        return replace(self.cores, notes=(*self.warnings, *self.notes))._repr_html_()

    def _total(self) -> str:
        counts = {**self.counts(), "campaigns": self.cores.table["campaign"].nunique()}
        return ", ".join(f"{n:,} {name[: -1 if n == 1 else None]}" for name, n in counts.items())

    def __str__(self) -> str:
        total = self._total()
        by_core: dict[str | None, list[str]] = {}
        for remark in self.remarks:
            where = remark.where()
            line = printable(f"  {remark.kind}: {remark.text}{f' ({where})' if where else ''}")
            by_core.setdefault(remark.core, []).append(line)
        header, *rows = self._table()
        lines = [total, "", header]
        for core, row in zip(self.by_core["core"], rows, strict=True):
            lines += [row, *by_core.pop(core, [])]
        general = by_core.pop(None, [])
        for core, remarks in by_core.items():
            lines += [f"{printable(str(core))} (not used)", *remarks]
        if general:
            lines += ["", "For all cores:", *general]
        # After a long table the first line has scrolled away.
        return "\n".join(lines + ["", total] * (len(rows) > _LONG))

    def _table(self) -> list[str]:
        table, stats = self.cores.table, self.by_core

        def numbers(values: Iterable[float], places: int) -> list[str]:
            return ["-" if np.isnan(value) else f"{value:.{places}f}" for value in values]

        columns = {
            "core": [printable(name) for name in table["core"]],
            "campaign": [printable(name) for name in table["campaign"]],
            "lat": numbers(table["lat"], 4),
            "lon": numbers(table["lon"], 4),
            "T (C)": numbers(table["temperature_c"], 1),
            "SMB (m w.e.)": numbers(table["smb_m_we"], 3),
            "n": numbers(stats["n"], 0),
            "from (m)": numbers(stats["depth_min_m"], 2),
            "to (m)": numbers(stats["depth_max_m"], 2),
            "dx (m)": numbers(self.cores.section_length(), 3),
            "mean (kg/m3)": numbers(stats["density_mean_kg_m3"], 1),
        }
        padded = []
        for name, values in columns.items():
            width = max(map(len, [name, *values]))
            pad = str.ljust if name in ("core", "campaign") else str.rjust
            padded.append([pad(cell, width) for cell in (name, *values)])
        return ["  ".join(row) for row in zip(*padded, strict=True)]


def check(
    measurements: Source | Cores | None = None, cores: Source | None = None, **options: Any
) -> Check:
    """Read cores and report on them, without fitting.

    Unlike `read_cores`, it accepts bare measurements, and cores without a climate, so that they
    can be looked at first.

    Parameters
    ----------
    measurements : path, DataFrame, dict of columns or Cores, optional
        As for `read_cores`, or cores that have been read.
    cores : path, DataFrame or dict of columns, optional
        The table with a row per core.
    **options
        Any keyword of `read_cores`.

    Returns
    -------
    Check
        Print it for a report. Its `warnings` are not issued as Python's warnings.

    Raises
    ------
    InputError
        If the input is faulty or can be read in two ways.

    Examples
    --------
    >>> import snowstan
    >>> found = snowstan.check({"depth_cm": [50, 150, 250], "density": [350, 390, 410]})
    >>> found.by_core["depth_max_m"].tolist()
    [2.5]
    >>> found.warnings
    ('A fit will also need lat, lon, temperature_c, smb_m_we: give them with --cores.',)
    """
    if isinstance(measurements, Cores):
        if cores is not None or options:
            raise InputError("These cores have been read already: give options to read_cores.")
        read = measurements
        remarks = read.remarks or (
            *(Remark("assumed", note.rstrip(".")) for note in read.notes),
            *find_hazards(read),
        )
    else:
        climate = options.pop("climate", None)
        read = read_survey(measurements, cores, climate, CoreOptions(**options), preview=True)
        remarks = read.remarks
    by_core = read.measurements.groupby("core", sort=False).agg(
        n=("depth_m", "size"),
        depth_min_m=("depth_m", "min"),
        depth_max_m=("depth_m", "max"),
        density_mean_kg_m3=("density_kg_m3", "mean"),
    )
    return Check(read, by_core.reset_index(), remarks)
