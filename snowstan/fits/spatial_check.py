"""Whether a program's Gaussian processes are those that its model declares.

The log likelihood vouches for the curve and the errors, but the correlation leaves no trace in it.
So the program's log density is taken at one point with the distances stretched. Every other term
cancels, a user's own priors included, and the changes must be those that are computed here.
"""

from typing import Any

import numpy as np

from snowstan.base.errors import SamplingError
from snowstan.model.parts import Draws
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.warmup import Runner, Tuning, probe

_TOLERANCE = 0.01
# Two correlations can agree by chance on one change. Shrinking might make a smooth one singular.
_STRETCHES = (1, 1.4, 2, 4)


def follows_correlation(spec: Specification, run: Runner, tuning: Tuning) -> bool:
    """Whether the density answers to distance as the declared correlation and mean would."""
    gaps, tuned, init, name = [], tuning.data, tuning.inits[0], "distance"
    if spec.model.neighbours:
        # The non-centring has a term of its own that depends on distance, so it is left off.
        tuned, name = spec.stan_data(), "pair_distance"
        init = {key: value for key, value in init.items() if key != "spread"}
    for factor in _STRETCHES:
        data = tuned | {name: factor * np.asarray(tuned[name])}
        try:
            output = probe(run, data, 1, init)
        except SamplingError:
            return False
        draw = {name: values[0] for name, values in output.draws.items()}
        gaps.append(draw["lp__"] - _log_density(spec, data, draw, factor))
    return bool(np.ptp(gaps) < _TOLERANCE)


def _log_density(spec: Specification, data: dict[str, Any], draw: Draws, apart: float) -> float:
    """The terms of stan/functions/spatial.stan and coregional.stan that depend on distance, with
    the sites so many times as far `apart`."""
    V_dof, free = data["V_dof"], LatentLayout(spec).free

    def correlation(distance: Floats, range_km: float, nugget: float) -> Floats:
        return spec.model.correlation(apart * distance, range_km, nugget)

    def whitened(fields: Floats, range_km: float, nugget: str) -> tuple[Floats, float]:
        """The fields with their correlation taken out, and its log determinant."""
        shape = range_km, np.sum(draw.get(nugget, 0))
        if spec.model.neighbours:
            U = spec.neighbourhood.whitener(correlation, *shape)
            fresh, spatial = U @ fields, -2 * np.log(U.diagonal()).sum()
        else:
            root = np.linalg.cholesky(correlation(spec.distance, *shape))
            fresh, spatial = np.linalg.solve(root, fields), 2 * np.log(root.diagonal()).sum()
        return fresh, spatial

    def term(fields: Floats, prefix: str, factor: int, dof: float, scale: Floats) -> float:
        """Fields with an inverse-Wishart covariance. The joint density less that of all but the
        last gives the last field's regression on the others."""
        range_km = np.ravel(draw[f"{prefix}range_km"])[factor]
        fresh, spatial = whitened(fields, range_km, f"{prefix}nugget")
        among = np.linalg.slogdet(fresh.T @ fresh + np.diag(scale))[1]
        return -0.5 * (fields.shape[1] * spatial + (dof + len(fields)) * among)

    mean = spec.spatial_mean(draw["gamma"], draw.get("trend", np.zeros(0)), spec.sites)
    one = {name: np.asarray(value)[None] for name, value in draw.items()}
    deviations = spec.site_values(one)[:, 0] - np.hstack([mean, spec.field_mean(spec.sites)])
    deviations /= spec.model.curve.site_spread(one, spec.sites).T
    D, scale = deviations[:, free], np.array(data["V_scale"])[free]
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
    # Any other field has its sd among the parameters.
    for field in spec.fields[bool(spec.smoother.size) :]:
        own = deviations[:, spec.field_columns[field]] / draw[field.sd]
        fresh, spatial = whitened(own, float(draw[field.range_km]), field.nugget)
        total -= 0.5 * (field.size * spatial + np.sum(fresh**2))
    return total
