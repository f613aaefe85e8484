"""A fit as ArviZ takes it, with the groups that are too large to save."""

import warnings
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.base.processes import say
from snowstan.model import likelihood
from snowstan.model.core_errors import CoreErrors
from snowstan.model.parts import Draws, StackedDraws
from snowstan.model.specification import Specification
from snowstan.physics import Floats

MAX_BYTES = 250_000_000
"""Of the two groups that have a value for each draw and measurement, unless draws are asked for."""
OBSERVED = "density_kg_m3"
_BYTES_PER_VALUE = 2 * 4


def arviz() -> ModuleType:
    """ArviZ, which is slow to import, without the notice that 0.23 gives of its successor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def convert(
    spec: Specification,
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    draws: int | None,
    seed: int,
) -> Any:
    """`Fit.to_arviz`. The result's type depends on the version of ArviZ."""
    kept = {"draw": _kept_draws(spec, posterior, draws)}
    groups = {"posterior": posterior.isel(kept), "sample_stats": sample_stats.isel(kept)}
    if len(spec.cores.measurements):
        groups |= _measured_groups(spec, groups["posterior"], np.random.default_rng(seed))
    groups["constant_data"] = xr.Dataset(
        {"core_site": ("core", spec.core_site)}, {"core": list(spec.cores.table["core"])}
    )
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _kept_draws(spec: Specification, posterior: xr.Dataset, draws: int | None) -> NDArray[np.int64]:
    """Evenly spaced within each chain."""
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws is None:
        draws = max(chains, MAX_BYTES // (_BYTES_PER_VALUE * max(len(spec.cores.measurements), 1)))
        if draws < chains * length:
            say(
                f"Keeping {draws // chains * chains:,} of {chains * length:,} draws, to stay "
                f"within {MAX_BYTES / 1e6:.0f} MB. Ask for more with draws=."
            )
    elif not isinstance(draws, Integral) or draws < chains:
        raise InputError(
            f"draws counts those of all {chains} chains, so it must be a whole number of {chains} "
            f"or more, not {draws!r}."
        )
    return np.linspace(0, length - 1, min(draws // chains, length)).round().astype(np.int64)


def _measured_groups(
    spec: Specification, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(spec.cores.measurements)
    pointwise = np.empty((shape[0] * shape[1], shape[2]), np.float32)
    for rows, values in likelihood.pointwise(spec, posterior):
        pointwise[:, rows] = values

    def group(values: NDArray[np.float32], **attrs: str) -> xr.Dataset:
        variable = ("chain", "draw", "measurement"), values.reshape(shape), attrs
        coords = {name: posterior[name] for name in ("chain", "draw")}
        return xr.Dataset({OBSERVED: variable}, coords | {"measurement": range(shape[2])})

    return {
        "log_likelihood": group(pointwise, long_name="log density of a measurement in g cm-3"),
        "posterior_predictive": group(
            replicated(spec, StackedDraws(posterior), rng), units="kg m-3"
        ),
        "observed_data": observed(spec),
    }


def observed(spec: Specification) -> xr.Dataset:
    """The measurements. Their places are coordinates, since ArviZ takes every variable for data."""
    rows = spec.cores.measurements
    coords: dict[str, Any] = {
        name: ("measurement", rows[name].to_numpy(float), {"units": "m"})
        for name in ("depth_m", "top_m", "bottom_m")
    }
    coords |= {"core_index": ("measurement", spec.cores.core_index())}
    density = "measurement", rows[OBSERVED].to_numpy(float), {"units": "kg m-3"}
    return xr.Dataset({OBSERVED: density}, coords | {"measurement": range(len(rows))})


def replicated(spec: Specification, draws: Draws, rng: np.random.Generator) -> NDArray[np.float32]:
    """The cores measured again, each with its own layering and bias, in kg/m³ and shaped (draw,
    measurement)."""

    def measure(errors: CoreErrors, measured: Floats, density: Floats, depth: Floats) -> Floats:
        normal = np.isinf(errors.nu).all()
        error = (
            rng.normal(size=density.shape) if normal else rng.standard_t(errors.nu, density.shape)
        )
        return errors.measure(density, depth, error, rng.uniform(size=density.shape))

    result = np.empty((len(draws["theta"]), len(spec.cores.measurements)), np.float32)
    for rows, values in likelihood.at_measurements(spec, draws, measure):
        result[:, rows] = values.T
    return result
