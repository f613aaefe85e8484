"""The Vecchia programs and their kernel, against dense matrices and the exact programs."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from stan_points import evaluate

import snowstan
from snowstan.model.neighbourhood import Neighbourhood
from snowstan.model.specification import specify
from snowstan.physics.geometry import distance_km
from snowstan.sampler.latent import Layout
from snowstan.sampler.sparse_curvature import SparseCurvature
from snowstan.toolchain.compile import compile_model

HARNESS = Path(__file__).with_name("vecchia_harness.stan")
MODELS = ["layered_svsd", "smoothed_svsd", "svsd"]
# Sites, neighbours, fields and processes: on both sides of every vector's length.
SIZES = [(1, 3, 2, 0), (2, 1, 1, 1), (9, 8, 12, 12), (19, 4, 17, 5), (24, 23, 4, 16), (45, 7, 8, 3)]


def dense_scatter(D, R, near):
    """From each site's conditional normal, one at a time."""
    fresh, log_determinant = np.empty_like(D), 0
    for site, row in enumerate(near.earlier):
        given = row[row >= 0]
        weights = np.linalg.solve(R[np.ix_(given, given)], R[given, site])
        variance = 1 - weights @ R[given, site]
        fresh[site] = (D[site] - weights @ D[given]) / np.sqrt(variance)
        log_determinant += np.log(variance)
    return fresh.T @ fresh, log_determinant


@pytest.mark.parametrize(("n", "m", "p", "processes"), SIZES)
def test_both_engines_give_the_dense_scatter(tmp_path, monkeypatch, n, m, p, processes):
    rng = np.random.default_rng(n)
    lat, lon = rng.uniform(-80, -79.9, n), rng.uniform(0, 3, n)
    near, distance = Neighbourhood.of(lat, lon, m), distance_km(lat, lon, lat, lon)
    n_z, rows = 3 + n * processes + 2, n if processes else 0
    data = near.stan_data() | {
        "n_sites": n,
        "pair_local": np.exp(-near.pairs[0] / 2),
        "n_fields": p,
        "n_processes": processes,
        "freedom": rng.uniform(size=(rows, processes)),
        "innovation": rng.normal(size=(rows, processes)),
        "whitening": np.eye(processes),
        "skip": 3,
        "n_z": n_z,
        "scatter_weight": rng.normal(size=(p + 1, p + 1)),
        "z_weight": rng.normal(size=n_z),
    }
    D, w = rng.normal(size=(n, p)), rng.uniform(0.1, 0.5)
    point = {"D": D, "range_km": 80.0, "nugget": w, "z": rng.normal(size=n_z)}
    point["root"] = rng.normal(0, 0.3, (processes, processes))
    expected, gradient = evaluate(compile_model(HARNESS, "stan"), tmp_path, data, point)
    R = (1 - w) * np.exp(-distance / 80) + w * np.exp(-distance / 2)
    cross, log_determinant = dense_scatter(D, R, near)
    if m >= n - 1:
        cross, log_determinant = D.T @ np.linalg.solve(R, D), np.linalg.slogdet(R)[1]
    np.testing.assert_allclose(expected["scatter"][:-1, :-1], cross, 1e-9, 1e-9)
    assert expected["scatter"][-1, -1] == pytest.approx(log_determinant, abs=1e-9)

    sanitized = compile_model(HARNESS, "kernel", extra_flags=["-fsanitize=address", "-O1"])
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    for simd in ("", "avx2", "baseline"):
        monkeypatch.setenv("SNOWSTAN_SIMD", simd)
        found, found_gradient = evaluate(sanitized, tmp_path, data, point)
        for name in ("scatter", "moved"):
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-9, err_msg=name)
        np.testing.assert_allclose(found_gradient, gradient, rtol=2e-5, atol=1e-6)


