import numpy as np
import pytest
from scipy import special, stats

from snowstan.comparison.criteria import pareto_k_limit, pointwise_criteria, standard_error
from snowstan.fits.inference_data import arviz


def in_chunks(values, size):
    rows = [slice(i, i + size) for i in range(0, values.shape[-1], size)]
    return [(part, values[..., part]) for part in rows]


def normal_mean_problem(seed, draws, n=30):
    """Unit normal data with one outlier, and exact draws of their mean under a flat prior."""
    rng = np.random.default_rng(seed)
    y = np.r_[rng.normal(size=n - 1), 4.0]
    return y, stats.norm.logpdf(y, rng.normal(y.mean(), n**-0.5, size=(2, draws // 2, 1)))


def arviz_loo(values):
    az = arviz()
    posterior = {"unused": np.zeros(values.shape[:2])}
    groups = {"posterior": posterior, "log_likelihood": {"y": values}}
    if az.__version__.startswith("0."):
        result = az.loo(az.from_dict(**groups), pointwise=True, reff=1.0)
        return result.loo_i.to_numpy(), result.pareto_k.to_numpy()
    result = az.loo(az.from_dict(groups), pointwise=True, reff=1.0)
    return result.elpd_i.to_numpy(), result.pareto_k.to_numpy()


def test_waic_of_a_fit_is_the_direct_calculation(small_fit):
    whole = np.concatenate([part for _, part in small_fit.log_likelihood()], axis=-1)
    whole = whole.reshape(-1, len(small_fit.cores.measurements))
    penalty = np.sum((whole - whole.mean(axis=0)) ** 2, axis=0) / (len(whole) - 1)
    direct = -2 * (np.log(np.exp(whole).mean(axis=0)) - penalty)
    table = pointwise_criteria(small_fit.log_likelihood())
    np.testing.assert_allclose(table["waic"], direct, atol=1e-10)
    np.testing.assert_allclose(table["p_waic"], penalty, atol=1e-10)
    assert standard_error(direct) == pytest.approx(len(direct) * stats.sem(direct))
    # In g/cm³ a density's log likelihood is positive; in kg/m³ it would be negative.
    assert direct.sum() < 0


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
# Square numbers, because ArviZ 0.23 rounds the length of the tail up and its successor rounds down.
@pytest.mark.parametrize("draws", [100, 400, 3600])
def test_loo_is_that_of_arviz(draws):
    rng = np.random.default_rng(draws)
    values = 3 - rng.normal(size=(2, draws // 2, 40)) ** 2 * np.linspace(0.02, 1, 40)
    elpd, k = arviz_loo(values)
    table = pointwise_criteria(in_chunks(values, 7))
    assert k.min() < 0.3 and k.max() > 1
    np.testing.assert_allclose(table["loo"], -2 * elpd, atol=1e-8)
    np.testing.assert_allclose(table["pareto_k"], k, atol=1e-8)


def test_loo_is_near_exact_leave_one_out():
    y, values = normal_mean_problem(1, 20_000)
    others = (y.sum() - y) / (len(y) - 1)
    exact = -2 * stats.norm.logpdf(y, others, np.sqrt(1 + 1 / (len(y) - 1)))
    table = pointwise_criteria(in_chunks(values, 8))
    np.testing.assert_allclose(table["loo"], exact, atol=0.03)
    lppd = special.logsumexp(values, axis=(0, 1), b=1 / 20_000)
    np.testing.assert_allclose(table["p_loo"], lppd + exact / 2, atol=0.015)


@pytest.mark.parametrize("shift", [-2000.0, 2000.0])
def test_chunks_do_not_matter_and_nothing_overflows(shift):
    _, values = normal_mean_problem(2, 400)
    kept = values.copy()
    whole = pointwise_criteria(in_chunks(values, 1))
    moved = pointwise_criteria(in_chunks(values + shift, 100))
    np.testing.assert_allclose(moved - whole, [[-2 * shift, 0, -2 * shift, 0, 0]] * 30, atol=1e-7)
    np.testing.assert_array_equal(values, kept)


@pytest.mark.parametrize("values", [np.full((2, 100, 3), 1.5), normal_mean_problem(3, 10)[1]])
def test_a_tail_that_cannot_be_fitted_is_flagged_and_left_unsmoothed(values):
    table = pointwise_criteria(in_chunks(values, 2))
    assert np.isposinf(table["pareto_k"]).all()
    np.testing.assert_allclose(table["loo"], 2 * np.log(np.exp(-values).mean(axis=(0, 1))))


def test_few_draws_lower_the_pareto_limit():
    assert pareto_k_limit(100) == 0.5
    assert pareto_k_limit(4000) == 0.7
