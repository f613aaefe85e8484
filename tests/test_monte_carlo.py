"""The assertions on draws pass what is right, and catch what is not."""

import numpy as np
import pytest
from monte_carlo import assert_mean, assert_same_distribution, assert_sd
from scipy.signal import lfilter


def chain(seed, correlation=0.7, draws=2000):
    """Twenty standard normal quantities, autocorrelated as a sampler's are."""
    noise = np.random.default_rng(seed).normal(size=(draws + 500, 20))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[500:]


@pytest.mark.parametrize("seed", range(5))
def test_correct_draws_pass(seed):
    assert_mean(chain(seed), 0)
    assert_sd(chain(seed), 1)
    assert_same_distribution(np.exp(chain(seed)), np.exp(chain(seed + 100)), chains=2)


def test_wrong_draws_and_too_few_fail():
    with pytest.raises(AssertionError, match="a mean is off"):
        assert_mean(chain(0), 0.3)
    with pytest.raises(AssertionError, match="an sd is off"):
        assert_sd(chain(0), 1.2)
    with pytest.raises(AssertionError, match="location"):
        assert_same_distribution(chain(0), chain(1) + 0.4)
    with pytest.raises(AssertionError, match="spread"):
        assert_same_distribution(chain(0), 1.25 * chain(1))
    with pytest.raises(AssertionError, match="tell too little"):
        assert_mean(chain(0, 0.98), 0)
