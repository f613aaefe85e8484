"""The kernel, under AddressSanitizer and on each instruction set, against pure Stan and SciPy."""

import shutil
import subprocess
from pathlib import Path

import dense
import numpy as np
import pytest
from compiles import compiled, unoptimized
from layered_cases import awkward_depths, layered_data, n_layering
from scipy.special import expit
from stan_points import evaluate

import snowstan
from snowstan.model.neighbourhood import Neighbourhood
from snowstan.model.specification import specify
from snowstan.physics.geometry import distance_km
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
# Sites, neighbours, fields and processes: on both sides of every vector's length.
SIZES = [(1, 3, 2, 0), (2, 1, 1, 1), (9, 8, 12, 12), (19, 4, 17, 5), (24, 23, 4, 16), (45, 7, 8, 3)]


@pytest.fixture(scope="module")
def pure():
    return compiled(HARNESS, "stan")


@pytest.fixture(scope="module")
def kernel():
    # The macro would void the precompiled header, and no check depends on it. GCC 14 takes a
    # parameter of Stan's check_size_match, inlined in a loop, for a variable out of scope.
    flags = [
        "-fsanitize=address",
        "-U__SANITIZE_ADDRESS__",
        "-fno-sanitize-address-use-after-scope",
    ]
    return compile_model(HARNESS, "kernel", extra_flags=[*flags, *unoptimized()])


def many_sites(n, m, p, processes):
    """The data and the parameters of Vecchia's functions, the neighbourhood and the distances."""
    rng = np.random.default_rng(n)
    lat, lon = rng.uniform(-80, -79.9, n), rng.uniform(0, 3, n)
    near = Neighbourhood.of(lat, lon, m)
    n_z, rows = 3 + n * processes + 2, n if processes else 0
    data = near.stan_data() | {
        "n_many": n,
        "pair_local": np.exp(-near.pairs[0] / 2),
        "n_many_fields": p,
        "n_processes": processes,
        "freedom": rng.uniform(size=(rows, processes)),
        "innovation": rng.normal(size=(rows, processes)),
        "n_many_z": n_z,
        "many_scatter_weight": rng.normal(size=(p + 1, p + 1)),
        "many_z_weight": rng.normal(size=n_z),
    }
    point = {"many_D": rng.normal(size=(n, p)), "many_z": rng.normal(size=n_z)}
    if processes:  # JSON cannot give an empty matrix its shape
        point["root"] = rng.normal(0, 0.3, (processes, processes))
    return data, point, near, distance_km(lat, lon, lat, lon)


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
        "family": 1,
        "sections": np.zeros((0, 8)),
        "between": np.zeros((4, 0), dtype=int),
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
    many_data, many_point, *_ = many_sites(*SIZES[1])
    return data | many_data, point | many_point


