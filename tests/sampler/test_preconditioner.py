from dataclasses import replace

import dense
import numpy as np
import pytest
from scipy import linalg
from stan_points import evaluate

import snowstan
from snowstan.model.specification import specify
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.preconditioner import Preconditioner
from snowstan.toolchain.compile import compile_model


def started(model, sites):
    survey = snowstan.simulate(2, sites=sites)
    layout = LatentLayout(specify(survey.cores, model))
    curvature = Curvature(layout)
    latent, scales = curvature.start()
    return survey, layout, latent, curvature.precision([latent], [scales])


@pytest.mark.parametrize("model", ["smoothed_svsd", "svsd_factor4", "herron_langway_calibrated"])
def test_with_few_sites_it_is_the_exact_factor(model):
    _, layout, latent, precision = started(model, 7)
    L = Preconditioner.from_precision(layout, 0 * latent, precision.copy()).to_latent(
        np.eye(layout.size)
    )
    np.testing.assert_allclose(L @ precision @ L.T, np.eye(layout.size), atol=1e-6)


def test_with_many_sites_it_is_close_and_the_start_is_near_the_truth():
    survey, layout, latent, precision = started("smoothed_svsd", 30)
    L = Preconditioner.from_precision(layout, 0 * latent, precision.copy()).to_latent(
        np.eye(layout.size)
    )
    values = np.linalg.eigvalsh(L @ precision @ L.T)
    assert 0.4 < values.min() < values.max() < 2.5
    log_k1 = layout.unpack(latent)[0][:, 1]
    assert np.corrcoef(log_k1, np.log(survey.truth["k1"][:30]))[0, 1] > 0.9


def test_stan_applies_the_same_map_and_widening_keeps_it_invertible(tmp_path):
    _, layout, latent, precision = started("smoothed_svsd", 12)
    rng = np.random.default_rng(0)
    first = Preconditioner.from_precision(layout, latent, precision.copy())
    ridge, z = rng.normal(size=(2, layout.size))
    draws = first.to_latent(rng.normal(size=(400, layout.size)) + rng.normal(size=(400, 1)) * ridge)
    wide = Preconditioner.from_precision(layout, latent, precision, draws)
    along, across = (np.std(wide.to_z(first.to_latent(v))) for v in (ridge, z))
    assert along < 0.4 and 0.8 < across < 1.2
    np.testing.assert_allclose(wide.to_z(wide.to_latent(z)), z, atol=1e-8)
    data = layout.spec.stan_data() | wide.stan_data()
    at = evaluate(compile_model(snowstan.stan_file()), tmp_path, data, {"z": z})[0]
    np.testing.assert_allclose(at["beta"], layout.unpack(wide.to_latent(z))[0][:, 12:], atol=1e-10)


@pytest.mark.parametrize("direction", ["one site", "all sites"])
def test_pilots_in_separate_modes_stretch_no_direction_without_limit(direction):
    _, layout, latent, precision = started("smoothed_svsd", 7)
    rng = np.random.default_rng(0)
    first = Preconditioner.from_precision(layout, latent, precision.copy())
    apart = rng.normal(size=layout.size)
    if direction == "one site":
        apart *= np.isin(np.arange(layout.size), layout.site_positions(3))
    apart = first.to_z(latent + apart)
    apart *= 1000 / np.linalg.norm(apart)
    z = rng.normal(size=(400, layout.size)) + np.repeat([0, 0, 0, 1], 100)[:, None] * apart
    wide = Preconditioner.from_precision(layout, latent, precision, first.to_latent(z))
    stretch = linalg.svdvals(first.to_z(wide.to_latent(np.eye(layout.size))))
    # Each of two widenings may stretch by the root of 5. With no limit the first would by 38.
    assert 2 < stretch.max() < 5.5


@pytest.mark.parametrize(("name", "sd", "gain"), [("paper", 0.05, 10), ("reference", 0.3, 1.3)])
@pytest.mark.parametrize("seed", range(3))
def test_the_curvature_is_that_with_V_integrated_out(seed, name, sd, gain):
    spec = specify(snowstan.simulate(seed, sites=20).cores, "svsd", name)
    layout, rng, prior = LatentLayout(spec), np.random.default_rng(seed), spec.prior
    latent = layout.prior_centre() + rng.normal(0, sd, layout.size)
    D, R = layout.unpack(latent)[1], dense.correlation(spec.distance, 400, 0)
    scatter = np.diag(prior.V_scale) + D.T @ np.linalg.solve(R, D)
    V_inverse = (prior.V_dof + len(D)) * np.linalg.inv(scatter)
    scales = replace(
        layout.first_scales(np.full(len(spec.core_rows), 1e12)),  # so the likelihood is flat
        whitening=np.linalg.cholesky(V_inverse).T,
        range_km=np.full(12, 400.0),
        nugget=np.zeros(12),
    )
    # Move the three logits alike at all sites, across the one direction that the formula omits.
    pull = V_inverse @ D.T @ np.linalg.solve(R, np.ones(len(D)))
    move = np.tile(np.r_[np.zeros(9), np.cross(pull[9:], rng.normal(size=3))], (len(D), 1))
    move /= np.abs(move).max()
    low, middle, high = (
        dense.separable(D + step * move, R, prior.V_dof, np.array(prior.V_scale))
        for step in (-1e-3, 0, 1e-3)
    )
    exact, direction = (2 * middle - low - high) / 1e-6, np.r_[np.zeros(8), move.ravel()]
    freed, fixed = (
        direction @ Curvature(layout).precision([latent], [point]) @ direction
        for point in (replace(scales, separable=True), scales)
    )
    assert freed == pytest.approx(exact, rel=1e-3)
    assert fixed > gain * exact
