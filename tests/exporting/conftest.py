import shutil
import subprocess
from pathlib import Path

import pytest
from stand_ins import AWKWARD

import snowstan
from snowstan.cli import main
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.source import flatten


@pytest.fixture(scope="session")
def rscript():
    """Run Rscript, and return the finished process."""
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")

    def run(*words, cwd=None, check=True):
        command = ["Rscript", "--vanilla", *map(str, words)]
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=900)
        assert not (check and done.returncode), done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def tiny_tables(tmp_path_factory):
    """The measurements and the cores of a very small simulated survey."""
    folder = tmp_path_factory.mktemp("survey")
    snowstan.simulate(5, sites=4, measurements=150).save(folder)
    return folder / "measurements.csv", folder / "cores.csv"


@pytest.fixture(scope="session")
def tiny_cores(tiny_tables):
    return snowstan.read_cores(*tiny_tables)


@pytest.fixture(scope="session")
def program():
    return compile_model(snowstan.stan_file("smoothed_svsd"), "kernel")


@pytest.fixture(scope="session")
def export_settings():
    return {"chains": 2, "draws": 20, "thin": 2, "seed": 2**31 + 7, "engine": "kernel"}


@pytest.fixture(scope="session")
def exported(tiny_tables, export_settings, tmp_path_factory):
    """An export of the small survey, made by the command."""
    folder = tmp_path_factory.mktemp("export") / AWKWARD
    options = [f"--{name}={value}" for name, value in export_settings.items()]
    tables = [str(tiny_tables[0]), "--cores", str(tiny_tables[1])]
    assert main(["export", *tables, "--out", str(folder), "--quiet", *options]) == 0
    return folder


@pytest.fixture(scope="session")
def run_fit_r(rscript):
    """Run an export's script on the model's compiled kernel, which spares a compile."""

    def run(folder, model="smoothed_svsd", **options):
        assert (folder / "model.stan").read_text("utf-8") == flatten(snowstan.stan_file(model))
        program = compile_model(snowstan.stan_file(model), "kernel").path
        stand_in = Path(__file__).with_name("cmdstanr_stand_in.R")
        return rscript(stand_in, program, cwd=folder, **options)

    return run
