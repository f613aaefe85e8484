"""How an exact fit's time and memory grow, on simulated surveys.

    python scripts/benchmark_scaling.py

It needs the `benchmark` extra. Run it with nothing else running.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import fit_folder, stan_gradient_timer

import snowstan
from snowstan.model.simulation import PAPER_MEASUREMENTS
from snowstan.toolchain.compile import compile_model


def with_one_long_core(size):
    """A small survey, one of whose cores is resampled to `size` measurements with fresh noise."""
    survey = snowstan.simulate(1, sites=8)
    rows, name = survey.cores.measurements, survey.cores.table["core"].iloc[-2]
    old = rows[rows["core"] == name]
    edges = np.linspace(0, old["bottom_m"].max(), size + 1)
    depth = (edges[1:] + edges[:-1]) / 2
    curve = np.polynomial.Polynomial.fit(np.sqrt(old["depth_m"]), old["density_kg_m3"], 3)
    long = {"core": name, "depth_m": depth, "top_m": edges[:-1], "bottom_m": edges[1:]}
    long["density_kg_m3"] = curve(np.sqrt(depth)) + np.random.default_rng(1).normal(0, 20, size)
    joined = pd.concat([rows[rows["core"] != name], pd.DataFrame(long)])
    return replace(survey, cores=snowstan.read_cores(joined, survey.cores.table))


def measure(label, survey, folder, chains, draws):
    here = Path(tempfile.mkdtemp(dir=folder))
    survey.save(here)
    data, init = snowstan.stan_data(survey.cores), {"nu": 6.0}
    init["log_tau2"] = np.full(data["n_cores"], -8.0)
    timer = stan_gradient_timer(compile_model(snowstan.stan_file()), data, here, init)
    gradient = np.median([timer(1) for _ in range(3)])
    options = ["--chains", str(chains), "--draws", str(draws), "--neighbours", "0"]
    seconds, megabytes = fit_folder(here, here / "fit.nc", *options)
    fit = snowstan.load(here / "fit.nc")
    print(
        f"{label}: {data['n_sites']} sites, {data['n_obs']:,} measurements, "
        f"{1000 * gradient:.2f} ms a gradient; "
        f"{chains} x {draws} draws in {seconds:.0f} s and {megabytes:.0f} MB, "
        f"{fit.sample_stats['n_steps'].mean().item():.0f} steps an iteration; "
        f"{fit.verdict.status}, worst R-hat {fit.verdict.max_rhat:.3f}, "
        f"median ESS {fit.verdict.median_ess:.0f}",
        flush=True,
    )


def main():
    surveys = {
        "paper": lambda: snowstan.simulate(1),
        "tenfold": lambda: snowstan.simulate(1, measurements=10 * PAPER_MEASUREMENTS),
        "long": lambda: with_one_long_core(50_000),
        "200": lambda: snowstan.simulate(1, sites=200),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(surveys), help=", ".join(surveys))
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=50)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for case in args.cases:
            measure(case, surveys[case](), folder, args.chains, args.draws)


if __name__ == "__main__":
    main()
