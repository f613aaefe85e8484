"""Every variant's log density, under both priors, against a dense version.

The layered and the melt model have their own, in test_layered.py and test_melt.py.
"""

from dataclasses import replace

import dense
import numpy as np
import pytest
from compiles import compiling
from scipy import stats
from scipy.special import expit, logit
from stan_points import evaluate

import snowstan
from snowstan.model.specification import specify
from snowstan.sampler.latent import LatentLayout
from snowstan.toolchain.compile import compile_model

BY_INFORMATION = [0, 1, 2, 9, 3, 10, 4, 11, 5, 6, 7, 8]
TRENDS = (("alpha", "temperature", 0.2), ("log_k2", "log_smb", 0.3), ("alpha", "log_smb", 0.1))
PRIORS = [replace(snowstan.PRIORS["reference"], trends=TRENDS), snowstan.PRIORS["paper"]]


def uniform(value, low, high):
    """A bounded parameter's Jacobian."""
    return np.sum(np.log((value - low) * (high - value)))


def scales_density(data, at, name):
    campaign, log_dx = data["campaign"] - 1, np.log(data["section_length"])
    eta = np.zeros(data["n_campaigns"])
    eta[data["weighted"] - 1] = at.get("eta", [])
    expected = at["campaign_log_tau2"][campaign] + eta[campaign] * log_dx
    log_tau2 = 2 * np.log(at["tau"] / 1000)
    total = stats.norm(-7, 2).logpdf(at["campaign_log_tau2"]).sum()
    total += stats.norm(-8, 2).logpdf(at.get("eta", [])).sum()
    np.testing.assert_allclose(2 * np.log(at["tau_expected"] / 1000), expected)
    if "pooled" in name:
        assert data["n_campaigns"] == 1
        np.testing.assert_allclose(log_tau2, expected)
    else:
        total += dense.pooled(log_tau2 - expected, np.eye(data["n_cores"]), 2.1, 0.1)
    assert (data["n_weighted"] == 0) == ("unweighted" in name)
    return total


def correlations(data, range_km, nugget):
    """The matrices, and the log prior of their parameters."""
    total = uniform(range_km, 10, 1000)
    if data["has_nugget"]:
        total += stats.beta(*data["nugget_prior"]).logpdf(nugget[0]) + uniform(nugget, 0, 1)
    matrices = [dense.correlation(data["distance"], r, sum(nugget)) for r in np.ravel(range_km)]
    return matrices, total


def fields_density(data, at, name):
    D = at["theta"] - dense.M @ at["gamma"]
    total = stats.norm(data["gamma_mean"], data["gamma_sd"]).logpdf(at["gamma"]).sum()
    if name.startswith("herron_langway"):
        assert not D.any()
        return total
    for t, field in enumerate(data["trend_field"] - 1):
        D[:, field] -= at["trend"][t] * data["trend_covariate"][:, t]
        total += stats.norm(0, data["trend_sd"][t]).logpdf(at["trend"][t])
    R, prior = correlations(data, at["range_km"], at.get("nugget", []))
    dof, scale = data["V_dof"], data["V_scale"]
    if name == "svsd_independent":
        gp = sum(dense.pooled(D[:, j], R[j], (dof - 11) / 2, scale[j] / 2) for j in range(12))
    elif "n_factors" in data:
        free, tied = np.split(BY_INFORMATION, [data["n_factors"]])
        assert np.linalg.matrix_rank(np.hstack([at["loadings"], D.T]), 1e-9) == len(free)
        tie = np.linalg.lstsq(D[:, free], D[:, tied], rcond=None)[0]
        gp = dense.coregional(D[:, free], R, dof - len(tied), scale[free])
        gp += stats.norm(0, np.sqrt(scale[tied] / scale[free, None] / len(free))).logpdf(tie).sum()
    else:
        gp = dense.separable(D, R[0], dof, scale)
    if "basis" in data:
        (R_beta,), beta_prior = correlations(data, at["beta_range_km"], at.get("beta_nugget", []))
        gp += beta_prior + sum(
            dense.pooled(b, R_beta, *data["beta_variance_prior"]) for b in at["beta"].T
        )
    return total + prior + gp


def log_density(data, at, name):
    cooling = 1 / data["temperature"] - data["inv_reference_temperature"]
    curves = np.array(list(map(dense.curve, at["theta"], cooling, data["smb"])))
    np.testing.assert_allclose(at["critical_depth"], curves[:, 5:])
    np.testing.assert_allclose(at["surface_density"], 917 * expit(curves[:, 0]))
    np.testing.assert_allclose(np.log(at["k"]), dense.log_k(at["theta"], cooling))
    np.testing.assert_allclose(
        at["k"], at["A"] * np.exp(-at["E"] / 8.314 / data["temperature"][:, None])
    )
    assert ("nu" in at) == (name != "svsd_normal")
    beta, nu = at.get("beta", np.zeros((data["n_sites"], 0))), at.get("nu", np.inf)
    total = dense.pointwise(data, curves, beta, at["tau"] / 1000, nu).sum()
    total += uniform(nu, 4, 30) if "nu" in at else 0
    if data["inv_reference_temperature"] == 0 and snowstan.variant(name).n_factors is None:
        ratio = at["E"] / 8.314 / data["temperature"][:, None]
        total += np.log(-np.expm1(-ratio) / ratio).sum()  # d log E / du
    return total + scales_density(data, at, name) + fields_density(data, at, name)


