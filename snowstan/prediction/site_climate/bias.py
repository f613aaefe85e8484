"""Warn of a climate that is biased against the one that a fit was trained on.

A fit learns density as a function of its cores' climate, errors and all. Another product's values
then move the prediction, though they may be nearer the truth.
"""

import numpy as np
import pandas as pd

from snowstan.base.errors import warn
from snowstan.climate import builtin
from snowstan.climate.lookup import Source, builtin_source
from snowstan.climate.units import LABEL, SD, SMB, TEMPERATURE
from snowstan.fits.result import Fit
from snowstan.physics import Floats, herron_langway
from snowstan.physics.melt import melt_is_likely
from snowstan.prediction.site_climate.climate_sd import (
    SD_OPTION,
    Flags,
    difference,
    gave_the_cores,
    log_sd,
    values_at,
)
from snowstan.prediction.sites import Sites
from snowstan.prediction.warnings import listed

# In °C and log SMB. Each of the first moves close-off by 4 to 6%, about the sd of its prediction.
_MEAN_OF_MANY = {TEMPERATURE: 1.0, SMB: np.log(1.15)}
_MEAN_OF_FEW = {TEMPERATURE: 1.5, SMB: np.log(1.3)}
_AT_ANY_ONE = {TEMPERATURE: 3.5, SMB: np.log(1.6)}  # twice the built-in climate's own error
_MANY = 3
_CLOSE_OFF, _SURFACE = 830.0, 350.0  # kg/m³
_AIR_NOT_FIRN = (
    " In Greenland the built-in temperature is the air's. Where it melts the firn is several "
    "degrees warmer, so a temperature measured at 10 m is the wrong input there."
)


def warn_of_bias(fit: Fit, sites: Sites, name: str, users: Flags, source: Source | None) -> None:
    """Warn of one quantity, unless the sd that the sites' curves are drawn with covers the gap.

    Args:
        users: The sites whose value is the user's, from their table or their climate.
        source: Where any values were looked up.
    """
    allowed = _drawn_sd(sites, name)
    if gave_the_cores(fit, builtin_source(name), name):
        if users.any():
            gridded = source is not None and not source.builtin
            _against_builtin(sites.table[users], name, allowed[users], gridded)
    elif source is not None and source.error is None and source.gridded:
        _against_cores(fit.spec.sites, name, source, allowed.max())


def warn_of_no_firn(table: pd.DataFrame, own: Flags) -> None:
    """Warn of those among the sites with their `own` climate that are off the ice sheets' firn."""
    off = np.zeros(len(table), dtype=bool)
    off[own] = ~builtin.has_firn(table["lat"][own], table["lon"][own])
    if off.any():
        lat, lon = table[["lat", "lon"]].to_numpy(float)[off.argmax()]
        warn(
            f"The built-in climate has no firn at {listed(table, off)}: latitude {lat:g}, "
            f"longitude {lon:g} {builtin.why_no_firn(lat, lon)}. The prediction takes it for firn "
            "with the climate that was given, so check the position."
        )


def _against_builtin(table: pd.DataFrame, name: str, allowed: Floats, gridded: bool) -> None:
    trained = values_at(builtin_source(name), table)
    gap = difference(name, table[name].to_numpy(float), trained)
    if not (far := np.isfinite(gap)).any():
        return
    if not _is_biased(name, gap[far], allowed[far].mean(), many=gridded):
        far = np.abs(gap) > np.maximum(_AT_ANY_ONE[name], 2 * allowed)
        if not far.any():
            return
        # Gaps of both signs would hide each other in a mean.
        far &= np.sign(gap) == np.sign(gap[far].sum() or 1)
    mean = float(gap[far].mean())
    melting = (
        name == TEMPERATURE
        and mean > 0
        and (melt_is_likely(table[name][far]) & (table["lat"][far] > 0)).any()
    )
    warn(
        f"The {LABEL[name]} that was given for {listed(table, far)} is {_size(name, mean)} than "
        f"the built-in climate's{' on average' * int(far.sum() > 1)}, and the fit was trained on "
        f"that. {_effect(table[far], name, -mean, mean)} Leave it out to take the built-in value, "
        f"or allow for the gap with {SD_OPTION[name]}.{_AIR_NOT_FIRN * int(melting)}"
    )


def _against_cores(fitted: pd.DataFrame, name: str, source: Source, allowed: float) -> None:
    gap = difference(name, values_at(source, fitted), fitted[name].to_numpy(float))
    if (known := np.isfinite(gap)).any() and _is_biased(name, gap[known], allowed):
        mean = float(gap[known].mean())
        warn(
            f"At {known.sum():,} fitted sites, the {LABEL[name]} of {source.origin} is "
            f"{_size(name, mean)} on average than the one that the fit was trained on. "
            f"{_effect(fitted[known], name, 0, mean)} Give the cores and the sites one climate, or "
            f"allow for the gap with {SD_OPTION[name]}."
        )


def _is_biased(name: str, gap: Floats, allowed: float, many: bool = False) -> bool:
    limit = (_MEAN_OF_MANY if many or len(gap) >= _MANY else _MEAN_OF_FEW)[name]
    return bool(abs(gap.mean()) > max(limit, allowed))


def _drawn_sd(sites: Sites, name: str) -> Floats:
    """The sd of temperature or of log SMB that goes into each site's curve."""
    if (errors := sites.errors) is None:
        return np.zeros(len(sites))
    sd = errors.sd[SD[name]]
    if name == SMB:
        sd = log_sd(sd / sites.table[SMB].to_numpy(float))
    return sd * np.sqrt(errors.carried[name])


def _size(name: str, gap: float) -> str:
    if name == TEMPERATURE:
        return f"{abs(gap):.1f} °C {'warmer' if gap > 0 else 'colder'}"
    return f"{abs(np.expm1(gap)):.0%} {'higher' if gap > 0 else 'lower'}"


def _effect(places: pd.DataFrame, name: str, start: float, gap: float) -> str:
    """What a gap does to close-off, from the places' middle climate moved by `start`."""
    depth, found = np.linspace(0, 600, 601), []
    for shift in start, start + gap:
        temperature, smb = places[TEMPERATURE].median(), places[SMB].median()
        climate = (
            (temperature + shift, smb)
            if name == TEMPERATURE
            else (temperature, smb * np.exp(shift))
        )
        density = herron_langway(depth, min(climate[0], -0.1), climate[1], _SURFACE)
        found.append(np.interp(_CLOSE_OFF, density, depth))
    change = found[1] / found[0] - 1
    return (
        f"By Herron and Langway's law, such a gap makes close-off {abs(change):.0%} "
        f"{'deeper' if change > 0 else 'shallower'}, which the intervals do not allow for."
    )
