"""An export's fit.R under conda-forge's R, cmdstanr and CmdStan, with nothing of this package."""

import json
import os
import shutil
import subprocess

import pandas as pd
import pytest
from filelock import FileLock

import snowstan
from snowstan.base.files import cache_dir
from snowstan.sampler.stan_csv import read_stan_config
from snowstan.toolchain import conda

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")]


def succeed(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


@pytest.fixture(scope="module")
def in_environment():
    """The words that run a command in an environment with cmdstanr, which is kept in the cache."""
    if (installer := conda.installer()) is None:
        pytest.skip("needs micromamba, mamba or conda")
    prefix = cache_dir() / "r-cmdstanr"
    cache_dir().mkdir(parents=True, exist_ok=True)
    with FileLock(prefix.with_suffix(".lock")):
        if not (prefix / "installed").exists():
            shutil.rmtree(prefix, ignore_errors=True)
            create = [installer, "create", "--yes", "--quiet", "--prefix", prefix]
            create += ["--override-channels", "--channel", "conda-forge", "r-cmdstanr"]
            succeed(create, env=os.environ | {"MAMBA_REGISTER_ENVS": "false"})
            (prefix / "installed").touch()
    return [installer, "run", "--prefix", prefix]


def test_fit_r_runs_and_its_draws_are_collected(in_environment, exported, tmp_path):
    folder = shutil.copytree(exported, tmp_path / "export")
    assert "Worst R-hat" in succeed([*in_environment, "Rscript", "fit.R"], cwd=folder)
    # This refuses draws that do not follow the export's data and preconditioner.
    fit = snowstan.collect(export=folder)
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (2, 20)
    summary = pd.read_csv(folder / "summary.csv", index_col="variable")
    assert summary.loc["nu", "mean"] == pytest.approx(fit.draws("nu").mean())

    sampler = json.loads((folder / "export.json").read_text())["sampler"]
    config = read_stan_config(next((folder / "draws").glob("*.csv")))
    names = {"seed": "seed", "num_warmup": "iter_warmup", "max_depth": "max_treedepth"}
    for name, ours in (names | {"delta": "adapt_delta", "term_buffer": "iter_warmup"}).items():
        assert float(config[name]) == pytest.approx(sampler[ours]), name
