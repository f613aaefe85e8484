"""Quantiles of a new measurement at a few neighbouring depths.

Along a short stretch of core, each draw stays about as far from the mean curve. Bounds on that
distance show most draws to be above or below a quantile at every depth, so only the rest are
measured and sorted. The result is that of sorting them all.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from snowstan.model.core_errors import MEASURABLE
from snowstan.physics import Floats
from snowstan.prediction.profiles import Profiles, Singles
from snowstan.prediction.quantiles import quantiles

_FEWEST_DEPTHS = 16  # to repay the cost of the bounds
_SLACK = 0.01  # kg/m³, far above the bounds' rounding


def measurement_quantiles(
    part: Profiles, depth: Floats, density: Singles, centred: Singles, levels: Sequence[float]
) -> Floats:
    """Over both sets of `Profiles.measurements`, shaped (level, site, depth).

    Args:
        centred: The density less its mean over the draws, quickest if laid out by depth first.
    """
    if len(depth) >= _FEWEST_DEPTHS and (linear := part.linear_measurements(depth)):
        found = _from_bounds(density[..., 0] - centred[..., 0], centred, *linear, levels)
        if found is not None:
            return found.clip(*MEASURABLE)
    both = np.concatenate([part.measurements(density, depth, side) for side in (False, True)], -1)
    return quantiles(both, levels, overwrite=True)


def _from_bounds(
    mean: Singles, centred: Singles, gain: Singles, offset: Singles, levels: Sequence[float]
) -> Floats | None:
    """The quantiles of gain × density + offset, or None if that may be truncated at 0."""
    n_sites, _, n_draws = centred.shape
    low, high = (np.tile(each, 2) for each in (centred.min(axis=1), centred.max(axis=1)))
    least, most = mean.min(axis=1, keepdims=True), mean.max(axis=1, keepdims=True)
    if scaled := (gain != 1).any():
        ends = (gain - 1) * least, (gain - 1) * most
        low, high = gain * low + np.minimum(*ends), gain * high + np.maximum(*ends)
    low += offset.min(axis=0) - _SLACK
    high += offset.max(axis=0) + _SLACK
    if not (gain.min() > 0 and (low.min(axis=1, keepdims=True) + least).min() > 0):
        return None
    by_depth, site = centred.swapaxes(0, 1).reshape(-1, n_sites * n_draws), np.arange(n_sites)
    result = np.empty((len(levels), *mean.shape))
    for row, level in enumerate(levels):
        position = level * (len(gain) - 1)
        ranks = int(np.floor(position)), int(np.ceil(position))
        chosen, passed = _undecided(low, high, *ranks)
        values = by_depth.take(chosen % n_draws + n_draws * site[:, None], axis=1, mode="clip")
        values += mean.T[..., None]
        if scaled:
            values *= gain[chosen]
        values += offset.take(chosen, axis=1, mode="clip")
        values.view(np.int32).sort(axis=-1)  # as in `quantiles`
        below, above = (values[:, site, rank - passed].T for rank in ranks)
        result[row] = below + np.float64(position % 1) * (above - below)
    return result


def _undecided(
    low: Singles, high: Singles, first: int, last: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each row of bounds, equally many columns that include all that may have a rank from
    `first` to `last`; and how many of the others lie below those ranks."""
    under = high < np.partition(low, first)[:, first, None]
    over = low > np.partition(high, last)[:, last, None]
    # Each key holds a column, behind bits that put the undecided first and those under last.
    keys = np.left_shift(over.view(np.uint8) + 2 * under.view(np.uint8), 29, dtype=np.int32)
    keys |= np.arange(low.shape[1], dtype=np.int32)
    n_under = under.sum(axis=1, dtype=np.uint32).astype(np.intp)
    left_out = int((n_under + over.sum(axis=1, dtype=np.uint32)).min())
    kept = low.shape[1] - left_out
    keys.partition(kept - 1)
    return (keys[:, :kept] & (2**29 - 1)).astype(np.intp), np.minimum(n_under, left_out)
