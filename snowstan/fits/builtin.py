"""The fits that ship in the package: few draws, few digits, and no measurements."""

import json
from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from snowstan.fits.result import Fit
from snowstan.readers.cores import Cores

DRAWS = 150
"""Of each chain."""
_STEPS_PER_SD = 32
_CORE_COLUMNS = ["core", "campaign", "lat", "lon", "temperature_c", "smb_m_we", "year", "reference"]


def as_built_in(fit: Fit, name: str, credit: str, climate: str, draws: int = DRAWS) -> Fit:
    """What may ship of a fit of real cores. It predicts as the whole fit does.

    Args:
        name: Such as "builtin:greenland".
        credit, climate: Who measured the cores, and where their temperature and SMB come from.
    """
    spec = fit.spec
    table = spec.cores.table.filter(_CORE_COLUMNS)
    table = table.assign(deepest_m=spec.bottom_m, section_m=spec.section_length)
    cores = Cores(table, spec.cores.measurements.iloc[:0])
    kept = {"draw": np.unique(np.linspace(0, fit.posterior.sizes["draw"] - 1, draws).astype(int))}
    # A core's own layering would give its measurements back in outline, and predicts nothing.
    posterior = fit.posterior.drop_dims("core_node").isel(kept).map(_packed, keep_attrs=True)
    posterior, stats = (
        part.assign_coords(draw=range(len(kept["draw"])))
        for part in (posterior, fit.sample_stats.isel(kept))
    )
    for variable in (*posterior.values(), *stats.values()):
        variable.encoding = {"zlib": True, "complevel": 9, "shuffle": True}
        variable.encoding["chunksizes"] = variable.shape
    attrs = {"builtin": name, "credit": credit, "training_climate": climate}
    if fit.residual_check is not None:
        attrs["residual_check"] = json.dumps(asdict(fit.residual_check))
    return Fit(replace(spec, cores=cores), posterior, stats, fit.attrs | attrs)


def _packed(variable: xr.DataArray) -> xr.DataArray:
    """Rounded to a power of two far below each value's spread, whose zeros then compress away."""
    values = variable.to_numpy()
    if values.ndim == 2:
        return variable
    low, high = np.quantile(values, [0.16, 0.84], axis=(0, 1))
    step = np.maximum((high - low) / (2 * _STEPS_PER_SD), 1e-30)
    # A skewed value, such as A, must not be rounded to nothing in its lower tail.
    if values.min() > 0:
        step = np.minimum(step, values / _STEPS_PER_SD)
    step = 2 ** np.floor(np.log2(step))
    return variable.copy(data=(np.round(values / step) * step).astype(values.dtype))
