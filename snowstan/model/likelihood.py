"""The pointwise log likelihood, computed from the draws when it is needed."""

from collections.abc import Iterator

import xarray as xr

from snowstan.model.parts import Pooled
from snowstan.model.specification import Specification
from snowstan.physics import Floats

_CHUNK = 500_000  # values


def pointwise(spec: Specification, posterior: xr.Dataset) -> Iterator[tuple[slice, Floats]]:
    """Rows of the measurements, and their log likelihood shaped (draw, row)."""
    draws = Pooled(posterior)
    depth, measured = spec.cores.measurements[["depth_m", "density_kg_m3"]].to_numpy().T
    step = max(1, _CHUNK // len(draws["theta"]))
    for core, rows in enumerate(spec.core_rows):
        curve, errors = spec.core_curve(draws, core), spec.model.errors.fitted(spec, draws, [core])
        for start in range(rows.start, rows.stop, step):
            part = slice(start, min(start + step, rows.stop))
            density = curve.density(depth[part])
            yield part, errors.log_density(measured[part], density, depth[part])[0].T
