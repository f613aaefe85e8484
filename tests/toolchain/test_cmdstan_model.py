"""What needs the real CmdStan, but no compile of its own."""

import os
import shutil

import cmdstanpy
import numpy as np
import pytest

import snowstan
from snowstan.toolchain import make


def test_a_cmdstanpy_script_samples_the_kernel_and_its_draws_are_collected(tmp_path, monkeypatch):
    monkeypatch.setenv("CMDSTAN", os.environ.get("CMDSTAN", ""))  # so that it is put back
    model = snowstan.stan_model(engine="kernel")
    assert isinstance(model, cmdstanpy.CmdStanModel)
    assert cmdstanpy.cmdstan_path() == str(snowstan.setup())
    assert "cores_log_likelihood" in model.code() and "z" in model.src_info()["parameters"]
    folder = snowstan.example_path()
    cores = snowstan.read_cores(folder / "measurements.csv", cores=folder / "cores.csv")
    data = snowstan.stan_data(cores)
    options = {"iter_warmup": 20, "iter_sampling": 10, "max_treedepth": 3, "sig_figs": 9}
    run = model.sample(data, chains=2, seed=1, output_dir=tmp_path, show_progress=False, **options)
    # collect recomputes the log likelihood in NumPy, and refuses draws that disagree.
    with pytest.warns(snowstan.SnowstanWarning, match="not converged"):
        fit = snowstan.collect(sorted(tmp_path.glob("*.csv")), cores, data=data)
    np.testing.assert_allclose(fit.draws("tau"), run.stan_variable("tau"), rtol=1e-6)


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no c++")
@pytest.mark.parametrize("name", ["c++", "x86_64-conda-linux-gnu-c++"])
def test_cmdstans_makefile_takes_a_compiler_of_any_name(tmp_path, monkeypatch, name):
    cmdstan = snowstan.setup()
    (tmp_path / name).symlink_to(shutil.which("c++"))
    monkeypatch.setenv("CXX", str(tmp_path / name))
    assert make.read_recipe(cmdstan).compiler
