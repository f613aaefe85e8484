"""
Firn that melts, in two years
=============================

At KAN-U in south-west Greenland, meltwater refreezes in the firn. The built-in fit gives the
profile for a stated year.
"""

import snowstan
from snowstan import plots

sites = {"site": ["KAN-U, 1995", "KAN-U, 2016"], "lat": 67.0, "lon": -47.02, "year": [1995, 2016]}
firn = snowstan.predict_derived("builtin", sites, [10], progress=False).sel(depth_m=10)
wanted = ["firn_air_content_median", "ice_fraction_median"]
print(firn[wanted].to_dataframe()[wanted].round(2))

figure = plots.plot_prediction("builtin", sites, [step / 4 for step in range(121)])
