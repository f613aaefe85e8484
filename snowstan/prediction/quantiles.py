"""Quantiles of many sets of draws at once."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snowstan.physics import Floats

_MOST_PARTITIONS = 3  # For more levels, one sort is quicker.


def quantiles(draws: NDArray[np.floating], levels: ArrayLike, overwrite: bool = False) -> Floats:
    """NumPy's quantiles over the last axis, on a new first one, several times quicker.

    Args:
        overwrite: Whether `draws` may be left in another order, which saves a copy.
    """
    values = np.ascontiguousarray(draws) if overwrite else np.array(draws, order="C")
    position = np.asarray(levels, dtype=float) * (values.shape[-1] - 1)
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    keys: NDArray[Any] = values
    if values.dtype == np.float32 and values.size and values.min() > 0:
        # Positive floats are in the order of their bits, and integers need no check for NaN.
        keys = values.view(np.int32)
    if len(position) > _MOST_PARTITIONS:
        keys.sort(axis=-1)
        low = values[..., below]
    else:
        _partition(keys, np.unique(above))
        low = values[..., above]
        for level in np.flatnonzero(below < above):
            start = above[above < above[level]].max(initial=0)
            low[..., level] = values[..., start : above[level]].max(axis=-1)
    return np.moveaxis(low + position % 1 * (values[..., above] - low), -1, 0)


def _partition(keys: NDArray[Any], ranks: NDArray[np.int64]) -> None:
    """Put these sorted ranks in their places. NumPy uses SIMD for only one rank at a time."""
    if len(ranks):
        rank = ranks[middle := len(ranks) // 2]
        keys.partition(rank, axis=-1)
        _partition(keys[..., :rank], ranks[:middle])
        _partition(keys[..., rank + 1 :], ranks[middle + 1 :] - rank - 1)
