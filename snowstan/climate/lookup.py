"""A climate: temperature and SMB that can be looked up at any place."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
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

    field: GridField | PointField
    origin: str
    description: str
    sd: Callable[[Floats, Floats], Floats] | None = None
    error: InterpolationError | None = None

    @property
    def gridded(self) -> bool:
        """Whether the values are a grid's, and not scattered points'."""
        sides = self.field.sides.values() if isinstance(self.field, PointField) else ()
        return all(side.spacing_km is not None for side in sides)


@dataclass(frozen=True, eq=False)
class Climate:
    """10 m temperature, SMB or both. Get one from `read_climate` or `climate_from_cores`."""

    sources: Mapping[str, Source]

    @property
    def columns(self) -> tuple[str, ...]:
        """Which of `temperature_c` and `smb_m_we` this climate carries."""
        return tuple(name for name in LABEL if name in self.sources)

    @property
    def description(self) -> str:
        """Where the values come from, in what units, and how they are interpolated."""
        return " ".join(self.sources[name].description for name in self.columns)

    def __repr__(self) -> str:
        return f"<Climate. {self.description}>"

    def at(self, lat: ArrayLike, lon: ArrayLike) -> pd.DataFrame:
        """A row of `columns` per point, NaN where masked or outside. A warning counts those."""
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
        result = {}
        for name in self.columns:
            values = np.empty(len(lats))
            for start in range(0, len(lats), _CHUNK):
                part = slice(start, start + _CHUNK)
                values[part] = self.sources[name].field(lats[part], lons[part])
            result[name] = np.where(usable(name, values), values, np.nan)
            for message in _cautions(name, self.sources[name], lats, lons, result[name]):
                warn(message)
        return pd.DataFrame(result)


def _cautions(name: str, source: Source, lat: Floats, lon: Floats, values: Floats) -> list[str]:
    messages = []
    masked = np.isnan(values)
    if masked.any():
        first = int(masked.argmax())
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


def climate_from_cores(cores: Cores, known: Climate | None = None) -> Climate:
    """Interpolate temperature and log SMB from the cores, for whatever `known` does not carry."""
    sources, error = dict(known.sources) if known else {}, InterpolationError(cores.table)
    for quantity in LABEL:
        if quantity not in sources:
            field, how = point_field(cores.table, quantity, scattered=True)
            text = f"the cores' own values, {how}, with no climate grid"
            sources[quantity] = Source(field, "the cores", sentence(quantity, text), error=error)
    return Climate(sources)
