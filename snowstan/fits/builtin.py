"""The fits that ship in the package: few draws, few digits, and no measurements."""

import json
import os
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.base.errors import InputError
from snowstan.base.remarks import listing
from snowstan.fits.origin import ice_sheet_of
from snowstan.fits.result import EitherIceSheet, Fit, load
from snowstan.readers.cores import Cores

DRAWS = 150
"""Of each chain."""
_STEPS_PER_SD = 32
_CORE_COLUMNS = ["core", "campaign", "lat", "lon", "temperature_c", "smb_m_we", "year", "reference"]


def opened(fit: Fit | str | os.PathLike[str]) -> Fit:
    """A fit, or the one that `load` gives for this name."""
    if isinstance(fit, str | os.PathLike) and (
        str(fit).startswith("builtin") or os.path.exists(fit)
    ):
        return load(fit)
    if not isinstance(fit, Fit):
        raise InputError(
            'This needs a fit. Get one from snowstan.fit or snowstan.load, or give "builtin".'
        )
    return fit


def chosen_for(fit: Fit, south: bool) -> Fit:
    """For `builtin`, the built-in fit of this hemisphere. Any other fit is its own choice."""
    return load(f"builtin:{ice_sheet_of(south)}") if isinstance(fit, EitherIceSheet) else fit


def chosen_at(fit: Fit, sites: pd.DataFrame) -> Fit:
    """`chosen_for` the hemisphere of a table of sites."""
    south = (sites["lat"] < 0).to_numpy()
    if isinstance(fit, EitherIceSheet) and south.any() != south.all():
        odd = south if south.mean() < 0.5 else ~south
        raise InputError(
            "The fit `builtin` takes one ice sheet at a time, and the other sites are not in the "
            f"hemisphere of {listing(sites['site'][odd].tolist())}. Check the signs of the "
            "latitudes, or give each ice sheet a table of its own."
        )
    return chosen_for(fit, bool(south.all()))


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
