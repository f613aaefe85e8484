"""Which programs `make test` compiles. Each costs a minute or two, so any other waits for
`make test-long`."""

import pytest

import snowstan
from snowstan.toolchain.compile import compile_model

MAIN = ("smoothed_svsd.stan", "layered_svsd.stan", "melt_svsd.stan", "layered_svsd_vecchia.stan")


def unoptimized():
    """Flags for a quicker compile. Conda's GCC keeps the precompiled header only if the processor's
    options stay as -O3 sets them."""
    compilers = snowstan.setup().parent.glob("x86_64-conda-linux-gnu-g++")
    return ["-Og", *["-munroll-only-small-loops", "-mvzeroupper"] * any(compilers)]


def compiled(program, engine):
    """A program to evaluate at a few points. Only the kernel's is optimized, which fits share."""
    return compile_model(program, engine, extra_flags=unoptimized() if engine == "stan" else [])


def compiling(program, *values, engine="kernel"):
    """A test's parameters, marked as long unless this program, or model's, is among those."""
    name = program if str(program).endswith(".stan") else snowstan.stan_file(program).name
    return pytest.param(
        *values, marks=[] if name in MAIN and engine == "kernel" else pytest.mark.long
    )
