from pathlib import Path

import dense
import numpy as np
import pytest
from compiles import compiled
from layered_cases import NODES
from monte_carlo import FALSE_ALARM, assert_mean, assert_sd
from scipy import stats
from scipy.special import expit, logit

from snowstan import SamplingError, physics
from snowstan.model.smoother import Smoother
from snowstan.sampler.chains import Chain, run_chains, write_data

SEEDS = range(6)


@pytest.fixture
def run(tmp_path):
    executable = compiled(Path(__file__).with_name("function_harness.stan"), "stan")

    def run(data, draws=1):
        write_data(tmp_path / "data.json", data)
        chain = Chain(1, 1, draws, fixed_param=True, sig_figs=17)
        found = run_chains(executable, tmp_path / "data.json", [chain], tmp_path)[0].draws
        return found if draws > 1 else {name: values[0] for name, values in found.items()}

    return run


def case(seed, n=7, p=12, m=None):
    rng = np.random.default_rng(seed)
    depth = np.sort(rng.uniform(0, [2, 18, 60, 150][seed % 4], m or [300, 40, 5][seed % 3]))
    smoother = Smoother.for_depths(rng.exponential(20, 200), 2 + seed % 2, seed % 4)
    theta = dense.M @ physics.herron_langway_gamma(1 / 243.15) + rng.normal(0, 0.25, (n, 12))
    theta[-2:, 0] = 0.9, 3.5  # surfaces denser than the first critical density, and than all three
    points = rng.uniform(0, 600, (n, 2))
    data = {
        "n": n,
        "theta": theta,
        "cooling": 1 / rng.uniform(220, 255, n) - 1 / 243.15,
        "smb": rng.uniform(0.03, 0.6, n),
        "m": len(depth),
        "n_basis": smoother.size,
        "depth": depth,
        "basis": smoother.basis(depth),
        "beta": rng.normal(0, 0.15, (n, smoother.size)),
        "ridge": 1.0,
        "n_z": 9,
        "z": np.array([0.05, 0.5, 2, 4.9, 5.3, 7, 12, 40, 400]),
        "nu": [4, 4.5, 7, 12, 20, 30][seed % 6],
        "p": p,
        "D": rng.normal(0, 0.3, (n, p)),
        "distance": np.linalg.norm(points[:, None] - points, axis=-1),
        "range_km": rng.uniform(30, 900, p),
        "nugget": [0, 0.4][seed % 2],
        "dof": p + [1, 12][seed % 2],
        "scale": rng.uniform(0.1, 2, p),
        "prior": np.array([2.1, 0.1]),
        "temperature": rng.uniform(220, 255, n),
        "node_depth": NODES,
        "node_value": rng.normal(size=8),
        "node_sd": rng.uniform(0.5, 2, 8),
        "r": rng.uniform(0.05, 0.95),
        "trend": rng.normal(size=3),
        "site_design": np.c_[np.ones(n), rng.normal(size=(n, 3))],
        "loading": rng.normal(size=(3, 12)),
        # How z rises with depth, as the density does and the scatter fades.
        "relative_z": (2.6 - 1.6 * np.exp(-depth / 35)) * 3 / (1 + 2 * np.exp(-depth / 4)),
    }
    scaled = np.sqrt(3) * data["distance"] / 150
    data["R"] = (1 + scaled) * np.exp(-scaled)  # Matérn 3/2
    return data, smoother


def correlations(data):
    return [dense.correlation(data["distance"], r, data["nugget"]) for r in data["range_km"]]


@pytest.mark.parametrize("seed", SEEDS)
def test_curves_follow_the_papers_formulas(run, seed):
    data, _ = case(seed)
    found = run(data)
    expected = list(map(dense.curve, data["theta"], data["cooling"], data["smb"]))
    np.testing.assert_allclose(found["curves"], expected, rtol=1e-12, atol=1e-12)
    assert found["curves"][-2, 5] == 0 < found["curves"][-2, 6]
    assert not found["curves"][-1, 5:].any()


