"""Density at sites and depths, with intervals."""

from collections.abc import Callable
from functools import partial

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
from snowstan.prediction.quantities.new_measurements import measurement_quantiles
from snowstan.prediction.site_climate.climate_draws import variance_share
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers.cores import Cores
from snowstan.readers.formats.sources import Source
from snowstan.readers.positions.places import GivenClimate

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
    sites: Source | Cores,
    depths: ArrayLike,
    *,
    climate: GivenClimate | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Predict the density at some sites and depths, with intervals.

    Parameters
    ----------
    fit : Fit or str
        A fit, or its name for `load`. "builtin" takes the built-in fit of the sites' ice sheet.
    sites : path, DataFrame, dict of columns or Cores
        Anything that `read_sites` takes. A position is enough.
    depths : array_like
        In m below the surface.
    climate : Climate or "builtin", optional
        From `read_climate`. Fills the temperature and SMB that the sites lack. What it does not
        carry comes from the built-in climate for a built-in fit, a fit under a regional prior or
        a fit of cores that have that climate. Otherwise it is interpolated from the cores, with a
        warning.
    temperature_sd, smb_sd_percent : float, optional
        In °C and in percent, for the sites that have no `temperature_sd_c` or `smb_sd_m_we`. By
        default a value that was looked up has the error that its source knows of, and any other
        is exact. A climate that has an sd is drawn anew with each draw of the fit.
    same_climate : bool, optional
        Whether the sites' climate and the cores' come from one product. The fit has then absorbed
        its error, which only age takes again. By default, whether the climate that is looked up
        gives the cores' values.
    year : float, optional
        For a model of melt, the year of the sites that have no `year`. By default that of the
        latest fitted core, past which the trend is held.
    draws : int
        How many of the fit's draws to use, at most.
    seed : int
        Of the random numbers that carry the draws to the sites.
    jobs : int, optional
        CPU cores to use; by default all. The result is the same for any number.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        Over `site` and `depth_m`, in kg/m³: the `mean`, `median`, `sd`, `q05` and `q95` of the
        site's mean density, and `obs_q05` and `obs_q95` of one new measurement. Where any climate
        has an sd, `climate_share` is its share of the variance. The coordinates give each site's
        climate, its `climate_source`, and for a model of melt its `year`.

    Raises
    ------
    InputError
        If the sites, the depths or an option are faulty, or a site has no climate, as in the sea.

    See Also
    --------
    predict_derived : Air content, ages, radar times and horizons.
    joint_draws : Draws for sums and differences over sites.

    Examples
    --------
    >>> import snowstan
    >>> summit = {"lat": 72.58, "lon": -38.46}
    >>> found = snowstan.predict("builtin", summit, [10, 50], progress=False)
    >>> found["median"].round(-2).values
    array([[500., 700.]])
    >>> found["climate_source"].item()
    'builtin'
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
