"""Validated cores: what every reader gives and every model takes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark, listing, printable
from snowstan.physics.geometry import group_points
from snowstan.readers.columns.years import year_of

_MOST_SHOWN = 20  # rows of a table in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Cores:
    """Density profiles with their places and climates. Get one from `read_cores`.

    Attributes
    ----------
    table : DataFrame
        A row per core: `core` and `campaign` (text), `lat` and `lon` in degrees, `temperature_c`
        in °C, `smb_m_we` in m w.e./yr, `year` if any core has one (NaN where not), and any other
        columns of the source. Every core has a measurement, but in a built-in fit, whose table
        has `deepest_m` and `section_m` in their place.
    measurements : DataFrame
        A row per measurement: `core`, `depth_m`, `density_kg_m3`, `top_m` and `bottom_m` (NaN
        where not given), in the order of `table` and then by depth.
    notes : tuple of str
        What was assumed or left out on reading, in plain words.
    remarks : tuple of Remark
        The same in full, case by case, for `check`. A saved fit does not keep them.
    files : tuple of Path
        The files that were read, which no output may replace. A saved fit does not keep them.
    """

    table: pd.DataFrame
    measurements: pd.DataFrame
    notes: tuple[str, ...] = ()
    remarks: tuple[Remark, ...] = ()
    files: tuple[Path, ...] = ()

    def __repr__(self) -> str:
        return f"<Cores: {self._counts()}: {printable(listing(self.table['core'].tolist(), 3))}>"

    def _repr_html_(self) -> str:
        table = self.table.filter(["core", "campaign", "year", "lat", "lon"])
        table = table.join(self.table.filter(["temperature_c", "smb_m_we", "deepest_m"]))
        if len(self.measurements):
            depths = self.measurements.groupby("core")["depth_m"]
            table["n"] = table["core"].map(depths.size())
            table["deepest_m"] = table["core"].map(depths.max())
        rows = table.to_html(
            index=False, max_rows=_MOST_SHOWN, na_rep="", float_format="{:g}".format
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<p>{self._counts()}</p>{rows}" + f"<ul>{notes}</ul>" * bool(notes)

    def _counts(self) -> str:
        counts = {"core": len(self.table), "measurement": len(self.measurements)}
        return ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n)

    def require_measurements(self, purpose: str = "This") -> None:
        """Refuse what the cores of a built-in fit cannot give.

        Parameters
        ----------
        purpose : str
            What needs the measurements. It starts the message.

        Raises
        ------
        InputError
            If there are no measurements.
        """
        if self.measurements.empty:
            raise InputError(
                f"{purpose} needs the measurements, and a built-in fit has none: they belong to "
                "the studies that its summary credits. It can predict, map and plan drilling. For "
                "more, fit cores of your own, with --model layered_svsd and a regional --prior."
            )

    def core_index(self) -> NDArray[np.int64]:
        """Each measurement's row in `table`."""
        return pd.Index(self.table["core"]).get_indexer(self.measurements["core"]).astype(np.int64)

    def site_index(self, within_km: float = 0.0) -> NDArray[np.int64]:
        """Each core's site, from 0.

        Parameters
        ----------
        within_km : float
            Cores within this many km of each other share a site.

        Returns
        -------
        ndarray of int
            A value for each row of `table`.
        """
        return group_points(self.table["lat"], self.table["lon"], within_km)

    def section_length(self) -> NDArray[np.float64]:
        """Each core's dx in m: its mean section length where known, else depth over count."""
        rows = self.measurements
        by_core = rows.assign(length=rows["bottom_m"] - rows["top_m"]).groupby(self.core_index())
        given = by_core["length"].mean().to_numpy()
        spacing = (by_core["depth_m"].max() / by_core.size()).to_numpy()
        # A lone measurement at the surface has no spacing, and dx enters through its logarithm.
        return np.maximum(np.where(given > 0, given, spacing), 1e-3)

    def years(self) -> NDArray[np.float64]:
        """Each core's year, NaN where it has none."""
        # A fit that an earlier release saved may hold any text under this name.
        column = self.table.reindex(columns=["year"])["year"]
        return np.array([year_of(str(cell), decimal=True) for cell in column], dtype=float)

    def simulated(self) -> NDArray[np.bool_]:
        """Whether each core's campaign or reference says that it is simulated."""
        marked = np.zeros(len(self.table), dtype=bool)
        for _, column in self.table.filter(["campaign", "reference"]).items():
            marked |= column.astype(str).str.lower().str.startswith("simulated").to_numpy(bool)
        return marked

    def select(self, names: Iterable[str]) -> "Cores":
        """Only the named cores, in their present order.

        Parameters
        ----------
        names : iterable of str
            The cores to keep.

        Returns
        -------
        Cores
            Those cores and their measurements.
        """
        wanted = set(names)
        table, measurements = (
            frame[frame["core"].isin(wanted)].reset_index(drop=True)
            for frame in (self.table, self.measurements)
        )
        return replace(self, table=table, measurements=measurements)
