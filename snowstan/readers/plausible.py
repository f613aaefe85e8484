"""What firn can be. Units, projections, advice and the last look at a table are all held to this.

The bounds are loose, so that a wrong unit or sign crosses them and an unusual site does not.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snowstan.readers.columns.table import Flags, Floats

# A value beyond these is refused. New snow is lighter than any firn, and a badly weighed section
# can come out well above ice.
LIGHTEST, DENSEST = 10.0, 1500.0
DEEPEST_M = 5000.0
COLDEST_C, WARMEST_C = -90.0, 10.0
MOST_SMB = 15.0

# A value beyond these gets a warning. Regional climate models give Greenland's firn nothing under
# 0.05 m w.e./yr or -33 °C, and Antarctica's under 0.1 m w.e./yr wherever it is below -50 °C.
LEAST_SMB, LEAST_GREENLAND_SMB = 0.005, 0.04
COLDEST_GREENLAND_C = -42.0
_MOST_SMB_BY_TEMPERATURE = ([-50, -40, -25, -15], [0.5, 1.2, 4, MOST_SMB])
NEW_SNOW, ABOVE_ICE = 100.0, 960.0
# The density of dry firn at a depth in m. Even the coldest plateau sites are about 100 kg/m³ above
# the lower bound.
_LEAST_DENSITY = ([0, 10, 20, 40, 60, 100, 150], [0, 330, 400, 490, 560, 670, 770])
_MOST_DENSITY = ([0, 1, 3, 10, 20, 40], [480, 540, 620, 760, 880, 1100])
MARGIN = 60.0
"""How far under the lower bound firn must be to overrule what the user or a header says."""


def in_greenland(lat: Floats, lon: Floats) -> Flags:
    """Whether places are within the bounding box of Greenland."""
    return (lat >= 59) & (lat <= 84) & (lon >= -74) & (lon <= -11)


def on_ice_sheet(lat: Floats, lon: Floats) -> Flags:
    """Whether places are within the bounding boxes of Antarctica or Greenland."""
    # Only the Peninsula reaches north of 65° S.
    antarctica = (lat <= -65) | ((lat <= -62) & (lon >= -65) & (lon <= -54))
    return in_greenland(lat, lon) | (antarctica & (lat >= -90))


def smb_range(lat: Floats, lon: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
    """The least and the most SMB of firn, in m w.e./yr. Any argument may be NaN."""
    most = np.interp(np.nan_to_num(temperature_c), *_MOST_SMB_BY_TEMPERATURE)
    return np.where(in_greenland(lat, lon), LEAST_GREENLAND_SMB, LEAST_SMB), most


def too_light(metres: ArrayLike, density: ArrayLike, margin: float = 0.0) -> NDArray[np.bool_]:
    """Whether no firn is so light at that depth. Melt only makes it denser."""
    depth = np.asarray(metres, dtype=float)
    least = np.interp(depth, *_LEAST_DENSITY) - margin
    return np.asarray((np.asarray(density) < least) | (depth > DEEPEST_M))


def too_dense_if_dry(metres: ArrayLike, density: ArrayLike) -> NDArray[np.bool_]:
    """Whether only melt could make firn so dense at that depth."""
    most = np.interp(np.asarray(metres, dtype=float), *_MOST_DENSITY)
    return np.asarray(np.asarray(density) > most)


def is_common(rows: Flags) -> bool:
    """Whether a fault is in so many of a profile's rows that it is no slip in one of them."""
    return bool(rows.sum() >= min(max(2, len(rows) / 5), len(rows)) > 0)
