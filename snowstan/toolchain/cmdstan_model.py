"""A compiled model for the user's own cmdstanpy scripts."""

from snowstan.base import resources
from snowstan.model.variants import ModelLike, stan_file
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.install import get_cmdstan
from snowstan.toolchain.quiet_import import cmdstanpy


def stan_model(model: ModelLike = "smoothed_svsd", engine: str = "auto") -> cmdstanpy.CmdStanModel:
    """A compiled model, which samples `stan_data(cores, model)`.

    This also points cmdstanpy at snowstan's CmdStan, which sets `CMDSTAN`, so that `summary` and
    `diagnose` find their programs. So it needs a CmdStan even where the model comes compiled.

    Parameters
    ----------
    model : str, path or Variant
        A name in `MODELS`, the path of a Stan file, or a `Variant`.
    engine : {"auto", "kernel", "stan"}
        The C++ kernel, pure Stan, or "auto" for the kernel where it compiles.

    Returns
    -------
    cmdstanpy.CmdStanModel

    Raises
    ------
    InputError
        If the model or the engine is unknown, or the program has an error.
    ToolchainError
        If CmdStan cannot be had, or the compile fails.
    """
    program = compile_model(stan_file(model), engine).path
    cmdstanpy.set_cmdstan_path(str(get_cmdstan()))
    if program.is_relative_to(resources.compiled_path()) and cmdstanpy.__version__[:2] != "1.":
        # cmdstanpy 2 would compile it again, as pip gives the text a later date than the program.
        return cmdstanpy.CmdStanModel(exe_file=program)
    return cmdstanpy.CmdStanModel(
        stan_file=program.with_suffix(".stan"),
        exe_file=program,
        stanc_options={"allow-undefined": True},  # the kernel's functions are only declared
    )
