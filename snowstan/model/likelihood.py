"""The fitted curves at the measurements, and the pointwise log likelihood that they give. Both are
computed from the draws when they are needed."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from snowstan.model.core_errors import CoreErrors
from snowstan.model.parts import Draws, StackedDraws
from snowstan.model.specification import Specification
from snowstan.physics import Floats

Measure = Callable[[CoreErrors, Floats, Floats, Floats], Floats]
"""Takes what `CoreErrors.log_density` takes: the errors, the measured densities, the sites' mean
densities and the depths. Its result has their first two axes, of core and depth."""

_CHUNK = 500_000  # values
# Cores share a call up to so many values. Past that, padding the short ones costs more than calls.
_TOGETHER = 50_000


def pointwise(spec: Specification, posterior: xr.Dataset) -> Iterator[tuple[slice, Floats]]:
    """Rows of the measurements, and their log likelihood shaped (draw, row)."""
    parts = at_measurements(
        spec, StackedDraws(posterior), lambda errors, *at: errors.log_density(*at)
    )
    return ((rows, values.T) for rows, values in parts)


def at_measurements(
    spec: Specification, draws: Draws, measure: Measure
) -> Iterator[tuple[slice, Floats]]:
    """Rows of the measurements in order, and `measure` of each on the first axis."""
    depth, measured = spec.cores.measurements[["depth_m", "density_kg_m3"]].to_numpy().T
    starts, stops = np.array([(rows.start, rows.stop) for rows in spec.core_rows]).T
    climate = spec.sites[["temperature_c", "smb_m_we"]].to_numpy().T
    count = len(draws["theta"])
    step = max(1, _CHUNK // count)
    for cores in _runs((stops - starts).tolist(), min(step, _TOGETHER // count)):
        site, first, stop = spec.core_site[cores], starts[cores, None], stops[cores, None]
        index = first + np.arange((stop - first).max())
        real, index = index < stop, np.minimum(index, stop - 1)
        values, year = spec.site_values(draws, site), spec.core_year[cores, None]
        where = {"over": depth[index], "weight": real.astype(float), "year": year}
        curve = spec.curve(draws, values, *climate[:, site, None], **where)
        errors = spec.model.errors.fitted(spec, draws, cores)
        for start in range(0, index.shape[1], step):
            part, kept = index[:, start : start + step], real[:, start : start + step]
            found = measure(errors, measured[part], curve.density(depth[part]), depth[part])
            yield slice(int(part[0, 0]), int(part[-1, -1]) + 1), found[kept]


def _runs(sizes: list[int], room: int) -> Iterator[list[int]]:
    """Consecutive cores that fit in `room` when each is as long as the longest, or else one."""
    run: list[int] = []
    longest = 0
    for core, size in enumerate(sizes):
        if run and (len(run) + 1) * max(longest, size) > room:
            yield run
            run, longest = [], 0
        run.append(core)
        longest = max(longest, size)
    yield run
