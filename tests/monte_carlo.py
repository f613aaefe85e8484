"""Assertions on random draws, with tolerances from the draws' own Monte Carlo error.

Draws run along the first axis, chain after chain.
"""

import numpy as np
from scipy import stats

from snowstan.fits.mixing import rhat_and_ess

FALSE_ALARM = 1e-4  # the chance that one assertion fails on correct draws, over all its quantities
FEWEST_EFFECTIVE = 50


def mean_and_error(draws, chains=1):
    """Each quantity's mean, its standard error and its effective sample size."""
    values = np.asarray(draws, dtype=float)
    ess = rhat_and_ess(values.reshape(chains, len(values) // chains, -1))[1]
    ess = np.fmin(ess, len(values)).reshape(values.shape[1:])
    assert ess.min() >= FEWEST_EFFECTIVE, f"{ess.min():.0f} effective draws tell too little"
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(ess), ess


def assert_within_error(difference, error, ess, name=""):
    # An error that is itself estimated gives the ratio a t distribution.
    limit = stats.t.isf(FALSE_ALARM / 2 / np.size(difference), ess)
    excess = np.abs(difference) - limit * error
    assert excess.max() <= 1e-12, (
        f"{name} is off by {np.nanmax(np.abs(difference) / error):.1f} errors"
    )


def assert_mean(draws, expected, chains=1):
    mean, error, ess = mean_and_error(draws, chains)
    assert_within_error(mean - expected, error, ess, "a mean")


def assert_sd(draws, expected, chains=1):
    """Compared as the log of the variance, whose error is nearer to normal."""
    values = np.asarray(draws, dtype=float)
    variance, error, ess = mean_and_error((values - values.mean(axis=0)) ** 2, chains)
    assert_within_error(np.log(variance / np.square(expected)), error / variance, ess, "an sd")


def assert_same_distribution(first, second, chains=1, name=""):
    """Two samples agree in location and in spread. Both are measured in ranks among all the draws,
    whose errors are near to normal whatever the tails."""
    ranks = stats.rankdata(np.concatenate([first, second]), axis=0) / (len(first) + len(second))
    for measure, scores in ("location", ranks), ("spread", np.abs(ranks - 0.5)):
        (a, a_error, a_ess), (b, b_error, b_ess) = (
            mean_and_error(part, chains) for part in np.split(scores, [len(first)])
        )
        error, ess = np.hypot(a_error, b_error), np.minimum(a_ess, b_ess)
        assert_within_error(a - b, error, ess, f"the {measure} of {name}")
