"""The paper's Table 1."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from snowstan import physics
from snowstan.fits.mixing import measures
from snowstan.fits.origin import origin
from snowstan.model.specification import Specification

if TYPE_CHECKING:
    from snowstan.fits.result import Fit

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


def tail_in_words(fit: "Fit") -> str:
    """The tail ESS of the reported quantities, where it can be told."""
    tail = fit.diagnostics["ess_tail"].dropna()
    if tail.empty:
        return ""
    return (
        f"Tail ESS, on which the ends of 90% intervals rest, is least for {tail.idxmin()}, at "
        f"{tail.min():,.0f}; its median over the reported quantities is {tail.median():,.0f}."
    )


def approximation(fit: "Fit") -> str:
    """What stands in for the exact Gaussian process, if anything does."""
    if not (count := fit.spec.model.neighbours):
        return ""
    return (
        f"The Gaussian process is Vecchia's approximation, in which each site is conditioned on "
        f"{count:,} neighbour{'s' * (count > 1)}."
    )


def as_text(fit: "Fit") -> str:
    """What was fitted, the table and the verdict."""

    def number(value: float) -> str:
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    table = fit.summary().round({"previous_quantile": 3, "r_hat": 3, "ess_bulk": 0, "ess_tail": 0})
    text = table.rename_axis(None).to_string(float_format=number, na_rep="-")
    notes = f"A is too skewed for a mean or sd: read its median.\n{tail_in_words(fit)}".strip()
    parts = [
        repr(fit)[1:-1],
        *origin(fit),
        _scope(fit),
        approximation(fit),
        text,
        notes,
        str(fit.verdict),
    ]
    return "\n\n".join(filter(None, [*parts, "\n".join(references(fit))]))


def references(fit: "Fit") -> list[str]:
    """The studies behind a built-in fit in full, each after its number of cores."""
    if "builtin" not in fit.attrs:
        return []
    counts = fit.cores.table["reference"].value_counts()
    return [f"{n} core{'s' * (n > 1)}: {reference}" for reference, n in counts.items()]


def _scope(fit: "Fit") -> str:
    if "builtin" not in fit.attrs:
        return ""
    cold, warm = fit.cores.table["temperature_c"].agg(["min", "max"])
    dry, snowy = fit.cores.table["smb_m_we"].agg(["min", "max"])
    return (
        f"It is for dry snow from {cold:.1f} to {warm:.1f} °C, with an SMB of {dry:.3f} to "
        f"{snowy:.3f} m w.e./yr. It holds no measurements. A prediction says how far its nearest "
        "core is."
    )
