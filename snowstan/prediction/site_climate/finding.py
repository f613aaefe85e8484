"""Read a prediction's sites, and find the climate that they lack."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import warn
from snowstan.climate import Climate, climate_from_cores
from snowstan.fits.origin import nearest_core_km, uses_other_cores
from snowstan.fits.result import Fit, load
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.site_climate.climate_sd import ClimateErrors, ClimateSd, climate_errors
from snowstan.prediction.sites import CLIMATE, Sites
from snowstan.prediction.years import with_years
from snowstan.readers import ClimateLookup, read_sites

_READERS_NOTES = ("The table has its own climate", "The climate gave")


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


def read_with_climate(
    fit: Fit | str, source: Any, options: PredictionOptions, **reading: Any
) -> tuple[Fit, Sites]:
    """`read_sites`, with the climate that neither the table nor the options have taken from the
    cores. A table from `Sites.to_frame` keeps what was found for it."""
    fit = fit if isinstance(fit, Fit) else load(fit)
    climate, sd = options.climate, options.sd
    lookup = _Lookup(fit, climate)
    table = read_sites(source, climate=lookup, _mark_filled=True, **reading)
    marks = [name for name in CLIMATE if f"filled_{name}" in table]
    filled = {name: table.pop(f"filled_{name}").to_numpy() for name in marks}
    if uses_other_cores(fit):
        table["nearest_core_km"] = nearest_core_km(fit, table)
    table, year_note = with_years(fit, table, options.year)
    again = isinstance(source, pd.DataFrame) and "climate" in source.attrs
    if again and not filled and "climate_source" in source and len(source) == len(table):
        table = table.assign(climate_source=source["climate_source"].to_numpy())
        errors = ClimateErrors.kept_in(source) if sd == ClimateSd() else None
        errors = errors or climate_errors(fit, table, sd, {})
        said = source.attrs.get("notes", ()), source.attrs["climate"], year_note
        return fit, with_errors(Sites(table, None, *said), errors)
    origin, sentences = np.full(len(table), "sites", dtype=object), []
    for name in filled.keys() - lookup.from_cores.keys():
        origin[filled[name]] = "climate"
    used = bool((origin == "climate").any())
    if climate is not None and used:
        sentences.append(climate.description)
    for name, (description, cautions) in lookup.from_cores.items():
        if name in filled and filled[name].any():
            origin[filled[name]] = "cores"
            sentences.append(description)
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
    notes += [climate.description] if used and climate else []
    described = " ".join(
        ["Where the sites table had none:", *sentences] if sentences else ["The sites table's own."]
    )
    sites = Sites(table, None, tuple(notes), described, year_note)
    return fit, with_errors(sites, climate_errors(fit, table, sd, lookup.sources, filled))


def with_errors(sites: Sites, errors: ClimateErrors | None) -> Sites:
    """The sites with these errors, whose sds the table then states."""
    if errors is None:
        return sites
    return replace(sites, table=sites.table.assign(**errors.sd), errors=errors)
