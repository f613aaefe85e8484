"""Units as people write them, for headers, options and grids alike.

This layer cuts a text into factors, since a column's name has lost its spaces and signs
("kgm2a"), and makes "w.e." and "ice" factors too: densities. pint does the arithmetic.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

from snowstan.physics import ICE_DENSITY

_DEFINITIONS = f"""
m = [length]
kg = [mass]
s = [time]
K = [temperature]
degC = K; offset: 273.15
degF = 5 / 9 * K; offset: 233.15 + 200 / 9
km = 1000 * m
dm = m / 10
cm = m / 100
mm = m / 1000
ft = 0.3048 * m
L = dm ** 3
mL = cm ** 3
t = 1000 * kg
g = kg / 1000
mg = g / 1000
h = 3600 * s
day = 24 * h
yr = 365.25 * day
month = yr / 12
water = 1000 * kg / m ** 3
ice = {1000 * ICE_DENSITY} * kg / m ** 3
"""
_TARGETS = {"length": "m", "density": "kg*m**-3", "temperature": "degC", "smb": "m*water*yr**-1"}

_METRE, _GRAM, _EQUIVALENT = "met(er|re)s?", "gram(me)?s?", "(eq|eqv|equiv|equivalents?)"
_WORDS = {
    "length": {
        "m": f"m|{_METRE}",
        "km": f"km|kilo{_METRE}",
        "dm": f"dm|deci{_METRE}",
        "cm": f"cm|centi{_METRE}",
        "mm": f"mm|milli{_METRE}",
        "ft": "ft|feet|foot",
        "L": "l|lit(er|re)s?",
        "mL": "ml|cc|ccm|millilit(er|re)s?",
    },
    "mass": {
        "kg": f"kg|kilo{_GRAM}",
        "g": f"g|gr|gm|{_GRAM}",
        "mg": f"mg|milli{_GRAM}",
        "t": f"t|tonnes?|mega{_GRAM}",
    },
    "time": {
        "s": "s|sec|seconds?",
        "h": "hr|hours?",
        "day": "d|days?",
        "month": "mo|mon|months?",
        "yr": "a|y|yrs?|years?|annum",
    },
    "material": {
        "water": f"(of|in)?(we?|weqiv|w{_EQUIVALENT}|((liquid)?water|h2o){_EQUIVALENT}?)",
        "ice": f"(of|in)?(ie|i{_EQUIVALENT}|ice{_EQUIVALENT}?)",
    },
}
_KIND = {symbol: kind for kind, words in _WORDS.items() for symbol in words}
_FACTOR = re.compile(
    "(?P<per>/|per)?(?P<before>square|sq|cubic|cu)?(?:"
    + "|".join(f"(?P<{key}>{word})" for words in _WORDS.values() for key, word in words.items())
    + ")(?P<minus>-)?(?P<after>[123]|squared|cubed)?"
)
_POWERS = dict.fromkeys(("2", "square", "sq", "squared"), 2)
_POWERS |= dict.fromkeys(("3", "cubic", "cu", "cubed"), 3)
_TEMPERATURES = {"degC": "c|celsius|celcius|centigrade", "K": "k|kelvins?", "degF": "f|fahrenheit"}
_LONGEST = 80
OF_ICE = "fraction of ice"


@dataclass(frozen=True)
class Unit:
    """Value × `scale` + `offset` is in m, kg/m³, °C or m w.e./yr.

    Attributes:
        name: A tidy spelling, which `parse_unit` reads back.
        period: The time that an SMB is per, or "" if it states none and a year was taken.
        bare: Whether an SMB is a length of nothing stated, and water was taken.
    """

    name: str
    scale: float = 1.0
    offset: float = 0.0
    period: str = ""
    bare: bool = False


class _Factor(NamedTuple):
    symbol: str
    power: int


def fold(text: str) -> str:
    """Text in lower case, with plain digits for superscripts and accents set apart."""
    return unicodedata.normalize("NFKD", text).casefold()


@lru_cache(maxsize=4096)
def parse_unit(text: str, quantity: str) -> Unit | None:
    """`text` as units of "length", "density", "temperature" or "smb", or None if it is not."""
    if len(text) > _LONGEST:
        return None
    plain = re.sub(r"\bswe\b", "we", fold(text).replace("_", " "))
    plain = re.sub(r"[^\w/-]", "", re.sub("[−–‐‑]", "-", plain))
    plain = re.sub("-+(?![0-9])|/(?=/)", "", plain).strip("/").removeprefix("in")
    if quantity == "temperature":
        for symbol, word in _TEMPERATURES.items():
            if re.fullmatch(f"(o|degs?|degrees?)?({word})", plain):
                return Unit(symbol.replace("deg", "°"), *_conversion(symbol, quantity))
        return None
    if quantity == "density" and re.fullmatch("(fractionof|relativeto)ice(density)?", plain):
        return Unit(OF_ICE, 1000 * ICE_DENSITY)
    # "Acc rate ice (m/a)" is accumulation on ice in some archives, and ice equivalent in others.
    if re.match("ice(?!eq)", plain):
        return None
    return next(filter(None, (_unit(found, quantity) for found in _readings(plain, {}))), None)


def _readings(text: str, found: dict[str, _Factor]) -> Iterator[dict[str, _Factor]]:
    """Each way to cut a text into at most one factor of each kind, long words first."""
    if not text:
        yield found
    for end in range(len(text), 0, -1):
        if (match := _FACTOR.fullmatch(text[:end])) is None:
            continue
        symbol = next(symbol for symbol in _KIND if match[symbol])
        kind = _KIND[symbol]
        if kind in found or (match["after"] == "1" and kind != "time"):
            continue
        # After the amount, a time or an area can only divide, so its lost sign is no loss.
        amount = {"time": {"mass", "length"}, "length": {"mass"}}.get(kind, set())
        divides = kind != "material" and (match["per"] or match["minus"] or amount & found.keys())
        power = _POWERS.get(match["before"] or match["after"], 1)
        yield from _readings(
            text[end:], found | {kind: _Factor(symbol, -power if divides else power)}
        )


def _unit(factors: dict[str, _Factor], quantity: str) -> Unit | None:
    mass, length, time, material = map(factors.get, ("mass", "length", "time", "material"))
    if length is None or (quantity != "smb" and (time or material)) or (time and time.power > 0):
        return None
    # Case is lost in a column's name, and no snow is a milligram per cubic metre.
    if mass and mass.symbol == "mg" and length.symbol == "m":
        mass = _Factor("t", mass.power)
    name = length.symbol + {2: "²", 3: "³"}.get(abs(length.power), "")
    name = f"{mass.symbol}/{name}" if mass else name
    product = [mass, length]
    if quantity == "smb":
        if material and not mass:
            name += " w.e." if material.symbol == "water" else " ice"
        name += f"/{time.symbol if time else 'yr'}"
        product += [None if mass else material or _Factor("water", 1), time or _Factor("yr", -1)]
    expression = "*".join(
        each.symbol + f"**{each.power}" * (each.power != 1) for each in product if each
    )
    conversion = _conversion(expression, quantity)
    if not conversion:
        return None
    bare = quantity == "smb" and not (mass or material)
    return Unit(name, conversion[0], conversion[1], time.symbol if time else "", bare)


def _conversion(expression: str, quantity: str) -> tuple[Any, ...]:
    """The scale and offset, or nothing if the units are of another quantity."""
    target = _TARGETS[quantity]
    # A file in our own units need not wait for pint to load.
    if expression == target:
        return 1.0, 0.0
    registry = _registry()
    if registry.get_dimensionality(expression) != registry.get_dimensionality(target):
        return ()
    zero, one = (registry.convert(value, expression, target) for value in (0.0, 1.0))
    # Twelve digits make the scale of kg/m² the same float as that of mm w.e.
    return float(f"{one - zero:.12g}"), float(f"{zero:.14g}")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS.strip().splitlines())
