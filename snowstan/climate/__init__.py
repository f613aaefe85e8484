"""Temperature and surface mass balance wherever the model predicts."""

from snowstan.climate.lookup import Climate, climate_from_cores
from snowstan.climate.sources import as_climate, read_climate

__all__ = ["Climate", "as_climate", "climate_from_cores", "read_climate"]
