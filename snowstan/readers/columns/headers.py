"""What a column's name says: the quantity that it holds (its role) and the units."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from snowstan.base.errors import InputError
from snowstan.readers.columns.unit_text import OF_ICE, Unit, fold, parse_unit

DEPTHS = ("depth", "top", "bottom", "length")
TEMPERATURES = ("temperature", "firn_temperature", "air_temperature")
NUMERIC = frozenset({*DEPTHS, *TEMPERATURES, "density", "lat", "lon", "x", "y", "smb"})
FILE_SETTINGS = (
    "sheet",
    "encoding",
    "depth_units",
    "density_units",
    *(f"{role}_column" for role in (*DEPTHS, "density")),
)
STANDARD_NAME = {
    **{role: f"{role}_m" for role in DEPTHS},
    **{role: f"{role}_c" for role in TEMPERATURES},
    "density": "density_kg_m3",
    "smb": "smb_m_we",
}

EPSG = r"(?:epsg[\W_]*|(?<![0-9])(?=(?:3031|3413|3976|3411|3412)(?![0-9])))([0-9]{4,5})"

# The standard spellings. Other units of the same size take the first of these that fits.
_UNITS = {
    "depth": ("m", "cm", "mm", "ft"),
    "density": ("kg/m³", "g/cm³", OF_ICE),
    "temperature": ("°C", "K", "°F"),
    "smb": tuple(f"{size}{of}/yr" for of in (" w.e.", " ice", "") for size in ("m", "cm", "mm")),
    "x": ("m", "km"),
    "y": ("m", "km"),
}

# Every pattern below is matched against `squash`ed text.
_DEGREES = "(in)?(dd|dec|decimal|degs?|degrees?|dms|ddm|wgs84)*"
_ANGLES = {
    "lat": {"°": f"{_DEGREES}(n|north|ns)?", "°S": f"{_DEGREES}(s|south)"},
    "lon": {"°": f"{_DEGREES}(e|east|ew|0360)?", "°W": f"{_DEGREES}(w|west)"},
}

_OF_DEPTH = "(of|the|sample|section|core|layer|snow|firn|ice|below|from|surface|real|true)*"
_DEPTH = "(depths?|dybde|dyp|djup|tiefe|profondeur|profondita|profundidad|z)"
_MID = "(midpoint|middle|mid|cent(er|re)|mean|average|avg)"
_OF_DENSITY = "(of|sample|section|core|snow|firn|ice|bulk|mean|average|avg|measured|observed|obs)*"
_MEAN = "(mean|annual|average|avg|site|net|total|snow|rate|of)*"
_TEMPERATURE = "(temperature|temperatur|temp|t)"
_AT_DEPTH = "(at)?(firn|borehole|10m|15m|10)+"
_IN_AIR = "(at)?(air|2m|surface|surf|skin)+"
_PLANE = "(ps|psn|pss|ps7[01]|polar|stereo|stereographic|proj|projected|utm|map|coord|coordinate)*"
_ID = "(id|name|no|nr|number|code|label)"


def _edge(words: str) -> str:
    return f"{_OF_DEPTH}({_DEPTH}{_OF_DEPTH})?({words}){_OF_DEPTH}{_DEPTH}?"


def _temperature(where: str) -> str:
    return f"{_MEAN}({where}{_TEMPERATURE}({where})?|{_TEMPERATURE}{where})"


_NAMES = {
    "top": _edge("top|start|upper|from(?!(the)?(snow|firn|ice)?surface)|min"),
    "bottom": _edge("bottom|bot|btm|base|stop|end|lower|to|max"),
    "depth": f"{_OF_DEPTH}{_MID}?{_DEPTH}{_OF_DEPTH}{_MID}?|midpoint|middle|mid",
    "length": "(sample|section|layer)?(length|thickness)",
    "density": f"{_OF_DENSITY}(density|densities|densitet|densite|densita|densidad|dichte|dens"
    f"|tetthet|rho|ρ){_OF_DENSITY}",
    "lat": "(site|core)?(latitude|lat|breite)",
    "lon": "(site|core)?(longitude|long|lon|lng|lange)s?",
    "x": f"{_PLANE}(x|easting|eastings){_PLANE}",
    "y": f"{_PLANE}(y|northing|northings){_PLANE}",
    "firn_temperature": _temperature(_AT_DEPTH),
    "air_temperature": _temperature(_IN_AIR) + "|maat",
    "temperature": f"{_MEAN}{_TEMPERATURE}{_MEAN}|mat",
    "smb": f"{_MEAN}(smb|surfacemassbalance|accumulation|accum|acc|bdot){_MEAN}(ice)?",
    "core": f"(ice|firn)?(core|kerne|kern|profile|pit|borehole){_ID}?",
    "name": "name|id|label|event|eventlabel",
    "site": f"(site|station|location){_ID}?",
    "campaign": f"(campaign|expedition|traverse|project){_ID}?",
    "file": "(data|density)?file(name|path)?|path",
    "reference": "references?|citation",
    "key": "(profile|name)key",
    "reference_key": "referencekey",
    "date": "date|timestamp",
    **{name: name.replace("_", "").replace("units", "units?") for name in FILE_SETTINGS},
}
_ROLE_PATTERNS = {role: re.compile(pattern) for role, pattern in _NAMES.items()}
_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")
_LONGEST_NAME = 80
_LONGEST_WITH_REMARK = 300
ANOTHER_STATISTIC = re.compile(
    r"sd|std|stdev|dev|deviation|sigma|se|err(or)?s?|unc(ert(ainty)?)?|var(iance)?|cv|rmse?|bias|"
    r"anom(aly)?|trend|diff(erence)?|delta|change|residuals?|gradient|ratio|range|flag|quality|qc|"
    r"count|method|source|ref(erence)?|notes?|comments?|type|units?"
)
# Words with which a remark may change the units, the quantity or the way that it is counted.
_NO_MERE_REMARK = re.compile(
    r"we?|eq\w*|weq|swe|water|per|x|times|scaled|divided|multiplied|inch(es)?|percent|log|"
    r"daily|month(ly|s)?|summer|winter|season(al)?|min(imum)?|max(imum)?|cumulative|total|"
    r"heights?|above|asl|sea|bed(rock)?|relative|model(l?ed)?|fit(ted)?|simulated|south|west"
)
EDGE_WORDS = {
    "top": {"top", "upper", "start"},
    "bottom": {"bottom", "lower", "base", "end"},
    "depth": {"middle", "mid", "midpoint", "centre", "center"},
}


@dataclass(frozen=True)
class Meaning:
    """A column name's meaning.

    `unclear` is bracketed text that is no known unit, and `remark` is text beside a known one.
    """

    role: str | None = None
    units: str | None = None
    unclear: str = ""
    remark: str = ""


def squash(text: str) -> str:
    """Only the letters and digits, in lower case and without accents: "kg/m³" gives "kgm3"."""
    return "".join(filter(str.isalnum, fold(text)))


def words(text: str) -> list[str]:
    """A name's words and numbers, squashed: "AvgDensity2 (g)" has four."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", text[:200])
    return re.findall(r"[^\W\d_]+|\d+", re.sub("[\u0300-\u036f]", "", fold(spaced)))


