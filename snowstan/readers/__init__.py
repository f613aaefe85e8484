"""Reading cores, sites and climate points as people keep them.

A file goes through `sources` (by way of `decoding`, `layout`, `delimited`, `workbook` or `netcdf`)
to a `Table`; `headers` and `units` say what its columns mean; `gathering` and `survey` make
`Cores` of it.
"""

from snowstan.readers.places import ClimateLookup
from snowstan.readers.sites import read_points, read_sites
from snowstan.readers.survey import read_cores

__all__ = ["ClimateLookup", "read_cores", "read_points", "read_sites"]
