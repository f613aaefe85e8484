"""The shipped programs against commit 9ce2520's.

released/ holds that commit's svsd.stan and smoothed_svsd.stan, and the hashes of the files that
users' copies include by name and of the other variants.
"""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from stan_points import evaluate

import snowstan
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.source import flatten

RELEASED = Path(__file__).with_name("released")


def test_the_included_files_and_the_other_variants_have_their_released_text():
    """If one must change, keep its old text here and compare log densities, as below."""
    recorded = [line.split() for line in (RELEASED / "SHA256SUMS").read_text().splitlines()]
    assert len(recorded) == 30
    for digest, name in recorded:
        text = (snowstan.include_path() / name).read_text("utf-8")
        if name == "blocks/data.stan":  # most of which the Vecchia programs share, as an include
            text = flatten(snowstan.include_path() / name)
        assert hashlib.sha256(text.encode()).hexdigest() == digest, name


@pytest.mark.parametrize("prior", ["reference", "paper"])
@pytest.mark.parametrize("name", ["smoothed_svsd", "svsd"])
def test_log_density_gradient_and_outputs_are_the_released_ones(tmp_path, name, prior):
    data = snowstan.stan_data(snowstan.simulate(4, sites=14, measurements=600).cores, name, prior)
    data |= {
        "n_trends": 2,
        "trend_field": np.array([1, 3]),
        "trend_covariate": np.random.default_rng(0).normal(size=(data["n_sites"], 2)),
        "trend_sd": np.array([0.2, 0.3]),
    }
    programs = RELEASED / f"{name}.stan", snowstan.stan_file(name)
    for seed in range(2):
        # Stan draws the rest from one seed, so parameters in another order would differ.
        point = {"log_tau2": np.random.default_rng(seed).normal(-7.5, 0.3, data["n_cores"])}
        (old, old_gradient), (new, new_gradient) = (
            evaluate(compile_model(program, "kernel"), tmp_path, data, point)
            for program in programs
        )
        assert list(new) == list(old)
        for variable in old:
            np.testing.assert_allclose(new[variable], old[variable], 1e-9, 1e-11, err_msg=variable)
        np.testing.assert_allclose(new_gradient, old_gradient, rtol=2e-5, atol=1e-6)
