"""Draws from a model's prior alone, as its Stan program states it, made without CmdStan."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import stats
from scipy.sparse.linalg import spsolve

from snowstan import physics
from snowstan.base.errors import warn
from snowstan.fits.inference_data import OBSERVED, observed, replicated
from snowstan.model.layered_prior import LayeredPrior
from snowstan.model.likelihood import at_measurements
from snowstan.model.parts import Draws
from snowstan.model.priors import Pair, Prior
from snowstan.model.simulation import draw_effects
from snowstan.model.specification import Specification, specify
from snowstan.model.variants import ModelLike
from snowstan.physics import Floats
from snowstan.readers.cores import Cores
from snowstan.sampler.latent import BY_INFORMATION
from snowstan.sampler.options import check_counts

Draw = dict[str, Any]
"""A program's variables by name, each a number or an array."""


def prior_predictive(
    cores: Cores,
    model: ModelLike = "smoothed_svsd",
    prior: str | Prior = "reference",
    *,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """Draw the curves and measurements that a model expects of these cores before it is fitted.

    Only the cores' places, climates, campaigns, years and depths are used. This needs no CmdStan.

    Parameters
    ----------
    cores : Cores
        From `read_cores`.
    model, prior
        As in `fit`.
    draws : int
        How many surveys to draw. Each is joint across cores and depths.
    seed : int
        The same seed gives the same draws.

    Returns
    -------
    xarray.Dataset
        In kg/m³, by `draw` and `measurement`: `mean_density`, the site's curve, and `density`, a
        simulated measurement, kept within what can be measured. `observed` has the real ones, and
        the coordinates `core` and `depth_m` say where they are. A model that averages sections has
        the averaged rows.

    Raises
    ------
    InputError
        If `fit` would refuse the cores, the model or the prior.

    Examples
    --------
    >>> cores = snowstan.simulate(sites=4, measurements=100).cores
    >>> drawn = snowstan.prior_predictive(cores, "layered_svsd", draws=20)
    >>> drawn["density"].shape
    (20, 100)
    """
    check_counts(seed, draws=draws)
    spec, rng = specify(cores, model, prior), np.random.default_rng(seed)
    if not spec.model.shipped:
        warn(
            f"These draws follow the {spec.prior.name} prior and the parts that {spec.model.name} "
            "declares. A prior that is written only in its Stan program is not among them."
        )
    variables = from_prior(spec, draws, rng)
    curves = at_measurements(spec, variables, lambda errors, measured, density, depth: density)
    dims, units = ("draw", "measurement"), {"units": "kg m-3"}
    result = observed(spec).rename({OBSERVED: "observed"}).drop_vars("core_index")
    result["mean_density"] = dims, np.concatenate([part for _, part in curves]).T, units
    result["density"] = dims, replicated(spec, variables, rng), units
    result.attrs = {"title": "Simulated from the prior alone", "model": spec.model.name}
    result.attrs["prior"] = spec.prior.name
    names = list(spec.cores.measurements["core"])
    return result.assign_coords(draw=range(draws), core=("measurement", names))


def from_prior(spec: Specification, count: int, rng: np.random.Generator) -> Draws:
    """Every variable that the model's curve and errors read, with the draws on its first axis."""
    form = _Form.of(spec)
    each = [_one_draw(spec, form, rng) for _ in range(count)]
    return {name: np.array([draw[name] for draw in each]) for name in each[0]}


@dataclass(frozen=True)
class _Form:
    """How the paper's lesser variants differ, which only their programs and copies of them say."""

    normal_errors: bool
    one_scale: bool
    independent_fields: bool

    @classmethod
    def of(cls, spec: Specification) -> Self:
        code = re.sub(r"//.*", "", spec.model.stan_file.read_text("utf-8", "replace"))
        signs = r"\bnu\s*=\s*positive_infinity", r"\bsigma_tau\s*=\s*0\s*;", r"\[12\]\s*range_km"
        return cls(*(bool(re.search(sign, code)) for sign in signs))


def _one_draw(spec: Specification, form: _Form, rng: np.random.Generator) -> Draw:
    draw = _scalars(spec, rng) | _shared(spec, rng)
    if form.normal_errors:
        del draw["nu"]
    draw["theta"] = spec.spatial_mean(draw["gamma"], draw["trend"], spec.sites)
    if spec.model.spatial:
        alone = {name: np.asarray(value)[None] for name, value in draw.items()}
        spread = spec.model.curve.site_spread(alone, spec.sites).T
        draw["theta"] = draw["theta"] + spread * _deviations(spec, form, draw, rng)
        mean = spec.field_mean(spec.sites)
        for field, columns in spec.field_columns.items():
            unit = _processes(spec, draw[field.range_km], draw[field.nugget], field.size, rng)
            values = mean[:, columns.start - 12 : columns.stop - 12]
            values = values + spread * draw[field.sd] * unit
            draw[field.name] = values if field.size > 1 else values[:, 0]
    draw["tau"] = _tau(spec, form, rng)
    return draw | draw_effects(spec, draw, rng)


def _scalars(spec: Specification, rng: np.random.Generator) -> Draw:
    prior = spec.prior
    if isinstance(prior, LayeredPrior):
        return prior.scalars(rng.normal(size=prior.n_scalars))
    draw: Draw = {"nu": rng.uniform(*prior.nu_bounds)}
    for of in ("", "beta_"):
        draw[f"{of}range_km"] = rng.uniform(*prior.range_bounds)
        draw[f"{of}nugget"] = rng.beta(*prior.nugget_prior) * prior.has_nugget
    return draw | {"sigma_beta": _sd(prior.beta_variance_prior, rng, spec.smoother.size)}


def _shared(spec: Specification, rng: np.random.Generator) -> Draw:
    """Gamma, the trends, and what the curve has for all sites."""
    mean, root = spec.prior.shared(bool(spec.trends))
    sizes = {"gamma": 8, "trend": len(spec.trends)} | spec.model.curve.shared(spec)
    parts = np.split(mean + root @ rng.normal(size=len(mean)), np.cumsum([*sizes.values()]))
    draw = dict(zip(sizes, parts, strict=False))
    if spec.model.data.get("calibrated") == 0:
        draw["gamma"] = physics.herron_langway_gamma(spec.prior.inv_reference_temperature)
    return draw


def _deviations(spec: Specification, form: _Form, draw: Draw, rng: np.random.Generator) -> Floats:
    """Theta less its mean, a row for each site."""
    prior, scale, factors = spec.prior, np.array(spec.prior.V_scale), spec.model.n_factors

    def each_with_its_own_range(count: int) -> Floats:
        ranges = rng.uniform(*prior.range_bounds, count)
        return np.hstack([_processes(spec, each, draw["nugget"], 1, rng) for each in ranges])

    def root(dof: float, diagonal: Floats) -> Floats:
        V = stats.invwishart.rvs(dof, np.diag(diagonal), random_state=rng)
        return np.linalg.cholesky(np.atleast_2d(V))

    if form.independent_fields:
        sd = np.sqrt(scale / rng.chisquare(prior.V_dof - 11, 12))
        return sd * each_with_its_own_range(12)
    if factors is None:
        unit = _processes(spec, draw["range_km"], draw["nugget"], 12, rng)
        return unit @ root(prior.V_dof, scale).T
    free, tied = np.split(BY_INFORMATION, [factors])
    result = np.empty((len(spec.sites), 12))
    result[:, free] = (
        each_with_its_own_range(factors) @ root(prior.V_dof - len(tied), scale[free]).T
    )
    ties = rng.normal(0, np.sqrt(scale[tied] / (factors * scale[free, None])))
    result[:, tied] = result[:, free] @ ties
    return result


def _processes(
    spec: Specification, range_km: float, nugget: float, count: int, rng: np.random.Generator
) -> Floats:
    """So many independent Gaussian processes of unit variance, a row for each site."""
    white = rng.normal(size=(len(spec.sites), count))
    if spec.model.neighbours:
        whitener = spec.neighbourhood.whitener(spec.correlation, range_km, nugget)
        return np.reshape(spsolve(whitener.tocsc(), white), white.shape)
    return np.linalg.cholesky(spec.correlation(spec.distance, range_km, nugget)) @ white


def _tau(spec: Specification, form: _Form, rng: np.random.Generator) -> Floats:
    """Each core's scale in kg/m³."""
    prior, (campaign, names) = spec.prior, spec.campaigns
    exponent, shape = np.zeros(len(names)), spec.model.errors.shapes(spec).get("eta")
    if shape is not None:
        having = spec.weighted_campaigns if shape else slice(None)
        exponent[having] = rng.normal(*prior.eta_prior, shape)
    level = rng.normal(*prior.campaign_prior, len(names))
    expected = level[campaign] + exponent[campaign] * np.log(spec.section_length)
    spread = 0 if form.one_scale else _sd(prior.tau_variance_prior, rng, 1)
    return 1000 * np.exp(rng.normal(expected, spread) / 2)


def _sd(prior: Pair, rng: np.random.Generator, size: int) -> Floats:
    """Roots of inverse-gamma variances."""
    return np.sqrt(prior[1] / rng.gamma(prior[0], size=size))
