"""What a user must know of a prediction: where its fit came from, and what lies beyond it."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from snowstan import __version__
from snowstan.base.errors import warn
from snowstan.base.remarks import listing
from snowstan.climate import builtin
from snowstan.fits.origin import (
    ice_sheet_of,
    known_places,
    nearest_core_km,
    origin,
    short_credit,
    uses_other_cores,
)
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.physics.geometry import unit_vectors
from snowstan.physics.melt import MELT_ABOVE_C, melt_is_likely
from snowstan.readers import site_column

_CLIMATE = {"temperature_c": "Temperature (°C)", "smb_m_we": "SMB (m w.e./yr)"}


def simulated_note(fit: Fit) -> str:
    """A sentence if any fitted core came from `simulate`, and otherwise nothing."""
    marked = fit.cores.simulated()
    if not marked.any():
        return ""
    share = "" if marked.all() else f" ({marked.sum()} of {len(marked)})"
    return f"This comes from simulated cores{share}, and describes no real place."


def origin_notes(fit: Fit, sites: pd.DataFrame) -> list[str]:
    """One line for the terminal, if a fit rests on other people's cores: where they are credited,
    and how far off they lie."""
    if not uses_other_cores(fit):
        return []
    low, high = (f"{km:,.0f}" for km in np.quantile(nearest_core_km(fit, sites), [0, 1]))
    return [
        f"{short_credit(fit)} The nearest core is {low}{f' to {high}' * (low != high)} km away."
    ]


def credit(fit: Fit, sites: pd.DataFrame) -> str:
    """In full, for a file: whose cores and whose climate stand behind a result at these sites."""
    built_in = sites["climate_source"] == builtin.NAME
    climates = [
        f"The built-in climate of {name.title()} is smoothed from {builtin.ice_sheet(name).credit}."
        for name in map(ice_sheet_of, np.unique(sites["lat"][built_in] < 0))
    ]
    return " ".join([*origin(fit), *climates])


def provenance(fit: Fit, draws: int, seed: int) -> dict[str, str]:
    """Attributes for any dataset that is made from a fit."""
    spec, note = fit.spec, simulated_note(fit)
    return {
        "source": (
            f"snowstan {__version__}: {draws} draws (seed {seed}) of {spec.model.name} with the "
            f"{spec.prior.name} prior, fitted to {len(fit.cores.table)} cores"
        ),
        "verdict": fit.verdict.status,
        **({"caveat": fit.verdict.caveat} if fit.verdict.caveat else {}),
        **({"credit": " ".join(origin(fit))} if uses_other_cores(fit) else {}),
        **({"simulated": note} if note else {}),
        **({"correlation": fit.correlation_doubt} if fit.correlation_doubt else {}),
    }


def climate_outside(fit: Fit, sites: pd.DataFrame) -> dict[str, NDArray[np.bool_]]:
    """For temperature and for SMB, the sites that lie outside the cores' range."""
    result, known = {}, known_places(fit)
    for column in _CLIMATE:
        fitted, values = known[column], sites[column].to_numpy(float)
        # Interpolating a core's own value can miss it by a rounding error.
        result[column] = ~np.isclose(values, np.clip(values, fitted.min(), fitted.max()), rtol=1e-7)
    return result


def listed(sites: pd.DataFrame, chosen: NDArray[np.bool_]) -> str:
    """Some sites by name, or counted if they are a map's cells."""
    if "cell" in sites:
        return f"{chosen.sum():,} of {len(sites):,} cells"
    return listing(sites["site"][chosen].tolist())


def warn_of_doubts(fit: Fit, sites: pd.DataFrame, depth: Floats) -> None:
    """Warn of a fit that has not converged, and of whatever lies outside its cores' range."""
    cores = known_places(fit)
    _warn_of_the_fit(fit, sites)
    if doubt := fit.correlation_doubt:
        warn(doubt)
    for column, outside in climate_outside(fit, sites).items():
        if outside.any():
            warn(
                f"{_CLIMATE[column]} is outside the fitted range, {cores[column].min():.4g} to "
                f"{cores[column].max():.4g}, at {listed(sites, outside)}. The prediction there is "
                "an extrapolation."
            )
    if (outside := ~np.isin(sites["lat"] < 0, cores["lat"] < 0)).any():
        warn(f"The fitted cores are all in the other hemisphere from {listed(sites, outside)}.")
    if depth.max() > (deepest := fit.spec.deepest_m):
        warn(
            f"Depths to {depth.max():g} m are outside the fitted range, which ends at "
            f"{deepest:g} m. The prediction below that is an extrapolation."
        )
    _warn_of_sections(fit, sites)
    _warn_of_melt(fit, sites)
    if "campaign" in sites:
        given = sites["campaign"].fillna("")
        fitted = fit.cores.table["campaign"]
        if (unknown := ((given != "") & ~given.isin(fitted)).to_numpy(bool)).any():
            warn(
                f"The campaign of {listed(sites, unknown)} is not among the fitted ones, so a new "
                "measurement there takes its scale from all of them."
            )


def _warn_of_melt(fit: Fit, sites: pd.DataFrame) -> None:
    model = fit.spec.model
    if not model.curve.melts and (warm := melt_is_likely(sites["temperature_c"])).any():
        warn(
            f"Summer melt is likely at {listed(sites, warm)}, where it is warmer than "
            f"{MELT_ABOVE_C:g} °C, and {model.name} is a model of dry snow. Refrozen water makes "
            "real firn denser, and its air content less, than these intervals allow. Use a fit of "
            "melt_svsd there."
        )


def _warn_of_sections(fit: Fit, sites: pd.DataFrame) -> None:
    length = site_column(sites, "section_m")
    if length is None:
        return
    low, high = fit.spec.section_length.min(), fit.spec.section_length.max()
    if (outside := (length < low / 1.5) | (length > high * 1.5)).any():
        warn(
            f"section_m is outside the fitted cores' range, {low:.2g} to {high:.2g} m, at "
            f"{listed(sites, outside)}, so the scatter of a new core there is a guess."
        )


def _warn_of_the_fit(fit: Fit, sites: pd.DataFrame) -> None:
    verdict, fitted = fit.verdict, fit.spec.sites
    if not verdict.trusted:
        warn("The fit has not converged, so these predictions cannot be trusted. See its summary.")
        return
    if verdict.sites:
        tree = KDTree(unit_vectors(fitted["lat"], fitted["lon"]))
        nearest = tree.query(unit_vectors(sites["lat"], sites["lon"]))[1]
        if (near := fitted["site"].isin(verdict.sites).to_numpy()[nearest]).any():
            warn(
                f"The fit has not converged at the core nearest to {listed(sites, near)}, so the "
                "intervals there are less sure. See its summary."
            )
    # Such a core also pulls on what all sites share, so it matters however far away it is.
    if cores := list(verdict.unexplained_cores):
        warn(
            f"The fit does not explain {listing(cores)}, so these intervals may not hold, least "
            "of all near there. Its summary says what to do."
        )
