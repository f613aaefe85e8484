"""The two climate quantities, and their conversion to °C and m w.e./yr."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

TEMPERATURE = "temperature_c"
SMB = "smb_m_we"
LABEL = {TEMPERATURE: "temperature", SMB: "SMB"}
COLDEST_C = -100.0

_DAYS = 365.25
_PER_YEAR = {
    "years?|yrs?|y|a|annum": ("yr", 1.0),
    "months?|mon": ("month", 12.0),
    "days?|d": ("day", _DAYS),
    "seconds?|sec|s": ("s", _DAYS * 86400),
}
_WATER = "(we|weq|w|water|h2o|(of)?water(eq|equiv|equivalent))"
_ICE = "(ie|ieq|(of)?ice(eq|equiv|equivalent)?)"
# Bare metres are left out: ice-sheet models mean ice by them, and climate models mean water.
_METRES_OF_WATER = {
    f"(m|meters?|metres?){_WATER}": ("m w.e.", 1.0),
    f"(m|meters?|metres?){_ICE}": ("m ice", 0.917),
    f"cm{_WATER}": ("cm w.e.", 0.01),
    f"mm{_ICE}": ("mm ice", 0.000917),
    f"mm{_WATER}?": ("mm w.e.", 0.001),
    f"kg{_WATER}?(m-2|/m2)": ("kg/m²", 0.001),
    "g(cm-2|/cm2)": ("g/cm²", 0.01),
}
_SUPERSCRIPTS = str.maketrans("⁻¹²−", "-12-")


@dataclass(frozen=True)
class Units:
    """Units under their usual `name`; value × `scale` + `offset` is in °C or m w.e./yr."""

    quantity: str
    name: str
    scale: float = 1.0
    offset: float = 0.0


def parse_units(text: str) -> Units | None:
    """The units that `text` spells, or None where it is unknown or ambiguous."""
    plain = re.sub(r"[\s_]per[\s_]", "/", text.lower().translate(_SUPERSCRIPTS))
    plain = re.sub(r"[\s._^*·(){}\[\]]", "", plain)
    if re.fullmatch("(°|deg|degrees?)?(c|celsius)|℃", plain):
        return Units(TEMPERATURE, "°C")
    if re.fullmatch("(°|deg|degrees?)?(k|kelvins?)", plain):
        return Units(TEMPERATURE, "K", offset=-273.15)
    for amount, (amount_name, metres) in _METRES_OF_WATER.items():
        for period, (period_name, count) in _PER_YEAR.items():
            if re.fullmatch(f"{amount}(/({period})|({period})-1)", plain):
                return Units(SMB, f"{amount_name}/{period_name}", metres * count)
    return None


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
