"""Density at sites and depths, with intervals."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError
from snowstan.climate.units import SD
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.parallel import Result
from snowstan.prediction.preparing import Prediction, prepare
from snowstan.prediction.profiles import DRAWS, Predictor, Profiles, Singles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.new_measurements import measurement_quantiles
from snowstan.prediction.site_climate.climate_draws import variance_share
from snowstan.prediction.site_climate.climate_sd import ClimateErrors, ClimateSd, uncertain
from snowstan.prediction.sites import Sites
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
SHARE = "climate_share"
SHARE_MEANING = "share of the variance that is due to the climate's error"
MAX_DEPTH_M = 5000.0
"""Deeper than any ice sheet."""
_DEPTHS_AT_ONCE = 32


def predict(
    fit: Fit | str,
    sites: Any,
    depths: ArrayLike,
    *,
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
    """Density in kg/m³ over `site` and `depth_m`: the variables of `STATISTICS`.

    Where any site's climate has an sd, it is drawn anew with each draw of the fit, and
    `climate_share` is its share of the mean density's variance.

    Args:
        sites: Anything that `read_sites` takes.
        depths: In m.
        climate: Fills the temperature and SMB that the sites lack. What it does not carry is
            interpolated from the cores, with a warning.
        temperature_sd, smb_sd_percent: In °C and in percent, for the sites that have no
            `temperature_sd_c` or `smb_sd_m_we`. By default a value from `climate` or from the cores
            has the error that its source knows of, and any other is exact.
        same_climate: Whether the sites' climate and the cores' come from one product. The fit has
            then absorbed its error, which only age takes again. By default, whether `climate`
            gives the cores' values.
        draws: How many of the fit's draws to use, at most.
        jobs: CPU cores to use; by default all. The result is the same for any number.
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    options = PredictionOptions(
        climate=climate, sd=sd, year=year, draws=draws, seed=seed, jobs=jobs, progress=progress
    )
    prediction, depth = prepare(fit, sites, options), checked_depths(depths)
    prediction.warn_of_doubts(depth)
    attrs = {name: {"units": "kg m-3", "long_name": text} for name, text in STATISTICS.items()}
    if prediction.sites.errors is not None:
        attrs[SHARE] = {"units": "1", "long_name": f"mean density, {SHARE_MEANING}"}
    values, done = {name: np.empty((len(prediction.sites), len(depth))) for name in attrs}, 0
    for found in prediction.results(partial(statistics, depth=depth), depths_held(depth)):
        for name, value in found.items():
            values[name][done : done + len(value)] = value
        done += len(found["mean"])
    variables = {name: (("site", "depth_m"), values[name], attrs[name]) for name in attrs}
    return prediction.labelled(variables, depth)


def _of_table(predictor: Predictor, sites: pd.DataFrame, progress: bool = False) -> Prediction:
    whole = Sites(sites, ClimateErrors.kept_in(sites), (), sites.attrs.get("climate", ""))
    options = PredictionOptions(seed=predictor.seed, progress=progress)
    prediction = Prediction(predictor.fit, whole, options)
    vars(prediction)["predictor"] = predictor
    return prediction


def labelled(
    variables: dict[str, Any], predictor: Predictor, sites: pd.DataFrame, depth: Floats
) -> xr.Dataset:
    """`Prediction.labelled`, for a table."""
    return _of_table(predictor, sites).labelled(variables, depth)


def sd_columns(sites: pd.DataFrame) -> list[str]:
    """The columns with which a result says how well its climate is known, if that was drawn."""
    return list(SD.values()) if uncertain(sites) else []


def each_part(
    predictor: Predictor, sites: pd.DataFrame, n_depths: int, progress: bool, joint: bool = False
) -> Iterator[Profiles]:
    """`Prediction.parts`, for a table."""
    return _of_table(predictor, sites, progress).parts(n_depths, joint)


def each_result(
    work: Callable[[Profiles], Result],
    predictor: Predictor,
    sites: pd.DataFrame,
    n_depths: int,
    progress: bool,
) -> Iterator[Result]:
    """`Prediction.results`, for a table."""
    return _of_table(predictor, sites, progress).results(work, n_depths)


def depths_held(depth: Floats) -> int:
    """The `n_depths` of `each_part` for work that goes through `by_depths`. Very many depths make
    the parts smaller, so that their results stay small too."""
    return max(min(len(depth), _DEPTHS_AT_ONCE), len(depth) // 100)


def by_depths(
    work: Callable[[Profiles, Floats], dict[str, Floats]], part: Profiles, depth: Floats
) -> dict[str, Floats]:
    """Values shaped (site, depth), found a few depths at a time. The draws then stay in the
    processor's cache, while many sites share the cost of a new core's errors."""
    found = [work(part, few) for few in np.array_split(depth, -(-len(depth) // _DEPTHS_AT_ONCE))]
    return {name: np.hstack([each[name] for each in found]) for name in found[0]}


def statistics(part: Profiles, depth: Floats) -> dict[str, Floats]:
    """The variables of `predict` for a few sites."""
    return by_depths(_statistics, part, depth)


def moments(density: Singles) -> tuple[dict[str, Floats], Singles]:
    """The `mean` and `sd` over the draws, and the density less that mean."""
    mean = density.mean(axis=-1)
    centred = np.empty_like(density.swapaxes(0, 1), order="C").swapaxes(0, 1)
    np.subtract(density, mean[..., None], out=centred)
    variance = (centred[..., None, :] @ centred[..., None])[..., 0, 0] / density.shape[-1]
    return {"mean": mean.astype(float), "sd": np.sqrt(variance, dtype=float)}, centred


def _statistics(part: Profiles, depth: Floats) -> dict[str, Floats]:
    density = part.density(depth)
    found, centred = moments(density)
    if part.drawn is not None:
        found[SHARE] = variance_share(density, part.exact.density(depth))
    band = measurement_quantiles(part, depth, density, centred, [0.05, 0.95])
    found["obs_q05"], found["obs_q95"] = band
    levels = quantiles(density, [0.5, 0.05, 0.95], overwrite=True)
    found["median"], found["q05"], found["q95"] = levels
    return {name: found[name] for name in (*STATISTICS, SHARE) if name in found}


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
