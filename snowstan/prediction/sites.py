"""The sites of a prediction, each with a climate."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
from snowstan.climate import Climate, climate_from_cores
from snowstan.fits.result import Fit
from snowstan.readers import ClimateLookup, read_sites

CLIMATE = ["temperature_c", "smb_m_we"]
_READERS_NOTES = ("The table has its own climate", "The climate gave")


class _Lookup:
    """The user's climate, and the cores' for what that does not carry."""

    description = "The given climate, or else interpolated from the cores"

    def __init__(self, fit: Fit, given: ClimateLookup | None) -> None:
        self.fit, self.given = fit, given
        self.from_cores: dict[str, tuple[str, list[str]]] = {}

    def at(self, lat: ArrayLike, lon: ArrayLike) -> pd.DataFrame:
        found = pd.DataFrame() if self.given is None else self.given.at(lat, lon)
        for name in (name for name in CLIMATE if name not in found):
            climate = Climate({name: climate_from_cores(self.fit.cores).sources[name]})
            # The sites may have this column themselves, and then its cautions would mislead.
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = found.assign(**{name: climate.at(lat, lon)[name].to_numpy()})
            self.from_cores[name] = climate.description, [str(w.message) for w in caught]
        return found


def sites_for(
    fit: Fit, source: Any, climate: ClimateLookup | None = None, **reading: Any
) -> pd.DataFrame:
    """`read_sites`, with the climate that neither the table nor `climate` has taken from the cores.

    The column `climate_source` is `sites`, `climate` or `cores`: the least direct source of the
    row's two values. `attrs["climate"]` says it in words. A table from here keeps both when it
    is given as the sites again.
    """
    if climate is not None and (isinstance(climate, pd.DataFrame) or not hasattr(climate, "at")):
        raise InputError("The climate must come from snowstan.read_climate. Pass files through it.")
    lookup = _Lookup(fit, climate)
    table = read_sites(source, climate=lookup, _mark_filled=True, **reading)
    marks = [name for name in CLIMATE if f"filled_{name}" in table]
    filled = {name: table.pop(f"filled_{name}").to_numpy() for name in marks}
    again = isinstance(source, pd.DataFrame) and "climate" in source.attrs
    if again and not filled and "climate_source" in source and len(source) == len(table):
        table = table.assign(climate_source=source["climate_source"].to_numpy())
        table.attrs.update(notes=source.attrs.get("notes", ()), climate=source.attrs["climate"])
        return table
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
                "interpolated from the cores. The intervals leave out the error of that: give "
                "--climate (climate= in Python) if you have a grid."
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
    return table