def plausible(spec, rng):
    """What the likelihood sees, and a range that ties the sites. Stan draws the rest, seeded."""
    z, log_tau2 = rng.normal(0, 0.1, Layout(spec).size), rng.normal(-8, 0.3, len(spec.core_site))
    return {"z": z, "log_tau2": log_tau2, "range_km": 300.0}


@pytest.mark.parametrize("engine", ["kernel", "stan"])
@pytest.mark.parametrize("name", MODELS)
def test_with_every_neighbour_a_program_is_the_exact_one(tmp_path, name, engine):
    cores = snowstan.simulate(4, sites=14, measurements=600).cores
    for prior in ("reference", "paper"):
        exact, every, few = (specify(cores, name, prior, count) for count in (0, 13, 2))
        point = plausible(exact, np.random.default_rng(0))
        (expected, gradient), (found, found_gradient), (rough, _) = (
            evaluate(compile_model(spec.model.stan_file, how), tmp_path, spec.stan_data(), point)
            for spec, how in ((exact, "kernel"), (every, engine), (few, engine))
        )
        assert list(found) == list(expected)
        for variable, value in expected.items():
            np.testing.assert_allclose(found[variable], value, 1e-9, 1e-9, err_msg=variable)
        np.testing.assert_allclose(found_gradient, gradient, rtol=2e-5, atol=1e-4)
        assert abs(rough["lp__"] - expected["lp__"]) > 1e-3


@pytest.mark.parametrize(
    ("name", "prior"), [*((m, "reference") for m in MODELS), ("svsd", "paper")]
)
def test_the_noncentring_leaves_the_posterior_as_it_is(tmp_path, name, prior):
    """The density is that of the plain program, times a normal in `spread`, times the Jacobian
    that differences give."""
    cores = snowstan.simulate(2, sites=40, measurements=800, layout="sumup").cores
    spec, rng = specify(cores, name, prior, 6), np.random.default_rng(1)
    layout, program, data = Layout(spec), compile_model(spec.model.stan_file), spec.stan_data()
    plain = Layout(specify(cores, name, prior, 0))
    curvature = SparseCurvature(layout)
    centre, scales = curvature.start()
    tuned = curvature.preconditioner(centre, [centre], [scales])
    device = tuned.noncentring
    assert device.freedom.min() < 0.5 and device.freedom.max() > 0.99

    def as_plain(z, spread):
        latent = tuned.to_latent(z, spread)
        shared, table = layout.global_values(latent), layout.meaning(latent)[0]
        if plain.stretched:
            table = latent[..., layout.n_global : layout.sites_end]
        own = latent[..., layout.sites_end :]
        return np.concatenate([shared, table.reshape(*z.shape[:-1], -1), own], axis=-1)

    gaps = []
    for _ in range(3):
        z, spread = rng.normal(size=layout.size), rng.normal(0, 0.2, device.size)
        point = plausible(spec, rng) | {"z": z, "spread": spread}
        found = evaluate(program, tmp_path, data | tuned.stan_data(), point)[0]
        latent, order = as_plain(z, spread), np.argsort(layout.stan_positions())
        same = {key: value for key, value in found.items() if key not in ("z", "spread")}
        same["z"] = (latent - plain.prior_centre())[order] / 0.1
        without = evaluate(program, tmp_path, data, same)[0]
        np.testing.assert_allclose(without["theta"], found["theta"], atol=1e-9)

        steps = 1e-4 * np.eye(layout.size)
        slopes = as_plain(z + steps, spread) - as_plain(z - steps, spread)
        likely = device.spread_at(tuned.to_latent(z, spread), layout.scales(found))
        row, column = np.tril_indices(layout.width)
        diagonal = (row == column)[(row < 12) | (column >= 12)]
        guide = stats.norm(likely, (50 * (1 + diagonal)) ** -0.5).logpdf(spread).sum()
        gaps.append(found["lp__"] - without["lp__"] - guide - np.linalg.slogdet(slopes / 2e-4)[1])
    assert np.ptp(gaps) < 1e-4
