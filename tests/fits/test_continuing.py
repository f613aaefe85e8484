"""Carrying chains on, with a stand-in sampler. test_fitting.py has the real one."""

from dataclasses import dataclass

import numpy as np
import pytest

from snowstan.fits.continuing import Sample, reason_to_stop, shortfall
from snowstan.fits.diagnostics import Convergence
from snowstan.sampler.chains import Chain, ChainOutput
from snowstan.sampler.warmup import Tuning


@dataclass
class Counter:
    """A sampler whose one parameter counts the iterations, and which thins as CmdStan does."""

    seen: list
    on_progress: object = None

    def __call__(self, data, chains):
        self.seen += chains
        paths = [chain.init["n"] + 1 + np.arange(0, chain.draws, chain.thin) for chain in chains]
        return [
            ChainOutput({"lp__": path}, 0.1 * chain.id, 0, last={"n": path[-1], "other": 0})
            for chain, path in zip(chains, paths, strict=True)
        ]


@pytest.mark.parametrize("draws", [1, 2, 7, 10, 101])
@pytest.mark.parametrize("thin", [1, 3])
def test_doubling_keeps_as_many_draws_evenly_spread_over_the_same_chains(draws, thin):
    run, tuning = Counter([]), Tuning({}, [], np.ones(1), 1.0)
    chains = [Chain(i, 5, draws * thin, 60, {"n": 10_000 * i}, thin=thin) for i in (1, 2)]
    sample = Sample(run({}, chains), thin)
    for doublings in (1, 2, 3):
        sample = sample.doubled(run, tuning, chains, "", False)
        assert sample.thin == thin * 2**doublings
        for chain, kept in zip(chains, sample.draws, strict=True):
            at = kept["lp__"] - chain.init["n"]
            assert len(at) == draws and at[0] <= sample.thin + doublings
            gaps = np.diff(at)  # a join adds one iteration
            assert np.all((sample.thin <= gaps) & (gaps <= sample.thin + doublings))
    later = run.seen[2:]
    assert {(c.id, c.step_size, c.warmup, *c.init) for c in later} == {
        (1, 0.1, 0, "n"),
        (2, 0.2, 0, "n"),
    }
    assert len({chain.seed for chain in run.seen}) == 4  # no random number is used twice


@pytest.mark.parametrize(
    ("status", "ess", "lack"),
    [
        ("converged", 400, ""),
        ("converged", 399.2, "the minimum ESS is 399, below 400"),
        ("mostly converged", 900, "it has not converged"),
        ("not converged", np.nan, "it has not converged"),
    ],
)
def test_a_fit_falls_short_until_it_has_converged_with_enough_ess(status, ess, lack):
    assert shortfall(Convergence(status, ess, "")) == lack


@pytest.mark.parametrize(
    ("status", "obstacle", "kept", "thin", "words"),
    [
        ("not converged", "", 4000, 8, ""),
        ("not converged", "", 400, 1, ""),
        ("converged", "", 1000, 1, ""),
        ("not converged", "Divergences.", 4000, 1, "Divergences."),
        ("not converged", "", 4000, 16, "limit of 16 iterations"),
        ("not converged", "", 399, 1, "convergence while only 399 draws"),
        ("converged", "", 999, 1, "ESS of 400 while only 999 draws"),
    ],
)
def test_a_fit_stops_short_only_for_a_stated_reason(status, obstacle, kept, thin, words):
    reason = reason_to_stop(Convergence(status, 150, obstacle), kept, thin, 16)
    assert words in reason and bool(reason) == bool(words)
