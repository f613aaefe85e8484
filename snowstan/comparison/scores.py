"""Predictions of held-out cores, and how far they are from the measurements.

An error is always the prediction less the measurement.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.fits.result import Fit
from snowstan.fits.unexplained import thickness as thickness
from snowstan.physics import ICE_DENSITY, Floats
from snowstan.prediction.profiles import Predictor, Profiles, quantiles
from snowstan.readers.cores import Cores

LEVELS = {"obs_q05": 0.05, "obs_q25": 0.25, "obs_q75": 0.75, "obs_q95": 0.95}
_DEPTHS_AT_ONCE = 1000
# So many depths that `Predictor.profiles` gives one site at a time.
_SITE_BY_SITE = 10**9


def predict_held_out(fit: Fit, cores: Cores, seed: int = 0) -> pd.DataFrame:
    """A row per measurement of `cores`, in kg/m³: `mean`, `sd` and quantiles of the mean curve,
    quantiles of a new measurement, `crps`, and `pit`, the predicted chance of a lower one."""
    depth = cores.measurements["depth_m"].to_numpy()
    measured, parts = cores.measurements["density_kg_m3"].to_numpy(), []
    for site, own in _each_core(fit, cores, seed):
        for rows in np.array_split(own, -(-len(own) // _DEPTHS_AT_ONCE)):
            curve = site.density(depth[rows])
            both = [
                site.measurements(curve, depth[rows], mirrored)[0] for mirrored in (False, True)
            ]
            new = np.hstack(both).astype(float)
            columns = {
                "mean": curve[0].mean(axis=1, dtype=float),
                "sd": curve[0].std(axis=1, dtype=float),
                **dict(zip(("q05", "q95"), quantiles(curve[0], [0.05, 0.95]), strict=True)),
                **dict(zip(LEVELS, quantiles(new, list(LEVELS.values())), strict=True)),
                "crps": crps(new, measured[rows]),
                "pit": np.mean(new < measured[rows, None], axis=1),
            }
            parts.append(pd.DataFrame(columns, index=rows))
    return pd.concat(parts).sort_index()


def draw_held_out(fit: Fit, cores: Cores, seed: int = 0) -> NDArray[np.float16]:
    """New cores cut like `cores`, each joint along depth, shaped (measurement, draw). They are kept
    so that any depth bands can be scored later. Half precision is good to 0.25 kg/m³."""
    depth, rng = cores.measurements["depth_m"].to_numpy(), np.random.default_rng([seed, 3])
    parts = []
    for site, own in _each_core(fit, cores, seed):
        new = site.new_cores(site.density(depth[own]), depth[own], rng)[0]
        parts.append(np.minimum(new, np.finfo(np.float16).max).astype(np.float16))
    return np.concatenate(parts)


def _each_core(fit: Fit, cores: Cores, seed: int) -> Iterator[tuple[Profiles, NDArray[np.int64]]]:
    """The draws at each core's place, and its rows in the measurements."""
    sites = cores.table.filter(["campaign", "lat", "lon", "temperature_c", "smb_m_we", "year"])
    # A model that averages sections knows their length at each depth, which beats a core's mean.
    averages = fit.spec.model.errors.averaged(cores) is not cores
    section_m = np.nan if averages else cores.section_length()
    sites = sites.assign(site=cores.table["core"], section_m=section_m)
    of_core = cores.measurements.groupby("core").indices
    each = Predictor(fit, seed=seed).profiles(sites, _SITE_BY_SITE)
    yield from zip(each, (np.asarray(of_core[core]) for core in cores.table["core"]), strict=True)


def crps(draws: Floats, measured: Floats) -> Floats:
    """The continuous ranked probability score of the draws on the last axis:
    E|X − y| − E|X − X'| / 2, with the second term taken from their order."""
    count = draws.shape[-1]
    spread = np.sum(np.sort(draws) * (2 * np.arange(count) + 1 - count), axis=-1) / count**2
    return np.abs(draws - measured[..., None]).mean(axis=-1) - spread


def core_scores(predictions: pd.DataFrame) -> pd.DataFrame:
    """A row per core, from one model's predictions with their `core`, `density_kg_m3` and
    `thickness_m`."""
    measured, layer = predictions["density_kg_m3"], predictions["thickness_m"]
    error, ice = predictions["mean"] - measured, 1000 * ICE_DENSITY
    means = {
        "bias": error,
        "mae": error.abs(),
        "rmse": error**2,
        "crps": predictions["crps"],
        "coverage50": measured.between(predictions["obs_q25"], predictions["obs_q75"]),
        "coverage90": measured.between(predictions["obs_q05"], predictions["obs_q95"]),
        "width90": predictions["obs_q95"] - predictions["obs_q05"],
    }
    sums = {
        "span_m": layer,
        "air_content_m": layer * (1 - measured / ice),
        "air_error_m": -layer * error / ice,
    }
    by_core = pd.DataFrame(means | sums).groupby(predictions["core"], sort=False)
    table = by_core.agg(dict.fromkeys(means, "mean") | dict.fromkeys(sums, "sum"))
    table["rmse"] **= 0.5
    table.loc[table["span_m"] == 0, ["air_content_m", "air_error_m"]] = np.nan
    table.insert(0, "measurements", by_core.size())
    return table


def summarise(cores: pd.DataFrame) -> dict[str, float]:
    """The scores of a set of cores, from `core_scores`. Those that start with `core_` or `air_`
    weigh each core equally; the others weigh each measurement equally."""

    def pooled(values: pd.Series) -> float:
        return float(np.average(values, weights=cores["measurements"]))

    return {
        "cores": len(cores),
        "measurements": int(cores["measurements"].sum()),
        "mae": pooled(cores["mae"]),
        "rmse": pooled(cores["rmse"] ** 2) ** 0.5,
        **{name: pooled(cores[name]) for name in ("crps", "coverage50", "coverage90", "width90")},
        "core_bias": cores["bias"].abs().mean(),
        "core_bias_signed": cores["bias"].mean(),
        **{f"core_{n}": cores[n].mean() for n in ("mae", "crps", "coverage50", "coverage90")},
        "air_mae_m": cores["air_error_m"].abs().mean(),
        "air_bias_m": cores["air_error_m"].mean(),
    }


def bias_ratio(
    cores: pd.DataFrame, baseline: pd.DataFrame, group: pd.Series, name: str = "core_bias_ratio"
) -> dict[str, float]:
    """Per-core bias as a share of the baseline's, and that ratio's standard error. Cores of one
    `group` (indexed by core) lie together, so they count as one sample."""
    ours, theirs = (table["bias"].abs().groupby(group).sum() for table in (cores, baseline))
    ratio = ours.sum() / theirs.sum()
    error = np.sqrt(len(ours) * (ours - ratio * theirs).var()) / theirs.sum()
    return {name: ratio, f"{name}_se": error}
