"""layered_svsd.stan as a whole, against a dense version."""

import dense
import numpy as np
import pytest
from compiles import compiled
from layered_cases import awkward_depths, layered_data, layered_point
from scipy import stats
from scipy.special import expit, logit
from stan_points import evaluate

import snowstan
from snowstan import SamplingError
from snowstan.toolchain.compile import compile_model

PROGRAM = snowstan.include_path() / "layered_svsd.stan"
CASES = {
    "awkward cores": lambda rng: layered_data(rng, awkward_depths(rng), 7),
    "log A, no trends": lambda rng: layered_data(rng, awkward_depths(rng), 9, 0, 0.0),
    "one site": lambda rng: layered_data(rng, awkward_depths(rng), 1),
    "one measurement": lambda rng: layered_data(rng, [np.array([0.0])], 1),
}
LOGNORMAL = {
    "range_km": "range_prior",
    "surface_scatter": "surface_scatter_prior",
    "fade_m": "fade_prior",
    "layering_deep": "layering_deep_prior",
    "layering_top": "layering_top_prior",
    "bias_sd": "bias_sd_prior",
}


def theta_mean(data, gamma, trend):
    trends = data["trend_covariate"] @ np.diag(trend) @ data["trend_loading"]
    return dense.M @ gamma + trends + data["theta_offset"]


def cooling(data):
    return 1 / data["temperature"] - data["inv_reference_temperature"]


def curves(data, at):
    return np.array(list(map(dense.curve, at["theta"], cooling(data), data["smb"])))


def log_likelihood(data, at):
    location, scale = dense.layered_errors(
        data,
        curves(data, at),
        at["departure"],
        at["campaign_bias"][data["campaign"] - 1],
        at["layering"] / 1000,
        np.exp(at["log_tau2"] / 2),
        at["surface_scatter"],
        at["fade_m"],
    )
    return dense.error_log_density(data["density"], location, scale, at["nu"]).sum()


def log_prior(data, at):
    """On Stan's unconstrained scale, where each scalar's prior is a plain normal."""
    scalars = {prior: np.log(at[name]) for name, prior in LOGNORMAL.items()} | {
        "nu_prior": np.log(at["nu"] - 2),
        "nugget_prior": logit(at["nugget"]),
        "layering_correlation_prior": logit(at["layering_correlation"]),
        "eta_prior": at["eta"],
        "campaign_prior": at["campaign_log_tau2"],
    }
    total = sum(stats.norm(*data[prior]).logpdf(value).sum() for prior, value in scalars.items())

    trend, L = at.get("trend", np.zeros(0)), data["shared_cholesky"]
    shared = np.r_[at["gamma"], trend, at["departure"]]
    total += stats.multivariate_normal(data["shared_mean"], L @ L.T).logpdf(shared)
    R = dense.two_scale_correlation(data["distance"], at["range_km"], at["nugget"], 2)
    D = at["theta"] - theta_mean(data, at["gamma"], trend)
    total += dense.separable(D, R, data["V_dof"], data["V_scale"])
    if data["inv_reference_temperature"] == 0:
        ratio = at["E"] / dense.GAS / data["temperature"][:, None]
        total += np.log(-np.expm1(-ratio) / ratio).sum()  # d log E / du

    expected = at["campaign_log_tau2"][data["campaign"] - 1]
    expected = expected + at["eta"] * np.log(data["section_length"])
    np.testing.assert_allclose(at["tau_expected"], 1000 * np.exp(expected / 2))
    total += dense.pooled(at["log_tau2"] - expected, np.eye(data["n_cores"]), 2.1, 0.1)
    total += stats.norm(0, at["bias_sd"]).logpdf(at["campaign_bias"]).sum()
    names = ("layering", "layering_deep", "layering_top", "fade_m", "layering_correlation")
    return total + dense.layering_density(data, *(at[name] for name in names))


