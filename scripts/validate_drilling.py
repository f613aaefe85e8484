"""Does a plan teach what `snowstan.drill` promises? Prints the tables of docs/methods/drilling.md.

    python scripts/validate_drilling.py simulated --work DIR [--surveys 10]
    python scripts/validate_drilling.py real --work DIR MEASUREMENTS.csv CORES.csv
    python scripts/validate_drilling.py real --work DIR --all FIT.nc --without FOLD1.nc FOLD2.nc ...

Fits are kept in DIR, so a run that was stopped goes on where it was.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans, vq

import snowstan
from snowstan.comparison.folds import assign_folds
from snowstan.model.simulation import draw_effects, draw_measurements
from snowstan.physics.geometry import unit_vectors

MODEL = "layered_svsd"
NEW_CORES, DEPTH_M = 5, 30
OLD_CORES = {"simulated-dome": 3, "simulated-dense": 3}
SMALL_FIT = {"chains": 2, "draws": 500, "thin": 2}
PLACE = ["core", "lat", "lon", "temperature_c", "smb_m_we"]
QUANTITIES = [("firn_air_content", 100), ("firn_air_content", 10), ("density", 10)]


def kept_fit(path, cores, **sampler):
    if path.exists():
        return snowstan.load(path)
    return snowstan.fit(cores, MODEL, out=path, jobs=1, progress=False, **sampler)


def draws_at(fit, sites, name, depth):
    """Shaped (site, draw)."""
    return snowstan.joint_draws(fit, sites, [depth], progress=False)[name].to_numpy()[:, 0]


def simulated_world(seed):
    """Six old cores in two camps, and a core waiting at each of 61 sites of a region 1,000 km wide.
    All are 30 m deep, in sections of 1 m, and the waiting ones are one new campaign's."""
    survey, rng = snowstan.simulate(seed, sites=110, model=MODEL), np.random.default_rng(seed)
    table, top = survey.cores.table, np.arange(float(DEPTH_M))
    rows = pd.DataFrame({"core": table["core"].repeat(len(top)).to_numpy()})
    rows["top_m"] = np.tile(top, len(table))
    rows = rows.assign(depth_m=rows["top_m"] + 0.5, bottom_m=rows["top_m"] + 1)
    spec = replace(survey.spec, cores=snowstan.Cores(table, rows))
    draw = {**survey.draw, **draw_effects(spec, survey.draw, rng)}
    cores = snowstan.Cores(table, rows.assign(density_kg_m3=draw_measurements(spec, draw, rng)))
    old = [c for name, n in OLD_CORES.items() for c in table["core"][table["campaign"] == name][:n]]
    waiting = (table["campaign"] == "simulated-traverse").to_numpy()
    fine = (np.arange(20 * DEPTH_M) + 0.5) / 20
    air = DEPTH_M * (1 - survey.density(fine).mean(axis=1) / 917)
    return cores, old, table.loc[waiting, PLACE].rename(columns={"core": "site"}), air[waiting]


def one_survey(seed, work):
    cores, old, sites, truth = simulated_world(seed)
    before = kept_fit(work / f"{seed}_before.nc", cores.select(old), seed=seed, **SMALL_FIT)
    options = {"at": sites, "quantity_depth": DEPTH_M, "section_m": 1, "progress": False}
    xyz = unit_vectors(sites["lat"], sites["lon"])
    chosen = {
        "plan": snowstan.drill(before, NEW_CORES, depths=[DEPTH_M], **options).table["site"],
        "even": sites["site"].iloc[vq(kmeans(xyz, NEW_CORES, 100, seed=seed)[0], xyz)[0]],
        "random": sites["site"].sample(NEW_CORES, random_state=seed),
    }
    start = draws_at(before, sites, "firn_air_content", DEPTH_M)
    for way, names in {"none": [], **chosen}.items():
        fit, promised = before, 0.0
        if len(names):
            plan = sites[sites["site"].isin(names)].assign(depth_m=DEPTH_M)
            table = snowstan.drill(before, plan=plan, **options).table
            promised = table["sd_before"].iloc[0] ** 2 - table["sd_after"].iloc[-1] ** 2
            both = cores.select([*old, *names])
            fit = kept_fit(work / f"{seed}_{way}.nc", both, seed=seed, **SMALL_FIT)
        air = draws_at(fit, sites, "firn_air_content", DEPTH_M)
        yield {
            "survey": seed,
            "way": way,
            "promised fall": promised,
            "real fall": start.var(axis=1).mean() - air.var(axis=1).mean(),
            "variance": air.var(axis=1).mean(),
            "squared error": ((air.mean(axis=1) - truth) ** 2).mean(),
            "verdict": fit.verdict.status,
            "worst R-hat": fit.verdict.max_rhat,
        }


