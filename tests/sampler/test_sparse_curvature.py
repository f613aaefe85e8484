"""The warm-up for many sites, against the dense one."""

import numpy as np
import pytest

import snowstan
from snowstan.model.specification import specify
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.sparse_curvature import SparseCurvature


def started(model, sites):
    cores = snowstan.simulate(1, sites=sites, model="layered_svsd", layout="sumup").cores
    curvature = SparseCurvature(LatentLayout(specify(cores, model, neighbours=20)))
    return curvature, *curvature.start()


@pytest.mark.parametrize("model", ["layered_svsd", "smoothed_svsd", "svsd"])
@pytest.mark.parametrize(("sites", "within"), [(9, 1.03), (39, 2)])
def test_it_rounds_the_dense_precision(model, sites, within):
    """With nine sites every earlier one is a neighbour, and only trifling weights are left out."""
    curvature, centre, scales = started(model, sites)
    tuned, size = curvature.preconditioner(centre, [centre], [scales]), len(centre)
    L = tuned.to_latent(np.eye(size)) - centre
    precision = Curvature(curvature.layout).precision([centre], [scales])
    values = np.linalg.eigvalsh(L @ precision @ L.T)
    assert 1 / within < values[0] and values[-1] < within
    vector = np.random.default_rng(0).normal(size=size)
    np.testing.assert_allclose(tuned.covariance_times(vector), L.T @ L @ vector, atol=1e-9)


def test_it_finds_the_dense_start():
    curvature, centre, _ = started("layered_svsd", 9)
    np.testing.assert_allclose(centre, Curvature(curvature.layout).start()[0], atol=1e-3)


def test_a_chain_carries_on_from_its_point_and_needs_no_distances():
    curvature, centre, scales = started("smoothed_svsd", 60)
    tuned, rng = curvature.preconditioner(centre, [centre], [scales]), np.random.default_rng(0)
    latent = tuned.to_latent(rng.normal(size=len(centre)))
    draw = {"loadings": np.eye(12), "sigma_beta": np.ones(4), "nugget": 0.2, "beta_nugget": 0.3}
    start = tuned.parameters(latent, draw | {"range_km": 300.0, "beta_range_km": 100.0})
    assert np.abs(start["spread"]).max() > 0.05
    np.testing.assert_allclose(tuned.to_latent(**start), latent, atol=1e-9)
    assert "distance" not in vars(curvature.spec)
