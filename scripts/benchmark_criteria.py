"""Peak memory and CPU time of WAIC and PSIS-LOO for a saved fit.

python scripts/benchmark_criteria.py FIT.nc [--arviz]

The peak is the whole process's, with the imports and the loaded fit. The exit status is 1 if it
reaches 1 GB. With --arviz, ArviZ then does the same work and the diagnostics, and is timed too.
"""

import argparse
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import snowstan
from snowstan.comparison.criteria import pointwise_criteria
from snowstan.fits.inference_data import arviz
from snowstan.fits.mixing import measures


def peak_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


@contextmanager
def timed(what: str) -> Iterator[None]:
    started = time.process_time()
    yield
    print(f"CPU: {time.process_time() - started:.2f} s {what}")


def time_arviz(fit: snowstan.Fit) -> None:
    reported = fit.posterior[list(fit.diagnostics["variable"].unique())]
    with timed(f"snowstan's R-hat and ESS of {len(fit.diagnostics):,} quantities"):
        for variable in reported.values():
            measures(variable.to_numpy().reshape(*variable.shape[:2], -1))
    with timed("importing ArviZ"):
        az = arviz()
    with timed(f"ArviZ {az.__version__}'s R-hat and ESS"):
        az.rhat(reported), az.ess(reported), az.ess(reported, method="tail", prob=(0.05, 0.95))
    data = fit.to_arviz(draws=fit.sample_stats["lp"].size)
    with timed("ArviZ's LOO"):
        found = az.loo(data, reff=1.0)
    print(f"LOO {-2 * (found.elpd if hasattr(found, 'elpd') else found.elpd_loo):.1f}")
    print(f"peak: {peak_mb():.0f} MB")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fit", metavar="FIT.nc")
    parser.add_argument("--arviz", action="store_true", help="time ArviZ beside snowstan")
    args = parser.parse_args()
    fit = snowstan.load(args.fit)
    print(f"{fit}, {len(fit.cores.measurements):,} measurements")
    print(f"peak after loading: {peak_mb():.0f} MB")

    started, in_criteria, waic, loo = time.process_time(), 0.0, 0.0, 0.0
    for chunk in fit.log_likelihood():
        before = time.process_time()
        table = pointwise_criteria([chunk])
        in_criteria += time.process_time() - before
        waic, loo = waic + table["waic"].sum(), loo + table["loo"].sum()
    total = time.process_time() - started
    print(f"WAIC {waic:.1f}, LOO {loo:.1f}")
    print(f"CPU: {total - in_criteria:.1f} s log likelihood, {in_criteria:.1f} s WAIC and PSIS")
    print(f"peak: {peak_mb():.0f} MB")
    status = int(peak_mb() >= 1000)
    if args.arviz:
        time_arviz(fit)
    return status


if __name__ == "__main__":
    sys.exit(main())
