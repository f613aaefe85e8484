"""melt_svsd.stan as a whole, against a dense version."""

import dense
import numpy as np
import pytest
from compiles import compiled
from layered_cases import awkward_depths
from melt_cases import dense_melt, melt_data, melt_point
from scipy import stats
from scipy.special import logit
from stan_points import evaluate

import snowstan
from snowstan.toolchain.compile import compile_model

PROGRAM = snowstan.include_path() / "melt_svsd.stan"
CASES = {
    "awkward cores": lambda rng: melt_data(rng, awkward_depths(rng), 7),
    "log A, no trends": lambda rng: melt_data(rng, awkward_depths(rng), 9, 0, 0.0),
    "one site": lambda rng: melt_data(rng, awkward_depths(rng), 1),
    "one measurement": lambda rng: melt_data(rng, [np.array([0.0])], 1),
}
LOGNORMAL = {"range_km": "range_prior", "fade_m": "fade_prior", "melt_range_km": "melt_range_prior"}
LOGNORMAL |= {
    name: f"{name}_prior"
    for name in [
        "surface_scatter",
        "layering_deep",
        "layering_top",
        "bias_sd",
        "melt_sd",
        "ice_layering",
        "ice_scatter",
        "antarctic_spread",
    ]
}


def log_prior(data, at, node_sd):
    """On Stan's unconstrained scale, where each scalar's prior is a plain normal."""
    scalars = {prior: np.log(at[name]) for name, prior in LOGNORMAL.items()} | {
        "nu_prior": np.log(at["nu"] - 2),
        "nugget_prior": logit(at["nugget"]),
        "layering_correlation_prior": logit(at["layering_correlation"]),
        "campaign_prior": at["campaign_log_tau2"],
    }
    total = sum(stats.norm(*data[prior]).logpdf(value).sum() for prior, value in scalars.items())
    trend = at.get("trend", np.zeros(0))
    for name, values in [
        ("shared", np.r_[at["gamma"], trend, at["departure"]]),
        ("melt_trend", at["melt_trend"]),
    ]:
        L = data[f"{name}_cholesky"]
        total += stats.multivariate_normal(data[f"{name}_mean"], L @ L.T).logpdf(values)

    spread = np.where(data["antarctic"], at["antarctic_spread"], 1)
    R, melt_R = (
        np.outer(spread, spread)
        * dense.two_scale_correlation(data["distance"], at[name], at["nugget"], 2)
        for name in ("range_km", "melt_range_km")
    )
    mean = dense.M @ at["gamma"] + data["trend_covariate"] @ np.diag(trend) @ data["trend_loading"]
    D = at["theta"] - mean - data["theta_offset"]
    total += dense.separable(D, R, data["V_dof"], data["V_scale"])
    process = stats.multivariate_normal(data["melt_offset"], at["melt_sd"] ** 2 * melt_R)
    total += process.logpdf(at["melt_anomaly"])
    if data["inv_reference_temperature"] == 0:
        ratio = at["E"] / dense.GAS / data["temperature"][:, None]
        total += np.log(-np.expm1(-ratio) / ratio).sum()  # d log E / du

    expected = at["campaign_log_tau2"][data["campaign"] - 1]
    total += dense.pooled(at["log_tau2"] - expected, np.eye(data["n_cores"]), 2.1, 0.1)
    total += stats.norm(0, at["bias_sd"]).logpdf(at["campaign_bias"]).sum()
    for sd, d in zip(node_sd, dense.by_core(data, at["layering"]), strict=True):
        apart = np.abs(np.subtract.outer(*[np.arange(len(d))] * 2))
        shape = np.outer(sd, sd) * at["layering_correlation"] ** apart
        total += stats.multivariate_t(shape=shape, df=data["layering_dof"]).logpdf(d)
    return total


@pytest.mark.parametrize("case", CASES)
def test_log_density_equals_the_dense_one(tmp_path, case):
    rng = np.random.default_rng(1)
    executable, data = compile_model(PROGRAM, "kernel"), CASES[case](rng)
    priors, gaps = [], []
    for _ in range(3):
        at = evaluate(executable, tmp_path, data, melt_point(rng, data))[0]
        location, scale, node_sd = dense_melt(data, at)
        expected = dense.error_log_density(data["density"], location, scale, at["nu"]).sum()
        # The truncation's series is good to 1e-7 a section.
        assert at["log_likelihood"] == pytest.approx(expected, abs=1e-7 * data["n_obs"])
        priors.append(at["lp__"] - at["log_likelihood"])
        gaps.append(priors[-1] - log_prior(data, at, node_sd))
    assert np.ptp(priors) > 1
    assert np.ptp(gaps) < 1e-7  # Stan drops constants


def test_the_kernels_gradient_is_the_slope_of_its_density(tmp_path):
    rng = np.random.default_rng(5)
    executable, data = compile_model(PROGRAM, "kernel"), CASES["awkward cores"](rng)
    point = melt_point(rng, data)
    gradient, start, step = evaluate(executable, tmp_path, data, point)[1], 0, 1e-6
    # All that reach the kernel. A step on the unconstrained scale is one on a log, but for z.
    moves = {"z": lambda by: point["z"] + by, "nu": lambda by: 2 + (point["nu"] - 2) * np.exp(by)}
    moves["log_tau2"] = lambda by: point["log_tau2"] + by
    for name in ("surface_scatter", "fade_m", "ice_scatter"):
        moves[name] = lambda by, name=name: point[name] * np.exp(by)
    for name, value in point.items():
        own, start = gradient[start : start + np.size(value)], start + np.size(value)
        if name in moves:
            direction = rng.normal(size=np.shape(value))
            after, before = (
                evaluate(executable, tmp_path, data, point | {name: moves[name](by)})[0]["lp__"]
                for by in (step * direction, -step * direction)
            )
            slope = (after - before) / (2 * step)
            assert np.sum(own * direction) == pytest.approx(slope, rel=1e-4, abs=1e-4), name


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_both_engines_give_the_same_program(tmp_path, case):
    rng = np.random.default_rng(2)
    data = CASES[case](rng)
    point = melt_point(rng, data)
    (pure, pure_gradient), (kernel, kernel_gradient) = (
        evaluate(compiled(PROGRAM, engine), tmp_path, data, point) for engine in ("stan", "kernel")
    )
    assert kernel["lp__"] == pytest.approx(pure["lp__"], rel=1e-10)
    np.testing.assert_allclose(kernel_gradient, pure_gradient, rtol=2e-5, atol=1e-6)
