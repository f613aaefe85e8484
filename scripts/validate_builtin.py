"""Score the regional priors and the Antarctic recipe on real cores.

    python scripts/validate_builtin.py DATA OUT few [--parents FOLD1.nc ... FOLD5.nc]
    python scripts/validate_builtin.py DATA OUT antarctica

`few` takes the Greenland folds of `snowstan crossval`. Each fold's prior comes from a fit of the
other four, its parent, and the top metres of 1, 3 or 10 of the fold's cores are fitted under it.
`antarctica` leaves out each place with a deep core in turn; OUT is that of make_builtin.py.
Finished fits are kept in OUT, so a second run goes on where the first stopped.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from make_builtin import DRY_MODEL, MODEL, antarctic_prior, cores_of
from real_cores import SEED, fitted, herron_langway_bands, read, scored_bands, summary

import snowstan
from snowstan.comparison.folds import assign_folds
from snowstan.comparison.validation import FOLDS
from snowstan.model import sections

DEEP_M = 30.0
REPEATS = {3: 2, 10: 2}
# A fit is run again, longer, until it has converged.
THINS = (2, 6)
Case = tuple[str, snowstan.Cores, snowstan.Cores]


def between(cores: snowstan.Cores, top: float, bottom: float) -> snowstan.Cores:
    """The measurements in a range of depths, and the cores that have any."""
    rows = cores.measurements[cores.measurements["depth_m"].between(top, bottom, "right")]
    return replace(cores, measurements=rows).select(rows["core"])


def cases(held_out: snowstan.Cores, group: pd.Series, size: int, top_m: float) -> Iterator[Case]:
    """A name, the cores to fit and the cores to predict."""
    tops = between(held_out, -1, top_m)
    names = tops.table["core"]
    if size == 1:
        for name in between(held_out, DEEP_M, np.inf).select(names).table["core"]:
            yield name, tops.select([name]), between(held_out.select([name]), top_m, np.inf)
        return
    for repeat in range(REPEATS[size]):
        # One core from each of so many sites. No core within 5 km of a fitted one is scored.
        shuffled = names.sample(frac=1, random_state=100 * size + repeat)
        chosen = shuffled[~shuffled.map(group).duplicated()][:size]
        every = held_out.table["core"]
        unseen = every[~every.map(group).isin(chosen.map(group))]
        if len(chosen) == size and len(unseen):
            yield f"set{repeat + 1}", tops.select(chosen), held_out.select(unseen)


def few(args: argparse.Namespace) -> None:
    cores = read(args.data, "greenland")
    assigned = assign_folds(cores, FOLDS, SEED).set_index("core")
    parts = []
    for fold in args.folds:
        held_out = cores.select(assigned.index[assigned["fold"] == fold])
        priors: dict[str, str | snowstan.Prior] = {"reference": "reference"}
        if not args.plain_only:
            path = args.parents[fold - 1] if args.parents else args.out / f"parent{fold}.nc"
            parent = fitted(
                cores.select(assigned.index[assigned["fold"] != fold]), DRY_MODEL, "reference", path
            )
            print(f"The parent of fold {fold} has {parent.verdict.status}.", file=sys.stderr)
            priors["regional"] = snowstan.regional_prior(parent)
        for size in args.sizes:
            for name, given, target in cases(held_out, assigned["group"], size, args.top_m):
                found = {"Herron-Langway": herron_langway_bands(target)}
                found["the same, surface fitted"] = herron_langway_bands(target, given)
                for label in [*priors, *["parent alone"] * (not args.plain_only)]:
                    kept = args.out / f"{size}-{args.top_m:g}m-{fold}-{name}-{label}.csv"
                    if not kept.exists():
                        fit = converged(given, priors[label]) if label in priors else parent
                        scored_bands(fit, target).to_csv(kept, index=False)
                        print(kept.stem, fit.attrs["seconds"], fit.verdict.status, file=sys.stderr)
                    found[label] = pd.read_csv(kept)
                case = {"size": size, "case": f"{fold}-{name}"}
                parts += [table.assign(**case, method=label) for label, table in found.items()]
    spans = pd.concat(parts, ignore_index=True)
    rows = {key: summary(part) for key, part in spans.groupby(["size", "method"], sort=False)}
    print(pd.DataFrame(rows).T.sort_index(level=0, sort_remaining=False).round(2).to_string())


def converged(cores: snowstan.Cores, prior: str | snowstan.Prior) -> snowstan.Fit:
    for thin in THINS:
        fit = snowstan.fit(
            cores, DRY_MODEL, prior=prior, draws=200, thin=thin, seed=SEED, jobs=1, progress=False
        )
        if fit.verdict.trusted:
            break
    return fit


def antarctica(args: argparse.Namespace) -> None:
    cores = cores_of(args.data, MODEL, "antarctica")
    place = assign_folds(cores, 2, SEED, block_km=10).set_index("core")["group"]
    tables = between(cores, DEEP_M, np.inf).table, read(args.data, "antarctica-deep").table
    deep = pd.concat(tables)["core"]
    prior, parts = antarctic_prior(args.data, args.out, MODEL, args.widening), []
    for number in place[deep].unique():
        names = place.index[place == number]
        path = args.out / f"without-{names[0]}-{args.widening:g}.nc"
        others = cores.select(place.index.difference(names))
        fit = fitted(others, MODEL, prior, path, draws=200, jobs=args.jobs)
        held_out = sections.averaged(cores.select(names))
        found = {"recipe": scored_bands(fit, held_out), "formula": herron_langway_bands(held_out)}
        parts += [bands.assign(method=name, case=names[0]) for name, bands in found.items()]
        at = held_out.table[:1].drop(columns="core")
        close_off = snowstan.predict_derived(fit, at, [10], progress=False)["depth_830_median"]
        print(
            f"{names[0]}: {fit.verdict.status}; 830 kg/m³ at {close_off.item():.1f} m", flush=True
        )
    bands = pd.concat(parts, ignore_index=True)
    rows = {key: summary(part) for key, part in bands.groupby(["method", "case"])}
    by_place = pd.DataFrame(rows).T
    print(by_place.round(2).to_string())
    print(by_place["core_bias"].groupby(level=0).agg(["mean", "median"]).round(1))
    print(pd.Series(summary(bands[bands["method"] == "recipe"])).round(3).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("experiment", choices=["few", "antarctica"])
    parser.add_argument("--parents", type=Path, nargs=FOLDS, metavar="FIT.nc")
    parser.add_argument("--folds", type=int, nargs="+", default=range(1, FOLDS + 1))
    parser.add_argument(
        "--sizes", type=int, nargs="+", choices=[1, *REPEATS], default=[1, *REPEATS]
    )
    parser.add_argument("--top-m", type=float, default=10.0, help="how much of a core is fitted")
    parser.add_argument("--plain-only", action="store_true", help="only the reference prior")
    parser.add_argument("--widening", type=float, default=1.0, help="of Greenland's prior")
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", snowstan.SnowstanWarning)
    {"few": few, "antarctica": antarctica}[args.experiment](args)


if __name__ == "__main__":
    main()
