"""The user's choices for one reading, as they travel inside the package."""

from dataclasses import dataclass

from snowstan.readers.columns.headers import given_units
from snowstan.readers.columns.table import Columns
from snowstan.readers.columns.units import Given
from snowstan.readers.firn_cores.selection import Region
from snowstan.readers.formats.vector import Projection as Projection


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read any table of places. `read_cores` describes each field."""

    temperature_units: str | None = None
    smb_units: str | None = None
    columns: Columns | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    crs: "Projection | None" = None
    skip_incomplete: bool = False

    def units(self, quantity: str, *, offered: bool = True) -> Given:
        """The units that were given for a quantity, such as "smb". Refuses unknown ones."""
        return Given(given_units(quantity, getattr(self, f"{quantity}_units")), offered=offered)


@dataclass(frozen=True, kw_only=True)
class CoreOptions(TableOptions):
    """How to read cores, and which to keep."""

    resolution: float | None = None
    depth_units: str | None = None
    density_units: str | None = None
    cores_sheet: str | int | None = None
    region: Region | None = None
    reference: str | int | list[str | int] | None = None
    min_depth: float | None = None
    max_temperature: float | None = None
    exclude: str | list[str] | None = None
    keep_runs: bool = False
    heights: bool = False
    snow_height: float | None = None
