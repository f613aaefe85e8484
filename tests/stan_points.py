"""Evaluating a compiled program at one point, and checking one without a compile."""

import subprocess

import snowstan
from snowstan.sampler.chains import Chain, run_chains, write_data
from snowstan.toolchain.source import flatten


def evaluate(executable, folder, data, point=None):
    """The program's variables at `point`, and the gradient by its unconstrained parameters."""
    write_data(folder / "data.json", data)
    chain = Chain(
        1, 1, 1, init=point, adapt="none", step_size=1e-30, max_depth=1, gradients=True, sig_figs=17
    )
    (output,) = run_chains(executable, folder / "data.json", [chain], folder)
    return {name: values[0] for name, values in output.draws.items()}, output.gradient[0]


def assert_stanc_accepts(cmdstan, program, folder):
    """This CmdStan translates the program for both engines, and warns of nothing."""
    (folder / "model.stan").write_text(flatten(program, "kernel"), "utf-8")
    pure = [f"--include-paths={snowstan.include_path()}", program]
    for words in pure, ["--allow-undefined", "model.stan"]:
        command = [cmdstan / "bin/stanc", "--o=model.hpp", *words]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, ""), program.name
