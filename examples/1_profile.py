"""
A profile from a position
=========================

The built-in fit and the built-in climate give the density at WAIS Divide and at the South Pole.
"""

import snowstan
from snowstan import plots

sites = {"site": ["WAIS Divide", "South Pole"], "lat": [-79.47, -90], "lon": [-112.09, 0]}
firn = snowstan.predict_derived("builtin", sites, [10], air_content_depth="all", progress=False)
wanted = ["depth_830_median", "age_830_median", "total_air_content_median"]
print(firn[wanted].to_dataframe()[wanted].round(1))

figure = plots.plot_prediction("builtin", sites, range(131))
