"""Peak memory and CPU time of WAIC and PSIS-LOO for a saved fit.

python scripts/benchmark_criteria.py FIT.nc

The peak is the whole process's, with the imports and the loaded fit. The exit status is 1 if it
reaches 1 GB.
"""

import argparse
import resource
import sys
import time

import snowstan
from snowstan.comparison.criteria import pointwise_criteria


def peak_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fit", metavar="FIT.nc")
    fit = snowstan.load(parser.parse_args().fit)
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
    return int(peak_mb() >= 1000)


if __name__ == "__main__":
    sys.exit(main())
