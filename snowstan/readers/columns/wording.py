"""Columns whose names say more than the usual: "Computed density", "racmo_smb", "Density B".

These count only where no column has a usual name, so they never displace one.
"""

import re

from snowstan.readers.columns.headers import TEMPERATURES, Meaning, meaning, meaning_as, words

# Words that say where a site's long-term mean came from, and so leave it one.
_ORIGIN = re.compile(
    r"model(l?ed)?|mod|racmo|mar|hirham|era|interim|merra|ecmwf|cesm|gemb|modis|thermap|arthern|"
    r"albmap|reanalysis|grid(ded)?|interp(olated)?|est(imated)?|obs(erved)?|meas(ured)?|radar|"
    r"stakes?|aws|clim(ate|atology|atological)?|long|term|longterm|local|present|modern|ann|av|ave|"
    r"yearly|(19|20)[0-9]{2}",
)
_VERSIONED = re.compile(r"(?i)(?<![a-z])(racmo|mar|hirham|era|merra|cesm)[ -]?v?[0-9][0-9.p]*(?!m)")
_ANOTHER_STATISTIC = re.compile(
    r"sd|std|stdev|dev|deviation|sigma|se|err(or)?s?|unc(ert(ainty)?)?|var(iance)?|cv|rmse?|bias|"
    r"anom(aly)?|trend|diff(erence)?|delta|change|residuals?|gradient|ratio|range|flag|quality|qc|"
    r"count|method|source|ref(erence)?|notes?|comments?|type|units?"
)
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
    return _has(_ANOTHER_STATISTIC, name) or "±" in name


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
