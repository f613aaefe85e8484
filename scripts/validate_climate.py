"""Do 90% intervals hold the truth at sites whose climate is wrong?

Each simulated survey has some of its cores fitted. The others are the sites, and their true curves
are known. With --real, the error of interpolating real cores' climate is checked against a grid.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import snowstan
from snowstan.climate.interpolation_error import InterpolationError
from snowstan.model.simulation import Survey
from snowstan.physics.polar import convex_hull, distance_outside, polar_crs, to_xy

MODEL = "layered_svsd"
DEPTHS = np.array([10, 30, 60])
SD = {"temperature_sd": 3.0, "smb_sd_percent": 30.0}
EXACT = dict.fromkeys(SD, 0.0)


def spoiled(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The table with independent errors of `SD` in its climate."""
    log_sd = np.sqrt(np.log1p((SD["smb_sd_percent"] / 100) ** 2))
    return table.assign(
        temperature_c=table["temperature_c"] + rng.normal(0, SD["temperature_sd"], len(table)),
        smb_m_we=table["smb_m_we"] * rng.lognormal(0, log_sd, len(table)),
    )


def truths(survey: Survey) -> dict[str, np.ndarray]:
    """Each quantity by core and depth, integrated on a 5 cm grid."""
    fine = np.arange(20 * DEPTHS[-1] + 1) / 20
    density = survey.density(fine)
    water = cumulative_trapezoid(density / 1000, fine, initial=0)[:, 20 * DEPTHS]
    return {
        "density": density[:, 20 * DEPTHS],
        "firn_air_content": DEPTHS - water / 0.917,
        "age": water / survey.cores.table[["smb_m_we"]].to_numpy(),
    }


def coverage(fit: snowstan.Fit, sites: pd.DataFrame, truth: dict, **options: object) -> dict:
    """The percentage of sites and depths inside the interval. The sites' index is their core's."""
    density = snowstan.predict(fit, sites, DEPTHS, progress=False, **options)
    found = snowstan.predict_derived(fit, sites, DEPTHS, progress=False, **options)
    found = found.assign(density_q05=density["q05"], density_q95=density["q95"])
    result = {}
    for name, values in truth.items():
        true = values[sites.index]
        inside = (found[f"{name}_q05"] <= true) & (true <= found[f"{name}_q95"])
        result[name] = 100 * float(inside.mean())
    return result


def fitted(cores: snowstan.Cores, seed: int, jobs: int | None, path: Path | None) -> snowstan.Fit:
    if path and path.exists():
        return snowstan.load(path)
    fit = snowstan.fit(cores, model=MODEL, seed=seed, jobs=jobs, progress=False)
    if path:
        fit.save(path)
    return fit


def one_survey(seed: int, args: argparse.Namespace) -> list[dict]:
    count, rng = args.cores + args.sites, np.random.default_rng(seed)
    survey = snowstan.simulate(seed, sites=count, measurements=25 * count, model=MODEL)
    table, truth = survey.cores.table[:count], truths(survey)
    wrong, drilled = spoiled(table, rng), rng.permutation(count) < args.cores
    cores = survey.cores.select(table["core"][drilled])
    bare = table[~drilled].drop(columns=["temperature_c", "smb_m_we"])

    def fit_of(cores: snowstan.Cores, name: str) -> snowstan.Fit:
        fit = fitted(
            cores,
            seed,
            args.jobs,
            args.keep and args.keep / f"{name}_{args.cores}_{count}_{seed}.nc",
        )
        print(f"Survey {seed}, cores with the {name} climate: {fit.verdict.status}", flush=True)
        return fit

    fit = fit_of(cores, "true")
    cases = {
        "true climate": (fit, table[~drilled], {}),
        "wrong, taken as exact": (fit, wrong[~drilled], {}),
        "wrong, sd given": (fit, wrong[~drilled], SD),
        "from the cores, taken as exact": (fit, bare, EXACT),
        "from the cores": (fit, bare, {}),
    }
    if seed <= args.same:
        fit = fit_of(replace(cores, table=wrong[drilled].reset_index(drop=True)), "wrong")
        cases |= {
            "cores wrong too, taken as exact": (fit, wrong[~drilled], {}),
            "cores wrong too, counted twice": (fit, wrong[~drilled], SD),
            "cores wrong too, same_climate": (fit, wrong[~drilled], SD | {"same_climate": True}),
        }
    return [
        {"case": name, **coverage(fit, sites, truth, **options)}
        for name, (fit, sites, options) in cases.items()
    ]


def against_a_grid(cores_file: Path, grid_file: Path) -> None:
    """Print how many of the grid's points within the cores' hull lie in the 90% interval."""
    cores, grid = pd.read_csv(cores_file), pd.read_csv(grid_file).query("smb_m_we > 0")
    crs = polar_crs(cores["lat"])
    hull = convex_hull(cores["lat"], cores["lon"], crs)
    grid = grid[distance_outside(hull, *to_xy(grid["lat"], grid["lon"], crs)) <= 0]
    found = snowstan.climate_from_cores(snowstan.Cores(cores, pd.DataFrame()))
    found = found.at(grid["lat"], grid["lon"])
    for name, scale in ("temperature_c", np.asarray), ("smb_m_we", np.log):
        error = scale(found[name].to_numpy()) - scale(grid[name].to_numpy())
        inside = np.abs(error) <= 1.645 * InterpolationError(cores).sd(name, grid)
        print(f"{name}: {inside.mean():.0%} of {len(grid):,} points")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=6)
    parser.add_argument("--cores", type=int, default=20, help="fitted in each survey")
    parser.add_argument("--sites", type=int, default=150, help="predicted in each survey")
    parser.add_argument(
        "--same", type=int, default=0, metavar="N", help="in N surveys, fit wrong climates too"
    )
    parser.add_argument("--jobs", type=int, help="chains to run at once")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the fits, and reuse them")
    parser.add_argument("--real", type=Path, nargs=2, metavar=("CORES.csv", "GRID.csv"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", snowstan.SnowstanWarning)
    if args.real:
        against_a_grid(*args.real)
        return
    rows = [row for seed in range(1, args.surveys + 1) for row in one_survey(seed, args)]
    print("Percent inside the 90% interval, and its standard error over the simulated surveys:")
    print(pd.DataFrame(rows).groupby("case", sort=False).agg(["mean", "sem"]).round(1).to_string())


if __name__ == "__main__":
    main()
