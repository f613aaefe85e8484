"""Fits whose curves are denser near the surface than below it, and have a further quantity."""

from dataclasses import replace
from functools import cache

import numpy as np
from built_fits import assemble
from scipy import special
from shaped_fits import shaped_fit

import snowstan
from snowstan.model.curves import MeanCurve


def ice_share(depth):
    return 0.5 * np.exp(-(((depth - 5) / 2) ** 2))


class IceSlabCurve(MeanCurve):
    quantities = {"ice_fraction": ("1", "share of the firn that is refrozen ice")}  # noqa: RUF012

    def ice_fraction(self, depth):
        sites, draws = self.values.shape[:2]
        return np.broadcast_to(ice_share(depth)[..., None], (sites, depth.shape[-1], draws))

    def logit(self, depth, dtype=np.float64):
        dry, ice = super().logit(depth), self.ice_fraction(depth)
        whole = special.expit(dry) + ice * special.expit(-dry)
        return (np.log(whole) - np.log1p(-ice) - special.log_expit(-dry)).astype(dtype)


def with_ice(fit):
    """The fit's draws, with a slab of ice in every curve."""
    spec = replace(fit.spec, model=replace(fit.spec.model, curve=IceSlabCurve))
    return assemble(fit, spec, {name: fit.draws(name) for name in fit.posterior})


@cache
def melting_fit():
    """Made-up draws of melt_svsd at six simulated sites, with a steep rise of melt after 1995."""
    cores = snowstan.simulate(sites=6, measurements=400, model="melt_svsd").cores
    fit = shaped_fit(cores, "melt_svsd", draws=100)
    fit.posterior["melt_trend"][..., 3] += 2
    return assemble(fit, fit.spec, {name: fit.draws(name) for name in fit.posterior})
