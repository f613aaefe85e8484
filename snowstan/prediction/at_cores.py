"""What a fit says at its own cores: air content, horizons and ages, and how the air has changed."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.base.errors import collected_warnings
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.profiles import Profiles
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.quantities.firn import (
    TOTAL,
    WHOLE_COLUMN,
    Column,
    further_draws,
    horizon_quantiles,
)
from snowstan.readers import read_sites

TOP_M = 10.0
"""Most cores reach this depth, and surveys of firn usually give the air above it."""
TOP_AIR = "top_air_content"
_STEPS_M = np.array([0, TOP_M, 20, 30, 45, 60, 80, 100, 150, 250])
_MIDPOINTS_M = (np.arange(40) + 0.5) * TOP_M / 40


def core_sites(fit: Fit) -> pd.DataFrame:
    """The cores as a sites table, each in the year that the fit took for it."""
    sites = read_sites(fit.cores).drop(columns="year", errors="ignore")
    return sites.assign(year=fit.spec.core_year) if fit.spec.model.curve.uses_year else sites


def core_answers(fit: Fit) -> pd.DataFrame:
    """A row for each core, from its site's mean curve in the core's year, with its climate taken as
    exact. Each quantity Q has `Q_median`, `Q_q05` and `Q_q95`. They are the air content to `TOP_M`
    and of the whole column, the horizons and their ages, and the mean to `TOP_M` of each further
    quantity of the curve. `air_reached` is about the share of the air that the core spans."""
    column = Column(_STEPS_M, fit.spec.deepest_m, total_to=WHOLE_COLUMN)

    def work(part: Profiles) -> dict[str, Floats]:
        air, found = column.draws(part)
        found[TOP_AIR] = air[:, _STEPS_M == TOP_M][:, 0].astype(float)
        found |= {name: v.mean(axis=1) for name, v in further_draws(part, _MIDPOINTS_M).items()}
        return _summarised(found) | {"shares": np.median(air / found[TOTAL][:, None], axis=-1)}

    values = _at(fit, core_sites(fit), work, column.size)
    shares = zip(fit.spec.bottom_m, values.pop("shares"), strict=True)
    return pd.DataFrame(values).assign(air_reached=[np.interp(z, _STEPS_M, v) for z, v in shares])


def span_of_years(fit: Fit) -> Floats | None:
    """The years of the first and the last core, if they differ and the curve changes with time."""
    years = fit.cores.years()
    known = np.unique(years[np.isfinite(years)])
    return known[[0, -1]] if fit.spec.model.curve.uses_year and len(known) > 1 else None


def air_by_year(fit: Fit, sites: pd.DataFrame, years: Floats) -> xr.Dataset:
    """Air content in m over `site` and `year`, at some rows of `fit.spec.sites`. `TOP_AIR` and
    `TOTAL` each have their quantiles, and those of their change since the first of the years."""
    column = Column(np.array([TOP_M]), fit.spec.deepest_m, [], WHOLE_COLUMN)

    def work(part: Profiles) -> dict[str, Floats]:
        air, found = column.draws(part)
        return {TOP_AIR: air[:, 0].astype(float), TOTAL: found[TOTAL]}

    # Every row takes the same random numbers, so the years of one site are drawn jointly.
    rows = sites.drop(columns="site").merge(pd.DataFrame({"year": years}), how="cross")
    draws = {
        name: values.reshape(len(sites), len(years), -1)
        for name, values in _at(fit, rows, work, column.size).items()
    }
    draws |= {f"{name}_change": values - values[:, :1] for name, values in draws.items()}
    variables = {name: (("site", "year"), values) for name, values in _summarised(draws).items()}
    return xr.Dataset(variables, {"site": sites["site"].to_numpy(), "year": years})


def _at(
    fit: Fit,
    sites: pd.DataFrame,
    work: Callable[[Profiles], dict[str, Floats]],
    n_depths: int,
) -> dict[str, Floats]:
    # Whatever is doubtful about a fit's own cores was said when they were read and fitted.
    with collected_warnings():
        prediction = prepare(fit, sites, PredictionOptions(sd=None, progress=False))
        parts = list(prediction.results(work, n_depths))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _summarised(draws: Mapping[str, Floats]) -> dict[str, Floats]:
    return {
        f"{name}_{key}": level
        for name, values in draws.items()
        for key, level in zip(LEVELS, horizon_quantiles(values, [*LEVELS.values()]), strict=True)
    }
