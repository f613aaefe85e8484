"""Validated cores: what every reader gives and every model takes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.physics.geometry import group_points
from snowstan.readers.columns.years import year_of


@dataclass(frozen=True, eq=False)
class Cores:
    """Density profiles with their places and climates. Get one from `read_cores`.

    Attributes:
        table: A row per core: `core` and `campaign` (text), `lat`, `lon`, `temperature_c`,
            `smb_m_we`, `year` if any core has one (NaN where not), and any other columns of the
            source. Every core has a measurement, but in a built-in fit, whose table has
            `deepest_m` and `section_m` in their place.
        measurements: A row per measurement: `core`, `depth_m`, `density_kg_m3`, `top_m` and
            `bottom_m` (NaN where not given), in the order of `table` and then by depth.
        notes: What was assumed or left out on reading, in plain words.
        remarks: The same in full, case by case, for `check`. A saved fit does not keep them.
        files: The files that were read, which no output may replace. Nor does it keep these.
    """

    table: pd.DataFrame
    measurements: pd.DataFrame
    notes: tuple[str, ...] = ()
    remarks: tuple[Remark, ...] = field(default=(), repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)

    def require_measurements(self, purpose: str = "This") -> None:
        """Refuse what the cores of a built-in fit cannot give. `purpose` starts the message."""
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
        """Each core's site, from 0. Cores `within_km` of each other share one."""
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
        """Only the named cores, in their present order."""
        wanted = set(names)
        table, measurements = (
            frame[frame["core"].isin(wanted)].reset_index(drop=True)
            for frame in (self.table, self.measurements)
        )
        return replace(self, table=table, measurements=measurements)
