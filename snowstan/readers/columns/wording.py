"""Columns whose names say more than the usual: "Computed density", "racmo_smb", "Density B".

These count only where no column has a usual name, so they never displace one.
"""

import re

from snowstan.readers.columns.headers import (
    ANOTHER_STATISTIC,
    EDGE_WORDS,
    STANDARD_NAME,
    TEMPERATURES,
    Meaning,
    meaning,
    meaning_as,
    parse_units,
    unit_of,
    words,
)

# Words that say where a site's long-term mean came from, and so leave it one.
_ORIGIN = re.compile(
    r"model(l?ed)?|mod|racmo|mar|hirham|era|interim|merra|ecmwf|cesm|gemb|modis|thermap|arthern|"
    r"albmap|reanalysis|grid(ded)?|interp(olated)?|est(imated)?|obs(erved)?|meas(ured)?|radar|"
    r"stakes?|aws|clim(ate|atology|atological)?|long|term|longterm|local|present|modern|ann|av|ave|"
    r"yearly|(19|20)[0-9]{2}",
)
_VERSIONED = re.compile(r"(?i)(?<![a-z])(racmo|mar|hirham|era|merra|cesm)[ -]?v?[0-9][0-9.p]*(?!m)")
_NOT_A_DENSITY = re.compile(
    r"mass|weight|wt|vol(ume)?|cutter|tube|diameter|length|depth|height|number|no|nr|id|min(imum)?|"
    r"max(imum)?|upper|lower|model(l?ed)?|fit(ted)?|smooth(ed)?|predicted|simulated|hl|herron|"
    r"running|moving|cumulative|cum|integrated|relative|water|air|bubbles?|optical|areal|surface|"
    r"initial|critical|temp(erature)?|time|age|fraction(al)?|normali[sz]ed|pct|percent(age)?|"
    r"column|overburden|load|fdm|cfm|racmo|gemb"
)
_PER_AREA = re.compile(r"(?i)g[\W_]*c?m[-^*]*[2²]|%")
# Words in brackets that say how a density was found, and so are not its units.
_METHOD = re.compile(
    r"(?i)(?<![a-z])(calc(ulated)?|computed|derived|measured|weighed|gravimetric|gamma|raw|final|"
    r"(un)?corrected|mean|average[d]?|avg|bulk|field|lab)(?![a-z])[.,; ]*"
)
# Columns that are told apart by one of these words are different profiles.
_PLACE = re.compile(r"(?i)(core|pit|site|station|hole|day|year)[\W_]*(no[\W_]*)?$")
_DENSITY = re.compile("density|densities|densitet|densite|densita|densidad|dichte|dens|rho|ρ")
_CLIMATE_WORDS = {
    "temperature_c": re.compile(
        r"(air|firn|mean|surf)?temp.*|t|ts|tt|tas|tair|tskin|tfirn|tmean|tavg|tsurf|ma[as]?t|"
        r"degc|celsius|kelvin"
    ),
    "smb_m_we": re.compile(r".*smb.*|acc|accu.*|akk.*|acabf|bdot|balance|snowfall|precip.*|we"),
}
# The words of a longer name that leave it a site's long-term mean.
_OF_A_SITE = re.compile(
    r"temp(erature)?|smb|acc(um(ulation)?)?|surface|mass|balance|net|rate|snow|firn|ice|air|deep|"
    r"bore(hole)?|hole|mean|average|avg|annual|site|station|core|drill(ing)?|location|depth|"
    r"10|15|20|m|met(er|re)s?|ten|at|of|the|in|from|for|by"
)
_NOT_A_DEPTH = re.compile(
    r"we?|eq\w*|weq|swe|water|total|max(imum)?|min(imum)?|heights?|above|length|thickness|time|"
    r"age|temp(erature)?|density|bed(rock)?|sea|interval|resolution|spacing|horizon|reflector"
)
_SD = (
    r"(?i:(?<![a-z])(1[\W_]*)?(sd|std?[\W_]*dev|std|standard[\W_]*(deviation|error)|sigma|σ)"
    r"(?![a-z])([\W_]*of(?![a-z]))?)|(?<=[a-z])(SD|Sd|Std(Dev)?)(?![a-z])"
)
_ERROR = r"(?i:(?<![a-z])(err(or)?s?|unc(ert(ainty)?)?|se|rmse|var(iance)?|cv)(?![a-z]))|±|\+/-"
_HEIGHT = re.compile(
    r"(?i)(?<![a-z])(heights?|hgt|hag|h(?:ö|oe)he|hauteur|altezza|altura)(?![a-z])|(?-i:Height)|"
    r"^h(?=top|bot|[\W\d_]|$)"
)
_ABOVE_GROUND = re.compile(
    r"(?i)((above|over|from)[\W_]*(the[\W_]*)?(ground|soil|(pit[\W_]*)?(base|bottom|floor))|"
    r"above[\W_]*(the[\W_]*)?((sea|glacier)[\W_]*)?ice)([\W_]*(level|surface))?|"
    r"(?<![a-z])a\.?g\.?l(?![a-z])\.?"
)


