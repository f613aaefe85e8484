"""The sites of a prediction, each with a climate and that climate's error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.climate.units import SMB, TEMPERATURE
from snowstan.prediction.site_climate.climate_sd import ClimateErrors

CLIMATE = [TEMPERATURE, SMB]
ONE_SITE = "one_site"
"""The attribute that marks a table from `one_site`."""
_ALLOWED: dict[str, tuple[Callable[[float], bool], str]] = {
    "lat": (lambda x: abs(x) <= 90, "degrees from -90 to 90, negative in the south"),
    "lon": (lambda x: -180 <= x <= 360, "degrees from -180 to 360, negative in the west"),
    "temperature_c": (lambda x: -100 < x < 0, "the firn's temperature at 10 m in °C, below 0"),
    "smb_m_we": (lambda x: 0 < x < 10, "m of water a year, above 0: 200 kg/m² is 0.2"),
}


@dataclass(frozen=True, eq=False)
class Sites:
    """Places to predict at. `sites[rows]` takes some of them, by position.

    Attributes:
        table: The columns of `read_sites`, with a whole climate. `climate_source` is the least
            direct source of a row's two values. `year` is there only for a curve that uses it.
        errors: Those of the climate, or None if it is exact everywhere.
        notes: What was assumed in reading.
        climate, year_note: Where the climate and the years come from, in words.
    """

    table: pd.DataFrame
    errors: ClimateErrors | None = None
    notes: tuple[str, ...] = ()
    climate: str = ""
    year_note: str = ""

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | NDArray[np.integer]) -> "Sites":
        errors = None if self.errors is None else self.errors[rows]
        return replace(self, table=self.table.iloc[rows], errors=errors)

    @property
    def attrs(self) -> dict[str, str]:
        """What a result says of its sites."""
        error = "" if self.errors is None else self.errors.description
        said = {"climate": self.climate, "climate_error": error, "year_note": self.year_note}
        return {name: text for name, text in said.items() if text}

    def to_frame(self) -> pd.DataFrame:
        """For a user, who may give any of its rows as the sites again and get the same results."""
        frame = self.table.assign(**({} if self.errors is None else self.errors.columns()))
        frame.attrs = self.table.attrs | self.attrs | {"notes": self.notes}
        return frame


def one_site(
    lat: float, lon: float, temperature_c: float | None = None, smb_m_we: float | None = None
) -> pd.DataFrame:
    """A sites table of one row. Its values are checked here, where a message can name them."""
    values = {"lat": lat, "lon": lon, "temperature_c": temperature_c, "smb_m_we": smb_m_we}
    values = {name: v for name, v in values.items() if v is not None or name not in CLIMATE}
    for name, value in values.items():
        allowed, wanted = _ALLOWED[name]
        if not (isinstance(value, float | Real) and allowed(float(value))):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} ({name} in Python) is {value!r}. Give {wanted}.")
    table = pd.DataFrame([{"site": "the site", **values}])
    table.attrs[ONE_SITE] = True
    return table


def sites_for(fit: Any, source: Any, climate: Any = None, sd: Any = None, **reading: Any) -> Any:
    """The sites of `prepare`, as a table."""
    from snowstan.prediction.options import ClimateSd, PredictionOptions
    from snowstan.prediction.preparing import prepare

    options = PredictionOptions(climate=climate, sd=sd or ClimateSd())
    return prepare(fit, source, options, **reading).sites.to_frame()
