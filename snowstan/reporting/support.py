"""Which figures a survey is large enough for."""

import numpy as np

from snowstan.base.errors import InputError
from snowstan.fits.result import Fit
from snowstan.physics.geometry import unit_vectors
from snowstan.physics.polar import polar_crs

FEWEST_TO_MAP = 5
FEWEST_FOR_PATTERNS = 15
"""Of sites. With fewer, how the twelve parameters vary between sites is mostly their prior."""
_THINNEST = 0.05  # of a survey's length


def shows_patterns(fit: Fit) -> bool:
    """Whether the fit can say how its parameters vary from site to site."""
    return fit.spec.model.spatial and len(fit.spec.sites) >= FEWEST_FOR_PATTERNS


def check_mappable(fit: Fit) -> None:
    """Raise `InputError` unless the cores' hull is an area that is worth mapping."""
    sites = fit.spec.sites
    polar_crs(sites["lat"])
    fit.check_reproducible()
    remedy = (
        "To map an area around them, make the map with `snowstan map --region` and give it with "
        "--map (mapped= in Python)."
    )
    if len(sites) < FEWEST_TO_MAP:
        raise InputError(f"The cores lie at fewer than {FEWEST_TO_MAP} sites. {remedy}")
    places = unit_vectors(sites["lat"], sites["lon"])
    places -= places.mean(axis=0)
    length, width, _ = np.ptp(places @ np.linalg.svd(places, full_matrices=False)[2].T, axis=0)
    if width < _THINNEST * length:
        raise InputError(f"The cores lie along one line, so they enclose no area. {remedy}")
