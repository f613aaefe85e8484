"""The keywords that every kind of prediction shares, as one object."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

from snowstan.base.errors import InputError
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.site_climate.climate_draws import RANGE_KM
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.prediction.years import YEARS
from snowstan.readers.positions.places import ClimateLookup, GivenClimate, lookup_of


@dataclass(frozen=True, kw_only=True)
class PredictionOptions:
    """`predict` describes each, and `joint_draws` the range. An `sd` of None takes every climate as
    exact, whatever the sites or the sources say of it."""

    climate: GivenClimate | None = None
    sd: ClimateSd | None = field(default_factory=ClimateSd)
    climate_range_km: float = RANGE_KM
    year: float | None = None
    draws: int = DRAWS
    seed: int = 0
    jobs: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        year = self.year
        if not (year is None or (isinstance(year, float | Real) and YEARS[0] <= year <= YEARS[1])):
            raise InputError(
                f"--year (year= in Python) is {year!r}. Give one year from {YEARS[0]} to "
                f"{YEARS[1]}, such as 2015, or a column year in the sites table."
            )

    @cached_property
    def lookup(self) -> ClimateLookup | None:
        """The climate, read if it was given by name."""
        return lookup_of(self.climate)
