"""Temperature and surface mass balance wherever the model predicts.

The 10 m temperature model, `snowstan.climate.temperature`, needs the engine and is not imported
here, so that the readers can use this package.
"""

from snowstan.climate.lookup import Climate, climate_from_cores
from snowstan.climate.sources import read_climate

__all__ = ["Climate", "climate_from_cores", "read_climate"]