@pytest.mark.parametrize("seed", SEEDS)
def test_fast_projection_equals_a_literal_qr(run, seed):
    data, _ = case(seed)
    found = run(data)
    expected = [
        dense.core_logit(curve, beta, data["depth"], data["basis"], data["ridge"])
        for curve, beta in zip(found["curves"], data["beta"], strict=True)
    ]
    np.testing.assert_allclose(found["logit_qr"], expected, atol=1e-10)
    np.testing.assert_allclose(found["logit_fast"], found["logit_qr"], atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_pythons_curves_equal_stans(run, seed):
    data, smoother = case(seed)
    found = run(data)
    state = physics.arrhenius_shift(data["theta"], data["cooling"])
    ours = smoother.core_logit(physics.Curves.of(state, data["smb"]), data["beta"], data["depth"])
    np.testing.assert_allclose(state, found["state"], rtol=1e-12)
    np.testing.assert_allclose(ours, found["logit_fast"], atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_truncation_agrees_with_scipy(run, seed):
    data, _ = case(seed)
    found, z = run(data), data["z"]
    large = z >= 5
    np.testing.assert_allclose(found["t_tail"][large], stats.t.sf(z[large], data["nu"]), 0, 1e-7)

    mu = dense.ICE * expit(found["logit_fast"][0])
    standard = mu / mu[0] * z[:, None]
    expected = [stats.t.logcdf(standard, data["nu"]).sum(1), stats.norm.logcdf(standard).sum(1)]
    np.testing.assert_allclose(found["positive_mass"], expected, rtol=0, atol=1e-3)
    np.testing.assert_allclose(
        found["positive_mass"][:, ~large], np.array(expected)[:, ~large], 1e-6
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_truncation_weights_sum_straight_lines_exactly(run, seed):
    data, _ = case(seed, m=500)
    data["depth"] = np.round(data["depth"], 1)  # with ties
    weights = run(data)["weights"]
    assert np.count_nonzero(weights) < 60
    assert weights.sum() == pytest.approx(500)
    assert weights @ data["depth"] == pytest.approx(data["depth"].sum())


def test_unsorted_depths_are_refused(run):
    data, _ = case(0)
    with pytest.raises(SamplingError, match="depth must not decrease"):
        run(data | {"depth": data["depth"][::-1].copy()})


@pytest.mark.parametrize("seed", SEEDS)
def test_integrated_densities_agree_with_the_explicit_ones(run, seed):
    data, _ = case(seed, p=[12, 12, 3, 1, 5, 2][seed])
    found, R, D = run(data), correlations(data), data["D"]
    assert found["separable"] == pytest.approx(dense.separable(D, R[0], data["dof"], data["scale"]))
    assert found["coregional"] == pytest.approx(dense.coregional(D, R, data["dof"], data["scale"]))
    assert found["independent"] == pytest.approx(sum(dense.pooled(x, R[0], 2.1, 0.1) for x in D.T))
    assert found["pooled"] == pytest.approx(dense.pooled(D[:, 0], np.eye(len(D)), 2.1, 0.1))


def test_coregionalization_with_one_range_is_the_separable_model(run):
    data, _ = case(1)
    found = run(data | {"range_km": np.full(12, 250.0)})
    assert found["coregional"] == pytest.approx(found["separable"], rel=1e-10)


def test_variances_are_drawn_from_their_conditionals(run):
    data, _ = case(1, p=3, m=5)
    data["dof"] = 40  # so that the variance of V has a well-behaved error too
    data["range_km"][:] = 250
    data["R"] = correlations(data)[0]
    found, D = run(data, draws=3000), data["D"]
    scatter = D.T @ np.linalg.solve(correlations(data)[0], D)
    expected = stats.invwishart(data["dof"] + len(D), np.diag(data["scale"]) + scatter)
    for V in (found["V"], found["any_V"], found["loadings"] @ found["loadings"].swapaxes(1, 2)):
        assert_mean(V, expected.mean())
        assert_sd(V, np.sqrt(expected.var()))
    variance = stats.invgamma(2.1 + len(D) / 2, scale=0.1 + scatter[1, 1] / 2)
    for sigma in (found["sigma"], found["any_sigma"]):
        assert stats.kstest(sigma[:, 1] ** 2, variance.cdf).pvalue > FALSE_ALARM


@pytest.mark.parametrize("seed", SEEDS)
def test_densities_from_a_scatter_hold_for_another_correlation(run, seed):
    data, _ = case(seed, p=[12, 12, 3, 1, 5, 2][seed])
    found, R, D = run(data), data["R"], data["D"]
    np.testing.assert_allclose(found["scatter"][:-1, :-1], D.T @ np.linalg.solve(R, D))
    assert found["scatter"][-1, -1] == pytest.approx(np.linalg.slogdet(R)[1])
    assert found["any_separable"] == pytest.approx(
        dense.separable(D, R, data["dof"], data["scale"])
    )
    assert found["any_independent"] == pytest.approx(sum(dense.pooled(x, R, 2.1, 0.1) for x in D.T))


def test_the_stretch_is_a_softplus_in_E_over_RT(run):
    data, _ = case(0)
    data["theta"][:, 5:9] -= np.linspace(0, 6, 7)[:, None]
    found, RT = run(data), dense.GAS * data["temperature"][:, None]
    expected, u = data["theta"].copy(), data["theta"][:, 5:9] - np.log(RT)
    expected[:, 5:9] = np.log(RT * np.logaddexp(0, u))
    np.testing.assert_allclose(found["unstretched"], expected)
    assert found["log_jacobian"] == pytest.approx(np.log(expit(u) / np.logaddexp(0, u)).sum())


@pytest.mark.parametrize("seed", SEEDS)
def test_the_layered_models_parts_follow_their_formulas(run, seed):
    data, _ = case(seed)
    found, depth, value, r = run(data), data["depth"], data["node_value"], data["r"]
    assert NODES[int(found["n_reached"]) - 2] < depth.max() <= NODES[int(found["n_reached"]) - 1]
    np.testing.assert_allclose(found["interpolated"], np.interp(depth, NODES, value))

    for i, curve in enumerate(found["curves"]):
        sharp = dense.core_logit(curve, np.zeros(0), depth, np.zeros((len(depth), 0)), 1)
        np.testing.assert_allclose(found["logit_sharp"][i], sharp, atol=1e-9)
        np.testing.assert_allclose(found["logit_rounded"][i], dense.rounded_logit(curve, depth, 4))

    sd, steps = data["node_sd"], np.arange(8)
    covariance = np.outer(sd, sd) * r ** np.abs(steps[:, None] - steps)
    markov = sum(
        stats.multivariate_t(shape=covariance[: len(d), : len(d)], df=3.5).logpdf(d)
        for d in np.split(value, [5])
    )
    assert found["markov"] == pytest.approx(markov)
    logit_density = stats.norm(*data["prior"]).logpdf(logit(r)) - np.log(r * (1 - r))
    assert found["logit_density"] == pytest.approx(logit_density)
    trends = (data["site_design"][:, 1:] * data["trend"]) @ data["loading"]
    np.testing.assert_allclose(found["surface"], dense.M @ value + trends)


@pytest.mark.parametrize("nu", [2.01, 2.5, 6, 30, 300])
def test_the_layered_truncation_agrees_with_scipy(run, nu):
    data, _ = case(1, m=300)
    z = np.array([0.05, 0.5, 2.5, 3.2, 4.5, 5.3, 12, 40, 400])
    found = run(data | {"z": z, "nu": nu})["mass_above_zero"]
    expected = stats.t.logcdf(z[:, None] * data["relative_z"], nu).sum(axis=1)
    np.testing.assert_allclose(found[:3], expected[:3], rtol=1e-7)
    np.testing.assert_allclose(found[3:], expected[3:], rtol=0.01, atol=2e-3)

    crossing = np.linspace(-1.5, 8, 300)
    found = run(data | {"z": np.ones(9), "nu": nu, "relative_z": crossing})["mass_above_zero"]
    np.testing.assert_allclose(found, stats.t.logcdf(crossing, nu).sum(), rtol=1e-7)
