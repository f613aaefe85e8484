"""Temperature and surface mass balance wherever the model predicts."""

from snowstan.climate.lookup import Climate, climate_from_cores
from snowstan.climate.sources import read_climate

__all__ = ["Climate", "climate_from_cores", "read_climate"]
