"""Whether a program's Gaussian processes are those that its model declares.

The log likelihood vouches for the curve and the errors, but the correlation leaves no trace in it.
So the program's log density is taken at one point with two sets of distances. Every other term
cancels, a user's own priors included, and the difference must be the one that is computed here.
"""

from typing import Any

import numpy as np

from snowstan.base.errors import SamplingError
from snowstan.model.parts import Draws
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.sampler.latent import Layout
from snowstan.sampler.warmup import Runner, Tuning, probe

_TOLERANCE = 0.01


def follows_correlation(spec: Specification, run: Runner, tuning: Tuning) -> bool:
    """Whether the density answers to distance as the declared correlation and mean would."""
    gaps = []
    for factor in (1, 2):
        data = tuning.data | {"distance": factor * np.asarray(tuning.data["distance"])}
        try:
            output = probe(run, data, 1, tuning.inits[0])
        except SamplingError:
            return False
        draw = {name: values[0] for name, values in output.draws.items()}
        gaps.append(draw["lp__"] - _log_density(spec, data, draw, factor * spec.distance))
    return bool(np.ptp(gaps) < _TOLERANCE)


def _log_density(spec: Specification, data: dict[str, Any], draw: Draws, distance: Floats) -> float:
    """The terms of stan/functions/spatial.stan and coregional.stan that depend on distance."""
    V_dof, free = data["V_dof"], Layout(spec).free

    def term(fields: Floats, prefix: str, factor: int, dof: float, scale: Floats) -> float:
        """Fields with an inverse-Wishart covariance. The joint density less that of all but the
        last gives the last field's regression on the others."""
        shape = np.ravel(draw[f"{prefix}range_km"])[factor], np.sum(draw.get(f"{prefix}nugget", 0))
        R = spec.model.correlation(distance, *shape)
        scatter = fields.T @ np.linalg.solve(R, fields) + np.diag(scale)
        spatial, among = np.linalg.slogdet(R)[1], np.linalg.slogdet(scatter)[1]
        return -0.5 * (fields.shape[1] * spatial + (dof + len(R)) * among)

    mean = spec.spatial_mean(draw["gamma"], draw.get("trend", np.zeros(0)), spec.sites)
    D, scale = (draw["theta"] - mean)[:, free], np.array(data["V_scale"])[free]
    if "V" in draw:
        total = term(D, "", 0, V_dof, scale)
    elif spec.model.n_factors is None:
        ranges = np.resize(np.arange(np.size(draw["range_km"])), 12)
        total = sum(term(D[:, [j]], "", ranges[j], V_dof - 11, scale[[j]]) for j in range(12))
    else:
        total = sum(
            sign * term(D[:, :count], "", j, V_dof - 12 + count, scale[:count])
            for j in range(len(free))
            for sign, count in ((1, j + 1), (-1, j))
        )
    for j in range(spec.smoother.size):
        dof, spread = 2 * np.array(data["beta_variance_prior"])
        total += term(draw["beta"][:, [j]], "beta_", 0, dof, np.array([spread]))
    return total
