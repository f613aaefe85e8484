"""Density at sites and depths, with intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
from snowstan.base.progress import progress_bar
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.doubts import provenance, warn_of_doubts
from snowstan.prediction.profiles import DRAWS, Predictor, Profiles, quantiles
from snowstan.prediction.sites import CLIMATE, sites_for
from snowstan.readers import ClimateLookup

STATISTICS = {
    "mean": "posterior mean of the mean density",
    "median": "posterior median of the mean density",
    "sd": "posterior sd of the mean density",
    "q05": "5% quantile of the mean density",
    "q95": "95% quantile of the mean density",
    "obs_q05": "5% quantile of a new measurement",
    "obs_q95": "95% quantile of a new measurement",
}
MAX_DEPTH_M = 5000.0
"""Deeper than any ice sheet."""
_DEPTHS_AT_ONCE = 2000
_FEWEST_DRAWS = 100


def predict(
    fit: Fit,
    sites: Any,
    depths: ArrayLike,
    *,
    climate: ClimateLookup | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Density in kg/m³ over `site` and `depth_m`: the variables of `STATISTICS`.

    Args:
        sites: Anything that `read_sites` takes.
        depths: In m.
        climate: Fills the temperature and SMB that the sites lack. What it does not carry is
            interpolated from the cores, with a warning.
        draws: How many of the fit's draws to use, at most.
    """
    table, depth = sites_for(fit, sites, climate), checked_depths(depths)
    predictor = Predictor(fit, draws, seed)
    warn_of_doubts(fit, table, depth)
    values, done = np.empty((len(STATISTICS), len(table), len(depth))), 0
    for part in each_part(predictor, table, len(depth), progress):
        values[:, done : done + len(part.sites)] = statistics(part, depth)
        done += len(part.sites)
    variables = {
        name: (("site", "depth_m"), value, {"units": "kg m-3", "long_name": meaning})
        for (name, meaning), value in zip(STATISTICS.items(), values, strict=True)
    }
    return labelled(variables, predictor, table, depth)


def labelled(
    variables: dict[str, Any], predictor: Predictor, sites: pd.DataFrame, depth: Floats
) -> xr.Dataset:
    """Variables over `site` and `depth_m`, with the sites' places and climates and their origin."""
    names = ("site", "lat", "lon", *CLIMATE, "climate_source")
    coords = {name: ("site", sites[name].to_numpy()) for name in names}
    attrs = provenance(predictor.fit, len(predictor.index), predictor.seed)
    return xr.Dataset(
        variables,
        coords | {"depth_m": ("depth_m", depth, {"units": "m"})},
        attrs | {"climate": sites.attrs["climate"]},
    )


def each_part(
    predictor: Predictor, sites: pd.DataFrame, n_depths: int, progress: bool, joint: bool = False
) -> Iterator[Profiles]:
    """`Predictor.profiles`, with a progress bar."""
    if (draws := len(predictor.index)) < _FEWEST_DRAWS:
        warn(f"Intervals from {draws} draws are too narrow. Use {_FEWEST_DRAWS} or more.")
    with progress_bar(len(sites), "predicting", progress, "site") as bar:
        for part in predictor.profiles(sites, n_depths, joint, progress):
            yield part
            bar.update(len(part.sites))


def statistics(part: Profiles, depth: Floats) -> Floats:
    """The values of `STATISTICS`, shaped (statistic, site, depth)."""
    if len(depth) > _DEPTHS_AT_ONCE:
        halves = np.array_split(depth, 2)
        return np.concatenate([statistics(part, half) for half in halves], axis=-1)
    density = part.density(depth)
    median, low, high = quantiles(density, [0.5, 0.05, 0.95])
    both = [part.measurements(density, depth, mirrored) for mirrored in (False, True)]
    observed = quantiles(np.concatenate(both, axis=-1), [0.05, 0.95])
    return np.array([density.mean(axis=-1), median, density.std(axis=-1), low, high, *observed])


def checked_depths(depths: ArrayLike) -> Floats:
    """Depths as a vector, or an `InputError`."""
    try:
        depth = np.atleast_1d(np.asarray(depths, dtype=float))
    except (TypeError, ValueError):
        depth = np.zeros(0)
    if depth.ndim != 1 or not depth.size or not np.all((depth >= 0) & (depth < np.inf)):
        raise InputError("Depths must be one or more numbers, in m below the surface: 0 or more.")
    if depth.max() > MAX_DEPTH_M:
        raise InputError(f"A depth of {depth.max():g} m is below any ice sheet. Give depths in m.")
    return depth
