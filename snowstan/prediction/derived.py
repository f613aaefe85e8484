"""Air content, horizons, ages and radar times at sites: summaries, and joint draws."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.density import checked_depths, each_part, labelled
from snowstan.prediction.doubts import warn_of_doubts
from snowstan.prediction.firn import HORIZONS, INTEGRALS, Column, horizon_quantiles
from snowstan.prediction.profiles import DRAWS, Predictor, Profiles, quantiles
from snowstan.prediction.sites import sites_for
from snowstan.readers import ClimateLookup

_LEVELS = {"median": 0.5, "q05": 0.05, "q95": 0.95}
_MOST_BYTES = 4.8e9

# name: (units, meaning)
_QUANTITIES = INTEGRALS | {
    name: ("m", f"depth at which {density:g} kg m-3 is first reached")
    for name, density in HORIZONS.items()
}


def predict_derived(
    fit: Fit,
    sites: Any,
    depths: ArrayLike,
    *,
    climate: ClimateLookup | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Derived quantities as `Q_median`, `Q_q05` and `Q_q95`. The arguments are those of `predict`.

    `firn_air_content`, `water_equivalent_depth`, `age` and `two_way_time` run from the surface to
    each depth. `depth_550` and `depth_830` have one value a site, which is NaN where it lies far
    below the deepest core; `Q_p_reached` is the share of draws in which it does not.
    """
    table, depth = sites_for(fit, sites, climate), checked_depths(depths)
    predictor = Predictor(fit, draws, seed)
    warn_of_doubts(fit, table, depth)
    column = Column(depth, predictor.deepest_m)
    parts = [summaries(part, column) for part in each_part(predictor, table, column.size, progress)]
    values = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    column.warn_of_horizons({name: values[f"{name}_q95"] for name in HORIZONS}, "sites")

    variables = {}
    for name, (units, meaning) in _QUANTITIES.items():
        dims = ("site",) if name in HORIZONS else ("site", "depth_m")
        for key, level in _LEVELS.items():
            attrs = {"units": units, "long_name": f"{meaning}, {level:.0%} quantile"}
            variables[f"{name}_{key}"] = dims, values[f"{name}_{key}"], attrs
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
        falling = column.integrals(part, at_opposite[..., None])
        result |= {f"{name}_{key}": values[..., 0] for name, values in falling.items()}
        result[f"firn_air_content_{key}"] = at_level
    for name, horizon in horizons.items():
        found = horizon_quantiles(horizon, levels)
        result |= {f"{name}_{key}": value for key, value in zip(_LEVELS, found, strict=True)}
        result[f"{name}_p_reached"] = np.isfinite(horizon).mean(axis=-1)
    return result


def joint_draws(
    fit: Fit,
    sites: Any,
    depths: ArrayLike,
    *,
    climate: ClimateLookup | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Draws that are joint across sites, for sums, means and differences over them.

    `density`, `new_core` and the integrals of `predict_derived` are over `site`, `depth_m` and
    `draw`. `new_core` is what one new core would read, with all of its errors. The horizons are
    over `site` and `draw`. A horizon far below the deepest core is infinite, not NaN, so
    that no mean can skip it. The arguments are those of `predict`.
    """
    table, depth = sites_for(fit, sites, climate), checked_depths(depths)
    predictor = Predictor(fit, draws, seed)
    n_sites, n_draws = len(table), len(predictor.index)
    quantities = {
        "density": ("kg m-3", "mean density"),
        "new_core": ("kg m-3", "a new core's measurements"),
        **_QUANTITIES,
    }
    if (size := 8 * n_sites * n_draws * len(depth) * (2 + len(INTEGRALS))) > _MOST_BYTES:
        raise InputError(
            f"{n_draws:,} draws at {n_sites:,} sites and {len(depth):,} depths would take "
            f"{size / 1e9:.0f} GB. Ask for fewer: an integral needs only the depth where it ends."
        )
    warn_of_doubts(fit, table, depth)
    column, done, rng = Column(depth, predictor.deepest_m), 0, np.random.default_rng([seed, 3])
    values = {
        name: np.empty((n_sites, n_draws) if name in HORIZONS else (n_sites, len(depth), n_draws))
        for name in quantities
    }
    for part in each_part(predictor, table, column.size, progress, joint=True):
        air, horizons = column.draws(part)
        found: dict[str, Any] = {
            "density": (density := part.density(depth)),
            "new_core": part.new_cores(density, depth, rng),
            **column.integrals(part, air),
            **horizons,
        }
        for name, value in found.items():
            values[name][done : done + len(value)] = value
        done += len(part.sites)
    upper = {name: horizon_quantiles(values[name], [0.95])[0] for name in HORIZONS}
    column.warn_of_horizons(upper, "sites")
    variables = {
        name: (
            ("site", "draw") if name in HORIZONS else ("site", "depth_m", "draw"),
            values[name],
            {"units": units, "long_name": meaning},
        )
        for name, (units, meaning) in quantities.items()
    }
    return labelled(variables, predictor, table, depth).assign_coords(draw=predictor.index)