@pytest.mark.parametrize("case", CASES)
def test_log_density_equals_the_dense_one(tmp_path, case):
    rng = np.random.default_rng(1)
    executable, data = compile_model(PROGRAM, "kernel"), CASES[case](rng)
    found = [evaluate(executable, tmp_path, data, layered_point(rng, data))[0] for _ in range(3)]
    for at in found:
        # The truncation is interpolated.
        assert at["log_likelihood"] == pytest.approx(log_likelihood(data, at), abs=0.002)
    priors = np.array([at["lp__"] - at["log_likelihood"] for at in found])
    assert np.ptp(priors) > 1
    assert np.ptp(priors - [log_prior(data, at) for at in found]) < 1e-7  # Stan drops constants


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_both_engines_give_the_same_program(tmp_path, case):
    rng = np.random.default_rng(2)
    data = CASES[case](rng)
    point = layered_point(rng, data)
    (pure, pure_gradient), (kernel, kernel_gradient) = (
        evaluate(compiled(PROGRAM, engine), tmp_path, data, point) for engine in ("stan", "kernel")
    )
    assert kernel["lp__"] == pytest.approx(pure["lp__"], rel=1e-10)
    np.testing.assert_allclose(kernel_gradient, pure_gradient, rtol=2e-5, atol=1e-6)


def test_the_latent_vector_is_in_order_and_centred_on_the_prior(tmp_path):
    rng = np.random.default_rng(3)
    data = CASES["awkward cores"](rng)
    point = layered_point(rng, data)
    at = evaluate(compile_model(PROGRAM, "kernel"), tmp_path, data, point)[0]

    def state(theta):
        return np.c_[theta[:, 0], dense.log_k(theta, cooling(data)), theta[:, 5:]].T.ravel()

    mean = data["shared_mean"]
    centre = np.r_[
        mean, np.zeros(3), state(theta_mean(data, mean[:8], mean[8:11])), 0 * at["layering"]
    ]
    shared = np.r_[at["gamma"], at["trend"], at["departure"], at["campaign_bias"]]
    latent = np.r_[shared, state(at["theta"]), at["layering"] / 1000]
    np.testing.assert_allclose(latent, centre + 0.1 * point["z"], atol=1e-12)


def test_reported_quantities_follow_from_theta(tmp_path):
    rng = np.random.default_rng(4)
    data = CASES["awkward cores"](rng)
    data["theta_offset"][:3, 0] += [0.4, 0.8, 1.2]  # the first bend then reaches the surface
    at = evaluate(compile_model(PROGRAM, "kernel"), tmp_path, data, layered_point(rng, data))[0]
    expected = curves(data, at)
    assert expected[:, 5].min() < 4 < expected[:, 5].max()
    surface = np.array([dense.rounded_logit(curve, np.zeros(1), 4)[0] for curve in expected])
    np.testing.assert_allclose(at["surface_density"], 917 * expit(surface + at["departure"][0]))
    np.testing.assert_allclose(at["critical_depth"], expected[:, 5:])
    low, high = 1000 * dense.BOUNDS.T
    np.testing.assert_allclose(
        at["critical_density"], low + (high - low) * expit(at["theta"][:, 9:])
    )
    np.testing.assert_allclose(np.log(at["k"]), dense.log_k(at["theta"], cooling(data)))
    arrhenius = at["A"] * np.exp(-at["E"] / dense.GAS / data["temperature"][:, None])
    np.testing.assert_allclose(at["k"], arrhenius)
    np.testing.assert_allclose(at["tau"], 1000 * np.exp(at["log_tau2"] / 2))
    np.testing.assert_allclose(at["loadings"] @ at["loadings"].T, at["V"], atol=1e-12)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [(np.arange(1.0, 9), "must start at 0"), (np.r_[0, 2, 2:8.0], "must increase")],
)
def test_bad_nodes_are_refused(tmp_path, nodes, message):
    data = CASES["one site"](np.random.default_rng(0)) | {"node_depth": nodes}
    with pytest.raises(SamplingError, match=message):
        evaluate(compile_model(PROGRAM, "kernel"), tmp_path, data)
