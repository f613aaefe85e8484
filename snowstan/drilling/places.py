"""Where the answer matters, and where a team could drill."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from snowstan.base.errors import InputError, warn
from snowstan.fits.origin import cores_of_hemisphere
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.physics.polar import Grid, make_grid, polar_crs, scale_factor, to_lat_lon, to_xy
from snowstan.prediction.mapping.cells import Region, grid_for, laid_out_sites, located, map_cells
from snowstan.prediction.mapping.regions import Outline, read_outline
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.sites import Sites
from snowstan.prediction.warnings import listed
from snowstan.readers import read_shapes, site_column
from snowstan.readers.formats.decoding import read_bytes
from snowstan.readers.formats.vector import is_vector

REACH_KM = 1.0
MOST_TARGETS = 20_000
_ALONG_LINES = 500
_MOST_CANDIDATES = 200_000  # No plan with so many fits in memory, whatever else it asks for.


@dataclass
class Places:
    """Reads and lays out sites tables, with the options of `drill` that have these names.

    Attributes:
        reading: Options of `read_sites`, for every table.
        fit: `builtin` is replaced by its choice once the targets have been read.
        cores: The table of the fitted cores on the targets' ice sheet, from then on too.
        grid, outline: Those of the targets and of the candidates, once they have been laid out.
        notes: What was assumed.
    """

    fit: Fit
    options: PredictionOptions
    points: int
    spacing_km: float | None
    reading: dict[str, Any]
    cores: pd.DataFrame = field(default_factory=pd.DataFrame)
    grid: Grid | None = None
    outline: Outline | None = None
    notes: list[str] = field(default_factory=list)

    def targets(self, at: Any, region: Region | None) -> pd.DataFrame:
        """With a `weight` that sums to 1. A map's cells weigh as their areas."""
        if at is not None and region is not None:
            raise InputError("--at and --region both say where the answer matters. Give one.")
        if at is None or 2 in self._dimensions(at):
            region = region if at is None else at
            self.fit, self.cores = located(self.fit, region)
            self.grid = self._grid(partial(grid_for, self.cores, region=region), MOST_TARGETS)
            cells = self._noted(map_cells(self.fit, self.grid, self.options))
            names = [f"cell {number + 1}" for number in cells["cell"]]
            table = cells.assign(site=names, weight=cells["area_km2"]).reset_index(drop=True)
        else:
            table = self.table(at, "targets")
        weight = site_column(table, "weight")
        if weight is None:
            weight = np.ones(len(table))
        if np.isnan(weight).any():
            raise InputError(f"The weight of {listed(table, np.isnan(weight))} is blank. Give one.")
        if not weight.any():
            raise InputError("Every target has a weight of 0. Give some a weight above 0.")
        return table.assign(weight=weight / weight.sum())

    def candidates(
        self, source: Any, within: Any, reach_km: float, targets: pd.DataFrame
    ) -> pd.DataFrame:
        """A table's sites, those of them within an outline, or places laid out along or in one."""
        if source is not None and within is None and (kinds := self._dimensions(source)) - {0}:
            if 0 in kinds:
                warn(
                    f"The candidates are laid out on the lines and polygons of {source}, and its "
                    "points are not used."
                )
            source, within = None, source
        if within is None:
            return targets if source is None else self.table(source, "candidates")
        outline = self.outline = read_outline(within, polar_crs(self.cores["lat"]))
        if outline.area.is_empty and not outline.lines.length:
            raise InputError(
                f"{outline.name} holds no line or polygon. Give a traverse or an area."
            )
        if source is None:
            return self._laid_out(outline)
        if not 0 <= reach_km < np.inf:
            raise InputError(f"--reach-km is {reach_km}. Give a distance of 0 km or more.")
        table, plane = self.table(source, "candidates"), polar_crs(self.cores["lat"])
        points = shapely.points(*to_xy(table["lat"], table["lon"], plane))
        reach = 1000 * reach_km * scale_factor(table["lat"], plane)
        kept = shapely.intersects(outline.area, points) | (
            shapely.distance(outline.lines, points) <= reach
        )
        where = f"in the polygons of {outline.name} or within {reach_km:g} km of its lines"
        if not kept.any():
            raise InputError(
                f"There are no candidates {where}. Check both files, or raise --reach-km."
            )
        self.notes.append(f"{kept.sum():,} of {len(table):,} candidates lie {where}.")
        return table[kept].reset_index(drop=True)

    def table(self, source: Any, what: str) -> pd.DataFrame:
        """A user's sites, which must be in the fit's hemisphere."""
        prediction = prepare(self.fit, source, self.options, **self.reading)
        self.fit, table = prediction.fit, self._noted(prediction.sites)
        if self.cores.empty:
            self.cores = cores_of_hemisphere(self.fit, south=bool(table["lat"].median() < 0))
        if (other := ~np.isin(table["lat"] < 0, self.cores["lat"] < 0)).any():
            raise InputError(
                f"Of the {what}, {listed(table, other)} would be in the other hemisphere from the "
                "fitted cores. Check the signs of the latitudes, or use a fit of that ice sheet."
            )
        return table

    def _grid(self, make: Callable[..., Grid], most: int) -> Grid:
        """Refused before any cell is laid out, or else before any is given a climate."""

        def check(count: int) -> None:
            if count > most:
                raise InputError(
                    f"{count:,} cells are too many for one plan, which takes at most {most:,}. Ask "
                    "for fewer --points, or a wider --spacing-km."
                )

        check(self.points if self.spacing_km is None else 0)
        grid = make(points=self.points, spacing_km=self.spacing_km)
        check(len(grid.cells))
        return grid

    def _noted(self, sites: Sites) -> pd.DataFrame:
        self.notes += [n for n in (*sites.notes, sites.year_note) if n and n not in self.notes]
        return sites.table

    def _dimensions(self, source: Any) -> set[int]:
        """Those of a vector file's shapes; none for a table."""
        if not isinstance(source, str | os.PathLike) or not is_vector(read_bytes(Path(source))):
            return set()
        options: dict[str, Any] = {name: self.reading.get(name) for name in ("crs", "encoding")}
        shapes = read_shapes(source, layer=self.reading.get("sheet"), **options)
        return set(shapely.get_dimensions(shapes.geometries).tolist()) - {-1}

    def _laid_out(self, outline: Outline) -> pd.DataFrame:
        cores = self.cores
        plane, parts = polar_crs(cores["lat"]), []
        if not outline.area.is_empty:
            make = partial(make_grid, cores["lat"], cores["lon"], region=outline.area)
            grid = self._grid(make, _MOST_CANDIDATES)
            names, (lat, lon) = [f"cell {number + 1}" for number in grid.cells], grid.centres()
            parts.append(pd.DataFrame({"site": names, "lat": lat, "lon": lon}))
        lines = shapely.get_parts(outline.lines)
        step = max(1000.0, outline.lines.length / _ALONG_LINES)
        for number, line in enumerate(lines, 1):
            along: Floats = np.linspace(0, line.length, int(line.length // step) + 2)
            x, y = shapely.get_coordinates(shapely.line_interpolate_point(line, along)).T
            lat, lon = to_lat_lon(x, y, plane)
            km = np.cumsum(np.diff(along, prepend=0) / scale_factor(lat, plane)) / 1000
            names = [f"line {number} " * (len(lines) > 1) + f"km {at:.1f}" for at in km]
            parts.append(pd.DataFrame({"site": names, "lat": lat, "lon": lon}))
        sites = laid_out_sites(self.fit, pd.concat(parts, ignore_index=True), self.options)
        if sites is None:
            raise InputError(
                f"There are no candidates: no place in {outline.name} has both a temperature and "
                "an SMB. Give a --climate that covers it."
            )
        return self._noted(sites)
