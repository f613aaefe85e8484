from dataclasses import replace

import numpy as np
import pytest
from built_fits import assemble, mean_of_theta, places, spatial_variables

import snowstan
from snowstan.prediction.profiles import Predictor
from snowstan.prediction.spatial import kriging
from snowstan.prediction.spatial.kriging import Kriger

NEW = places([-82.0, -82.3, -90], [-110.0, -111, 0], [-28.0, -31, -49], [0.3, 0.2, 0.07], site="")
MODELS = ["smoothed_svsd", "svsd", "svsd_independent", "svsd_factor4", "svsd_coregional"]


def haversine_km(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    half = np.sin((lat[:, None] - lat) / 2) ** 2
    half += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def dense_conditional(spec, variables, draw):
    """The mean and covariance at `NEW`, from one normal over every site and field."""
    own = {name: value[draw] for name, value in variables.items()}
    distance = haversine_km(*(np.r_[spec.sites[name], NEW[name]] for name in ("lat", "lon")))
    width = 12 + spec.smoother.size

    def term(column, range_km, nugget):
        spatial = (1 - nugget) * np.exp(-distance / range_km) + nugget * np.eye(len(distance))
        return np.kron(spatial, np.outer(column, column))

    covariance = np.zeros((len(distance) * width,) * 2)
    for j, column in enumerate(own.get("loadings", np.zeros((12, 0))).T):
        range_km = own["range_km"][j] if own["range_km"].ndim else own["range_km"]
        covariance += term(np.pad(column, (0, width - 12)), range_km, own.get("nugget", 0))
    for j, sd in enumerate(own.get("sigma_beta", [])):
        covariance += term(
            sd * np.eye(width)[12 + j], own["beta_range_km"], own.get("beta_nugget", 0)
        )
    residual = own["theta"] - mean_of_theta(spec, variables, spec.sites)[draw]
    residual = np.c_[residual, own.get("beta", residual[:, :0])].ravel()
    n = len(residual)
    gain = covariance[n:, :n] @ np.linalg.pinv(covariance[:n, :n], 1e-10, hermitian=True)
    prior_mean = np.pad(mean_of_theta(spec, variables, NEW)[draw], [(0, 0), (0, width - 12)])
    return prior_mean.ravel() + gain @ residual, covariance[n:, n:] - gain @ covariance[:n, n:]


@pytest.mark.parametrize("trends", [False, True])
@pytest.mark.parametrize("nugget", [False, True])
@pytest.mark.parametrize("model", [*MODELS, "herron_langway_calibrated"])
def test_kriging_equals_the_dense_conditional_normal(small_fit, model, nugget, trends):
    spec, variables = spatial_variables(small_fit, model, nugget, trends)
    fit = assemble(small_fit, spec, variables)
    rank = Kriger(fit, np.array([0])).n_processes
    # A draw is linear in its noise, so no noise gives the mean and each unit vector a root's row.
    noise = np.r_[np.zeros((1, 3 * rank)), np.eye(3 * rank)].reshape(1 + 3 * rank, 3, rank)
    kriger = Kriger(fit, np.repeat([0, 1], len(noise)))
    for joint in (True, False):
        values = kriger.sample(NEW, np.r_[noise, noise], joint).swapaxes(0, 1)
        for draw, rows in enumerate(values.reshape(2, len(noise), -1)):
            mean, covariance = dense_conditional(spec, variables, draw)
            if not joint:
                covariance *= np.kron(np.eye(3), np.ones((values.shape[-1],) * 2))
            root = rows[1:] - rows[0]
            np.testing.assert_allclose(rows[0], mean, atol=1e-8)
            np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


@pytest.mark.parametrize("kept_bytes", [0, 1e9])
@pytest.mark.parametrize("log_sd", [0.1, 1, 5])
def test_many_sites_and_any_spread_of_ranges_stay_exact(small_fit, monkeypatch, log_sd, kept_bytes):
    monkeypatch.setattr(kriging, "_MOST_KEPT_BYTES", kept_bytes)
    spec, variables = spatial_variables(small_fit, "smoothed_svsd", True, True, draws=100)
    variables["range_km"] = np.random.default_rng(0).lognormal(5, log_sd, 100)
    kriger = Kriger(assemble(small_fit, spec, variables), np.arange(100), jobs=2)
    sites = NEW.iloc[np.arange(69) % 3]
    mean, moved = (kriger.sample(sites, np.full((100, 1, 1), z))[-3:] for z in (0.0, 1.0))
    for draw in (0, 50, 99):
        expected, covariance = dense_conditional(spec, variables, draw)
        np.testing.assert_allclose(mean[:, draw].ravel(), expected, atol=1e-8)
        sd = np.sqrt(covariance.diagonal()).reshape(3, -1)
        np.testing.assert_allclose((moved - mean)[:, draw, 0], sd[:, 0], atol=1e-8)


@pytest.mark.parametrize("joint", [False, True])
def test_the_predictors_own_noise_gives_the_conditional_spread(small_fit, joint):
    spec, variables = spatial_variables(small_fit, "svsd", True, True, draws=1)
    fit = assemble(small_fit, spec, {k: v.repeat(1000, axis=0) for k, v in variables.items()})
    (part,) = Predictor(fit).profiles(NEW, joint=joint)
    values = part.values.swapaxes(0, 1).reshape(1000, -1)
    mean, covariance = dense_conditional(spec, variables, 0)
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((values.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(1000)
    np.testing.assert_allclose(values.std(axis=0), sd, rtol=0.09)
    if joint:
        np.testing.assert_allclose(np.corrcoef(values.T), covariance / np.outer(sd, sd), atol=0.13)


@pytest.mark.parametrize("rank", [0, 4])
def test_fields_that_the_loadings_miss_are_refused(small_fit, rank):
    spec, variables = spatial_variables(small_fit, "svsd_coregional", True, False)
    for name in ("loadings", "range_km"):
        if (kept := variables.pop(name)[..., :rank]).size:
            variables[name] = kept
    with pytest.raises(snowstan.InputError, match="cannot be kriged"):
        Predictor(assemble(small_fit, spec, variables))


def test_another_likelihood_is_refused(small_fit):
    with pytest.raises(snowstan.InputError, match="another mean curve"):
        Predictor(replace(small_fit, sample_stats=small_fit.sample_stats + 5))


def test_single_precision_changes_theta_by_a_trifle(small_fit):
    rng, index = np.random.default_rng(0), np.arange(200)
    sites = small_fit.spec.sites.iloc[[0] * 40].reset_index(drop=True)
    sites["lat"] += np.geomspace(1e-6, 5, 40)
    full, quick = (Kriger(small_fit, index, quick=quick) for quick in (False, True))
    noise = rng.normal(size=(len(index), 1, full.n_processes))
    expected = full.sample(sites, noise)
    change = np.abs(quick.sample(sites, noise) - expected) / expected.std(axis=1, keepdims=True)
    assert 0 < change.max() < 2e-4
