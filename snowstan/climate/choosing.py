"""Which grid of which file holds temperature, and which SMB."""

import re
from collections.abc import Sequence

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import listing
from snowstan.climate.layers import Layer
from snowstan.climate.units import LABEL, SMB, TEMPERATURE, parse_units

_NAMES = {
    TEMPERATURE: r"\b(temp|temperature|t ?10 ?m?|t ?2 ?m|tas|tt|tskin|tfirn|thermap)\b",
    SMB: r"\b(smb\w*|acc|accum|accumulation|acabf|surface (specific )?mass balance)\b",
}
_NAMELESS = r"band ?\d+|z|data|values?|__xarray_dataarray_variable__"
_NOT_THE_VALUE = (
    r"\b(sd|std|stdev|err|error|uncertainty|anomaly|anom|trend|variance|deviation|dew ?point|"
    r"minimum|maximum|t(as|t|2m)? ?(min|max)|summer|winter|jja|djf)\b"
)
_SEA = (
    r"\b(o?i?sst[a-z]?|tos|thetao|istl\d|sea ?(surface|water|ice|skin)( [a-z]+)? temp\w*|"
    r"(sea|ocean|lake)( surface| water| potential)? temp\w*|temp\w* of (the )?(sea|ocean))\b"
)


def option(quantity: str, what: str) -> str:
    """How to give a quantity's "units" or "variable", for a message."""
    word = LABEL[quantity].lower()
    return f"--climate-{word}-{what} ({word}_{what}= in Python)"


def says(pattern: str, text: str) -> bool:
    """Whether a pattern is among a name's words."""
    return re.search(pattern, re.sub(r"[\W_]+", " ", text.lower())) is not None


def own_words(layer: Layer) -> str:
    """A layer's name and title, or its file's name if it has neither."""
    nameless = re.fullmatch(_NAMELESS, layer.name.lower()) and not layer.title.strip()
    return layer.path.stem if nameless else f"{layer.name} {layer.title}"


def is_sea(layer: Layer) -> bool:
    """Whether a layer is a temperature of the sea."""
    return says(_SEA, own_words(layer))


def _holds(layer: Layer, alone: bool) -> str | None:
    """The quantity that a layer's own words name. A nameless one `alone` has its file's."""
    if is_sea(layer):
        return None
    words = f"{layer.name} {layer.title}"
    # A precipitation or melt grid has SMB's units, so units alone name only a temperature.
    units = parse_units(layer.units)
    nameless = alone and re.fullmatch(_NAMELESS, layer.name.lower()) and not layer.title.strip()
    for text in [words, layer.path.stem] if nameless else [words]:
        named = [quantity for quantity, pattern in _NAMES.items() if says(pattern, text)]
        if says(_NOT_THE_VALUE, text):
            return None
        if len(named) == 1 and (units is None or units.quantity == named[0]):
            return named[0]
    return TEMPERATURE if alone and units and units.quantity == TEMPERATURE else None


def some_of(layers: Sequence[object]) -> str:
    """The first dozen, for a message."""
    return listing(layers, 12) or "none"


def _named(layers: list[Layer], quantity: str, name: str) -> Layer:
    def names(layer: Layer) -> set[str]:
        own = {layer.name, layer.name.removeprefix("band "), layer.title}
        files = {layer.path.name, str(layer.path)}
        return own | files | {f"{file}:{part}" for file in files for part in own}

    found = [layer for layer in layers if name in names(layer)]
    if len(found) != 1:
        raise InputError(
            f"{len(found)} grids are called {name!r}; {option(quantity, 'variable')} must name "
            f"one, as NAME or FILE:NAME. The grids are: {some_of(found or layers)}."
        )
    return found[0]


def sea_refusal(layer: Layer) -> InputError:
    """The error for a temperature of the sea."""
    return InputError(
        f"{layer} is a temperature of the sea, which says nothing of the firn's. Give a grid of "
        "the temperature at 10 m, or of the air."
    )


def passed_over(grids: list[list[Layer]], chosen: dict[str, Layer], quantity: str) -> list[str]:
    """The unused layers that have a quantity's units, each with what to do about it."""
    naming = f"{option(quantity, 'variable')} takes it"
    return [
        f"{layer} ({'it is a temperature of the sea' if is_sea(layer) else naming})"
        for file in grids
        for layer in file
        if layer not in chosen.values()
        and (units := parse_units(layer.units))
        and units.quantity == quantity
    ]


def choose_layers(
    grids: list[list[Layer]], variables: dict[str, str | None], units: dict[str, str | None]
) -> dict[str, Layer]:
    """Each quantity's layer. Every file must give one."""
    layers = [layer for file in grids for layer in file]
    chosen = {q: _named(layers, q, name) for q, name in variables.items() if name is not None}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"{chosen[SMB]} is named for both temperature and SMB. Name one each.")
    for quantity in [quantity for quantity in LABEL if quantity not in chosen]:
        found = [
            layer
            for file in grids
            for layer in file
            if layer not in chosen.values() and _holds(layer, len(file) == 1) == quantity
        ]
        if len(found) > 1:
            raise InputError(
                f"Several grids may hold {LABEL[quantity]}: {some_of(found)}. "
                f"Name one with {option(quantity, 'variable')}."
                + " If they are parts of one series, join them into one file."
                * (len({layer.name for layer in found}) == 1)
            )
        if found:
            chosen[quantity] = found[0]

    unused = [file for file in grids if not set(file) & set(chosen.values())]
    # A file that only rivals a grid which the user named has lost to it.
    named = {quantity for quantity, name in variables.items() if name is not None}
    for file in [f for f in unused if named & {_holds(layer, len(f) == 1) for layer in f}]:
        warn(f"Nothing was taken from {file[0].path}, since another grid was named.")
        unused.remove(file)
    wanted = [q for q in LABEL if q not in chosen and units[q] is not None]
    # Units given for the one missing quantity say what the one remaining grid is.
    if len(wanted) == len(unused) == 1 and len(unused[0]) == 1 and not _holds(unused[0][0], True):
        chosen[wanted[0]] = unused.pop()[0]
    if unused and all(map(is_sea, unused[0])):
        raise sea_refusal(unused[0][0])
    if unused:
        raise InputError(
            f"Nothing says what to take from {unused[0][0].path}, which has {some_of(unused[0])}. "
            f"Name a grid with {option(TEMPERATURE, 'variable')} or {option(SMB, 'variable')}, "
            "or leave the file out."
        )
    return chosen
