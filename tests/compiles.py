"""Which programs `make test` compiles. Each costs a minute or two, so any other waits for
`make test-long`."""

import pytest

import snowstan

MAIN = ("smoothed_svsd.stan", "layered_svsd.stan", "melt_svsd.stan", "layered_svsd_vecchia.stan")


def compiling(program, *values, engine="kernel"):
    """A test's parameters, marked as long unless this program, or model's, is among those."""
    name = program if str(program).endswith(".stan") else snowstan.stan_file(program).name
    return pytest.param(
        *values, marks=[] if name in MAIN and engine == "kernel" else pytest.mark.long
    )
