"""From a chosen grid to a source of temperature or SMB: its units, and doubts about its values."""

import re
from dataclasses import replace

import numpy as np

from snowstan.base.errors import InputError, warn
from snowstan.climate.choosing import is_sea, option, own_words, says, sea_refusal
from snowstan.climate.layers import Layer, damaged
from snowstan.climate.lookup import Source, sentence
from snowstan.climate.plausibility import USUAL_UNITS, Sample, units_advice
from snowstan.climate.reduction import Reduction
from snowstan.climate.units import (
    LABEL,
    SMB,
    TEMPERATURE,
    Units,
    parse_units,
    usable,
    why_implausible,
)
from snowstan.readers.columns.unit_text import parse_unit

_NOT_AT_DEPTH = r"\b(air|2 ?m|t ?2 ?m|tas|tt|t?skin|surface)\b"
_PART_OF_A_YEAR = (
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|march|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?|spring|summer|autumn|winter|djf|mam|jja|son)(?![a-z])"
)
# Every month near midsummer or midwinter is further than this from the year's mean.
_SEASON_C = 6.0


def grid_source(
    layer: Layer, quantity: str, given: str | None, nearest: bool, reduction: Reduction
) -> Source:
    """A layer's long-term mean in °C or m w.e./yr. `given` is the user's word for its units."""
    if quantity == TEMPERATURE and is_sea(layer):
        raise sea_refusal(layer)
    stated = layer.units if given is None else given
    units = parse_units(stated)
    reduction.per = units.per if units else ""
    try:
        field = layer.load(reduction)
    except (OSError, RuntimeError) as error:
        raise damaged(layer.path, error) from error
    numbers = Sample.of_grid(quantity, field)
    if units is None or units.quantity != quantity:
        doubt = f"{stated!r} does not settle" if stated else "Nothing in the file gives"
        raise InputError(
            f"{doubt} the units of {LABEL[quantity]} in {layer}. {_advice(numbers, stated)}"
        )
    values = field.values * units.scale + units.offset
    sample = numbers.in_units(units)
    # Most of a global grid is no ice sheet, so plausible values on the firn are enough.
    if (problem := why_implausible(quantity, values)) and not sample.plausible:
        raise InputError(
            f"Read as {LABEL[quantity]} in {units.name}, {layer} cannot be right: {problem}. "
            + _advice(numbers, layer.units) * bool(np.isfinite(values).any())
        )
    _warn_of_units(layer, units, numbers, reduction.step)
    _warn_of_one_season(layer, sample, reduction)

    empty, good = np.isnan(values), usable(quantity, values)
    authority = "as the file says" if given is None else "as given"
    how = "taken from the nearest cell" if nearest else "interpolated bilinearly"
    text = f"{layer}, in {units.name} {authority}, {how}{reduction.said}"
    if not good.all():
        limit = "are zero or less" if quantity == SMB else "are outside -100 to 0 °C"
        text += (
            f"; of its {values.size:,} cells, {empty.sum():,} have no data and "
            f"{(~good & ~empty).sum():,} {limit}, and those are masked"
        )
    if quantity == TEMPERATURE and says(_NOT_AT_DEPTH, f"{layer.name} {layer.title}"):
        text += "; an air or surface temperature stands in for the temperature at 10 m"
        warn(
            f"{layer} seems to be an air or surface temperature, and is used as the firn's at "
            "10 m. `snowstan temperature` can estimate one from the other."
        )
    values[~good] = np.nan
    return Source(
        replace(field, values=values, nearest=nearest), layer.path.name, sentence(quantity, text)
    )


def _advice(numbers: Sample, stated: str) -> str:
    """What to give as the units: the stated ones completed, or else the usual ones."""
    unit = parse_unit(stated, "smb") if numbers.quantity == SMB else None
    completed = []
    if unit is not None and not unit.period:
        # ERA5's monthly means are totals of a day, so the length of a step does not settle it.
        amount = f"{stated} w.e." if unit.bare else stated
        completed = [f"{amount}/{period}" for period in ("hr", "day", "month", "yr")]
    elif unit is not None and parse_units(stated) is None:
        completed = [unit.name.replace("/", f" {material}/") for material in ("w.e.", "ice")]
    for texts in completed, USUAL_UNITS[numbers.quantity]:
        outcomes = {text: numbers.in_units(units) for text in texts if (units := parse_units(text))}
        if any(outcome.plausible for outcome in outcomes.values()):
            break
    return units_advice(outcomes, option(numbers.quantity, "units"))


def _warn_of_units(layer: Layer, units: Units, numbers: Sample, step: str) -> None:
    """Warn where the units that are used may be wrong, by the file's words or by its values."""
    own, amount = parse_units(layer.units), parse_unit(layer.units, "smb")
    if own is not None and (own.scale, own.offset) != (units.scale, units.offset):
        warn(f"{layer} says that it is in {own.name}, but is read in {units.name} as you asked.")
    total = f"{layer.units}/{step}"
    per_step = parse_units(total) if amount and not amount.period and step else None
    if doubt := numbers.in_units(units).doubt:
        warn(f"Read in {units.name}, {layer} {doubt}. {_advice(numbers, layer.units)}")
    elif per_step and units.per not in ("", step) and numbers.in_units(per_step).plausible:
        warn(
            f"{layer} is read in {units.name} as you asked, though its steps are a {step} long. "
            f"If each is a total, give {total!r}, for a median of "
            f"{numbers.in_units(per_step).medians[0]:.3g} m w.e./yr."
        )


def _warn_of_one_season(layer: Layer, sample: Sample, reduction: Reduction) -> None:
    """Warn of a grid that its name or its dates give to one month or season."""
    parts = {found[0][:3] for found in re.finditer(_PART_OF_A_YEAR, own_words(layer).lower())}
    if len(parts) == 1 and (not reduction.averaged or reduction.step == "yr"):
        warn(f"{layer} is named for one month or season, yet is used as the whole year's mean.")
        return
    own, expected = sample.medians
    seasonal = sample.quantity == TEMPERATURE and abs(own - expected) > _SEASON_C
    if reduction.month and (reduction.month_is_likely or seasonal):
        warn(
            f"{layer} has one step a year, each dated in {reduction.month}. They are taken as "
            f"whole years, which is wrong if they are {reduction.month}'s alone. If so, give a "
            "file with every month. If not, give it time bounds, or 'annual' in its long_name."
        )
