"""
Accumulation from radar picks
=============================

Two dated reflectors along a simulated line near Summit, Greenland. The deeper one has a gap.
"""

import numpy as np

import snowstan
from snowstan import plots

along = np.linspace(0, 1, 200)
wave = 1 + 0.06 * np.sin(14 * along)
picks = {
    "lat": 72.4 + 0.4 * along,
    "lon": -38.5,
    "upper_twt_ns": 110 * wave,
    "lower_twt_ns": np.where(abs(along - 0.6) < 0.05, np.nan, 300 * wave),
}
found = snowstan.radar("builtin", picks, age=[24, 80], age_sd=[1, 2], twt_sd=2, progress=False)
for mean in found.attrs["line_means"]:
    print("{reflector}: {median:.3f} m w.e./yr ({q05:.3f} to {q95:.3f})".format(**mean))

figure = plots.plot_radar(found)
