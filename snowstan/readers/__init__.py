"""Reading cores, sites and climate points as people keep them.

A file goes through `sources` (by way of `decoding`, `layout`, `delimited`, `workbook`, `netcdf` or
`vector`) to a `Table`; `headers`, `wording` and `units` say what its columns mean; `gathering` and
`survey` make `Cores` of it.
"""

from snowstan.readers.firn_cores.survey import read_cores
from snowstan.readers.formats.vector import Shapes, read_shapes
from snowstan.readers.positions.places import ClimateLookup
from snowstan.readers.positions.sites import read_points, read_sites, site_column

__all__ = [
    "ClimateLookup",
    "Shapes",
    "read_cores",
    "read_points",
    "read_shapes",
    "read_sites",
    "site_column",
]
