"""Whose cores stand behind a built-in fit, or behind a fit's regional prior."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from snowstan.fits.result import Fit
from snowstan.model.regional import RegionalPrior
from snowstan.physics import Floats
from snowstan.physics.geometry import EARTH_RADIUS_KM, unit_vectors

DEEP_M = 30.0
_PLACE = ["lat", "lon", "temperature_c", "smb_m_we"]


def uses_other_cores(fit: Fit) -> bool:
    """Whether the fit rests on cores that its user has not seen."""
    return "builtin" in fit.attrs or isinstance(fit.spec.prior, RegionalPrior)


def own_origin(fit: Fit) -> str:
    """How many cores were fitted; and for a built-in fit whose they are, and their climate."""
    spec, attrs = fit.spec, fit.attrs
    kind = "simulated cores" if spec.cores.simulated().any() else "cores"
    sentences = [
        f"{len(spec.bottom_m):,} {kind} at {len(spec.sites):,} sites, of which "
        f"{(spec.bottom_m > DEEP_M).sum():,} pass {DEEP_M:g} m; the deepest reaches "
        f"{spec.bottom_m.max():.0f} m."
    ]
    if "credit" in attrs:
        sentences += [f"Credit: {attrs['credit']}.", f"Their climate: {attrs['training_climate']}."]
    return " ".join([*sentences, *_prior_origin(fit, "That fit")])


def origin(fit: Fit) -> list[str]:
    """What goes with any result of a fit that `uses_other_cores`; nothing for another."""
    if "builtin" in fit.attrs:
        return [f"{fit.attrs['builtin']} is a fit of {own_origin(fit)}"]
    return _prior_origin(fit, "This fit")


def short_credit(fit: Fit) -> str:
    """A sentence that says where the `origin` of a fit that `uses_other_cores` stands in full."""
    if name := fit.attrs.get("builtin"):
        count = len(fit.cores.table)
        return f"Credit: `snowstan summary {name}` names the sources of its {count:,} cores."
    return f"Credit: the fit's summary names the cores behind its {fit.spec.prior.name} prior."


def ice_sheet_of(south: bool) -> str:
    """The name of a hemisphere's ice sheet."""
    return "antarctica" if south else "greenland"


def cores_of_hemisphere(fit: Fit, south: bool) -> pd.DataFrame:
    """The table of a fit's cores there, or of them all if it has none there."""
    table = fit.cores.table
    here = (table["lat"] < 0) == south
    return table[here] if here.any() else table


def _prior_origin(fit: Fit, subject: str) -> list[str]:
    prior = fit.spec.prior
    if not isinstance(prior, RegionalPrior):
        return []
    return [f"{subject} has the {prior.name} prior, which comes from a fit of {prior.origin}"]


def known_places(fit: Fit) -> pd.DataFrame:
    """The position and climate of the fitted cores, and of the sites behind their prior."""
    own, behind = fit.cores.table[_PLACE], fit.spec.prior.known_sites
    return pd.concat([own, behind[_PLACE]], ignore_index=True) if len(behind) else own


def nearest_core_km(fit: Fit, sites: pd.DataFrame) -> Floats:
    """From each site to the nearest of the `known_places`."""
    known = known_places(fit)
    tree = KDTree(unit_vectors(known["lat"], known["lon"]))
    chord = tree.query(unit_vectors(sites["lat"], sites["lon"]))[0]
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))


is_borrowed = uses_other_cores  # its released name
