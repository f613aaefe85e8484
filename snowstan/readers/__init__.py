"""Reading cores, sites and climate points as people keep them.

`formats` takes a file of any kind to a `Table`, and `columns` says what its columns mean.
`firn_cores` makes `Cores` of it, and `positions` sites and points. `plausible` is what firn can be.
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
