"""The two climate quantities, and their conversion to °C and m w.e./yr."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snowstan.readers.columns.unit_text import parse_unit

TEMPERATURE = "temperature_c"
SMB = "smb_m_we"
SD = {TEMPERATURE: "temperature_sd_c", SMB: "smb_sd_m_we"}
LABEL = {TEMPERATURE: "temperature", SMB: "SMB"}
COLDEST_C = -100.0

_STAND_INS_FOR_NO_DATA = (-9999, -999, 9999, -99999, 99999)


@dataclass(frozen=True)
class Units:
    """Units under their usual `name`; value × `scale` + `offset` is in °C or m w.e./yr.

    `per` is the time that an SMB is per, such as "month".
    """

    quantity: str
    name: str
    scale: float = 1.0
    offset: float = 0.0
    per: str = ""


def parse_units(text: str) -> Units | None:
    """The units that `text` spells, or None where it is unknown or ambiguous for a grid."""
    unit = parse_unit(text, "temperature")
    # In CF a bare F is the farad.
    if unit is not None and text.strip() != "F":
        return Units(TEMPERATURE, unit.name, unit.scale, unit.offset)
    unit = parse_unit(text, "smb")
    # Ice-sheet models mean ice by bare metres, and climate models mean water. Only the latter
    # write mm.
    if unit is None or not unit.period or (unit.bare and not unit.name.startswith("mm")):
        return None
    return Units(SMB, unit.name.replace("mm/", "mm w.e./"), unit.scale, per=unit.period)


def without_stand_ins(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same array, with NaN for the numbers that files use for no data without saying so."""
    values[np.isin(values, _STAND_INS_FOR_NO_DATA) | (np.abs(values) > 1e19)] = np.nan
    return values


def usable(quantity: str, values: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Where a climate allows firn: below freezing, or gaining mass."""
    if quantity == TEMPERATURE:
        return (values > COLDEST_C) & (values < 0)
    return np.isfinite(values) & (values > 0)


def why_implausible(quantity: str, values: NDArray[np.floating]) -> str | None:
    """What is wrong with a whole field, as wrong units would make it; None where nothing is."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "it holds no data"
    good = finite[usable(quantity, finite)]
    if quantity == TEMPERATURE:
        if not good.size:
            return f"it runs from {finite.min():.4g} to {finite.max():.4g} °C, unlike any firn"
    elif not good.size:
        return "it is zero or less everywhere"
    elif not 0.005 <= np.median(good) <= 5:
        return f"its median is {np.median(good):.3g} m w.e./yr, unlike any ice sheet's"
    return None