def quantity_of(role: str) -> str:
    """The name under which a role's units are given."""
    return "depth" if role in DEPTHS else "temperature" if role in TEMPERATURES else role


def unit_of(role: str, text: str) -> Unit | None:
    """The size of `text` as units of `role`, or None if it is not one."""
    return parse_unit(text, "length" if role in (*DEPTHS, "x", "y") else quantity_of(role))


def parse_units(role: str, text: str) -> str | None:
    """The standard spelling of `text` as units of `role`, or None if it is not one."""
    if role in _ANGLES:
        found = (name for name, word in _ANGLES[role].items() if re.fullmatch(word, squash(text)))
        return next(found, None) if squash(text) else None
    unit, standard = unit_of(role, text), _UNITS[quantity_of(role)]
    if unit is None or unit.name in standard:
        return unit.name if unit else None
    for name in standard:
        other = unit_of(role, name)
        if other and (other.scale, other.bare) == (unit.scale, unit.bare):
            return name
    return unit.name if role == "smb" and unit.period not in ("", "yr") else None


def given_units(role: str, text: object) -> str | None:
    """The standard spelling of units that the user gave, if they gave any."""
    if text is None:
        return None
    units = parse_units(role, str(text))
    if units is None:
        known = ", ".join(_UNITS[quantity_of(role)]).replace("³", "3").replace("°", "")
        raise InputError(f"{text!r} is not a unit of {quantity_of(role)}. Use one of: {known}.")
    return units


@lru_cache(maxsize=4096)
def meaning(header: str, below: str = "") -> Meaning:
    """What a column holds, by its name and any cell under it in a row of units."""
    if not squash(below):
        return _meaning(header)
    joined, alone = _meaning(f"{header} {below}"), _meaning(header)
    # A name that has its units is complete: depth_m over m is not depth_mm.
    if joined.role is not None and not joined.unclear and alone.units in (None, "°"):
        return joined
    if alone.role not in NUMERIC:
        return alone if alone.role else joined
    assert alone.role is not None
    units = parse_units(alone.role, below)
    # "m/yr" under smb_m_we says less than the name does, and does not contradict it.
    if alone.units and units in (alone.units, re.sub(" .*/", "/", alone.units)):
        return alone
    if units is not None and alone.units is None:
        return Meaning(alone.role, units)
    return Meaning(alone.role, None, below)


