"""Measure what sampling without a preconditioner costs.

    python scripts/benchmark_preconditioner.py [MEASUREMENTS.csv CORES.csv] [--draws 500]

The smoothed model is fitted twice with one engine and two chains: by `snowstan.fit`, and from
`stan_data` alone with Stan's default starts and adaptation, for as many warm-up iterations as
draws. Without tables, the cores are a small simulated survey. CPU time is the chains', warm-up
included.
"""

import argparse
import os
import tempfile
from pathlib import Path

import snowstan
from snowstan.sampler.chains import Chain, run_chains, write_data
from snowstan.toolchain.compile import compile_model


def untuned(cores: snowstan.Cores, draws: int) -> snowstan.Fit:
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.json")
        write_data(data, snowstan.stan_data(cores))
        chains = [Chain(i, seed=1, draws=draws, warmup=draws) for i in (1, 2)]
        outputs = run_chains(compile_model(snowstan.stan_file()), data, chains, folder)
        return snowstan.collect([output.csv for output in outputs], cores)


def tuned(cores: snowstan.Cores, draws: int) -> snowstan.Fit:
    return snowstan.fit(cores, chains=2, draws=draws, thin=1, seed=1, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--draws", type=int, default=500)
    args = parser.parse_args()
    if args.tables:
        cores = snowstan.read_cores(*args.tables)
    else:
        cores = snowstan.simulate(3, sites=10, measurements=900).cores
    print("Engine:", compile_model(snowstan.stan_file()).engine)
    for method in (tuned, untuned):
        before = os.times().children_user
        fit = method(cores, args.draws)
        seconds, verdict = os.times().children_user - before, fit.verdict
        print(
            f"{method.__name__}: {seconds:.1f} s of CPU, "
            f"{float(fit.sample_stats['n_steps'].mean()):.0f} gradients a draw, "
            f"ESS median {verdict.median_ess:.0f} and least {verdict.min_ess:.0f}, "
            f"worst R-hat {verdict.max_rhat:.3f}, {verdict.divergences} divergences"
        )


if __name__ == "__main__":
    main()
