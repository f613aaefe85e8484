"""The sites of a prediction, each with a climate."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
from snowstan.climate import Climate, climate_from_cores
from snowstan.fits.origin import nearest_core_km, uses_other_cores
from snowstan.fits.result import Fit
from snowstan.prediction.site_climate.climate_sd import (
    WORKING,
    ClimateSd,
    untouched,
    with_climate_sd,
)
from snowstan.readers import ClimateLookup, read_sites

CLIMATE = ["temperature_c", "smb_m_we"]
_READERS_NOTES = ("The table has its own climate", "The climate gave")
_ONE_SITE: dict[str, tuple[Callable[[float], bool], str]] = {
    "lat": (lambda x: abs(x) <= 90, "degrees from -90 to 90, negative in the south"),
    "lon": (lambda x: -180 <= x <= 360, "degrees from -180 to 360, negative in the west"),
    "temperature_c": (lambda x: -100 < x < 0, "the firn's temperature at 10 m in °C, below 0"),
    "smb_m_we": (lambda x: 0 < x < 10, "m of water a year, above 0: 200 kg/m² is 0.2"),
}


class _Lookup:
    """The user's climate, and the cores' for what that does not carry."""

    description = "The given climate, or else interpolated from the cores"

    def __init__(self, fit: Fit, given: ClimateLookup | None) -> None:
        self.fit, self.given = fit, given
        self.sources = dict(given.sources) if isinstance(given, Climate) else {}
        self.from_cores: dict[str, tuple[str, list[str]]] = {}

    def at(self, lat: ArrayLike, lon: ArrayLike) -> pd.DataFrame:
        found = pd.DataFrame() if self.given is None else self.given.at(lat, lon)
        for name in (name for name in CLIMATE if name not in found):
            self.sources[name] = climate_from_cores(self.fit.cores).sources[name]
            climate = Climate({name: self.sources[name]})
            # The sites may have this column themselves, and then its cautions would mislead.
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = found.assign(**{name: climate.at(lat, lon)[name].to_numpy()})
            self.from_cores[name] = climate.description, [str(w.message) for w in caught]
        return found


def one_site(
    lat: float, lon: float, temperature_c: float | None = None, smb_m_we: float | None = None
) -> pd.DataFrame:
    """A sites table of one row. Its values are checked here, where a message can name them."""
    values = {"lat": lat, "lon": lon, "temperature_c": temperature_c, "smb_m_we": smb_m_we}
    values = {name: v for name, v in values.items() if v is not None or name not in CLIMATE}
    for name, value in values.items():
        allowed, wanted = _ONE_SITE[name]
        if not (isinstance(value, float | Real) and allowed(float(value))):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} ({name} in Python) is {value!r}. Give {wanted}.")
    return pd.DataFrame([{"site": "the site", **values}])


def sites_for(
    fit: Fit,
    source: Any,
    climate: ClimateLookup | None = None,
    sd: ClimateSd | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """`read_sites`, with the climate that neither the table nor `climate` has taken from the cores.

    The column `climate_source` is `sites`, `climate` or `cores`: the least direct source of the
    row's two values. `attrs["climate"]` says it in words. The climate's error is as
    `with_climate_sd` gives it. A table from here keeps all this when it is given as the sites
    again.
    """
    if climate is not None and (isinstance(climate, pd.DataFrame) or not hasattr(climate, "at")):
        raise InputError("The climate must come from snowstan.read_climate. Pass files through it.")
    lookup, sd = _Lookup(fit, climate), sd or ClimateSd()
    table = read_sites(source, climate=lookup, _mark_filled=True, **reading)
    marks = [name for name in CLIMATE if f"filled_{name}" in table]
    filled = {name: table.pop(f"filled_{name}").to_numpy() for name in marks}
    if uses_other_cores(fit):
        table["nearest_core_km"] = nearest_core_km(fit, table)
    again = isinstance(source, pd.DataFrame) and "climate" in source.attrs
    if again and not filled and "climate_source" in source and len(source) == len(table):
        table = table.assign(climate_source=source["climate_source"].to_numpy())
        table.attrs.update(notes=source.attrs.get("notes", ()), climate=source.attrs["climate"])
        if untouched(source) and sd == ClimateSd():
            table.attrs["climate_error"] = source.attrs["climate_error"]
            return table.assign(**{name: source[name].to_numpy() for name in WORKING})
        return with_climate_sd(fit, table, sd, {})
    origin, said = np.full(len(table), "sites", dtype=object), []
    for name in filled.keys() - lookup.from_cores.keys():
        origin[filled[name]] = "climate"
    used = bool((origin == "climate").any())
    if climate is not None and used:
        said.append(climate.description)
    for name, (description, cautions) in lookup.from_cores.items():
        if name in filled and filled[name].any():
            origin[filled[name]] = "cores"
            said.append(description)
            warn(
                f"{filled[name].sum():,} of {len(table):,} sites have no {name}, so it is "
                "interpolated from the cores, which knows nothing of elevation. Give --climate "
                "(climate= in Python) if you have a grid."
            )
            for caution in cautions:
                warn(caution)
    if climate is not None and not used:
        warn("The sites have their own values of what the climate carries, so it was not used.")
    table = table.assign(climate_source=origin)
    # The reader takes the lookup for the user's own, so its notes on that would be wrong.
    notes = [n for n in table.attrs["notes"] if not n.startswith(_READERS_NOTES)]
    table.attrs["notes"] = (*notes, *([climate.description] if used and climate else []))
    table.attrs["climate"] = " ".join(
        ["Where the sites table had none:", *said] if said else ["The sites table's own."]
    )
    return with_climate_sd(fit, table, sd, lookup.sources, filled)