def simulated(args):
    for seed in range(1, args.surveys + 1):
        if not (path := args.work / f"{seed}.csv").exists():
            pd.DataFrame(one_survey(seed, args.work)).to_csv(path, index=False)
            print(f"survey {seed} done", flush=True)
    found = pd.concat(pd.read_csv(args.work / f"{seed}.csv") for seed in range(1, args.surveys + 1))
    print(f"Simulated surveys: air content to {DEPTH_M} m, in m and m², as means over the surveys")
    means = found.drop(columns=["survey", "verdict"]).groupby("way", sort=False).mean()
    means["real / promised"] = means["real fall"] / means["promised fall"]
    means["sd"], means["rms error"] = np.sqrt(means[["variance", "squared error"]].T.to_numpy())
    print(means.drop(columns="worst R-hat").round(4).to_string())
    each = found.pivot(index="survey", columns="way")
    ratio = each["real fall", "plan"] / each["promised fall", "plan"]
    print(f"The plan's real / promised fall, survey by survey: {np.sort(ratio).round(2)}")
    for column in "squared error", "variance":
        for other in "even", "random":
            gap = each[column, "plan"] - each[column, other]
            print(
                f"{column}, plan less {other}: {gap.mean():+.4f} with a standard error of "
                f"{gap.sem():.4f}; lower in {(gap < 0).sum()} of {len(gap)}"
            )
    print(found["verdict"].value_counts().to_dict(), "worst R-hat", found["worst R-hat"].max())


def real(args):
    if args.all:
        whole, parts = snowstan.load(args.all), map(snowstan.load, args.without)
    else:
        cores = snowstan.read_cores(args.files[0], cores=args.files[1])
        whole, folds = kept_fit(args.work / "all.nc", cores, seed=1), assign_folds(cores, 5, 1)
        rest = (cores.select(folds["core"][folds["fold"] != fold]) for fold in range(1, 6))
        parts = (kept_fit(args.work / f"fold{i}.nc", c, seed=1) for i, c in enumerate(rest, 1))
    spec, rows = whole.spec, []
    table = spec.cores.table[[*PLACE, "campaign"]].rename(columns={"core": "site"})
    table = table.assign(depth_m=spec.bottom_m, section_m=spec.section_length)
    print("All the cores:", whole.verdict.status)
    for fold, fit in enumerate(parts, 1):
        plan = table[~table["site"].isin(fit.cores.table["core"])]
        print(f"Without the {len(plan)} cores of fold {fold}:", fit.verdict.status, flush=True)
        for name, depth in QUANTITIES:
            options = {"quantity": name, "quantity_depth": depth, "progress": False}
            targets = snowstan.drill(fit, plan=plan, at=plan, **options).targets
            rows += pd.DataFrame(
                {
                    "quantity": f"{name} {depth} m",
                    "fold": fold,
                    "before, by predict": draws_at(fit, plan, name, depth).var(axis=1),
                    "before": targets["sd_before"] ** 2,
                    "promised": targets["sd_after"] ** 2,
                    "real": draws_at(whole, plan, name, depth).var(axis=1),
                }
            ).to_dict("records")
    found = pd.DataFrame(rows)
    print("Root mean square sd at the cores that were left out")
    for by in ["quantity", "fold"], ["quantity"]:
        sd = np.sqrt(found.groupby(by, sort=False)[list(found.columns[2:])].mean())
        print(sd.assign(**{"real / promised": sd["real"] / sd["promised"]}).round(3).to_string())
    close = np.sqrt(found["real"] / found["promised"]).between(0.75, 1.25)
    print(
        "Share of single cores within 25%:",
        close.groupby(found["quantity"]).mean().round(2).to_dict(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kind", choices=["simulated", "real"])
    parser.add_argument("files", nargs="*", help="the real measurements, and their cores table")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--surveys", type=int, default=10)
    parser.add_argument("--all", help="a saved fit of all the real cores")
    parser.add_argument("--without", nargs="+", help="saved fits that each lack some of them")
    arguments = parser.parse_intermixed_args()
    if arguments.kind == "real" and not (
        len(arguments.files) == 2 or (arguments.all and arguments.without)
    ):
        parser.error("real takes two files, or --all and --without")
    arguments.work.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", snowstan.SnowstanWarning)
    {"simulated": simulated, "real": real}[arguments.kind](arguments)
