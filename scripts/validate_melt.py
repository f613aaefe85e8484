"""Score melt_svsd on Greenland's published cores, dry and icy.

    python scripts/validate_melt.py DATA OUT folds|years|seeds

`folds` leaves out blocks of 10 km, beside layered_svsd fitted to the dry cores and Herron-Langway.
`years` predicts the cores since 2010 from the earlier ones. `seeds` runs the default fit three
times, and gives the air at KAN-U. Fits are kept in OUT, so a second run goes on from them.
"""

import argparse
import resource
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from real_cores import SEED, fitted, herron_langway_bands, read, scored_bands, summary

import snowstan
from snowstan.comparison.folds import assign_folds
from snowstan.model import sections

MODEL = "melt_svsd"
BLOCK_KM, LATER_FROM = 10, 2010
KAN_U, KAN_U_YEAR, AIR_TO_M = (67.0, -47.02), 2013, 10.0


def folds(args: argparse.Namespace, cores: snowstan.Cores, icy: pd.Series) -> None:
    fold = assign_folds(cores, args.folds, SEED, block_km=BLOCK_KM).set_index("core")["fold"]
    parts = []
    for number in range(1, args.folds + 1):
        held_out = sections.averaged(cores.select(fold.index[fold == number]))
        others = fold.index[fold != number]
        found = {"Herron-Langway": herron_langway_bands(held_out)}
        for model in args.models:
            given = cores.select(others if model == MODEL else others.difference(icy))
            path = args.out / f"{model}-{number}-of-{args.folds}.nc"
            fit = fitted(given, model, "reference", path, **args.sampling)
            print(f"{model}, fold {number}: {_convergence(fit)}", flush=True)
            found[model] = scored_bands(fit, held_out)
        parts += [bands.assign(method=name, case=number) for name, bands in found.items()]
    _show(pd.concat(parts, ignore_index=True), icy)


def years(args: argparse.Namespace, cores: snowstan.Cores, icy: pd.Series) -> None:
    names, late = cores.table["core"], cores.table["year"] >= LATER_FROM
    path = args.out / f"before-{LATER_FROM}.nc"
    fit = fitted(cores.select(names[~late]), MODEL, "reference", path, **args.sampling)
    print(f"{fit!r}, the latest of {fit.spec.latest_year:.0f}: {_convergence(fit)}")
    later = sections.averaged(cores.select(names[late]))
    cases = {"own years": later, "1995": replace(later, table=later.table.assign(year=1995.0))}
    parts = [scored_bands(fit, each).assign(method=name, case=0) for name, each in cases.items()]
    _show(pd.concat(parts, ignore_index=True), icy)


def seeds(args: argparse.Namespace, cores: snowstan.Cores, icy: pd.Series) -> None:
    table = cores.table
    near = (table[["lat", "lon"]] - np.array(KAN_U)).abs().max(axis=1) < 0.02
    there = table[near & (table["year"] == KAN_U_YEAR)].rename(columns={"core": "site"})
    measured = [_air(cores, name) for name in there["site"]]
    print(f"The cores at KAN-U in {KAN_U_YEAR} hold {np.round(measured, 2)} m of air to 10 m.")
    for seed in args.seeds:
        path = args.out / f"default-{seed}.nc"
        fit = fitted(cores, MODEL, "reference", path, seed=seed, **args.sampling)
        print(
            f"Seed {seed}: {_convergence(fit)}; thin {fit.attrs['thin']}, {fit.attrs['seconds']} s"
        )
        air = snowstan.predict_derived(fit, there, [AIR_TO_M], progress=False).mean("site")
        found = (air[f"firn_air_content_{key}"].item() for key in ("median", "q05", "q95"))
        print("Air at KAN-U: {:.2f} m [{:.2f}, {:.2f}]".format(*found), flush=True)
    own, chains = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(f"CPU time {sum(own[:2] + chains[:2]):.0f} s; peak memory {own.ru_maxrss / 1e6:.2f} GB.")


def _air(cores: snowstan.Cores, name: str) -> float:
    rows = cores.measurements[cores.measurements["core"] == name]
    length = rows["bottom_m"].clip(upper=AIR_TO_M) - rows["top_m"].clip(upper=AIR_TO_M)
    return AIR_TO_M * np.average(1 - rows["density_kg_m3"] / 917, weights=length)


def _convergence(fit: snowstan.Fit) -> str:
    verdict = fit.verdict
    return (
        f"{verdict.status}, worst R-hat {verdict.max_rhat:.3f}, minimum ESS "
        f"{verdict.min_ess:.0f}, {verdict.divergences} divergent"
    )


def _show(bands: pd.DataFrame, icy: pd.Series) -> None:
    zone = np.where(bands["core"].isin(icy), "melt", "dry")
    rows = {key: summary(part) for key, part in bands.groupby([zone, "method"])}
    print(pd.DataFrame(rows).T.round(3).to_string())


def main() -> None:
    experiments = {each.__name__: each for each in (folds, years, seeds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--models", nargs="+", default=[MODEL, "layered_svsd"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    sampling = ("chains", "draws", "thin", "jobs")
    for name in sampling:
        parser.add_argument(f"--{name}", type=int, help="by default that of a fit")
    args = parser.parse_args()
    args.sampling = {name: getattr(args, name) for name in sampling if getattr(args, name)}
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", snowstan.SnowstanWarning)
    icy = read(args.data, "greenland-melt").table["core"]
    experiments[args.experiment](args, read(args.data, "greenland", "greenland-melt"), icy)


if __name__ == "__main__":
    main()
