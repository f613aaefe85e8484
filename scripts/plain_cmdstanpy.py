"""Fit the smoothed model with plain cmdstanpy, and read the draws back to predict.

    python scripts/plain_cmdstanpy.py MEASUREMENTS.csv CORES.csv --out DIR

There is no preconditioner here, so this suits a small survey. For a large one, start from
`snowstan export`; docs/stan.md says what the difference is.
"""

import argparse
import shutil
from pathlib import Path

import cmdstanpy

import snowstan

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("measurements")
parser.add_argument("cores")
parser.add_argument("--out", type=Path, required=True, help="for the program and the draws")
parser.add_argument("--chains", type=int, default=4)
parser.add_argument("--warmup", type=int, default=1000)
parser.add_argument("--draws", type=int, default=1000)
args = parser.parse_args()
if (args.out / "fit.nc").exists():
    parser.error(f"{args.out} already holds a fit. Name another folder.")

cores = snowstan.read_cores(args.measurements, cores=args.cores)
data = snowstan.stan_data(cores, model="smoothed_svsd")

# cmdstanpy compiles beside the Stan file, so the file is first copied out of the package.
args.out.mkdir(parents=True, exist_ok=True)
program = args.out / "smoothed_svsd.stan"
if not program.exists():
    shutil.copyfile(snowstan.stan_file("smoothed_svsd"), program)
cmdstanpy.set_cmdstan_path(str(snowstan.setup()))
model = cmdstanpy.CmdStanModel(
    stan_file=program, stanc_options={"include-paths": [str(snowstan.include_path())]}
)

run = model.sample(
    data,
    chains=args.chains,
    iter_warmup=args.warmup,
    iter_sampling=args.draws,
    seed=1,
    output_dir=args.out / "draws",
)
print("Surface density, kg/m3:", run.stan_variable("surface_density").mean(axis=0).round())

fit = snowstan.collect(run.runset.csv_files, cores, data=data, out=args.out / "fit.nc")
print(fit.verdict)
print(fit.predict(cores.table.head(1), [0, 10, 20])["mean"].to_pandas())
