"""The kernel, under AddressSanitizer and on each instruction set, against pure Stan and SciPy."""

import shutil
import subprocess
from pathlib import Path

import dense
import numpy as np
import pytest
from layered_cases import awkward_depths, layered_data, n_layering
from stan_points import evaluate

import snowstan
from snowstan.model.specification import specify
from snowstan.sampler.chains import write_data
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.preconditioner import Preconditioner
from snowstan.toolchain.compile import compile_model

HARNESS = Path(__file__).with_name("engine_harness.stan")
CASES = ["plain", "zero thickness", "unreached", "on a measurement", "small z", "tiny tau"]
LAYERED_CASES = [
    "plain",
    "overlapping bends",
    "sharp bends",
    "one node",
    "one measurement",
    "z near 4",
    "small z",
    "negative z",
    "tiny tau",
]


@pytest.fixture(scope="module")
def pure():
    return compile_model(HARNESS, "stan")


@pytest.fixture(scope="module")
def sanitized():
    return compile_model(HARNESS, "kernel", extra_flags=["-fsanitize=address", "-O1"])


def case(kind, seed):
    rng = np.random.default_rng([seed, CASES.index(kind)])
    n_sites = [4, 8, 9, 19][seed]
    cores = snowstan.simulate(seed, sites=n_sites, measurements=70 * n_sites).cores
    spec = specify(cores, ["smoothed_svsd", "svsd", "smoothed_cubic3", "smoothed_svsd"][seed])
    layout, n_basis, n_fields = LatentLayout(spec), spec.smoother.size, [12, 1, 8, 17][seed]
    data = spec.stan_data()
    if seed:
        root = rng.normal(size=(layout.size, 2 * layout.size))
        data |= Preconditioner.from_precision(
            layout, np.zeros(layout.size), root @ root.T
        ).stan_data()
        # Weights that single precision cannot hold take another path in the kernel.
        data["block_weights"] *= 1 + 1e-8 * (seed == 2)
    data |= {
        "n_basis": n_basis,
        "basis": spec.smoother.basis(data["depth"]),
        "ridge": 1.0 if n_basis else 0.0,
        "normal_errors": int(seed == 3),
        "n_fields": n_fields,
        "n_z": layout.size,
        "scatter_weight": rng.normal(size=(n_fields + 1, n_fields + 1)),
        "z_weight": rng.normal(size=layout.size),
        "centre": rng.normal(size=layout.size),
        "layered": 0,
        "n_depth_nodes": 1,
        "node_depth": np.zeros(1),
        "bend_m": 4.0,
        "scatter_floor": 3.0,
        "local_km": 2.0,
    }
    curves = np.array([-0.45, 0.07, 0.025, 0.03, 0.02, 9, 35, 60]) * rng.uniform(
        0.85, 1.15, (n_sites, 8)
    )
    tau = rng.uniform(0.01, 0.04, n_sites + 1)
    if kind == "zero thickness":
        curves[::2, 5], curves[::4, 6], curves[1::2, 7] = 0, 0, curves[1::2, 6]
    elif kind == "unreached":
        curves[:, 5:] += np.array([[0, 0, 500], [0, 500, 500], [500, 500, 500]])[
            np.arange(n_sites) % 3
        ]
    elif kind == "on a measurement":
        for site in range(n_sites):
            own = data["depth"][spec.core_rows[site]]
            curves[site, 5:] = own[[0 if site % 2 else 1, len(own) // 2, -1]]
    elif kind == "small z":
        tau = np.geomspace(0.08, 3, n_sites + 1)
    elif kind == "tiny tau":
        tau = np.geomspace(1e-5, 1e-3, n_sites + 1)
    point = {
        "curves": curves,
        "beta": rng.normal(0, 0.1, (n_sites, n_basis)),
        "tau": tau,
        "nu": [4.0, 9.5, 30.0, 5.0][seed],
        "D": rng.normal(size=(n_sites, n_fields)),
        "range_km": rng.uniform(50, 900),
        "nugget": [0.3, 0.0][seed % 2],
        "z": rng.normal(size=layout.size),
    }
    return data, point


def layered_case(kind, seed):
    rng = np.random.default_rng([seed, LAYERED_CASES.index(kind)])
    data, point = case("plain", seed)
    depths = [np.array([3.0])] if kind == "one measurement" else awkward_depths(rng)
    own = layered_data(rng, depths, data["n_sites"], n_trends=data["n_trends"])
    data |= own | {
        "layered": 1,
        "n_weighted": 0,
        "weighted": np.zeros(0, dtype=int),
        "nugget_prior": data["nugget_prior"],
        "basis": np.zeros((own["n_obs"], data["n_basis"])),
    }
    if kind == "one node":
        data |= {"n_depth_nodes": 1, "node_depth": np.zeros(1)}
    point |= {
        "departure": rng.normal(0, 0.1, data["n_depth_nodes"]),
        "bias": rng.normal(0, 0.02, len(depths)),
        "layering": rng.normal(0, 0.02, n_layering(data)),
        "tau": rng.uniform(0.004, 0.015, len(depths)),
        "surface_scatter": rng.uniform(1.8, 2.2),
        "fade_m": rng.uniform(3, 6),
        "nu": [2.05, 3.5, 12.0, 250.0][seed],
        "nugget": rng.uniform(0.1, 0.9),
    }
    if kind == "overlapping bends":
        point["curves"][:, 5:] = np.sort(rng.uniform(0, 6, (data["n_sites"], 3)))
        point["curves"][::2, 5:7] = 0
    elif kind == "sharp bends":
        data["bend_m"] = 0.0
    elif kind == "z near 4":
        point["tau"] = rng.uniform(0.027, 0.032, len(depths))
    elif kind == "small z":
        point["tau"] = np.geomspace(0.06, 3, len(depths))
    elif kind == "negative z":
        point["layering"][::3] -= 0.6
        point["tau"] = np.geomspace(0.03, 0.3, len(depths))
    elif kind == "tiny tau":
        point["tau"] = np.geomspace(1e-6, 1e-3, len(depths))
        data["scatter_floor"] = [3.0, 0.0][seed % 2]
    return data, point


def layered_errors(data, point):
    names = ("curves", "departure", "bias", "layering", "tau", "surface_scatter", "fade_m")
    return dense.layered_errors(data, *(point[name] for name in names))


def layered_scipys(data, point):
    return dense.error_log_density(data["density"], *layered_errors(data, point), point["nu"]).sum()


def on_each_instruction_set(sanitized, folder, monkeypatch, data, point):
    # CmdStan never frees its model, which LeakSanitizer would report.
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    for simd in ("", "avx2", "baseline"):
        monkeypatch.setenv("SNOWSTAN_SIMD", simd)
        yield evaluate(sanitized, folder, data, point)


def assert_agree(results, expected, gradient):
    for found, found_gradient in results:
        for name in ("lp__", "log_likelihood", "scatter", "latent"):
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-9, err_msg=name)
        # CmdStan 2.27 prints gradients to six digits.
        np.testing.assert_allclose(found_gradient, gradient, rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", CASES)
def test_engines_agree(pure, sanitized, tmp_path, monkeypatch, kind, seed):
    data, point = case(kind, seed)
    expected, gradient = evaluate(pure, tmp_path, data, point)
    nu = np.inf if data["normal_errors"] else point["nu"]
    scipys = dense.pointwise(data, point["curves"], point["beta"], point["tau"], nu).sum()
    assert expected["log_likelihood"] == pytest.approx(scipys, abs=0.01, rel=1e-9)
    results = on_each_instruction_set(sanitized, tmp_path, monkeypatch, data, point)
    assert_agree(results, expected, gradient)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", LAYERED_CASES)
def test_layered_engines_agree(pure, sanitized, tmp_path, monkeypatch, kind, seed):
    data, point = layered_case(kind, seed)
    least = np.divide(*layered_errors(data, point)).min()
    low, high = {"z near 4": (2, 5), "small z": (0, 1), "negative z": (-50, 0)}.get(kind, (5, 1e9))
    assert low < least < high
    expected, gradient = evaluate(pure, tmp_path, data, point)
    assert expected["log_likelihood"] == pytest.approx(layered_scipys(data, point), 1e-9, 0.01)
    results = on_each_instruction_set(sanitized, tmp_path, monkeypatch, data, point)
    assert_agree(results, expected, gradient)


@pytest.mark.parametrize("nu", [2.05, 30, 250, 5000])
def test_the_kernels_truncation_holds_far_from_zero_on_both_sides(
    sanitized, tmp_path, monkeypatch, nu
):
    """Stan's own t distribution function loses its digits here, so SciPy is the check."""
    data, point = layered_case("plain", 0)
    point |= {"nu": nu, "tau": np.full(data["n_cores"], 0.03), "surface_scatter": 0.1}
    point["layering"][:3] = -1.2, -0.45, -0.1
    z = np.divide(*layered_errors(data, point))[: data["core_size"][0]]
    assert np.all(np.histogram(z, [-40, -10, -3, 0, 6, 12, 40])[0])
    for found, _ in on_each_instruction_set(sanitized, tmp_path, monkeypatch, data, point):
        assert found["log_likelihood"] == pytest.approx(layered_scipys(data, point), abs=0.01)


def test_residuals_whose_product_overflows_are_summed_one_by_one(sanitized, tmp_path, monkeypatch):
    data, point = case("plain", 0)
    point["tau"] = np.full(data["n_cores"], 1e-14)
    scipys = dense.pointwise(data, point["curves"], point["beta"], point["tau"], point["nu"]).sum()
    for found, _ in on_each_instruction_set(sanitized, tmp_path, monkeypatch, data, point):
        assert found["log_likelihood"] == pytest.approx(scipys, rel=1e-8)


def test_the_papers_truncation_holds_with_a_large_nu(sanitized, tmp_path, monkeypatch):
    data, point = case("plain", 0)
    point |= {"nu": 250.0, "tau": np.full(data["n_cores"], 0.08)}
    scipys = dense.pointwise(data, point["curves"], point["beta"], point["tau"], 250).sum()
    for found, _ in on_each_instruction_set(sanitized, tmp_path, monkeypatch, data, point):
        assert found["log_likelihood"] == pytest.approx(scipys, abs=0.01)


@pytest.mark.parametrize("layered", [False, True])
def test_scatter_equals_the_dense_one(pure, tmp_path, layered):
    data, point = (layered_case if layered else case)("plain", 2)
    scatter, D = evaluate(pure, tmp_path, data, point)[0]["scatter"], point["D"]
    given = data["distance"], point["range_km"], point["nugget"]
    R = dense.two_scale_correlation(*given, 2) if layered else dense.correlation(*given)
    np.testing.assert_allclose(scatter[:-1, :-1], D.T @ np.linalg.solve(R, D), atol=1e-10)
    assert scatter[-1, -1] == pytest.approx(np.linalg.slogdet(R)[1])


def test_the_sanitizer_is_on(sanitized, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "help=1")
    said = subprocess.run([sanitized.path, "help"], capture_output=True, text=True).stderr
    assert "AddressSanitizer" in said


def test_whole_program_is_the_same_under_both_engines(tmp_path):
    data = snowstan.stan_data(snowstan.simulate(2, sites=12).cores)
    (pure, pure_gradient), (kernel, kernel_gradient) = (
        evaluate(compile_model(snowstan.stan_file(), engine), tmp_path, data)
        for engine in ("stan", "kernel")
    )
    assert kernel["lp__"] == pytest.approx(pure["lp__"], rel=1e-10)
    np.testing.assert_allclose(kernel_gradient, pure_gradient, rtol=2e-5, atol=1e-4)


@pytest.mark.skipif(not shutil.which("valgrind"), reason="needs Valgrind, whose CPU has no AVX-512")
def test_the_same_binary_runs_on_a_cpu_without_avx512(tmp_path):
    executable = compile_model(snowstan.stan_file(), "kernel")
    data = snowstan.stan_data(snowstan.simulate(2, sites=5, measurements=200).cores)
    expected = evaluate(executable, tmp_path, data)[0]["lp__"]
    write_data(tmp_path / "data.json", data)
    words = (
        "id=1 random seed=1 data file=data.json output file=out.csv sig_figs=17 sample "
        "num_samples=1 num_warmup=0 adapt engaged=0 algorithm=hmc engine=nuts max_depth=1 "
        "stepsize=1e-30"
    )
    command = ["valgrind", "--tool=none", executable.path, *words.split()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    rows = [row for row in (tmp_path / "out.csv").read_text().splitlines() if row[:1] not in "#"]
    assert float(rows[1].split(",")[0]) == pytest.approx(expected, rel=1e-10)
