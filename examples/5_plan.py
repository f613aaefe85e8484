"""
Where to drill
==============

The five cores that would teach most about Greenland's air content to 100 m.
"""

import snowstan
from snowstan import plots

fit = snowstan.load("builtin:greenland")
plan = snowstan.drill(fit, 5, depths=[10, 30, 100], region="greenland", points=300, progress=False)
print(plan)

figure = plots.plot_plan(plan)
