"""Score the regional priors and the Antarctic recipe on real cores; see docs/builtin.md.

    python scripts/validate_builtin.py DATA OUT few [--parents FOLD1.nc ... FOLD5.nc]
    python scripts/validate_builtin.py DATA OUT antarctica

`few` takes the Greenland folds of `snowstan crossval`. Each fold's prior comes from a fit of the
other four, its parent, and the top metres of 1, 3 or 10 of the fold's cores are fitted under it.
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
from make_builtin import MODEL, antarctic_prior, fitted, read
from scipy import optimize

import snowstan
from snowstan.comparison import scores
from snowstan.comparison.folds import assign_folds
from snowstan.comparison.spans import span_table, summarise_spans
from snowstan.comparison.tasks import SEED
from snowstan.comparison.validation import DEPTH_EDGES, FOLDS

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


def scored(fit: snowstan.Fit, target: snowstan.Cores) -> pd.DataFrame:
    """A row for each span of the target."""
    rows = pd.concat([target.measurements, scores.predict_held_out(fit, target, SEED)], axis=1)
    rows = rows.assign(model="", prior="", fold=0)
    spans = span_table(rows, scores.draw_held_out(fit, target, SEED), DEPTH_EDGES)
    return spans.drop(columns=["model", "prior", "fold"]).assign(status=fit.verdict.status)


def herron_langway(cores: snowstan.Cores, surface: float) -> np.ndarray:
    """At each measurement, in kg/m³."""
    parts = []
    for core in cores.table.itertuples():
        depth = cores.measurements.query("core == @core.core")["depth_m"].to_numpy()
        parts.append(snowstan.herron_langway(depth, core.temperature_c, core.smb_m_we, surface))
    return np.concatenate(parts)


def formula(given: snowstan.Cores | None, target: snowstan.Cores) -> pd.DataFrame:
    """Herron and Langway's spans, from 350 kg/m³ or from the surface density that fits best."""
    surface = 350.0
    if given is not None:
        measured = given.measurements["density_kg_m3"].to_numpy()
        surface = optimize.minimize_scalar(
            lambda value: np.abs(herron_langway(given, value) - measured).sum(), bounds=(200, 540)
        ).x
    rows = target.measurements.assign(mean=herron_langway(target, surface))
    spans = rows.groupby(["core", np.digitize(rows["depth_m"], DEPTH_EDGES)])
    table = spans[["density_kg_m3", "mean"]].mean().assign(measurements=spans.size())
    return table.reset_index("core")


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
                cores.select(assigned.index[assigned["fold"] != fold]), "reference", path
            )
            print(f"The parent of fold {fold} has {parent.verdict.status}.", file=sys.stderr)
            priors["regional"] = snowstan.regional_prior(parent)
        for size in args.sizes:
            for name, given, target in cases(held_out, assigned["group"], size, args.top_m):
                found = {"Herron-Langway": formula(None, target)}
                found["the same, surface fitted"] = formula(given, target)
                for label in [*priors, *["parent alone"] * (not args.plain_only)]:
                    kept = args.out / f"{size}-{args.top_m:g}m-{fold}-{name}-{label}.csv"
                    if not kept.exists():
                        fit = converged(given, priors[label]) if label in priors else parent
                        scored(fit, target).to_csv(kept, index=False)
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
            cores, MODEL, prior=prior, draws=200, thin=thin, seed=SEED, jobs=1, progress=False
        )
        if fit.verdict.trusted:
            break
    return fit


def summary(spans: pd.DataFrame) -> dict[str, float]:
    """Core bias is a predicted core's mean error, without its sign, averaged over the cores."""
    error = spans["mean"] - spans["density_kg_m3"]
    core = [spans["case"], spans["core"]]
    total = (error * spans["measurements"]).groupby(core).sum()
    bias = total / spans["measurements"].groupby(core).sum()
    result = {"fits": spans["case"].nunique(), "cores": len(bias), "core_bias": bias.abs().mean()}
    result["span_error"] = error.abs().mean()
    if spans["status"].notna().all():
        result["unconverged"] = spans.query("status == 'not converged'")["case"].nunique()
        result |= summarise_spans(spans)
    return result


def antarctica(args: argparse.Namespace) -> None:
    cores = read(args.data, "antarctica")
    prior = "reference" if args.plain_only else antarctic_prior()
    out = args.out / ("antarctica-plain" if args.plain_only else "antarctica")
    result = snowstan.crossval(cores, MODEL, prior=prior, out=out, draws=500, jobs=1)
    columns = ["model", "core_bias", "core_bias_ratio", "core_bias_ratio_se", "core_mae", "spans"]
    columns += ["span_coverage50", "span_coverage90", "span_crps", "curve_width90", "status"]
    print(result.scores[columns].round(2).to_string(index=False))
    deep = between(cores, DEEP_M, np.inf).table["core"]
    by_core = result.by_core[result.by_core["core"].isin(deep)]
    print(by_core.pivot(index="core", columns="model", values="bias").round(1).to_string())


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
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", snowstan.SnowstanWarning)
    {"few": few, "antarctica": antarctica}[args.experiment](args)


if __name__ == "__main__":
    main()