def _has(pattern: re.Pattern[str], text: str) -> bool:
    return any(pattern.fullmatch(word) for word in words(text))


def climate_meaning(name: str) -> Meaning:
    """A temperature or SMB whose name also says where it is from, such as model_temp_c."""
    if len(name) > 200:
        return Meaning()
    rest = re.sub(
        r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+",
        lambda word: "" if _ORIGIN.fullmatch(word[0].lower()) else word[0],
        _VERSIONED.sub("", name),
    )
    found = meaning(re.sub(r"\([\W_]*\)|\[[\W_]*\]", "", rest))
    return found if found.role in (*TEMPERATURES, "smb") and not found.unclear else Meaning()


def long_climate_meaning(name: str) -> Meaning:
    """A temperature or SMB that is spelt out with its units: "deep firn temperature (°C)"."""
    parts = re.split(r"(?=[(\[])|[\s_]+", name.strip()[:200])
    for cut in range(1, len(parts)):
        said, rest = words(" ".join(parts[:cut])), " ".join(parts[cut:])
        if not all(_OF_A_SITE.fullmatch(word) or _ORIGIN.fullmatch(word) for word in said):
            break
        unit = unit_of("smb", rest)
        if {"smb", "acc", "accum", "accumulation", "balance"} & set(said):
            if unit and unit.period:
                return Meaning("smb", parse_units("smb", rest))
        elif {"temp", "temperature"} & set(said) and (units := parse_units("temperature", rest)):
            if {"air", "surface"} & set(said):
                return Meaning("air_temperature", units)
            # A core's or the snow's temperature may be that of the day when it was weighed.
            if {"firn", "borehole", "annual", "10", "ten", "15", "20"} & set(said):
                return Meaning("firn_temperature", units)
    return Meaning()


def error_meaning(name: str) -> tuple[Meaning, bool]:
    """The temperature or SMB whose error a column holds, and whether that is one sd."""
    rest, sds = re.subn(_SD, " ", name[:200])
    rest, errors = re.subn(_ERROR, " ", rest)
    if not sds + errors:
        return Meaning(), False
    rest = re.sub(r"[(\[][\W_]*[)\]]", "", rest)
    for found in meaning(rest), climate_meaning(rest), long_climate_meaning(rest):
        if found.role in (*TEMPERATURES, "smb"):
            return found, not (errors or found.remark or "%" in name)
    hinted = [role for role in ("smb", "temperature") if may_hold(STANDARD_NAME[role], rest)]
    return Meaning(hinted[0] if hinted else None), False


def depth_meaning(name: str) -> Meaning:
    """A depth that is spelt out with its units: "Depth to the centre of each piece in m"."""
    said = words(name)
    if said[:1] != ["depth"] or is_another_statistic(name) or _has(_NOT_A_DEPTH, name):
        return Meaning()
    units = {parse_units("depth", word) for word in said} - {None}
    edges = [edge for edge, names in EDGE_WORDS.items() if names & set(said)] or ["depth"]
    if len(units) != 1 or len(edges) > 1 or re.search(r"(?i)\b(c?m|ft)\W+(of )?ice", name):
        return Meaning()
    return Meaning(edges[0], units.pop())


def depth_units_in(text: str) -> str | None:
    """The units that the text above a table gives its depths, as in "depths are in feet"."""
    unit = r"[cm]?m|ft|feet|(?:centi|milli)?met(?:er|re)s"
    # "Depth (m): 12" is a fact about the core, and no column's name.
    said = (
        rf"depths?(?:[\W_]|are|is|given|in)*?({unit})(?![a-z])(?![^a-z\n]*[0-9]|\W*(?:w\W?e|ice))"
    )
    found = {parse_units("depth", units) for units in re.findall(said, text.lower())}
    return found.pop() if len(found) == 1 else None


