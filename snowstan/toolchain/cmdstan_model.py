"""A compiled model for the user's own cmdstanpy scripts."""

import cmdstanpy

from snowstan.model.variants import ModelLike, stan_file
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.install import setup


def stan_model(model: ModelLike = "smoothed_svsd", engine: str = "auto") -> cmdstanpy.CmdStanModel:
    """A compiled model from the cache, which samples `stan_data(cores, model)`.

    `model` and `engine` are as for `fit`. This also points cmdstanpy at the CmdStan that compiled
    the model, which sets `CMDSTAN`, so that `summary` and `diagnose` find their programs.
    """
    program = compile_model(stan_file(model), engine).path
    cmdstanpy.set_cmdstan_path(str(setup()))
    return cmdstanpy.CmdStanModel(
        stan_file=program.with_suffix(".stan"),
        exe_file=program,
        stanc_options={"allow-undefined": True},  # the kernel's functions are only declared
    )
