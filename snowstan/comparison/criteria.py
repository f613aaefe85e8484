"""WAIC and PSIS-LOO, from a pointwise log likelihood that comes in chunks.

The definitions are those of Vehtari, Gelman and Gabry (2017). These stay in place of ArviZ's, which
from version 1 has no WAIC, and needs the whole log likelihood in memory. At the paper's size its
LOO takes 4 times as long in 0.23 and 13 times in 1.3: see scripts/benchmark_criteria.py.
"""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from snowstan.physics import Floats

_SHORTEST_TAIL = 5


def pointwise_criteria(chunks: Iterable[tuple[slice, Floats]]) -> pd.DataFrame:
    """A row per measurement, from `Fit.log_likelihood()`: `waic` and `loo` on the deviance scale,
    their effective numbers of parameters `p_waic` and `p_loo`, and `pareto_k`."""
    parts = []
    for _, chunk in chunks:
        values = np.ascontiguousarray(chunk.reshape(-1, chunk.shape[-1]).T)
        peak = values.max(axis=1)
        lppd = peak + np.log(np.exp(values - peak[:, None]).mean(axis=1))
        penalty = values.var(axis=1, ddof=1)
        elpd, pareto_k = _psis(values)
        parts.append(np.c_[-2 * (lppd - penalty), penalty, -2 * elpd, lppd - elpd, pareto_k])
    return pd.DataFrame(np.vstack(parts), columns=["waic", "p_waic", "loo", "p_loo", "pareto_k"])


def standard_error(pointwise: Floats) -> float:
    """Of a sum over measurements that are taken to be independent."""
    return float(np.sqrt(len(pointwise) * np.var(pointwise, ddof=1)))


def pareto_k_limit(draws: int) -> float:
    """The Pareto k above which importance sampling with this many draws is unreliable."""
    return min(1 - 1 / math.log10(draws), 0.7)


def _psis(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """The leave-one-out log density and Pareto k of each row of (measurement, draw)."""
    draws = log_likelihood.shape[1]
    length = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    least = log_likelihood.min(axis=1)
    log_ratio = least[:, None] - log_likelihood
    log_ratio.partition(draws - length - 1, axis=1)
    body, tail = log_ratio[:, :-length], np.sort(log_ratio[:, -length:], axis=1)

    smoothed, k = tail, np.full(len(tail), np.inf)
    if length >= _SHORTEST_TAIL:
        cutoff = np.exp(body[:, -1:])
        # A tail of equal ratios has no Pareto fit, and is left as it is.
        with np.errstate(all="ignore"):
            k, sigma = _generalised_pareto(np.exp(tail) - cutoff)
            log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
            quantile = -sigma[:, None] * log_survival * special.exprel(-k[:, None] * log_survival)
            smoothed = np.minimum(np.log(cutoff + quantile), 0)
        fitted = np.isfinite(smoothed).all(axis=1)
        smoothed, k = np.where(fitted[:, None], smoothed, tail), np.where(fitted, k, np.inf)

    # Outside the tail a draw's weight times its likelihood is the same for every draw.
    gain = np.c_[smoothed - tail, np.full(len(tail), math.log(draws - length))]
    total = np.exp(body).sum(axis=1) + np.exp(smoothed).sum(axis=1)
    return least + special.logsumexp(gain, axis=1) - np.log(total), k


def _generalised_pareto(excess: Floats) -> tuple[Floats, Floats]:
    """Zhang and Stephens's (2009) shape and scale for each sorted row, with the shape drawn
    towards 0.5 by the weight of ten values."""
    count = excess.shape[1]
    points = 30 + math.isqrt(count)
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[:, -1:] + spacing / (3 * excess[:, int(count / 4 + 0.5) - 1, None])
    shape = np.column_stack([np.log1p(-b[:, None] * excess).mean(axis=1) for b in grid.T])
    profile = count * (np.log(-grid / shape) - shape - 1)
    best = np.sum(grid * special.softmax(profile, axis=1), axis=1)
    k = np.log1p(-best[:, None] * excess).mean(axis=1)
    return (count * k + 5) / (count + 10), -k / best
