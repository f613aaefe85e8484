"""Read a prediction's sites, and find the climate that they lack."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, collected_warnings, warn
from snowstan.climate import Climate, builtin, climate_from_cores
from snowstan.climate.lookup import Source, builtin_source
from snowstan.climate.units import LABEL
from snowstan.fits.builtin import chosen_at, opened
from snowstan.fits.origin import nearest_core_km, uses_other_cores
from snowstan.fits.result import EitherIceSheet, Fit
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.site_climate.bias import warn_of_bias, warn_of_no_firn
from snowstan.prediction.site_climate.climate_sd import (
    ClimateErrors,
    ClimateSd,
    Flags,
    climate_errors,
    gave_the_cores,
)
from snowstan.prediction.sites import CLIMATE, ONE_SITE, Sites
from snowstan.prediction.years import with_years
from snowstan.readers import ClimateLookup
from snowstan.readers.options import TableOptions
from snowstan.readers.positions.sites import read_site_places

_KINDS = ("sites", "climate", builtin.NAME, "cores")  # from the most direct source to the least


def takes_builtin(fit: Fit, name: str) -> bool:
    """Whether the built-in climate is the fit's default for this quantity: if the fit's own cores
    have its values, or if the fit rests on other cores and its own lie on an ice sheet."""
    if isinstance(fit, EitherIceSheet) or "builtin" in fit.attrs:
        return True
    own = fit.spec.sites
    if uses_other_cores(fit) and builtin.has_firn(own["lat"], own["lon"]).any():
        return True
    return gave_the_cores(fit, builtin_source(name), name)


class Lookup:
    """The user's climate, and for what that does not carry, the built-in one or the cores'.

    Attributes:
        sources: By quantity, once it has been looked up. A user's own kind of lookup has none.
        kinds: By quantity, its `climate_source`.
        cautions: By quantity, the warnings of interpolating from the cores.
    """

    description = "The given climate, or else the fit's default"

    def __init__(self, fit: Fit, given: ClimateLookup | None) -> None:
        self.fit, self.given = fit, given
        self.sources: dict[str, Source] = dict(given.sources) if isinstance(given, Climate) else {}
        self.kinds = dict.fromkeys(CLIMATE, "climate")
        self.cautions: dict[str, list[str]] = {}

    def at(self, lat: ArrayLike, lon: ArrayLike) -> pd.DataFrame:
        """Both quantities, with NaN where their source has none."""
        found = pd.DataFrame()
        if self.given is not None and not isinstance(self.given, Climate):
            found = self.given.at(lat, lon)
        for name in (name for name in CLIMATE if name not in found):
            if name not in self.sources and takes_builtin(self.fit, name):
                self.sources[name] = builtin_source(name)
            elif name not in self.sources:
                self.sources[name] = climate_from_cores(self.fit.cores).sources[name]
                self.kinds[name] = "cores"
            source = self.sources[name]
            if source.builtin:
                self.kinds[name] = builtin.NAME
            # A place with no firn is refused, skipped or left blank by the caller, in its words.
            with collected_warnings() as cautions:
                values = Climate({name: source}).at(lat, lon, quiet=source.builtin)[name]
            found = found.assign(**{name: values.to_numpy()})
            if self.kinds[name] == "cores":
                # The sites may have this column themselves, and then its cautions would mislead.
                self.cautions[name] = cautions
            else:
                for caution in cautions:
                    warn(caution)
        return found

    def why_missing(self, lat: float, lon: float) -> str:
        """As `Climate.why_missing`."""
        return Climate(self.sources).why_missing(lat, lon)

    def described(self, names: list[str]) -> str:
        """Where these quantities come from, in words."""
        built_in = [LABEL[name] for name in names if self.kinds[name] == builtin.NAME]
        sentences = [
            self.sources[name].description if name in self.sources else self._given_description
            for name in names
            if self.kinds[name] != builtin.NAME
        ]
        if built_in:
            sentences.append(f"The built-in climate gives the {' and the '.join(built_in)}.")
        return " ".join(dict.fromkeys(sentences))

    @property
    def _given_description(self) -> str:
        return "" if self.given is None else self.given.description


def read_with_climate(
    fit: Fit | str, source: Any, options: PredictionOptions, **reading: Any
) -> tuple[Fit, Sites]:
    """The fit, and `read_sites` with the climate that the table lacks taken from a `Lookup`. A
    table from `Sites.to_frame` keeps what was found for it."""
    lookup = Lookup(opened(fit), options.lookup)
    try:
        places = read_site_places(source, TableOptions(**reading), lookup)
    except InputError:
        _refuse_one_site(source, lookup)
        raise
    table, filled = places.table, places.filled
    fit = chosen_at(lookup.fit, table)
    if uses_other_cores(fit):
        table["nearest_core_km"] = nearest_core_km(fit, table)
    again = isinstance(source, pd.DataFrame) and "climate" in source.attrs
    if again and not filled and "climate_source" in source and len(source) == len(table):
        table = table.assign(climate_source=source["climate_source"].to_numpy())
        table, year_note = with_years(fit, table, options.year)
        errors = ClimateErrors.kept_in(source) if options.sd == ClimateSd() else None
        sites = Sites(
            table, None, source.attrs.get("notes", ()), source.attrs["climate"], year_note
        )
        return fit, _with_errors(sites, errors or climate_errors(fit, table, options.sd, {}, {}))

    for name in (name for name in filled if lookup.kinds[name] == "cores"):
        warn(
            f"{filled[name].sum():,} of {len(table):,} sites have no {name}, so it is "
            "interpolated from the cores, which knows nothing of elevation. Give --climate "
            "(climate= in Python) a grid, or `builtin`."
        )
        for caution in lookup.cautions[name]:
            warn(caution)
    given = options.lookup
    carried = given.columns if isinstance(given, Climate) else set(CLIMATE) - set(lookup.sources)
    if given is not None and not filled.keys() & set(carried):
        warn("The sites have their own values of what the climate carries, so it was not used.")
    sites = completed(fit, table, lookup, filled, options)
    # The reader takes the lookup for the user's own, so its notes on that would be wrong.
    notes = places.notes("climate_filled", "climate_not_used")
    stated = lookup.described([name for name in filled if lookup.kinds[name] != "cores"])
    climate = f"Where no value was given: {sites.climate}"
    if all(name in filled and filled[name].all() for name in CLIMATE):
        climate = sites.climate
    return fit, replace(
        sites,
        notes=(*notes, stated) if stated else notes,
        climate=climate if filled else "The sites table's own.",
    )


def completed(
    fit: Fit,
    table: pd.DataFrame,
    lookup: Lookup,
    filled: Mapping[str, Flags],
    options: PredictionOptions,
) -> Sites:
    """Places that have a climate, with its source, its error and their years.

    Args:
        filled: By quantity, the rows whose value is the lookup's.
    """
    rank, users = np.zeros(len(table), dtype=int), {}
    for name in CLIMATE:
        own = np.where(filled.get(name, False), _KINDS.index(lookup.kinds[name]), 0)
        rank, users[name] = np.maximum(rank, own), np.broadcast_to(own <= 1, len(table))
    table = table.assign(climate_source=np.array(_KINDS, dtype=object)[rank])
    table, year_note = with_years(fit, table, options.year)
    sites = Sites(table, None, (), lookup.described(list(filled)), year_note)
    sites = _with_errors(sites, climate_errors(fit, table, options.sd, lookup.sources, filled))
    for name in CLIMATE:
        warn_of_bias(
            fit, sites, name, users[name], lookup.sources.get(name) if name in filled else None
        )
    if "builtin" in fit.attrs:
        warn_of_no_firn(table, rank <= 1)
    return sites


def _refuse_one_site(source: object, lookup: Lookup) -> None:
    """A user who gave one position knows of no table, and of no row that the reader could name."""
    if isinstance(source, pd.DataFrame) and source.attrs.get(ONE_SITE):
        lat, lon = source["lat"].item(), source["lon"].item()
        if why := lookup.why_missing(lat, lon):
            raise InputError(
                f"Latitude {lat:g}, longitude {lon:g} {why}. Check the position: south and west "
                "are negative. If there is firn there, give --temperature-c and --smb-m-we."
            ) from None


def _with_errors(sites: Sites, errors: ClimateErrors | None) -> Sites:
    """The sites with these errors, whose sds the table then states."""
    if errors is None:
        return sites
    return replace(sites, table=sites.table.assign(**errors.sd), errors=errors)
