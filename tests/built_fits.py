"""Posteriors written down directly on the small simulated survey, so that answers are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import snowstan
from snowstan import physics
from snowstan.model import likelihood
from snowstan.model.specification import specify

TRENDS = (("alpha", "temperature", 0.1), ("log_k2", "log_smb", 0.1))


def assemble(like, spec, variables):
    """A fit of one chain from arrays of draws, with the verdict of `like`."""
    posterior = xr.Dataset(
        {
            name: (("chain", "draw", *spec.variables[name].dims[: value.ndim - 1]), value[None])
            for name, value in variables.items()
        }
    )
    total = sum(values.sum(axis=1) for _, values in likelihood.pointwise(spec, posterior))
    stats = dict.fromkeys(["lp", "total_log_likelihood"], (("chain", "draw"), total[None]))
    fit = snowstan.Fit(spec, posterior, xr.Dataset(stats), {})
    fit.__dict__["verdict"] = like.verdict
    return fit


def herron_langway_fit(like, draws=400, surface=0.36, cores=None, **changes):
    """Every draw is Herron and Langway's, with `surface` in g/cm³. Errors are t(5), scale 10."""
    spec = specify(cores or like.cores, "herron_langway")
    inverse = spec.prior.inv_reference_temperature
    gamma = np.array(
        [physics.herron_langway_gamma(inverse, s) for s in np.broadcast_to(surface, draws)]
    )
    tau = np.full((draws, len(spec.cores.table)), 10.0)
    variables = {
        "gamma": gamma,
        "theta": np.repeat(gamma[:, None, physics.GAMMA_OF_FIELD], len(spec.sites), axis=1),
        "tau": tau,
        "tau_expected": tau,
        "sigma_tau": np.zeros(draws),
        "nu": np.full(draws, 5.0),
    }
    return assemble(like, spec, {k: v for k, v in (variables | changes).items() if v is not None})


def spatial_variables(like, model, nugget, trends, draws=2):
    """A specification, and random draws that have its model's form of loadings and ranges."""
    prior = replace(snowstan.PRIORS["reference"], has_nugget=nugget, trends=TRENDS * trends)
    spec, rng = specify(like.cores, model, prior), np.random.default_rng(5)
    n, rank = len(spec.sites), 12 if spec.model.n_factors is None else spec.model.n_factors
    gamma = physics.herron_langway_gamma(prior.inv_reference_temperature)
    gamma = gamma + rng.normal(0, 0.05, (draws, 8))
    loadings = rng.normal(0, 0.03, (draws, 12, rank))
    separable = model in ("svsd", "smoothed_svsd")
    if separable:
        loadings = np.tril(loadings, -1) + 0.1 * np.eye(12)
    elif model == "svsd_independent":
        loadings = rng.uniform(0.05, 0.2, (draws, 12, 1)) * np.eye(12)
    tau = np.full((draws, len(spec.cores.table)), 10.0)
    variables = {"gamma": gamma, "tau": tau, "tau_expected": tau, "sigma_tau": np.zeros(draws)}
    if spec.trends:
        variables["trend"] = rng.normal(0, 0.1, (draws, 2))
    if rank:
        variables["loadings"] = loadings
        variables["range_km"] = rng.uniform(100, 900, draws if separable else (draws, rank))
    if spec.smoother.size:
        variables["beta"] = rng.normal(0, 0.05, (draws, n, spec.smoother.size))
        variables["sigma_beta"] = rng.uniform(0.03, 0.1, (draws, spec.smoother.size))
        variables["beta_range_km"] = rng.uniform(100, 900, draws)
    if nugget:
        variables |= {name: rng.uniform(0.1, 0.6, draws) for name in ("nugget", "beta_nugget")}
    variables["theta"] = mean_of_theta(spec, variables, spec.sites)
    variables["theta"] += rng.normal(size=(draws, n, rank)) @ loadings.swapaxes(1, 2)
    return spec, variables


def layered_variables(seed=1, sites=10, draws=400):
    """A simulated layered survey's specification, and draws that all equal its truth."""
    survey = snowstan.simulate(seed, sites=sites, measurements=40 * sites, model="layered_svsd")
    truth = {name: value for name, value in survey.draw.items() if name != "beta"}
    truth |= {"tau_expected": truth["tau"], "sigma_tau": 0.0, "eta": -0.5}
    truth["loadings"] = np.diag(np.sqrt(np.array(survey.spec.prior.V_scale) / 11))
    return survey.spec, {k: np.repeat(np.asarray(v)[None], draws, 0) for k, v in truth.items()}


def mean_of_theta(spec, variables, sites):
    """Shaped (draw, site, field), with the trends of `TRENDS` written out."""
    mean = np.repeat(variables["gamma"][:, None, physics.GAMMA_OF_FIELD], len(sites), axis=1)
    if "trend" in variables:
        warmer = (sites["temperature_c"] - spec.sites["temperature_c"].mean()) / 10
        snowier = np.log(sites["smb_m_we"]) - np.log(spec.sites["smb_m_we"]).mean()
        mean[..., 0] += np.outer(variables["trend"][:, 0], warmer)
        mean[..., 2] += np.outer(variables["trend"][:, 1], snowier)
    return mean


def places(lat, lon, temperature_c=-30.0, smb_m_we=0.2, **more):
    """A sites table."""
    columns = {"lat": np.atleast_1d(lat), "lon": lon, "temperature_c": temperature_c}
    return pd.DataFrame(columns | {"smb_m_we": smb_m_we, **more})
