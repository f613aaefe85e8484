"""The Vecchia programs against the exact ones. test_engines.py has their kernel."""

import numpy as np
import pytest
from compiles import compiled, compiling
from scipy import stats
from stan_points import evaluate

import snowstan
from snowstan.model.specification import specify
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.sparse_curvature import SparseCurvature
from snowstan.toolchain.compile import compile_model

pytestmark = pytest.mark.filterwarnings("ignore:The curve of melt_svsd depends on the year")
MODELS = [
    name
    for name, model in snowstan.MODELS.items()
    if f"{name}.stan" == model.program and model.takes_neighbours
]


def twin(name):
    return snowstan.variant(name, neighbours=1)


def plausible(spec, rng):
    """What the likelihood sees, and a range that ties the sites. Stan draws the rest, seeded."""
    z = rng.normal(0, 0.1, LatentLayout(spec).size)
    return {"z": z, "log_tau2": rng.normal(-8, 0.3, len(spec.core_site)), "range_km": 300.0}


@pytest.mark.parametrize(
    ("name", "engine"),
    [compiling(twin(m), m, how, engine=how) for m in MODELS for how in ("kernel", "stan")],
)
def test_with_every_neighbour_a_program_is_the_exact_one(tmp_path, name, engine):
    source = name if name == "melt_svsd" else "smoothed_svsd"
    cores = snowstan.simulate(4, sites=14, measurements=600, model=source).cores
    for prior in ("reference", "paper"):
        exact, every, few = (specify(cores, name, prior, count) for count in (0, 13, 2))
        point = plausible(exact, np.random.default_rng(0))
        (expected, gradient), (found, found_gradient), (rough, _) = (
            evaluate(compiled(spec.model.stan_file, how), tmp_path, spec.stan_data(), point)
            for spec, how in ((exact, "kernel"), (every, engine), (few, engine))
        )
        assert list(found) == list(expected)
        for variable, value in expected.items():
            np.testing.assert_allclose(found[variable], value, 1e-9, 1e-9, err_msg=variable)
        np.testing.assert_allclose(found_gradient, gradient, rtol=2e-5, atol=1e-4)
        assert abs(rough["lp__"] - expected["lp__"]) > 1e-3


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        *(compiling(twin(m), m, "reference") for m in MODELS),
        compiling(twin("svsd"), "svsd", "paper"),
    ],
)
def test_the_noncentring_leaves_the_posterior_as_it_is(tmp_path, name, prior):
    """The density is that of the plain program, times a normal in `spread`, times the Jacobian
    that differences give."""
    cores = snowstan.simulate(2, sites=40, measurements=800, layout="sumup").cores
    spec, rng = specify(cores, name, prior, 6), np.random.default_rng(1)
    program, data = compile_model(spec.model.stan_file), spec.stan_data()
    layout, plain = LatentLayout(spec), LatentLayout(specify(cores, name, prior, 0))
    curvature = SparseCurvature(layout)
    centre, scales = curvature.start()
    tuned = curvature.preconditioner(centre, [centre], [scales])
    noncentring = tuned.noncentring
    assert noncentring.freedom.min() < 0.5 and noncentring.freedom.max() > 0.99

    def as_plain(z, spread):
        latent = tuned.to_latent(z, spread)
        shared, table = layout.global_values(latent), layout.unpack(latent)[0]
        if plain.stretched:
            table = latent[..., layout.n_global : layout.sites_end]
        own = latent[..., layout.sites_end :]
        return np.concatenate([shared, table.reshape(*z.shape[:-1], -1), own], axis=-1)

    gaps = []
    for _ in range(3):
        z, spread = rng.normal(size=layout.size), rng.normal(0, 0.2, noncentring.size)
        point = plausible(spec, rng) | {"z": z, "spread": spread}
        found = evaluate(program, tmp_path, data | tuned.stan_data(), point)[0]
        latent, order = as_plain(z, spread), np.argsort(layout.stan_positions())
        same = {key: value for key, value in found.items() if key not in ("z", "spread")}
        same["z"] = (latent - plain.prior_centre())[order] / 0.1
        without = evaluate(program, tmp_path, data, same)[0]
        np.testing.assert_allclose(without["theta"], found["theta"], atol=1e-9)

        steps = 1e-4 * np.eye(layout.size)
        slopes = as_plain(z + steps, spread) - as_plain(z - steps, spread)
        likely = noncentring.spread_at(tuned.to_latent(z, spread), layout.scales(found))
        row, column = np.tril_indices(layout.width)
        diagonal = (row == column)[(row < 12) | (column >= 12)]
        guide = stats.norm(likely, (50 * (1 + diagonal)) ** -0.5).logpdf(spread).sum()
        gaps.append(found["lp__"] - without["lp__"] - guide - np.linalg.slogdet(slopes / 2e-4)[1])
    assert np.ptp(gaps) < 1e-4
