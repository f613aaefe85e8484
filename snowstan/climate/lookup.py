"""A climate: temperature and SMB that can be looked up at any place."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
from snowstan.climate.builtin import SurfaceField, why_no_firn
from snowstan.climate.grids import Floats, GridField
from snowstan.climate.interpolation_error import InterpolationError
from snowstan.climate.points import WARN_BEYOND_KM, PointField, point_field
from snowstan.climate.units import LABEL, SMB, TEMPERATURE, usable
from snowstan.readers.cores import Cores

_CHUNK = 20_000
_UNUSABLE = {TEMPERATURE: "not below 0 °C", SMB: "zero or less"}


@dataclass(frozen=True, eq=False)
class Source:
    """One quantity's values, the name of their origin, and a sentence on how they were read.

    Attributes:
        sd: At latitudes and longitudes, the sd that the origin states: in °C, or as a share of the
            SMB. NaN where it states none.
        error: That of the interpolation, if the values are the cores'.
    """

    field: GridField | PointField | SurfaceField
    origin: str
    description: str
    sd: Callable[[Floats, Floats], Floats] | None = None
    error: InterpolationError | None = None

    @property
    def builtin(self) -> bool:
        """Whether the values are the built-in climate's."""
        return isinstance(self.field, SurfaceField)

    @property
    def gridded(self) -> bool:
        """Whether the values are a grid's, and not scattered points'."""
        sides = self.field.sides.values() if isinstance(self.field, PointField) else ()
        return all(side.spacing_km is not None for side in sides)


@dataclass(frozen=True, eq=False)
class Climate:
    """10 m temperature, SMB or both. Get one from `read_climate` or `climate_from_cores`.

    Attributes
    ----------
    sources : mapping of str to Source
        The values and the origin of `temperature_c`, `smb_m_we` or both.
    files : tuple of Path
        The files that were read.
    by_default : bool
        Whether it stands by unasked, so that a table with its own values needs no word of it.
    """

    sources: Mapping[str, Source]
    files: tuple[Path, ...] = ()
    by_default: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """Which of `temperature_c` and `smb_m_we` this climate carries."""
        return tuple(name for name in LABEL if name in self.sources)

    @property
    def is_builtin(self) -> bool:
        """Whether all that this climate carries is the built-in climate's."""
        return all(source.builtin for source in self.sources.values())

    @property
    def description(self) -> str:
        """Where the values come from, in what units, and how they are interpolated."""
        return " ".join(self.sources[name].description for name in self.columns)

    def __repr__(self) -> str:
        return f"<Climate. {self.description}>"

    def at(self, lat: ArrayLike, lon: ArrayLike, *, quiet: bool = False) -> pd.DataFrame:
        """Look up the climate at some places.

        Parameters
        ----------
        lat, lon : array_like
            In degrees north and east.
        quiet : bool
            Give no warning of places that have no value, or whose value is extrapolated.

        Returns
        -------
        pandas.DataFrame
            A row for each place, with `temperature_c` in °C, `smb_m_we` in m w.e./yr, or both.
            A value is NaN where the climate is masked or does not reach.

        Raises
        ------
        InputError
            If the positions are not pairs of degrees.

        Examples
        --------
        >>> import snowstan
        >>> snowstan.read_climate("builtin").at(-79.47, -112.09).round(1)
           temperature_c  smb_m_we
        0          -30.3       0.2
        """
        lats, lons = np.ravel(lat).astype(float), np.ravel(lon).astype(float)
        if lats.shape != lons.shape:
            raise InputError(f"Got {lats.size} latitudes and {lons.size} longitudes. Give pairs.")
        if (bad := ~(np.abs(lats) <= 90) | ~np.isfinite(lons)).any():
            first = int(bad.argmax())
            raise InputError(
                f"Point {first + 1} is at latitude {lats[first]:g}, longitude {lons[first]:g}. "
                "Give both in degrees, with latitude from -90 to 90."
            )
        lons = (lons + 180) % 360 - 180
        result, messages = {}, []
        for name in self.columns:
            values = np.empty(len(lats))
            for start in range(0, len(lats), _CHUNK):
                part = slice(start, start + _CHUNK)
                values[part] = self.sources[name].field(lats[part], lons[part])
            result[name] = np.where(usable(name, values), values, np.nan)
            if not quiet:
                messages += _cautions(name, self.sources[name], lats, lons, result[name])
        for message in dict.fromkeys(messages):
            warn(message)
        return pd.DataFrame(result)

    def why_missing(self, lat: float, lon: float) -> str:
        """Say why a place has no value, if this climate can tell.

        Parameters
        ----------
        lat, lon : float
            In degrees north and east.

        Returns
        -------
        str
            A clause such as "is in the sea, about 40 km outside the firn of Greenland", or "".
        """
        knows = any(source.builtin for source in self.sources.values())
        return why_no_firn(lat, lon) if knows else ""


def _cautions(name: str, source: Source, lat: Floats, lon: Floats, values: Floats) -> list[str]:
    messages = []
    masked = np.isnan(values)
    first = int(masked.argmax()) if len(values) else 0
    if masked.any() and source.builtin:
        messages.append(
            f"{masked.sum():,} of {len(values):,} points have no firn, and so no built-in climate. "
            f"The first, at latitude {lat[first]:g}, longitude {lon[first]:g}, "
            f"{why_no_firn(lat[first], lon[first])}."
        )
    elif masked.any():
        messages.append(
            f"{masked.sum():,} of {len(values):,} points have no {LABEL[name]} from "
            f"{source.origin}: they lie outside it, or where it has no data or is "
            f"{_UNUSABLE[name]}. The first is at latitude {lat[first]:g}, longitude {lon[first]:g}."
        )
    if isinstance(source.field, PointField):
        beyond = source.field.beyond_km(lat[~masked], lon[~masked])
        if count := int((beyond > WARN_BEYOND_KM).sum()):
            messages.append(
                f"The {LABEL[name]} at {count:,} of {len(values):,} points is extrapolated: they "
                f"lie {WARN_BEYOND_KM:g} to {beyond.max():.0f} km outside the area of "
                f"{source.origin}. A climate grid that covers them would be safer."
            )
    return messages


def sentence(quantity: str, text: str) -> str:
    """A description that opens with the quantity's name."""
    label = LABEL[quantity]
    return f"{label[0].upper()}{label[1:]}: {text}."


@cache
def builtin_source(quantity: str) -> Source:
    """The built-in climate's temperature or SMB."""
    field = SurfaceField(quantity)
    return Source(field, "the built-in climate", sentence(quantity, field.description), field.sd)


def or_builtin(climate: Climate | None) -> Climate:
    """A climate with the built-in one for any quantity that it lacks."""
    built_in = {quantity: builtin_source(quantity) for quantity in LABEL}
    if climate is None:
        return Climate(built_in, by_default=True)
    return replace(climate, sources={**built_in, **climate.sources})


def climate_from_cores(cores: Cores, known: Climate | None = None) -> Climate:
    """Interpolate temperature and log SMB between the cores' own values.

    Parameters
    ----------
    cores : Cores
        From `read_cores`.
    known : Climate, optional
        A quantity that this carries is taken from it, and not from the cores.

    Returns
    -------
    Climate
        With both quantities.
    """
    sources, error = dict(known.sources) if known else {}, InterpolationError(cores.table)
    for quantity in LABEL:
        if quantity not in sources:
            field, how = point_field(cores.table, quantity, scattered=True)
            text = f"the cores' own values, {how}, with no climate grid"
            sources[quantity] = Source(field, "the cores", sentence(quantity, text), error=error)
    return Climate(sources)
