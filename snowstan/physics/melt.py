"""Where firn melts."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

MELT_ABOVE_C = -22.0
"""Greenland's published cores hold refrozen ice where the yearly mean is warmer than this."""


def melt_is_likely(temperature_c: ArrayLike) -> NDArray[np.bool_]:
    """Whether firn in this climate is likely to hold refrozen meltwater."""
    return np.asarray(temperature_c, dtype=float) > MELT_ABOVE_C
