"""Air content, horizons, ages and radar times at sites: summaries, and joint draws."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.profiles import DRAWS, Profiles, Singles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.density import SHARE, SHARE_MEANING, checked_depths
from snowstan.prediction.quantities.firn import INTEGRALS, Column, further_draws, horizon_quantiles
from snowstan.prediction.site_climate.climate_draws import RANGE_KM, variance_share
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers import ClimateLookup
from snowstan.readers.cores import Cores
from snowstan.readers.formats.sources import Source

LEVELS = {"median": 0.5, "q05": 0.05, "q95": 0.95}
_MOST_BYTES = 4.8e9

# name: (units, meaning)
_DRAWN = {
    "drawn_temperature_c": ("degree_Celsius", "firn temperature at 10 m, with its error"),
    "drawn_smb_m_we": ("m yr-1", "surface mass balance in water equivalent, with its error"),
}


def predict_derived(
    fit: Fit | str,
    sites: Source | Cores,
    depths: ArrayLike,
    *,
    horizons: ArrayLike | None = None,
    air_content_depth: float | str | None = None,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Predict air content, mass, age, radar time and horizons, with 90% intervals.

    Parameters
    ----------
    fit, sites
        As in `predict`.
    depths : array_like
        In m. The integrals run from the surface to each.
    horizons : array_like, optional
        Densities in whole kg/m³. By default 550 and 830.
    air_content_depth : float or "all", optional
        Also give `total_air_content`, to this depth in m or for the whole column.
    climate, temperature_sd, smb_sd_percent, same_climate, year, draws, seed, jobs, progress
        As in `predict`.

    Returns
    -------
    xarray.Dataset
        `Q_median`, `Q_q05` and `Q_q95` of each quantity Q. Over `site` and `depth_m` are
        `firn_air_content` and `water_equivalent_depth` in m, `age` in years, `two_way_time` in ns,
        and any that the model's curve adds, such as `ice_fraction`. Over `site` are each horizon's
        `depth_D` in m and `age_D` in years, where the mean curve *first* reaches the density D.
        They are NaN below 1,000 m, and `depth_D_p_reached` is the share of draws above that. Where
        any site's climate has an sd, `Q_climate_share` is the climate's share of the variance.

    Raises
    ------
    InputError
        If a horizon is no density of firn, and for whatever `predict` refuses.

    Examples
    --------
    >>> import snowstan
    >>> summit = {"lat": [72.58], "lon": [-38.5], "temperature_c": [-30], "smb_m_we": [0.21]}
    >>> firn = snowstan.predict_derived("builtin:greenland", summit, 10, horizons=[815])
    >>> 60 < firn["depth_815_median"].item() < 90
    True
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    options = PredictionOptions(
        climate=climate, sd=sd, year=year, draws=draws, seed=seed, jobs=jobs, progress=progress
    )
    prediction, depth = prepare(fit, sites, options), checked_depths(depths)
    column = Column(depth, prediction.predictor.deepest_m, horizons, air_content_depth)
    prediction.warn_of_doubts(depth)
    parts = list(prediction.results(lambda part: summaries(part, column), column.size))
    values = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    column.warn_of_horizons({name: values[f"{name}_q95"] for name in column.horizons}, "sites")

    variables = {}
    for name, (units, meaning) in derived_quantities(prediction.fit, column).items():
        dims = ("site",) if name in column.by_site else ("site", "depth_m")
        for key, level in LEVELS.items():
            attrs = {"units": units, "long_name": f"{meaning}, {level:.0%} quantile"}
            variables[f"{name}_{key}"] = dims, values[f"{name}_{key}"], attrs
        if prediction.sites.errors is not None:
            attrs = {"units": "1", "long_name": f"{meaning}, {SHARE_MEANING}"}
            variables[f"{name}_{SHARE}"] = dims, values[f"{name}_{SHARE}"], attrs
        if density := column.horizons.get(name):
            meaning = f"probability of reaching {density:g} kg m-3 by {column.limit_m:.4g} m"
            attrs = {"units": "1", "long_name": meaning}
            variables[f"{name}_p_reached"] = dims, values[f"{name}_p_reached"], attrs
    return prediction.labelled(variables, depth)


def derived_quantities(fit: Fit, column: Column) -> dict[str, tuple[str, str]]:
    """The units and the meaning of each quantity, with those that only this fit's curve has."""
    return INTEGRALS | column.by_site | dict(fit.spec.model.curve.quantities)