def layered_case(kind, seed):
    rng = np.random.default_rng([seed, LAYERED_CASES.index(kind)])
    data, point = case("plain", seed)
    depths = [np.array([3.0])] if kind == "one measurement" else awkward_depths(rng)
    own = layered_data(rng, depths, data["n_sites"], n_trends=data["n_trends"])
    data |= own | {
        "family": 2,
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


def melt_case(kind, seed):
    """A layered case with ice. Its sections lie between values of c and d picked at random."""
    rng = np.random.default_rng([seed, LAYERED_CASES.index(kind)])
    data, point = layered_case(kind, seed)
    n, n_sites = data["n_obs"], data["n_sites"]
    shares = rng.uniform(size=(4, n)) * (rng.uniform(size=(4, n)) > 0.2)
    columns = [
        data["density"],
        data["depth"],
        *shares,
        rng.uniform(0, 0.5, n),
        rng.uniform(0.4, 3, n),
    ]
    sizes = np.repeat([len(point["departure"]), len(point["layering"])], 2)[:, None]
    data |= {"family": 3, "sections": np.column_stack(columns)}
    data["between"] = 1 + rng.integers(sizes, size=(4, n))
    # From firn with no ice to solid ice
    point |= {"melt": np.linspace(-30, 12, n_sites), "melt_rise": rng.normal(1, 1)}
    return data, point | {"ice_sd": rng.uniform(0, 0.1, n_sites)}


def melt_scipys(data, point):
    y, x, c_share, d_share, recency, buried, room, inv_root_length = data["sections"].T
    core = np.repeat(np.arange(data["n_cores"]), data["core_size"])
    site, between = data["site"][core] - 1, data["between"] - 1
    c = np.sum(point["departure"][between[:2]] * [1 - c_share, c_share], axis=0)
    d = np.sum(point["layering"][between[2:]] * [1 - d_share, d_share], axis=0)
    stages = np.array([dense.rounded_logit(curve, x, data["bend_m"]) for curve in point["curves"]])
    firn = dense.ICE * expit(stages[site, np.arange(len(x))] + c)
    ice = expit(point["melt"][site] + point["melt_rise"] * recency) * buried
    location = (firn + ice * (dense.ICE - firn)) * (1 + point["bias"][core]) + d
    firn_sd = point["tau"][core] * (1 + point["surface_scatter"] * np.exp(-x / point["fade_m"]))
    variance = (firn_sd**2 + (point["ice_sd"][site] * room) ** 2) * inv_root_length
    scale = np.sqrt((data["scatter_floor"] / 1000) ** 2 + variance)
    return dense.error_log_density(y, location, scale, point["nu"]).sum()


def layered_errors(data, point):
    names = ("curves", "departure", "bias", "layering", "tau", "surface_scatter", "fade_m")
    return dense.layered_errors(data, *(point[name] for name in names))


def layered_scipys(data, point):
    return dense.error_log_density(data["density"], *layered_errors(data, point), point["nu"]).sum()


def on_each_instruction_set(kernel, folder, monkeypatch, data, point):
    # CmdStan never frees its model, which LeakSanitizer would report.
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    for simd in ("", "avx2", "baseline"):
        monkeypatch.setenv("SNOWSTAN_SIMD", simd)
        yield evaluate(kernel, folder, data, point)


def assert_agree(results, expected, gradient):
    for found, found_gradient in results:
        for name in ("lp__", "log_likelihood", "scatter", "latent", "many_scatter", "moved"):
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-9, err_msg=name)
        # CmdStan 2.27 prints gradients to six digits.
        np.testing.assert_allclose(found_gradient, gradient, rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", CASES)
def test_engines_agree(pure, kernel, tmp_path, monkeypatch, kind, seed):
    data, point = case(kind, seed)
    expected, gradient = evaluate(pure, tmp_path, data, point)
    nu = np.inf if data["normal_errors"] else point["nu"]
    scipys = dense.pointwise(data, point["curves"], point["beta"], point["tau"], nu).sum()
    assert expected["log_likelihood"] == pytest.approx(scipys, abs=0.01, rel=1e-9)
    results = on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point)
    assert_agree(results, expected, gradient)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", LAYERED_CASES)
def test_layered_engines_agree(pure, kernel, tmp_path, monkeypatch, kind, seed):
    data, point = layered_case(kind, seed)
    least = np.divide(*layered_errors(data, point)).min()
    low, high = {"z near 4": (2, 5), "small z": (0, 1), "negative z": (-50, 0)}.get(kind, (5, 1e9))
    assert low < least < high
    expected, gradient = evaluate(pure, tmp_path, data, point)
    assert expected["log_likelihood"] == pytest.approx(layered_scipys(data, point), 1e-9, 0.01)
    results = on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point)
    assert_agree(results, expected, gradient)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", LAYERED_CASES)