def says_relative_density(text: str) -> bool:
    """Whether a name, or the text above a table, speaks of density as a ratio."""
    ratio = r"(?<![a-z])(rel(ative)?|frac(tion(al)?)?|normali[sz]ed)"
    said = (
        rf"{ratio}[\W_]*(of[\W_]*)?(ice|dens|rho|ρ)|(dens(ity)?|rho|ρ)[\W_]*({ratio}|ratio|/ ?rho)"
    )
    return re.search(said, text, re.I) is not None


def may_hold(column: str, name: str) -> bool:
    """Whether a name hints at `temperature_c` or `smb_m_we`, which is the `column`."""
    role = "smb" if column == "smb_m_we" else "temperature"
    if is_another_statistic(name) or {"sea", "sst", "depth"} & set(words(name)):
        return False
    units = meaning_as(role, name).units
    # A bare length is an elevation or a distance far more often than it is an SMB.
    stated = units is not None and " " in units if role == "smb" else units == "°C"
    return stated or _has(_CLIMATE_WORDS[column], name)


def is_another_statistic(name: str) -> bool:
    """Whether a name is that of an error, a flag or the like."""
    return _has(ANOTHER_STATISTIC, name) or "±" in name


def is_not_density(name: str) -> bool:
    """Whether a name has a word that rules out a measured density."""
    return is_another_statistic(name) or _has(_NOT_A_DENSITY, name)


def density_meaning(name: str) -> Meaning:
    """A density whose name has other words, none of which makes it something else."""
    if len(name) > 80 or not _has(_DENSITY, name) or is_not_density(name):
        return Meaning()
    if _PER_AREA.search(name):
        return Meaning()
    return meaning_as("density", re.sub(r"[(\[] *[)\]]", "", _METHOD.sub("", name)))


def replicate(name: str) -> tuple[str, Meaning] | None:
    """The tag and the meaning of a name such as "Density B (kg/m3)", rho_2 or depth_1."""
    tags = r"(?i:(?<![a-z])(rep(licate)?|profile|run)[\W_]*)?"
    letter = r"(?<![A-Za-z])[a-fA-F](?![A-Za-z])|(?<=[a-z])[A-F](?![a-z])"
    # The 3 of kg/m3 is no tag.
    digit = r"(?<![m*0-9])(?<!m[-^*])(?<!m\^-)0?[1-9](?![0-9]|[ _]?[cm]?m(?![a-z]))"
    tags += f"(?P<tag>{letter}|{digit})"
    for match in re.finditer(tags, name[:80]):
        rest = f"{name[: match.start()]} {name[match.end() :]}"
        if _PLACE.search(name[: match.start()]):
            continue
        found = meaning(re.sub(r"\(\s*\)", "", rest))
        if found.role is None:
            found = density_meaning(rest)
        if found.role is not None and not found.unclear:
            return match["tag"].lower().lstrip("0"), found
    return None


def hints_at_height(name: str) -> bool:
    """Whether a name has a word for height, or for counting from the ground."""
    return bool(_HEIGHT.search(name) or _ABOVE_GROUND.search(name))


def height_meaning(name: str) -> Meaning:
    """The depth, top or bottom that a name gives as a height above the ground."""
    if not hints_at_height(name):
        return Meaning()
    rest = re.sub(r"[(\[][\W_]*[)\]]", "", _ABOVE_GROUND.sub(" ", name))
    found = meaning(_HEIGHT.sub("depth", rest))
    return found if found.role in ("depth", "top", "bottom") else Meaning()


def says_heights(text: str) -> bool:
    """Whether the text above a table says that its ruler stands on the ground."""
    zero = r"\b(zero|0( ?c?m)?)( is)?( at| on|\s*=)( the)? ground|ground( is| at|\s*=)+ ?(zero|0\b)"
    heights = r"heights?( \(\w+\)| in \w+| are| is| measured| given)* (above|from) (the )?ground"
    # An instrument's height is followed by its number.
    return re.search(rf"{heights}(?![^\n.]{{0,14}}?[0-9])|{zero}", text, re.I) is not None
