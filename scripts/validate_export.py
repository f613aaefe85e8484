"""Compare the exported pure-Stan model's posterior with a saved fit's, in Monte Carlo errors.

    python scripts/validate_export.py MEASUREMENTS.csv CORES.csv FIT.nc --out DIR [--draws 250]

The model and the prior are the saved fit's. The export is run as a bare CmdStan program with the
settings of its fit.R, and read back. Each z is a difference over its Monte Carlo standard error,
so two samples of one posterior give a root mean square near 1, and about 5% beyond 2.
"""

import argparse
import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import snowstan
from snowstan.fits.diagnostics import REPORTED, arviz
from snowstan.toolchain.compile import compile_model

NAMES = [*REPORTED, "critical_depth", "beta", "range_km", "nugget"]


def sample(folder: Path, jobs: int) -> None:
    """Run an export's chains into its draws folder."""
    s = json.loads((folder / "export.json").read_text())["sampler"]
    program = compile_model(folder / "model.stan", "stan").path
    (folder / "draws").mkdir()

    def run(chain: int) -> None:
        words = (
            f"id={chain} random seed={s['seed']} data file=data.json init=init_{chain}.json "
            f"output file=draws/{chain}.csv sig_figs={s['sig_figs']} method=sample "
            f"num_samples={s['iter_sampling']} num_warmup={s['iter_warmup']} thin={s['thin']} "
            f"adapt delta={s['adapt_delta']} init_buffer=0 window=0 term_buffer={s['iter_warmup']} "
            f"algorithm=hmc engine=nuts max_depth={s['max_treedepth']} metric=diag_e "
            f"metric_file=metric.json stepsize={s['step_size']}"
        )
        with (folder / f"chain_{chain}.log").open("w") as log:
            subprocess.run([program, *words.split()], cwd=folder, stdout=log, check=True)

    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run, range(1, s["chains"] + 1)))


def agreement(first: snowstan.Fit, second: snowstan.Fit) -> pd.DataFrame:
    """A row for each variable, and one for all: z of the means and of the sds."""
    names = [name for name in NAMES if name in first.posterior]
    a, b = (fit.posterior[names].astype(float) for fit in (first, second))
    z = {}
    for moment, method in (("mean", "mean"), ("sd", "std")):
        gap = getattr(a, method)(["chain", "draw"]) - getattr(b, method)(["chain", "draw"])
        errors = [arviz().mcse(draws, method=moment) for draws in (a, b)]
        parts = {n: np.ravel(gap[n] / np.hypot(errors[0][n], errors[1][n])) for n in names}
        z[moment] = parts | {"all": np.concatenate(list(parts.values()))}
    rows = {
        name: {
            "n": len(values),
            "rms z": np.sqrt(np.nanmean(values**2)),
            "max |z|": np.nanmax(np.abs(values)),
            "beyond 2": np.mean(np.abs(values) > 2),
            "rms z of sd": np.sqrt(np.nanmean(z["sd"][name] ** 2)),
        }
        for name, values in z["mean"].items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("measurements", "cores", "fit"):
        parser.add_argument(name)
    parser.add_argument("--out", type=Path, required=True, help="a finished one is used again")
    parser.add_argument("--draws", type=int, default=250)
    parser.add_argument("--seed", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()

    saved = snowstan.load(args.fit)
    if saved.attrs.get("seed") == args.seed:
        parser.error("the saved fit has this seed, so the two would not be independent")
    cores = snowstan.read_cores(args.measurements, cores=args.cores)
    model, prior = saved.spec.model, saved.spec.prior
    if not (args.out / "draws").exists():
        options = {"draws": args.draws, "thin": 1, "seed": args.seed, "jobs": args.jobs}
        snowstan.export(cores, model, prior=prior, out=args.out, progress=False, **options)
        started, before = time.perf_counter(), os.times().children_user
        sample(args.out, args.jobs)
        cpu = os.times().children_user - before
        print(f"Pure Stan took {cpu:.0f} s of CPU in {time.perf_counter() - started:.0f} s")
    # Reading the draws against the saved fit's own cores shows that both fitted the same data.
    exported = snowstan.collect(args.out / "draws", saved.cores, model, prior=prior)
    for name, fit in (("Saved", saved), ("Exported", exported)):
        print(f"{name}: {fit!r}\n{fit.verdict}\n")
    print(agreement(saved, exported).round(3).to_string())


if __name__ == "__main__":
    main()