def test_melt_engines_agree(pure, kernel, tmp_path, monkeypatch, kind, seed):
    data, point = melt_case(kind, seed)
    expected, gradient = evaluate(pure, tmp_path, data, point)
    assert expected["log_likelihood"] == pytest.approx(melt_scipys(data, point), 1e-9, 0.01)
    results = on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point)
    assert_agree(results, expected, gradient)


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
def test_vecchia_engines_agree(pure, kernel, tmp_path, monkeypatch, n, m, p, processes):
    many_data, many_point, near, distance = many_sites(n, m, p, processes)
    data, point = case("plain", 0)
    D, w = many_point["many_D"], np.random.default_rng(n).uniform(0.1, 0.5)
    del point["root"]
    data, point = data | many_data, point | many_point | {"range_km": 80.0, "nugget": w}
    expected, gradient = evaluate(pure, tmp_path, data, point)
    R = (1 - w) * np.exp(-distance / 80) + w * np.exp(-distance / 2)
    cross, log_determinant = dense_scatter(D, R, near)
    if m >= n - 1:
        cross, log_determinant = D.T @ np.linalg.solve(R, D), np.linalg.slogdet(R)[1]
    np.testing.assert_allclose(expected["many_scatter"][:-1, :-1], cross, 1e-9, 1e-9)
    assert expected["many_scatter"][-1, -1] == pytest.approx(log_determinant, abs=1e-9)
    results = on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point)
    assert_agree(results, expected, gradient)


@pytest.mark.parametrize("nu", [2.05, 30, 250, 5000])
def test_the_kernels_truncation_holds_far_from_zero_on_both_sides(
    kernel, tmp_path, monkeypatch, nu
):
    """Stan's own t distribution function loses its digits here, so SciPy is the check."""
    data, point = layered_case("plain", 0)
    point |= {"nu": nu, "tau": np.full(data["n_cores"], 0.03), "surface_scatter": 0.1}
    point["layering"][:3] = -1.2, -0.45, -0.1
    z = np.divide(*layered_errors(data, point))[: data["core_size"][0]]
    assert np.all(np.histogram(z, [-40, -10, -3, 0, 6, 12, 40])[0])
    for found, _ in on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point):
        assert found["log_likelihood"] == pytest.approx(layered_scipys(data, point), abs=0.01)


def test_residuals_whose_product_overflows_are_summed_one_by_one(kernel, tmp_path, monkeypatch):
    data, point = case("plain", 0)
    point["tau"] = np.full(data["n_cores"], 1e-14)
    scipys = dense.pointwise(data, point["curves"], point["beta"], point["tau"], point["nu"]).sum()
    for found, _ in on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point):
        assert found["log_likelihood"] == pytest.approx(scipys, rel=1e-8)


def test_the_papers_truncation_holds_with_a_large_nu(kernel, tmp_path, monkeypatch):
    data, point = case("plain", 0)
    point |= {"nu": 250.0, "tau": np.full(data["n_cores"], 0.08)}
    scipys = dense.pointwise(data, point["curves"], point["beta"], point["tau"], 250).sum()
    for found, _ in on_each_instruction_set(kernel, tmp_path, monkeypatch, data, point):
        assert found["log_likelihood"] == pytest.approx(scipys, abs=0.01)


@pytest.mark.parametrize("layered", [False, True])
def test_scatter_equals_the_dense_one(pure, tmp_path, layered):
    data, point = (layered_case if layered else case)("plain", 2)
    scatter, D = evaluate(pure, tmp_path, data, point)[0]["scatter"], point["D"]
    given = data["distance"], point["range_km"], point["nugget"]
    R = dense.two_scale_correlation(*given, 2) if layered else dense.correlation(*given)
    np.testing.assert_allclose(scatter[:-1, :-1], D.T @ np.linalg.solve(R, D), atol=1e-10)
    assert scatter[-1, -1] == pytest.approx(np.linalg.slogdet(R)[1])


def test_the_sanitizer_is_on(kernel, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "help=1")
    said = subprocess.run([kernel.path, "help"], capture_output=True, text=True).stderr
    assert "AddressSanitizer" in said


@pytest.mark.long
def test_whole_program_is_the_same_under_both_engines(tmp_path):
    data = snowstan.stan_data(snowstan.simulate(2, sites=12).cores)
    (pure, pure_gradient), (kernel, kernel_gradient) = (
        evaluate(compiled(snowstan.stan_file(), engine), tmp_path, data)
        for engine in ("stan", "kernel")
    )
    assert kernel["lp__"] == pytest.approx(pure["lp__"], rel=1e-10)
    np.testing.assert_allclose(kernel_gradient, pure_gradient, rtol=2e-5, atol=1e-4)


@pytest.mark.long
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
