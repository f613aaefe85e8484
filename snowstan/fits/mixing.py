"""R-hat and effective sample sizes, as Vehtari et al. (2021) define them and ArviZ gives them.

These stay in place of ArviZ's because every command that uses a fit needs its verdict. At the
paper's size ArviZ 0.23 and 1.3 take ten times as long, and 1 to 3 s more to import, of the 5 s that
a prediction has. scripts/benchmark_criteria.py measures that, and the tests hold the two equal.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from snowstan.base.processes import available_cores
from snowstan.physics import Floats

_AT_ONCE = 100_000  # values, which stay in the processor's cache


def measures(draws: Floats) -> dict[str, Floats]:
    """Rank-normalised split R-hat, bulk ESS and tail ESS of each quantity in (chain, draw,
    quantity). They are NaN for a constant, and with too few chains or draws to tell."""
    rhat, ess = rhat_and_ess(draws)
    return {"r_hat": rhat, "ess_bulk": ess, "ess_tail": tail_ess(draws)}


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """The first two `measures`."""
    size = len(draws) * (draws.shape[1] // 2) * 2
    # Ties take their mean rank, so ranks go by halves.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))

    def both(values: Floats) -> Floats:
        halves = _split(values)
        starts = size * np.arange(len(values))[:, None]
        order = np.argsort(halves.reshape(-1, size)) + starts
        ordered = halves.take(order)
        bulk = _normalised(ordered, order, scores).reshape(halves.shape)
        # The distances from the median are two sorted runs, which a stable sort only merges.
        median = ordered[:, size // 2 - 1 : size // 2 + 1].mean(axis=1, keepdims=True)
        folded = np.abs(ordered - median)
        rising = np.r_[size // 2 - 1 : -1 : -1, size // 2 : size]
        merged = rising[np.argsort(folded[:, rising], kind="stable")] + starts
        spread = _normalised(folded.take(merged), order.take(merged), scores)
        rhat = np.fmax(_rhat(bulk), _rhat(spread.reshape(halves.shape)))
        return np.array([rhat if len(draws) > 1 else np.nan * rhat, _ess(bulk)])

    rhat, ess = _in_batches(both, draws, 2)
    return rhat, ess


def tail_ess(draws: Floats) -> Floats:
    """The last of the `measures`: the lesser ESS of the 5% and 95% quantiles."""

    def least(values: Floats) -> Floats:
        ordered = np.sort(values.reshape(len(values), -1))
        ends = ordered[:, (np.array([0.05, 0.95]) * (ordered.shape[1] - 1)).astype(int)].T
        below = _split(values) <= ends[..., None, None]
        return np.minimum(*(_ess(part.astype(np.float32)) for part in below))

    return _in_batches(least, draws, 1)[0]


def _in_batches(measure: Callable[[Floats], Floats], draws: Floats, outputs: int) -> Floats:
    """Apply a measure of (quantity, chain, draw) to the quantities that have one, on all CPU cores.
    Threads serve, because NumPy lets go of the interpreter while it sorts and transforms."""
    result = np.full((outputs, draws.shape[2]), np.nan)
    if draws.shape[1] < 4:
        return result
    step = 1 + _AT_ONCE // (draws.shape[0] * draws.shape[1])

    def batch(start: int) -> None:
        values = np.moveaxis(draws[..., start : start + step], 2, 0).astype(float, "C")
        with np.errstate(divide="ignore", invalid="ignore"):
            if len(varying := np.flatnonzero(np.ptp(values, axis=(1, 2)) > 0)):
                result[:, start + varying] = measure(values[varying])

    with ThreadPoolExecutor(available_cores()) as pool:
        list(pool.map(batch, range(0, draws.shape[2], step)))
    return result


def _split(values: Floats) -> Floats:
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _normalised(ordered: Floats, order: NDArray[np.intp], scores: Floats) -> Floats:
    """The normal score of each value's rank, from rows that are sorted and the flat index that
    each value came from."""
    size, result = ordered.shape[1], np.empty(ordered.size)
    result[order] = scores[::2]
    equal = np.zeros(ordered.shape, dtype=bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=equal[:, 1:])
    if len(repeats := np.flatnonzero(equal)):
        runs = np.flatnonzero(np.diff(repeats, prepend=-2) > 1)
        first, more = repeats[runs] - 1, np.diff(runs, append=len(repeats))
        shared = scores[2 * (first % size) + more]
        result[order.ravel()[first]] = shared
        result[order.ravel()[repeats]] = np.repeat(shared, more)
    return result


def _rhat(values: Floats) -> Floats:
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(1)
    return np.sqrt(between / within + 1 - 1 / values.shape[2])


def _ess(values: Floats) -> Floats:
    count, chains, n = values.shape
    means, length = values.mean(axis=2, keepdims=True), fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(values - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :n].astype(float) / n
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1

    # Geyer's sequence: sums of pairs of lags, made to fall, up to the first that is not positive.
    most = max((n - 1) // 2, 1)
    pairs = rho[:, : 2 * most].reshape(count, most, 2).sum(axis=2)
    ended = pairs <= 0
    ended[:, -1] = True
    end, each = ended.argmax(axis=1), np.arange(count)
    total = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(most) < end[:, None])
    last = rho[each, 2 * end]
    time = 2 * total - 1 + np.where(pairs[each, end] >= 0, last, np.maximum(last, 0))
    size = chains * n
    return np.where(variance[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)
