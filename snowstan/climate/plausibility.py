"""Holding what was read against the built-in climate, to offer only advice that gives firn."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from pyproj import CRS, Transformer

from snowstan.base.errors import InputError
from snowstan.climate import builtin
from snowstan.climate.grids import Floats, GridField
from snowstan.climate.units import SMB, TEMPERATURE, Units, usable, why_implausible
from snowstan.physics.polar import to_lat_lon

CRS_OPTION = "--climate-crs (crs= in Python)"
# A slip of units is a factor of ten or more, and sound products differ by less than three.
_MOST_SMB_FACTOR = 7.0
_PROBE_SPACINGS_KM = (80, 16)
_ENOUGH_PROBES = 10
USUAL_UNITS = {
    TEMPERATURE: ("C", "K"),
    SMB: ("m w.e./yr", "mm w.e./yr", "mm w.e./month", "mm w.e./day", "m w.e./day", "kg m-2 s-1"),
}
_SHOWN = {TEMPERATURE: "°C", SMB: "m w.e./yr"}


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of a source's values of one quantity.

    Attributes:
        values: Those on the firn. If none is, then values from anywhere.
        expected: The built-in climate at the same places, or None if they are not on the firn.
    """

    quantity: str
    values: Floats
    expected: Floats | None = None

    @classmethod
    def of_points(cls, quantity: str, lat: Floats, lon: Floats, values: Floats) -> "Sample":
        expected = builtin.SurfaceField(quantity)(lat, lon)
        both = np.isfinite(values + expected)
        return cls(quantity, values[both], expected[both]) if both.any() else cls(quantity, values)

    @classmethod
    def of_grid(cls, quantity: str, field: GridField) -> "Sample":
        for spacing_km in _PROBE_SPACINGS_KM:
            lat, lon = _places_on_firn(spacing_km)
            found = np.isfinite(values := field(lat, lon))
            if found.sum() >= _ENOUGH_PROBES:
                break
        if not found.any():
            return cls(quantity, np.asarray(field.values, dtype=float))
        return cls.of_points(quantity, lat[found], lon[found], values[found])

    def in_units(self, units: Units) -> "Sample":
        """What these numbers would be in °C or m w.e./yr, if they were in those units."""
        return Sample(self.quantity, self.values * units.scale + units.offset, self.expected)

    @property
    def medians(self) -> tuple[float, float]:
        """Of the values that allow firn, and of the built-in climate there. NaN if unknown."""
        good = usable(self.quantity, self.values)
        if not good.any():
            return np.nan, np.nan
        expected = np.nan if self.expected is None else float(np.median(self.expected[good]))
        return float(np.median(self.values[good])), expected

    @property
    def doubt(self) -> str:
        """A clause, if an SMB differs from the built-in one as only wrong units would make it."""
        own, expected = self.medians
        if self.quantity != SMB or not abs(np.log(own / expected)) > np.log(_MOST_SMB_FACTOR):
            return ""
        return f"has a median SMB of {own:.3g} m w.e./yr, on firn that gets about {expected:.2g}"

    @property
    def plausible(self) -> bool:
        """Whether firn could have these values."""
        return not (why_implausible(self.quantity, self.values) or self.doubt)


@cache
def _places_on_firn(spacing_km: float) -> tuple[Floats, Floats]:
    places = []
    for sheet in map(builtin.ice_sheet, builtin.ICE_SHEETS):
        x, y, odds = sheet.surfaces[builtin.FIRN].on_lattice(1000 * spacing_km)
        row, column = np.nonzero(odds > 0)
        places.append(to_lat_lon(x[column], y[row], sheet.crs))
    lat, lon = np.concatenate(places, axis=1)
    return lat, lon


def units_advice(outcomes: Mapping[str, Sample], option: str) -> str:
    """Sentences that offer those units whose outcome is plausible, and say what each would give."""
    offered = {text: sample for text, sample in outcomes.items() if sample.plausible}
    if not offered:
        return f"No usual units make it plausible. Check the file, or give its units with {option}."
    first = next(iter(offered.values()))
    unit, expected = _SHOWN[first.quantity], first.medians[1]
    gives = (f"{text!r} for a median of {each.medians[0]:.3g}" for text, each in offered.items())
    advice = f"Give {option} as {', or '.join(gives)} {unit}."
    if np.isfinite(expected):
        advice += f" The built-in climate has {expected:.2g} there."
    others = [
        f"{each.medians[0]:.3g} in {text}"
        for text, each in outcomes.items()
        if text not in offered and np.isfinite(each.medians[0])
    ]
    return advice + f" The median would be implausible otherwise: {', '.join(others)}." * bool(
        others
    )


def projection_advice(axes_in: Callable[[CRS], tuple[Floats, Floats]]) -> str:
    """A sentence that offers the usual projections that put a grid on firn, and says where.

    Args:
        axes_in: The grid's y and x in a projection's units. It may refuse one.
    """
    offers = []
    for code in 3413, 3031, 4326:
        with suppress(InputError):
            y, x = axes_in(crs := CRS.from_epsg(code))
            if crs.is_geographic != (np.abs(y).max() <= 90 and np.abs(x).max() <= 360):
                continue
            x, y = np.meshgrid(*(np.linspace(axis.min(), axis.max(), 101) for axis in (x, y)))
            to_degrees = Transformer.from_crs(crs, 4326, always_xy=True)
            lon, lat = to_degrees.transform(x, y)
            if builtin.has_firn(lat, lon).any():
                offers.append(
                    f"EPSG:{code} puts its middle at {lat[50, 50]:.1f}, {lon[50, 50]:.1f}"
                )
    if not offers:
        return f"Give it with {CRS_OPTION}. The usual polar ones put it on no ice sheet."
    return f"Give it with {CRS_OPTION}: {', and '.join(offers)}."