def point(spec, data, seed):
    """Plausible values for what the likelihood sees; Stan draws the others at random."""
    rng = np.random.default_rng(seed)
    size = LatentLayout(spec).size if data.get("calibrated", 1) else 0
    n_ranges = spec.model.n_factors or (12 if spec.model.name == "svsd_independent" else ())
    return {
        "z": rng.normal(0, 0.5, size),
        "log_tau2": rng.normal(-7.5, 0.3, data["n_cores"]),
        "campaign_level": rng.normal(-7.5, 0.3, data["n_campaigns"]),
        "eta": rng.normal(-0.2, 0.1, data["n_weighted"]),
        "nu": rng.uniform(4, 30),
        "range_km": rng.uniform(10, 1000, n_ranges),
        "beta_range_km": rng.uniform(10, 1000),
        "nugget": rng.uniform(size=data["has_nugget"]),
        "beta_nugget": rng.uniform(size=data["has_nugget"]),
    }


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior.name)
@pytest.mark.parametrize(
    "name",
    [
        compiling(name, name)
        for name in snowstan.MODELS
        if name not in ("layered_svsd", "melt_svsd")
    ],
)
def test_log_density_equals_the_dense_one(tmp_path, name, prior):
    spec = specify(snowstan.simulate(4, sites=14, measurements=600).cores, name, prior)
    executable, data = compile_model(spec.model.stan_file, "kernel"), spec.stan_data()
    found = [evaluate(executable, tmp_path, data, point(spec, data, seed))[0] for seed in range(3)]
    offsets = [at["lp__"] - log_density(data, at, name) for at in found]
    assert np.ptp([at["lp__"] for at in found]) > 1
    assert np.ptp(offsets) < 0.002  # Stan drops constants


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior.name)
@pytest.mark.parametrize(
    "name",
    [compiling(m, m) for m in ("smoothed_svsd", "svsd_factor4", "herron_langway_calibrated")],
)
def test_python_reads_the_latent_vector_as_stan_does(tmp_path, name, prior):
    spec = specify(snowstan.simulate(4, sites=14, measurements=600).cores, name, prior)
    layout, data = LatentLayout(spec), spec.stan_data()
    at = evaluate(compile_model(spec.model.stan_file), tmp_path, data, point(spec, data, 0))[0]
    values = layout.unpack(layout.prior_centre() + 0.1 * at["z"][layout.stan_positions()])[0]
    np.testing.assert_allclose(values[:, 1:5], np.log(at["k"]))
    np.testing.assert_allclose(values[:, 5:12], at["theta"][:, 5:])
    np.testing.assert_allclose(values[:, 12:], at.get("beta", values[:, :0]))


@pytest.mark.parametrize("move", [-12, -2, 0, 15])
def test_the_stretch_of_log_E_has_the_jacobian_that_differences_give(tmp_path, move):
    spec = specify(snowstan.simulate(4, sites=5, measurements=200).cores, "smoothed_svsd", "paper")
    executable, data = compile_model(spec.model.stan_file), spec.stan_data()
    start = point(spec, data, 0)
    energies = np.isin((np.arange(len(start["z"])) - 8) // 5, [5, 6, 7, 8])
    below, at, above = (
        evaluate(executable, tmp_path, data, start | {"z": start["z"] + 10 * u * energies})[0]
        for u in (move - 1e-4, move, move + 1e-4)
    )
    slope = np.log(above["E"] / below["E"]) / 2e-4
    assert at["log_stretch"] == pytest.approx(np.log(slope).sum(), abs=1e-6)
    np.testing.assert_allclose(above["k"], below["k"])


@pytest.mark.long
@pytest.mark.parametrize("prior", ["reference", "paper"])
def test_published_baseline_is_herron_and_langways(tmp_path, prior):
    data = snowstan.stan_data(snowstan.simulate(4, sites=5).cores, "herron_langway", prior)
    at = evaluate(compile_model(snowstan.stan_file("herron_langway")), tmp_path, data)[0]
    k1 = 11 * np.exp(-10160 / 8.314 / data["temperature"])
    k2 = 575 * np.exp(-21400 / 8.314 / data["temperature"])
    np.testing.assert_allclose(at["k"], np.column_stack([k1, k2, k2, k2]))
    rise = logit(0.55 / 0.917) - logit(0.35 / 0.917)
    np.testing.assert_allclose(at["critical_depth"][:, 0], rise / (0.917 * k1))
