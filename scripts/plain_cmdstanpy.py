"""Fit the smoothed model with plain cmdstanpy, and read the draws back to predict.

    python scripts/plain_cmdstanpy.py MEASUREMENTS.csv CORES.csv --out DIR

There is no preconditioner here, so this suits a small survey. For a large one, start from
`snowstan export`; docs/stan.md says what the difference is.
"""

import argparse
from pathlib import Path

import snowstan

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("measurements")
parser.add_argument("cores")
parser.add_argument("--out", type=Path, required=True, help="for the draws and the fit")
parser.add_argument("--chains", type=int, default=4)
parser.add_argument("--warmup", type=int, default=1000)
parser.add_argument("--draws", type=int, default=1000)
args = parser.parse_args()
if (args.out / "fit.nc").exists():
    parser.error(f"{args.out} already holds a fit. Name another folder.")

cores = snowstan.read_cores(args.measurements, cores=args.cores)
data = snowstan.stan_data(cores, model="smoothed_svsd")
model = snowstan.stan_model("smoothed_svsd")  # a cmdstanpy.CmdStanModel

run = model.sample(
    data,
    chains=args.chains,
    iter_warmup=args.warmup,
    iter_sampling=args.draws,
    seed=1,
    output_dir=args.out / "draws",
)
print("Surface density, kg/m3:", run.stan_variable("surface_density").mean(axis=0).round())

fit = snowstan.collect(
    sorted(args.out.glob("draws/*.csv")), cores, data=data, out=args.out / "fit.nc"
)
print(fit.verdict)
print(fit.predict(cores.table.head(1), [0, 10, 20])["mean"].to_pandas())
