"""One tiny model with a tiny kernel, through the real stanc, compiler and sampler."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from monte_carlo import assert_sd
from stand_ins import AWKWARD, script

from snowstan.base import resources
from snowstan.base.errors import InputError, SamplingError
from snowstan.sampler.chains import Chain, run_chains, write_data
from snowstan.sampler.stan_csv import read_stan_config, read_stan_csv
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.install import setup

FILES = {
    "tiny.stan": """\
functions {
  #include functions/engine.stan
}
data {
  int zero;
  matrix[3, zero] tall;
  matrix[zero, 3] wide;
  array[zero, 2] int none;
  array[2] vector[zero] hollow;
  matrix[2, 3] given;
  vector<lower=0>[2] scale;
}
parameters {
  vector[2] x;
}
model {
  x ~ normal(0, scale);
}
generated quantities {
  array[2] matrix[2, 3] echo = {given, -given};
  int engine = which_engine(1);
}
""",
    "functions/engine.stan": "int which_engine(int n) { return n; }\n",
    "kernel/functions/engine.stan": "int which_engine(int n);\n",
    "kernel/sibling.hpp": "const int kernel_mark = 41;\n",
    "kernel/kernel.hpp": """\
#include <stan/model/model_header.hpp>
#include "sibling.hpp"
namespace model_model_namespace {
int which_engine(const int& n, std::ostream*) { return n + kernel_mark; }
}
""",
}
SCALE = np.array([1.0, 10.0])
GIVEN = np.array([[0.1 + 0.2, 1 / 3, 1e22], [-2.2250738585072014e-308, np.inf, np.nan]])
DATA = {
    "zero": 0,
    "tall": np.empty((3, 0)),
    "wide": np.empty((0, 3)),
    "none": np.empty((0, 2), int),
    "hollow": np.empty((2, 0)),
    "given": GIVEN,
    "scale": SCALE,
}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("real") / AWKWARD
    for name, text in FILES.items():
        script(root / "stan" / name, text)
    write_data(root / "data.json", DATA)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CMDSTAN", str(setup()))
        patch.setenv("SNOWSTAN_CACHE", str(root / "cache"))
        patch.setattr(resources, "include_path", lambda: root / "stan")
        yield root


@pytest.fixture(scope="module")
def model(root):
    # -H lists the headers that are read.
    return compile_model(root / "stan/tiny.stan", "kernel", extra_flags=["-H", "-O0"])


@pytest.fixture
def run(root, model):
    return lambda *chains, **options: run_chains(model, root / "data.json", chains, root, **options)


def test_the_precompiled_header_is_used_with_the_kernel(model):
    log = (model.path.parent / "compile.log").read_text("utf-8")
    assert "sibling.hpp" in log
    assert "Eigen/src/Core/Matrix.h" not in log


def test_data_reach_the_model_exactly_and_the_kernel_is_called(run):
    (output,) = run(Chain(1, 1, 2, warmup=9, init={"x": [3, 4]}, fixed_param=True, sig_figs=17))
    np.testing.assert_array_equal(output.draws["echo"], [[GIVEN, -GIVEN]] * 2, strict=True)
    assert output.draws["x"].tolist() == [[3, 4]] * 2
    assert output.draws["engine"].tolist() == [42, 42]


def test_the_draws_follow_the_target_and_progress_adds_up(run):
    steps = []
    chains = [Chain(id, 5, 4001, warmup=300, thin=2) for id in (1, 2)]
    outputs = run(*chains, on_progress=steps.append)
    x = np.concatenate([output.draws["x"] for output in outputs])
    assert x.shape == (4002, 2)
    assert_sd(x, SCALE, chains=2)
    assert sum(steps) == 2 * 4301 and min(steps) > 0


def test_the_same_seed_gives_the_same_draws_however_chains_are_run(run):
    chains = [Chain(id, 2**32 + 7, 20, warmup=30) for id in (1, 2, 3)]

    def draws(*chains, **options):
        return [output.draws["x"].tolist() for output in run(*chains, **options)]

    serial = draws(*chains, parallel=1)
    assert draws(*chains, parallel=3) == serial
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda chain: draws(chain)[0], chains)) == serial
    assert serial[0] != serial[1]


def test_small_seeds_differ(run):
    outputs = run(*(Chain(1, seed, 1) for seed in range(4)))
    assert len({output.draws["lp__"].item() for output in outputs}) == 4


@pytest.mark.parametrize("warmup", [5, 19, 20, 50, 149, 150, 400])
def test_tuning_the_step_alone_keeps_the_metric(run, warmup):
    chain = Chain(1, 1, 3, warmup, adapt="step", step_size=0.01, inv_metric=np.array([2.0, 50.0]))
    (output,) = run(chain)
    assert "# 2, 50\n" in output.csv.read_text("utf-8")
    assert output.step_size > 2 * chain.step_size


@pytest.mark.parametrize("warmup", [60, 149, 150])
def test_a_short_full_warm_up_still_tunes_the_metric(run, warmup):
    (output,) = run(Chain(1, 1, 0, warmup))
    assert output.inv_metric[1] > 10 * output.inv_metric[0]
    assert output.draws["x"].shape == (0, 2) and output.step_size > 0


def test_without_tuning_the_settings_hold(run):
    chain = Chain(1, 1, 20, 10, adapt="none", step_size=np.float64(0.00123456789), max_depth=3)
    for output in run(chain, replace(chain, adapt="all", warmup=0)):
        assert output.step_size == 0.00123456789
        assert output.draws["treedepth__"].max() == 3


def test_gradients_are_those_of_the_log_density(run):
    (output,) = run(Chain(1, 1, 30, 30, gradients=True))
    assert output.unconstrained_names == ["x.1", "x.2"]
    np.testing.assert_allclose(output.unconstrained, output.draws["x"], rtol=1e-5)
    np.testing.assert_allclose(output.gradient, -output.draws["x"] / SCALE**2, rtol=1e-5)


def test_a_real_death_gives_stans_own_words(root, model, run):
    write_data(root / "bad.json", DATA | {"scale": [1, -1]})
    with pytest.raises(SamplingError, match=r"scale.* is -1") as caught:
        run_chains(model, root / "bad.json", [Chain(1, 1, 5)], root)
    assert "num_samples" not in str(caught.value)
    with pytest.raises(SamplingError, match="Initialization failed"):
        run(Chain(1, 1, 5, init={"x": [1e200, 0]}))


@pytest.mark.parametrize("algorithm", ["hmc", "fixed_param"])
def test_a_file_made_elsewhere_with_its_warm_up_saved(root, model, algorithm):
    for saved in (0, 1):
        command = f"sample num_warmup=31 num_samples=10 thin=3 save_warmup={saved}"
        command += (
            f" algorithm={algorithm} data file=data.json random seed=3 output file={saved}.csv"
        )
        subprocess.run([model.path, *command.split()], cwd=root, check=True, capture_output=True)
    x = read_stan_csv(root / "1.csv")["x"]
    assert x.shape == (4, 2) and np.array_equal(x, read_stan_csv(root / "0.csv")["x"])
    assert read_stan_config(root / "1.csv")["seed"] == "3"


@pytest.mark.parametrize("fault", ["real y = nothing;", "real y = ;"])
def test_stancs_message_points_at_the_users_file_and_line(root, fault):
    part = script(root / "mine/part.stan", f"// one\n// two\n{fault}\n")
    text = "functions {\n#include functions/engine.stan\n}\nmodel {\n  #include part.stan\n}\n"
    with pytest.raises(InputError) as caught:
        compile_model(script(root / "mine/mine.stan", text))
    assert f"{part}', line 3" in str(caught.value)
    assert f" 3:    {fault}" in str(caught.value)