def meaning_as(role: str, header: str, below: str = "") -> Meaning:
    """The meaning of a column that the user has given a role, whatever it is called."""
    own = meaning(header, below)
    if role not in NUMERIC:
        return Meaning(role)
    if own.role in NUMERIC and quantity_of(str(own.role)) == quantity_of(role):
        return replace(own, role=role)
    bracketed = _BRACKETS.search(header)
    stated = below if squash(below) else bracketed[1] if bracketed else ""
    if squash(stated):
        units = parse_units(role, stated)
        if units is None and not squash(below) and (said := _with_remark(role, header)):
            return replace(said, role=role)
        return Meaning(role, units, "" if units else stated)
    parts = re.split(r"[\s_,]+", header.strip())[:20]
    endings = (parse_units(role, " ".join(parts[start:])) for start in range(1, len(parts)))
    return Meaning(role, next(filter(None, endings), None))


def _meaning(header: str) -> Meaning:
    found = _plain_meaning(header) if len(header) <= _LONGEST_NAME else Meaning()
    if found.units or len(header) > _LONGEST_WITH_REMARK or not _BRACKETS.search(header):
        return found
    role = _split(re.split(r"[(\[{]", header)[0][:_LONGEST_NAME]).role
    if role in NUMERIC and found.role in (role, None):
        return _with_remark(str(role), header) or found
    return found


def _with_remark(role: str, header: str) -> Meaning | None:
    """The meaning of a name that has a remark beside its units: "Depth [m] (section top)"."""
    name, *groups = re.findall(r"\[[^\]]*\]|\([^)]*\)|[^\[(]+", header) or [""]
    pieces = [piece for group in groups for piece in re.split("[,;]", group) if squash(piece)]
    stated = [piece for piece in pieces if parse_units(role, piece)]
    if len(stated) != 1 or len(pieces) == 1 or not groups[0].startswith(("(", "[")):
        return None
    units = parse_units(role, stated[0])
    remark = " ".join(piece.strip(" ()[]") for piece in pieces if piece != stated[0])
    said = words(re.sub(r"(?<=\b[a-z])\.(?=[a-z]\b)", "", remark))
    whole = _split(f"{name} {remark}"[:_LONGEST_NAME])
    if role == "smb":
        # Unless the units are complete, any remark may be the rest of them.
        unit = unit_of(role, stated[0])
        if unit is None or unit.bare or not unit.period:
            return None
    elif whole.role and not whole.units and quantity_of(whole.role) == quantity_of(role):
        return Meaning(whole.role, units, remark=remark)
    if (
        re.search(r"[%±×*^]|\b10{2,}\b", remark)
        or (role in (*DEPTHS, "smb") and {"ice", "ie"} & set(said))
        or any(ANOTHER_STATISTIC.fullmatch(word) for word in said if word != "method")
        or any(_NO_MERE_REMARK.fullmatch(word) for word in said)
        or any(parse_units(role, word) for word in said if len(word) > 1)
    ):
        return None
    if role == "depth":
        edges = [edge for edge, names in EDGE_WORDS.items() if names & set(said)]
        role = edges[0] if len(edges) == 1 else role
    return Meaning(role, units, remark=remark)


def _plain_meaning(header: str) -> Meaning:
    bracketed = _BRACKETS.search(header)
    found = _split(header)
    if found.role is None and re.search(EPSG, header, re.I):
        axis = _split(re.sub(EPSG, "", header, flags=re.I))
        found = axis if axis.role in ("x", "y") else found
    if found.role is None and bracketed:
        role = _split(_BRACKETS.sub("", header)).role
        # The units may come first, as in "Depth (cm) top".
        if role in (*DEPTHS, "density") and (units := parse_units(role, bracketed[1])):
            return Meaning(role, units)
        return Meaning(role, None, bracketed[1] if role in NUMERIC else "")
    if found.role in ("lat", "lon") and found.units:
        # Squashed, "lats" and "degrees" end like "Lat S" and "degree S".
        side = "S(outh)?" if found.role == "lat" else "W(est)?"
        said = re.search(rf"(?i:(?<![a-z/])(?<!m ){side})\b|[a-z]{side}\b", header)
        return Meaning(found.role, f"°{side[0]}" if said else "°")
    if found.role == "density" and "%" in header:
        return Meaning("density", None, "%")
    # "Acc rate ice" is accumulation on ice in some archives, and ice equivalent in others.
    bare = found.role == "smb" and re.fullmatch("[cm]?m/.*|", found.units or "")
    if bare and "ice" in squash(header):
        return Meaning("smb", None, "ice")
    return found


def _split(header: str) -> Meaning:
    """Try each cut into a name and units, the shortest name first so that units keep "ice"."""
    folded, squashed = fold(header), squash(header)
    starts = [i for i, letter in enumerate(folded) if letter.isalnum()] + [len(folded)]
    for cut in range(1, len(squashed) + 1):
        name, rest = squashed[:cut], folded[starts[cut] :]
        for role, pattern in _ROLE_PATTERNS.items():
            if (not rest or role in NUMERIC) and pattern.fullmatch(name):
                units = parse_units(role, rest) if rest else None
                if units or not rest:
                    return Meaning(role, units)
    return Meaning()
