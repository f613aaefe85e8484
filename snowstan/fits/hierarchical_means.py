"""The paper's Table 1."""

import numpy as np
import pandas as pd
import xarray as xr

from snowstan import physics
from snowstan.fits.mixing import measures
from snowstan.model.specification import Specification

# A, E and the first critical density are Herron and Langway's; the paper takes the other two
# from the studies that Hörhold et al. (2011) review.
_ROWS = {
    "surface_density": ("kg/m3", np.nan),
    "A1": ("1/m", physics.HERRON_LANGWAY_A[0]),
    "E1": ("J/mol", physics.HERRON_LANGWAY_E[0]),
    "A2": ("1/sqrt(m yr)", physics.HERRON_LANGWAY_A[1]),
    "E2": ("J/mol", physics.HERRON_LANGWAY_E[1]),
    "critical_density1": ("kg/m3", 550.0),
    "critical_density2": ("kg/m3", 730.0),
    "critical_density3": ("kg/m3", 830.0),
}


def table(spec: Specification, posterior: xr.Dataset) -> pd.DataFrame:
    """The hierarchical means in the field's units, a row each."""
    theta = posterior["gamma"].to_numpy()[..., physics.GAMMA_OF_FIELD]
    A = np.exp(physics.arrhenius_shift(theta, -spec.prior.inv_reference_temperature)[..., 1:3])
    E = np.exp(theta[..., physics.LOG_E])
    draws = np.dstack(
        [
            1000 * physics.density_from(theta[..., 0]),
            *(value[..., stage] for stage in (0, 1) for value in (A, E)),
            1000 * physics.critical_density(theta[..., physics.LOGIT_RHO]),
        ]
    )
    flat = draws.reshape(-1, len(_ROWS))
    units, previous = zip(*_ROWS.values(), strict=True)
    comparable = np.isfinite(previous) & (np.ptp(flat, axis=0) > 0)
    # A is the exponential of a wide distribution, so a few draws decide its mean and sd.
    skewed = np.isin(list(_ROWS), ["A1", "A2"])
    columns = {
        "units": units,
        "previous_estimate": previous,
        "previous_quantile": np.where(comparable, np.mean(flat <= previous, axis=0), np.nan),
        "mean": np.where(skewed, np.nan, flat.mean(axis=0)),
        "median": np.median(flat, axis=0),
        "sd": np.where(skewed, np.nan, flat.std(axis=0)),
        "q05": np.quantile(flat, 0.05, axis=0),
        "q95": np.quantile(flat, 0.95, axis=0),
        **measures(draws),
    }
    return pd.DataFrame(columns, index=pd.Index(list(_ROWS), name="parameter"))


def number(value: float) -> str:
    """A cell of the table as text: four figures, but all those of a large number."""
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
