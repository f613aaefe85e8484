"""
The air in both ice sheets
==========================

The air content of the whole firn column, and each ice sheet's total. Fewer draws than usual keep
this quick.
"""

import snowstan
from snowstan import plots

maps = []
for region in "greenland", "antarctica":
    air = snowstan.make_map(
        "builtin", region=region, air_content_depth="all", draws=100, progress=False
    )
    low, high = (float(air[f"basin_firn_air_volume_{end}"]) for end in ("q05", "q95"))
    print(f"{region.title()} holds {low:,.0f} to {high:,.0f} km³ of air.")
    maps.append(air)

figure = plots.plot_air_content_maps(*maps)