def summaries(part: Profiles, column: Column) -> dict[str, Floats]:
    """The variables of `predict_derived` for a few sites."""
    air, by_site = column.draws(part)
    # The other integrals fall as air content rises, so each takes air's opposite quantile.
    levels = list(LEVELS.values())
    same, opposite = np.split(quantiles(air, [*levels, *(1 - level for level in levels)]), 2)
    result: dict[str, Floats] = {}
    for key, at_level, at_opposite in zip(LEVELS, same, opposite, strict=True):
        falling = column.integrals(part.exact, at_opposite[..., None])
        result |= {f"{name}_{key}": values[..., 0] for name, values in falling.items()}
        result[f"firn_air_content_{key}"] = at_level
    others = by_site | further_draws(part, column.depth)
    for name, values in others.items():
        found = horizon_quantiles(values, levels)
        result |= {f"{name}_{key}": value for key, value in zip(LEVELS, found, strict=True)}
        if name in column.horizons:
            result[f"{name}_p_reached"] = np.isfinite(values).mean(axis=-1)
    if part.drawn is not None:
        exact_air, exact = column.draws(part.exact)
        exact |= further_draws(part.exact, column.depth)
        # Age divides by each draw's own SMB, so it no longer follows air content.
        age, exact_age = column.age(part, air), column.age(part.exact, exact_air)
        result |= {f"age_{k}": v for k, v in zip(LEVELS, quantiles(age, levels), strict=True)}
        shares = dict.fromkeys(INTEGRALS, variance_share(air, exact_air))
        shares["age"] = variance_share(age, exact_age)
        shares |= {name: variance_share(others[name], exact[name]) for name in others}
        result |= {f"{name}_{SHARE}": share for name, share in shares.items()}
    return result


def joint_draws(
    fit: Fit | str,
    sites: Source | Cores,
    depths: ArrayLike,
    *,
    horizons: ArrayLike | None = None,
    air_content_depth: float | str | None = None,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    climate_range_km: float = RANGE_KM,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Draw jointly across sites, for sums, means and differences over them.

    Parameters
    ----------
    fit, sites, depths, horizons, air_content_depth
        As in `predict_derived`. There may be at most 2,000 sites.
    climate, temperature_sd, smb_sd_percent, same_climate, year, draws, seed, progress
        As in `predict`.
    climate_range_km : float
        The climate's stated errors correlate as exp(−distance / this): 0 makes them independent,
        and infinity one error.

    Returns
    -------
    xarray.Dataset
        The quantities of `predict_derived`, each with a last dimension `draw`. Beside them, in
        kg/m³, are `density` and `new_core`, which is what one new core would read with all of its
        errors. A horizon below 1,000 m is infinite, not NaN, so that no mean can skip it. Where
        any site's climate has an sd, `drawn_temperature_c` and `drawn_smb_m_we` are each draw's.

    Raises
    ------
    InputError
        If there are too many sites, or the draws would not fit in memory, and for whatever
        `predict_derived` refuses.

    Examples
    --------
    >>> import snowstan
    >>> line = {"lat": [72.5, 73.0], "lon": -38.5, "temperature_c": -30, "smb_m_we": 0.2}
    >>> drawn = snowstan.joint_draws("builtin:greenland", line, 10, draws=200)
    >>> drawn["firn_air_content"].mean("site").shape
    (1, 200)
    """
    options = PredictionOptions(
        climate=climate,
        sd=ClimateSd(temperature_sd, smb_sd_percent, same_climate),
        climate_range_km=climate_range_km,
        year=year,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    prediction, depth = prepare(fit, sites, options), checked_depths(depths)
    predictor = prediction.predictor
    column = Column(depth, predictor.deepest_m, horizons, air_content_depth)
    n_sites, n_draws = len(prediction.sites), len(predictor.index)
    quantities = {
        "density": ("kg m-3", "mean density"),
        "new_core": ("kg m-3", "a new core's measurements"),
        **derived_quantities(prediction.fit, column),
        **({} if prediction.sites.errors is None else _DRAWN),
    }
    by_site = {*column.by_site, *_DRAWN}
    size = 8 * n_sites * n_draws * len(depth) * len(quantities.keys() - by_site)
    if size > _MOST_BYTES:
        raise InputError(
            f"{n_draws:,} draws at {n_sites:,} sites and {len(depth):,} depths would take "
            f"{size / 1e9:.0f} GB. Ask for fewer: an integral needs only the depth where it ends."
        )
    prediction.warn_of_doubts(depth)
    done, rng = 0, np.random.default_rng([seed, 3])
    values = {
        name: np.empty((n_sites, n_draws) if name in by_site else (n_sites, len(depth), n_draws))
        for name in quantities
    }
    for part in prediction.parts(column.size, joint=True):
        air, once = column.draws(part)
        found: dict[str, Floats | Singles] = {
            "density": (density := part.density(depth)),
            "new_core": part.new_cores(density, depth, rng),
            **column.integrals(part, air),
            **once,
            **further_draws(part, depth),
            **{f"drawn_{name}": v for name, v in (part.drawn.true if part.drawn else {}).items()},
        }
        for name, value in found.items():
            values[name][done : done + len(value)] = value
        done += len(part.sites)
    upper = {name: horizon_quantiles(values[name], [0.95])[0] for name in column.horizons}
    column.warn_of_horizons(upper, "sites")
    variables = {
        name: (
            ("site", "draw") if name in by_site else ("site", "depth_m", "draw"),
            values[name],
            {"units": units, "long_name": meaning},
        )
        for name, (units, meaning) in quantities.items()
    }
    return prediction.labelled(variables, depth).assign_coords(draw=predictor.index)
