"""Single cells as numbers, angles and names."""

import math
import re
import unicodedata

from snowstan.base.csv_output import unguard

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "nd", "n.d.", "none"}
    | {"null", "<na>", "missing", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_PART = r"([0-9]+(?:[.,][0-9]+)?)"
_ANGLE = re.compile(
    rf"([NSEW])? ?([+-])?{_PART}"
    rf"(?:(?: ?(?:°|o|d|deg|:) ?| ){_PART}"
    rf"(?:(?: ?(?:'|m|:) ?| ){_PART}(?: ?(?:\"|''))?| ?'| ?m)?| ?(?:°|o|deg))?"
    r" ?([NSEW])?",
    re.IGNORECASE,
)
_MARKS = str.maketrans("−–’′´‘”″˚º", "--''''\"\"°°")
_LONGEST_NUMBER = 60


def tidy(text: str) -> str:
    """Text with typographic signs and full-width digits made plain."""
    if not text.isascii():
        # NFKC would turn 10² into 102.
        text = re.sub("[^²³¹]+", lambda part: _plain(part[0]), text)
    return text.strip()


def is_missing(text: str) -> bool:
    """Whether a cell of a numeric column says that it has no value."""
    return text.strip().casefold() in _MISSING


def looks_numeric(text: str) -> bool:
    """Whether a cell is a number or an angle."""
    text = tidy(text)
    return len(text) <= _LONGEST_NUMBER and bool(_NUMBER.fullmatch(text) or _ANGLE.fullmatch(text))


def number(text: str) -> float | None:
    """A tidy cell's value, with a point or comma as decimal mark. NaN if missing, None if bad."""
    if len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    return math.nan if is_missing(text) else None


def angle(text: str, hemispheres: str) -> float | None:
    """Signed degrees from forms such as 79°28'03"S, or None. `hemispheres` is "NS" or "EW"."""
    if len(text) > _LONGEST_NUMBER:
        return None
    # In 79d28m03s the s is seconds, not south.
    text = re.sub(r"(m ?[0-9.,]+)s", r'\1"', " ".join(text.split()))
    match = _ANGLE.fullmatch(text)
    if match is None:
        return None
    before, sign, *parts, after = match.groups()
    letter = (before or after or "").upper()
    values = [float(part.replace(",", ".")) for part in parts if part is not None]
    if (
        (before and after)
        or letter not in hemispheres
        or (sign == "-" and letter == hemispheres[0])
        or any(value >= 60 for value in values[1:])
        or any(not value.is_integer() for value in values[:-1])
    ):
        return None
    degrees = sum(value / 60**place for place, value in enumerate(values))
    return -degrees if sign == "-" or letter == hemispheres[1] else degrees


def name(value: object) -> str:
    """A cell as text. Names that look the same are the same, and 7.0 from a spreadsheet is 7."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
        text = text.replace("\ufeff", "").replace("\u200b", "")
    return unguard(text.strip()).strip()


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_MARKS))
