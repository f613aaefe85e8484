"""`Plan`: cores in order, and what each would teach."""

import html
import os
import textwrap
from dataclasses import dataclass

import pandas as pd

from snowstan.base.csv_output import write_csv
from snowstan.drilling.quantities import Quantity
from snowstan.drilling.waypoints import write_waypoints
from snowstan.physics.polar import Grid
from snowstan.prediction.mapping.regions import Outline
from snowstan.prediction.tables import check_table_name
from snowstan.readers.cores import Cores

_DECIMALS = {"lat": 6, "lon": 6, "temperature_c": 3, "smb_m_we": 5, "gain": 5}
_DECIMALS |= dict.fromkeys(["sd_before", "sd_after", "core_cost", "total_cost"], 5)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Cores in order, and what each would teach. Get one from `drill`; `str` gives it in words.

    Attributes
    ----------
    table : DataFrame
        A row for each core, in order; docs/drilling.md lists the columns.
    targets : DataFrame
        A row for each target, with its `weight`, and its own `sd_before` and `sd_after`.
    quantity : Quantity
        What is to be learnt, with its `label` and the `units` of its sds.
    goal : {"each", "mean"}
        Whether the targets count one by one, or by their weighted mean.
    advice, notes : tuple of str
        Sentences on where depth and money stop paying, and on what was assumed.
    simulated : str
        A sentence if the fitted cores were simulated, and otherwise nothing.
    costed : bool
        Whether costs were given. If not, each core counts as 1.
    cores, grid, outline
        The fitted cores, the targets' cells and the limits of the candidates, for
        `plots.plot_plan`.
    credit : str
        Whose cores and climate stand behind a built-in fit.
    """

    table: pd.DataFrame
    targets: pd.DataFrame
    quantity: Quantity
    goal: str
    advice: tuple[str, ...]
    notes: tuple[str, ...]
    simulated: str
    costed: bool
    cores: Cores
    grid: Grid | None = None
    outline: Outline | None = None
    credit: str = ""

    @property
    def measure(self) -> str:
        """What `sd_before` and `sd_after` of the table are, in words."""
        label, count = self.quantity.label, len(self.targets)
        if count == 1:
            return f"the sd of {label} at site {self.targets['site'].iloc[0]}"
        places = f"{count:,} {'targets' if self.grid is None else 'cells'}"
        if self.goal == "mean":
            return f"the sd of the mean {label} over {places}"
        return f"the root mean square sd of {label} over {places}"

    @property
    def headline(self) -> str:
        """What the whole plan would do, in a sentence."""
        table, count = self.table, len(self.table)
        cost = f", costing {table['total_cost'].iloc[-1]:,g}," if self.costed else ""
        return (
            f"{count} core{'s' * (count > 1)} with {table['depth_m'].sum():,g} m of drilling{cost} "
            f"should take {self.measure} from {table['sd_before'].iloc[0]:#.3g} to "
            f"{table['sd_after'].iloc[-1]:#.3g} {self.quantity.units}, which removes "
            f"{table['gain'].sum():.1%} of the variance. {self.simulated}"
        ).strip()

    def __repr__(self) -> str:
        count, gain = len(self.table), self.table["gain"].sum()
        return (
            f"<Plan of {count} core{'s' * (count > 1)}, to remove {gain:.0%} of the variance of "
            f"{self.quantity.label}{', from simulated cores' * bool(self.simulated)}>"
        )

    def __str__(self) -> str:
        first, *rest = (textwrap.fill(text, 100) for text in (self.headline, *self.advice))
        return "\n\n".join([first, self._shown().to_string(index=False), *rest])

    def _repr_html_(self) -> str:
        first, *rest = (f"<p>{html.escape(text)}</p>" for text in (self.headline, *self.advice))
        return "\n".join([first, self._shown().to_html(index=False, max_rows=20), *rest])

    def _shown(self) -> pd.DataFrame:
        formats = {"lat": ".4f", "lon": ".4f", "depth_m": "g", "sd_after": "#.4g", "gain": ".1%"}
        formats |= {"total_cost": ",g"} if self.costed else {}
        return self.table[["rank", "site"]].assign(
            **{name: [format(x, how) for x in self.table[name]] for name, how in formats.items()}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, which `drill` can score again as a plan.

        Parameters
        ----------
        path : str or path
            Ending in .csv.

        Raises
        ------
        InputError
            If the name has the ending of another format, or the file cannot be written.
        """
        check_table_name(path)
        write_csv(self.table, path, decimals=_DECIMALS)

    def save_waypoints(self, path: str | os.PathLike[str]) -> None:
        """Write the cores as points for a GPS or a GIS.

        Parameters
        ----------
        path : str or path
            Ending in .geojson or .kml.

        Raises
        ------
        InputError
            If the name has another ending, or the file cannot be written.
        """
        about = f"{self.headline} {self.credit}".strip()
        write_waypoints(self.table.round(_DECIMALS), about, path)
