"""`Prediction`: a fit's draws and some sites, ready for any quantity to be worked out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from snowstan.base.errors import warn
from snowstan.base.progress import progress_bar
from snowstan.climate.units import SD
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.parallel import Result, in_parallel
from snowstan.prediction.profiles import Predictor, Profiles
from snowstan.prediction.site_climate.finding import CLIMATE, read_with_climate
from snowstan.prediction.sites import Sites
from snowstan.prediction.spatial.sparse_kriging import SITES_AT_ONCE
from snowstan.prediction.warnings import (
    credit,
    origin_notes,
    provenance,
    simulated_note,
    warn_of_doubts,
)

_FEWEST_DRAWS = 100
_SMALLEST_PART = 4  # Smaller ones have so many depths that a whole batch's results would be large.


def prepare(
    fit: Fit | str, source: Any, options: PredictionOptions, **reading: Any
) -> "Prediction":
    """Read the sites, and give each its climate, that climate's error and its year.

    Args:
        fit: Take the fit from the result, since `builtin` is chosen only here.
        source, reading: Anything that `read_sites` takes, and its options.
    """
    return Prediction(*read_with_climate(fit, source, options, **reading), options)


@dataclass(frozen=True, eq=False)
class Prediction:
    """What every kind of prediction starts from. Get one from `prepare`."""

    fit: Fit
    sites: Sites
    options: PredictionOptions

    @cached_property
    def predictor(self) -> Predictor:
        """The fit's draws."""
        given = self.options
        return Predictor(self.fit, given.draws, given.seed, given.climate_range_km, given.jobs)

    def warn_of_doubts(self, depth: Floats) -> None:
        """Warn of a fit that has not converged, and of whatever lies outside its cores' range."""
        warn_of_doubts(self.predictor.fit, self.sites.table, depth)

    def parts(self, n_depths: int, joint: bool = False) -> Iterator[Profiles]:
        """`Predictor.profiles` of all the sites, with a progress bar."""
        with self._progress() as bar:
            for part in self.predictor.profiles(self.sites, n_depths, joint, self.options.progress):
                yield part
                bar.update(len(part.sites))

    def results(self, work: Callable[[Profiles], Result], n_depths: int) -> Iterator[Result]:
        """The work's result for each of the `parts`, in order, on the options' CPU cores."""
        predictor, sites = self.predictor, self.sites
        size = predictor.part_size(n_depths)
        if not predictor.kriger.by_site or size < _SMALLEST_PART or len(sites) <= SITES_AT_ONCE:
            yield from in_parallel(work, self.parts(n_depths), predictor.jobs)
            return

        def kriged_and_worked(few: Sites) -> list[tuple[int, Result]]:
            return [(len(part.sites), work(part)) for part in predictor.profiles(few, n_depths)]

        step = size * max(1, SITES_AT_ONCE // size)
        batches = (sites[start : start + step] for start in range(0, len(sites), step))
        with self._progress() as bar:
            for batch in in_parallel(kriged_and_worked, batches, predictor.jobs):
                for count, result in batch:
                    yield result
                    bar.update(count)

    @property
    def site_columns(self) -> list[str]:
        """The columns of the sites' table that a result should state beside the position: the
        climate, unless it is the sites' own and exact; its sds; the nearest core; and the year."""
        table, drawn = self.sites.table, self.sites.errors is not None
        stated = drawn or (table["climate_source"] != "sites").any()
        return [
            *([*CLIMATE, "climate_source"] if stated else []),
            *(SD.values() if drawn else []),
            *table.filter(["nearest_core_km", "year"]),
        ]

    @property
    def attrs(self) -> dict[str, str]:
        """For a dataset: where the fit, the climate and the year come from."""
        draws = len(self.predictor.index)
        attrs = provenance(self.fit, draws, self.options.seed)
        if credited := credit(self.fit, self.sites.table):
            attrs["credit"] = credited
        return attrs | self.sites.attrs

    @property
    def notes(self) -> list[str]:
        """For the terminal, beside a table that cannot hold `attrs`."""
        said = self.sites.attrs
        notes = [*self.sites.notes, said.get("climate_error"), said.get("year_note")]
        notes += [simulated_note(self.fit), *origin_notes(self.fit, self.sites.table)]
        return [note for note in notes if note]

    def labelled(self, variables: dict[str, Any], depth: Floats) -> xr.Dataset:
        """Variables over `site` and `depth_m`, with the sites' places, climates and origin."""
        names = dict.fromkeys(
            ["site", "lat", "lon", *CLIMATE, "climate_source", *self.site_columns]
        )
        coords = {name: ("site", self.sites.table[name].to_numpy()) for name in names}
        depths = {"depth_m": ("depth_m", depth, {"units": "m"})}
        return xr.Dataset(variables, coords | depths, self.attrs)

    def _progress(self) -> Any:
        if (draws := len(self.predictor.index)) < _FEWEST_DRAWS:
            warn(f"Intervals from {draws} draws are too narrow. Use {_FEWEST_DRAWS} or more.")
        return progress_bar(len(self.sites), "predicting", self.options.progress, "site")
