"""Air content, horizons, ages and radar times at sites: summaries, and joint draws."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.profiles import DRAWS, Predictor, Profiles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.density import (
    SHARE,
    SHARE_MEANING,
    checked_depths,
    each_part,
    each_result,
    labelled,
)
from snowstan.prediction.quantities.firn import HORIZONS, INTEGRALS, Column, horizon_quantiles
from snowstan.prediction.site_climate.climate_draws import RANGE_KM, variance_share
from snowstan.prediction.site_climate.climate_sd import ClimateSd, uncertain
from snowstan.prediction.sites import sites_for
from snowstan.prediction.warnings import warn_of_doubts
from snowstan.readers import ClimateLookup

_LEVELS = {"median": 0.5, "q05": 0.05, "q95": 0.95}
_MOST_BYTES = 4.8e9

# name: (units, meaning)
_QUANTITIES = INTEGRALS | {
    name: ("m", f"depth at which {density:g} kg m-3 is first reached")
    for name, density in HORIZONS.items()
}
_DRAWN = {
    "drawn_temperature_c": ("degree_Celsius", "firn temperature at 10 m, with its error"),
    "drawn_smb_m_we": ("m yr-1", "surface mass balance in water equivalent, with its error"),
}


def predict_derived(
    fit: Fit,
    sites: Any,
    depths: ArrayLike,
    *,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Derived quantities as `Q_median`, `Q_q05` and `Q_q95`. The arguments are those of `predict`.

    `firn_air_content`, `water_equivalent_depth`, `age` and `two_way_time` run from the surface to
    each depth. `depth_550` and `depth_830` have one value a site, which is NaN where it lies far
    below the deepest core; `Q_p_reached` is the share of draws in which it does not. Where any
    site's climate has an sd, `Q_climate_share` is the climate's share of the variance.
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    table, depth = sites_for(fit, sites, climate, sd), checked_depths(depths)
    predictor = Predictor(fit, draws, seed, jobs=jobs)
    warn_of_doubts(fit, table, depth)
    column = Column(depth, predictor.deepest_m)
    parts = list(
        each_result(lambda p: summaries(p, column), predictor, table, column.size, progress)
    )
    values = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    column.warn_of_horizons({name: values[f"{name}_q95"] for name in HORIZONS}, "sites")

    variables = {}
    for name, (units, meaning) in _QUANTITIES.items():
        dims = ("site",) if name in HORIZONS else ("site", "depth_m")
        for key, level in _LEVELS.items():
            attrs = {"units": units, "long_name": f"{meaning}, {level:.0%} quantile"}
            variables[f"{name}_{key}"] = dims, values[f"{name}_{key}"], attrs
        if uncertain(table):
            attrs = {"units": "1", "long_name": f"{meaning}, {SHARE_MEANING}"}
            variables[f"{name}_{SHARE}"] = dims, values[f"{name}_{SHARE}"], attrs
        if name in HORIZONS:
            meaning = f"probability of reaching {HORIZONS[name]:g} kg m-3 by {column.limit_m:.4g} m"
            attrs = {"units": "1", "long_name": meaning}
            variables[f"{name}_p_reached"] = dims, values[f"{name}_p_reached"], attrs
    return labelled(variables, predictor, table, depth)


def summaries(part: Profiles, column: Column) -> dict[str, Floats]:
    """The variables of `predict_derived` for a few sites."""
    air, horizons = column.draws(part)
    # The other integrals fall as air content rises, so each takes air's opposite quantile.
    levels = list(_LEVELS.values())
    same, opposite = np.split(quantiles(air, [*levels, *(1 - level for level in levels)]), 2)
    result: dict[str, Floats] = {}
    for key, at_level, at_opposite in zip(_LEVELS, same, opposite, strict=True):
        falling = column.integrals(part.exact, at_opposite[..., None])
        result |= {f"{name}_{key}": values[..., 0] for name, values in falling.items()}
        result[f"firn_air_content_{key}"] = at_level
    for name, horizon in horizons.items():
        found = horizon_quantiles(horizon, levels)
        result |= {f"{name}_{key}": value for key, value in zip(_LEVELS, found, strict=True)}
        result[f"{name}_p_reached"] = np.isfinite(horizon).mean(axis=-1)
    if part.drawn is not None:
        exact_air, exact_horizons = column.draws(part.exact)
        # Age divides by each draw's own SMB, so it no longer follows air content.
        age, exact_age = column.age(part, air), column.age(part.exact, exact_air)
        result |= {f"age_{k}": v for k, v in zip(_LEVELS, quantiles(age, levels), strict=True)}
        shares = dict.fromkeys(INTEGRALS, variance_share(air, exact_air))
        shares["age"] = variance_share(age, exact_age)
        shares |= {name: variance_share(horizons[name], exact_horizons[name]) for name in HORIZONS}
        result |= {f"{name}_{SHARE}": share for name, share in shares.items()}
    return result


def joint_draws(
    fit: Fit,
    sites: Any,
    depths: ArrayLike,
    *,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    climate_range_km: float = RANGE_KM,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Draws that are joint across sites, for sums, means and differences over them.

    `density`, `new_core` and the integrals of `predict_derived` are over `site`, `depth_m` and
    `draw`. `new_core` is what one new core would read, with all of its errors. The horizons are
    over `site` and `draw`. A horizon far below the deepest core is infinite, not NaN, so
    that no mean can skip it. Where any site's climate has an sd, `drawn_temperature_c` and
    `drawn_smb_m_we` are each draw's.

    Args:
        climate_range_km: The climate's stated errors correlate as exp(−distance / this): 0 makes
            them independent, and infinity one error. The other arguments are those of `predict`.
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    table, depth = sites_for(fit, sites, climate, sd), checked_depths(depths)
    predictor = Predictor(fit, draws, seed, climate_range_km, jobs=None)
    n_sites, n_draws = len(table), len(predictor.index)
    quantities = {
        "density": ("kg m-3", "mean density"),
        "new_core": ("kg m-3", "a new core's measurements"),
        **_QUANTITIES,
        **(_DRAWN if uncertain(table) else {}),
    }
    by_site = {*HORIZONS, *_DRAWN}
    if (size := 8 * n_sites * n_draws * len(depth) * (2 + len(INTEGRALS))) > _MOST_BYTES:
        raise InputError(
            f"{n_draws:,} draws at {n_sites:,} sites and {len(depth):,} depths would take "
            f"{size / 1e9:.0f} GB. Ask for fewer: an integral needs only the depth where it ends."
        )
    warn_of_doubts(fit, table, depth)
    column, done, rng = Column(depth, predictor.deepest_m), 0, np.random.default_rng([seed, 3])
    values = {
        name: np.empty((n_sites, n_draws) if name in by_site else (n_sites, len(depth), n_draws))
        for name in quantities
    }
    for part in each_part(predictor, table, column.size, progress, joint=True):
        air, horizons = column.draws(part)
        found: dict[str, Any] = {
            "density": (density := part.density(depth)),
            "new_core": part.new_cores(density, depth, rng),
            **column.integrals(part, air),
            **horizons,
            **{f"drawn_{name}": v for name, v in (part.drawn.true if part.drawn else {}).items()},
        }
        for name, value in found.items():
            values[name][done : done + len(value)] = value
        done += len(part.sites)
    upper = {name: horizon_quantiles(values[name], [0.95])[0] for name in HORIZONS}
    column.warn_of_horizons(upper, "sites")
    variables = {
        name: (
            ("site", "draw") if name in by_site else ("site", "depth_m", "draw"),
            values[name],
            {"units": units, "long_name": meaning},
        )
        for name, (units, meaning) in quantities.items()
    }
    return labelled(variables, predictor, table, depth).assign_coords(draw=predictor.index)
