"""The published cores, as the scripts that make and score the built-in fits read them."""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

import snowstan
from snowstan.climate import builtin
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
        return snowstan.fit(cores, model, prior=prior, out=path, **{"seed": SEED} | sampling)
    fit, spec = snowstan.load(path), specify(cores, model, prior)
    same = fit.cores.measurements.equals(spec.cores.measurements)
    if not (same and fit.spec.sites.equals(spec.sites) and fit.spec.prior == spec.prior):
        sys.exit(f"{path} is a fit of other cores, or under another prior. Name another folder.")
    return fit
