"""Each pick's depth, mass and age or accumulation, with the work shared between close traces."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from snowstan.fits.origin import nearest_core_km
from snowstan.physics import Floats
from snowstan.physics.geometry import EARTH_RADIUS_KM, SAME_PLACE_KM, unit_vectors
from snowstan.prediction.preparing import Prediction
from snowstan.prediction.profiles import Profiles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.radar_lines.depths import Ruler, TravelTimes, drawn_times
from snowstan.prediction.site_climate.climate_sd import log_sd
from snowstan.readers.picks import Picks

QUANTITIES = ("depth_m", "water_equivalent_depth_m", "age_yr", "accumulation_m_we")

_VALUES_AT_ONCE = 40_000  # picks × draws, which then stay in the processor's cache
# Traces share one curve where they differ by less than these, each of which moves a depth of 100 m
# by about a millimetre. Near a core the curve changes faster, so the distance is less there.
_MOST_APART_KM, _SHARE_OF_WAY_TO_CORE = 0.125, 1 / 200
_CELSIUS, _LOG_SMB = 0.004, 0.0005


def pick_quantiles(prediction: Prediction, picks: Picks) -> dict[str, Floats]:
    """`LEVELS` of each of `QUANTITIES`, shaped (level, pick). A pick with an age has an
    accumulation, and any other an age. The rest, and all in a gap, are NaN.

    Every pick has the same random numbers, so a line's results are smooth.
    """
    found = {name: np.full((len(LEVELS), len(picks.row)), np.nan) for name in QUANTITIES}
    picked = np.flatnonzero(~np.isnan(picks.twt_ns))
    group = pd.factorize(_groups(prediction)[picks.row[picked]])[0]
    order = np.argsort(group, kind="stable")
    picked, group = picked[order], group[order]
    starts = np.searchsorted(group, np.arange(group[-1] + 2))
    shared = prediction.sites[picks.row[picked[starts[:-1]]]]
    shared = replace(shared, table=shared.table.reset_index(drop=True))
    of_groups = replace(prediction, sites=shared)
    vars(of_groups)["predictor"] = predictor = prediction.predictor

    draws, rng = len(predictor.index), np.random.default_rng([predictor.seed, 6])
    normal = special.ndtri((np.arange(draws) + 0.5) / draws)
    time_noise, age_noise = rng.permutation(normal), rng.permutation(normal).astype(np.float32)
    ruler, levels = Ruler(predictor.deepest_m), list(LEVELS.values())
    smb = prediction.sites.table["smb_m_we"].to_numpy(float)
    spread = normal[-1] * picks.twt_sd_ns
    shortest, longest = np.maximum(picks.twt_ns - spread, 0), picks.twt_ns + spread

    def work(part: Profiles) -> None:
        first = part.sites.index[0]
        own = slice(starts[first], starts[first + len(part.sites)])
        times = TravelTimes(part, ruler, shortest[picked[own]].min(), longest[picked[own]].max())
        # What the SMB's error does to an age. Each trace then divides by its own SMB.
        slower = part.sites[["smb_m_we"]].to_numpy(float) / part.climate("smb_m_we", true=True)
        step = max(1, _VALUES_AT_ONCE // draws)
        for start in range(own.start, own.stop, step):
            few = slice(start, min(start + step, own.stop))
            at, site = picked[few], group[few] - first
            some = picks[at]
            depth, water = times.depths(site, drawn_times(some.twt_ns, some.twt_sd_ns, time_noise))
            dated, last = ~np.isnan(some.age_yr), water.copy()
            last[~dated] *= slower[site[~dated]]
            if (sd := log_sd(some.age_sd_yr / some.age_yr)[dated, None]).any():
                last[dated] *= np.exp(sd.astype(np.float32) * age_noise)
            for name, values in ("depth_m", depth), ("water_equivalent_depth_m", water):
                found[name][:, at] = quantiles(values, levels, overwrite=True)
            result = quantiles(last, levels, overwrite=True)
            found["accumulation_m_we"][:, at] = result / some.age_yr
            found["age_yr"][:, at] = np.where(dated, np.nan, result / smb[some.row])

    for _ in of_groups.results(work, ruler.between(0, np.nanmax(longest)).stop):
        pass
    return found


def _groups(prediction: Prediction) -> NDArray[np.int64]:
    """A label for each trace, the same for those that are so alike that one curve serves them."""
    table, errors = prediction.sites.table, prediction.sites.errors
    side_km = _SHARE_OF_WAY_TO_CORE * nearest_core_km(prediction.fit, table)
    side_km = 2 ** np.floor(np.log2(side_km.clip(SAME_PLACE_KM / 2, _MOST_APART_KM)))
    place = EARTH_RADIUS_KM * unit_vectors(table["lat"], table["lon"]).T / side_km
    smb = table["smb_m_we"].to_numpy(float)
    keys = [np.log2(side_km), *place, table["temperature_c"] / _CELSIUS, np.log(smb) / _LOG_SMB]
    if "year" in table:
        keys.append(table["year"] / 0.01)
    if errors is not None:
        keys += [
            errors.sd["temperature_sd_c"] / _CELSIUS,
            errors.sd["smb_sd_m_we"] / smb / _LOG_SMB,
        ]
        keys += [share / 0.005 for share in (*errors.carried.values(), errors.correlation)]
    cells = pd.DataFrame({i: np.round(np.asarray(key)) for i, key in enumerate(keys)})
    return cells.groupby(list(cells), sort=False, dropna=False).ngroup().to_numpy()
