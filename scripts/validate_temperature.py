"""Measure the 10 m temperature model's error at observations left out, beside plain regression's.

    python scripts/validate_temperature.py OBSERVATIONS.csv [--folds 3]

First come the leave-out errors of one fit, which keep its covariance parameters. Then, as a check
on that short cut, the whole model is sampled again without each fold of sites.
"""

import argparse
import time

import numpy as np
import pandas as pd

from snowstan.climate.regression import AIR, error_table, predict_plainly
from snowstan.fits.temperature import fit_temperature
from snowstan.physics.geometry import group_points


def refitted(table: pd.DataFrame, folds: int, seed: int) -> pd.DataFrame:
    """Predictions from fits without each fold. Sites joined by steps of 5 km share a fold."""
    group = group_points(table["lat"], table["lon"], 5.0)
    fold = (np.random.default_rng(seed).permutation(group.max() + 1) % folds)[group]
    parts = []
    for k in np.unique(fold):
        kept, held = table[fold != k], table[fold == k]
        fit = fit_temperature(kept, seed=seed)
        print(f"fold {k + 1}: {len(held)} held out; {'; '.join(fit.problems) or 'converged'}")
        found = fit.predict(held)
        noise = float((fit.posterior["noise_sd"] ** 2).mean())
        plain = np.array([predict_plainly(kept, air) for air in held[AIR]])
        parts.append(
            held.assign(
                spatial_c=found["temperature_c"].to_numpy(),
                spatial_sd_c=np.sqrt(found["temperature_sd_c"].to_numpy() ** 2 + noise),
                regression_c=plain[:, 0],
                regression_sd_c=plain[:, 1],
            )
        )
    return pd.concat(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("observations")
    parser.add_argument("--folds", type=int, default=3, help="0 skips the refits")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    start = time.perf_counter()
    fit = fit_temperature(args.observations, seed=args.seed)
    print(f"{fit}\n\nThe fit took {time.perf_counter() - start:.0f} s.")
    for km in 50, 200:
        print(f"\nLeft out with all within {km} km:\n{fit.leave_out_errors(km).round(3)}")
    if args.folds:
        errors = error_table(refitted(fit.observations, args.folds, args.seed))
        print(f"\nEverything refitted, {args.folds} folds:\n{errors.round(3)}")


if __name__ == "__main__":
    main()
