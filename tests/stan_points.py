"""Evaluating a compiled program at one point."""

from snowstan.sampler.chains import Chain, run_chains, write_data


def evaluate(executable, folder, data, point=None):
    """The program's variables at `point`, and the gradient by its unconstrained parameters."""
    write_data(folder / "data.json", data)
    chain = Chain(
        1, 1, 1, init=point, adapt="none", step_size=1e-30, max_depth=1, gradients=True, sig_figs=17
    )
    (output,) = run_chains(executable, folder / "data.json", [chain], folder)
    return {name: values[0] for name, values in output.draws.items()}, output.gradient[0]
