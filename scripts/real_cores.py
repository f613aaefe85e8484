"""The published cores, as the scripts read them, and scores of a fit at those left out."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

import snowstan
from snowstan.climate import builtin
from snowstan.comparison import scores
from snowstan.comparison.band_means import band_mean_table, summarise_band_means
from snowstan.comparison.validation import DEPTH_EDGES
from snowstan.model.specification import specify

SEED = 1


def read(data: Path, *folders: str) -> snowstan.Cores:
    """The cores of several folders together. Each holds cores.csv and measurements.csv."""
    measurements, cores = (
        pd.concat([pd.read_csv(data / folder / name) for folder in folders], ignore_index=True)
        for name in ("measurements.csv", "cores.csv")
    )
    return snowstan.read_cores(measurements, cores)


def on_builtin_climate(cores: snowstan.Cores) -> snowstan.Cores:
    """With the climate that a prediction at their places would get. The few that lie just off its
    firn keep their own."""
    table = cores.table.copy()
    inside = builtin.has_firn(table["lat"], table["lon"])
    found = snowstan.read_climate("builtin").at(table["lat"][inside], table["lon"][inside])
    for name in ("temperature_c", "smb_m_we"):
        table.loc[inside, name] = found[name].to_numpy().round(4)
    return replace(cores, table=table)


def fitted(
    cores: snowstan.Cores, model: str, prior: str | snowstan.Prior, path: Path, **sampling: int
) -> snowstan.Fit:
    """A fit that is kept at `path`. One that is there must be of these cores under this prior."""
    if not path.exists():
        return snowstan.fit(
            cores, model, prior=prior, out=path, progress=False, **{"seed": SEED} | sampling
        )
    fit, spec = snowstan.load(path), specify(cores, model, prior)
    same = fit.cores.measurements.equals(spec.cores.measurements)
    if not (same and fit.spec.sites.equals(spec.sites) and fit.spec.prior == spec.prior):
        sys.exit(f"{path} is a fit of other cores, or under another prior. Name another folder.")
    return fit


def scored_bands(fit: snowstan.Fit, target: snowstan.Cores) -> pd.DataFrame:
    """A row for each depth band of the target."""
    rows = pd.concat([target.measurements, scores.predict_held_out(fit, target, SEED)], axis=1)
    rows = rows.assign(model="", prior="", fold=0)
    bands = band_mean_table(rows, scores.draw_held_out(fit, target, SEED), DEPTH_EDGES)
    return bands.drop(columns=["model", "prior", "fold"]).assign(status=fit.verdict.status)


def herron_langway(cores: snowstan.Cores, surface: float) -> np.ndarray:
    """At each measurement, in kg/m³."""
    parts = []
    for core in cores.table.itertuples():
        depth = cores.measurements.query("core == @core.core")["depth_m"].to_numpy()
        parts.append(snowstan.herron_langway(depth, core.temperature_c, core.smb_m_we, surface))
    return np.concatenate(parts)


def herron_langway_bands(
    target: snowstan.Cores, given: snowstan.Cores | None = None
) -> pd.DataFrame:
    """Herron and Langway's depth-band means, from 350 kg/m³ or from the surface density that
    fits the `given` cores best."""
    surface = 350.0
    if given is not None:
        measured = given.measurements["density_kg_m3"].to_numpy()
        surface = optimize.minimize_scalar(
            lambda value: np.abs(herron_langway(given, value) - measured).sum(), bounds=(200, 540)
        ).x
    rows = target.measurements.assign(mean=herron_langway(target, surface))
    bands = rows.groupby(["core", np.digitize(rows["depth_m"], DEPTH_EDGES)])
    table = bands[["density_kg_m3", "mean"]].mean().assign(measurements=bands.size())
    return table.reset_index("core")


def summary(bands: pd.DataFrame) -> dict[str, float]:
    """Core bias is a predicted core's mean error, without its sign, averaged over the cores."""
    error = bands["mean"] - bands["density_kg_m3"]
    core = [bands["case"], bands["core"]]
    total = (error * bands["measurements"]).groupby(core).sum()
    bias = total / bands["measurements"].groupby(core).sum()
    result = {"fits": bands["case"].nunique(), "cores": len(bias), "core_bias": bias.abs().mean()}
    result["mean_error"] = bias.mean()
    result["band_error"] = error.abs().mean()
    if "status" in bands and bands["status"].notna().all():
        result["unconverged"] = bands.query("status == 'not converged'")["case"].nunique()
        result |= summarise_band_means(bands)
    return result
