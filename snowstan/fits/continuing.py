"""Carrying a fit's chains on until it has converged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from snowstan.base.progress import progress_bar
from snowstan.fits.diagnostics import Convergence
from snowstan.physics import Floats
from snowstan.sampler.chains import Chain, ChainOutput
from snowstan.sampler.warmup import Runner, Tuning

ENOUGH_ESS = 400
# However far apart the draws are, the lowest of a thousand estimates of ESS is about half their
# number. So it takes this many to show convergence, and this many to show `ENOUGH_ESS`.
_DRAWS_TO_CONVERGE, _DRAWS_FOR_ENOUGH_ESS = 400, 1000


@dataclass(frozen=True)
class Sample:
    """The draws that each chain has kept, `thin` iterations apart, and how to carry it on."""

    outputs: Sequence[ChainOutput]
    thin: int

    @property
    def draws(self) -> list[dict[str, Floats]]:
        """Each chain's Stan variables."""
        return [output.draws for output in self.outputs]

    def doubled(
        self, run: Runner, tuning: Tuning, chains: Sequence[Chain], description: str, show: bool
    ) -> "Sample":
        """Run each chain as far again, and keep as many draws as before, twice as far apart."""
        thin, count = 2 * self.thin, len(self.draws[0]["lp__"]) // 2
        seed = int(np.random.default_rng([chains[0].seed, thin]).integers(2**31))
        # CmdStan keeps a run's first iteration, which is too close to the last draw.
        further = [
            replace(
                chain,
                seed=seed,
                warmup=0,
                draws=count * thin + 1,
                thin=thin,
                init={name: output.last[name] for name in chain.init or ()},
                step_size=output.step_size,
            )
            for chain, output in zip(chains, self.outputs, strict=True)
        ]
        with progress_bar(sum(chain.iterations for chain in further), description, show) as bar:
            later = replace(run, on_progress=bar.update)(tuning.data, further)
        return Sample([_joined(*pair) for pair in zip(self.outputs, later, strict=True)], thin)


def _joined(earlier: ChainOutput, later: ChainOutput) -> ChainOutput:
    draws = {
        name: np.concatenate([values[(len(values) - 1) % 2 :: 2], later.draws[name][1:]])
        for name, values in earlier.draws.items()
    }
    if earlier.csv:
        earlier.csv.unlink(missing_ok=True)  # so that a long run needs no more disk than a short
    return replace(later, draws=draws)


def shortfall(convergence: Convergence) -> str:
    """What a fit lacks, as a clause; or nothing."""
    if convergence.status != "converged":
        return "it has not converged"
    if convergence.min_ess < ENOUGH_ESS:
        return f"the minimum ESS is {convergence.min_ess:.0f}, below {ENOUGH_ESS}"
    return ""


def reason_to_stop(convergence: Convergence, kept: int, thin: int, limit: int) -> str:
    """Why a fit of so many `kept` draws that falls short is not carried on; or nothing."""
    if convergence.obstacle:
        return convergence.obstacle
    converged = convergence.status == "converged"
    needed = _DRAWS_FOR_ENOUGH_ESS if converged else _DRAWS_TO_CONVERGE
    if kept < needed:
        aim = f"a minimum ESS of {ENOUGH_ESS}" if converged else "convergence"
        return (
            f"Longer chains cannot show {aim} while only {kept} draws are kept. Ask for more "
            f"draws: {needed:,} or more in all."
        )
    if 2 * thin > limit:
        return (
            f"The chains were carried on to their limit of {thin} iterations for each draw. For "
            f"a longer run, give --thin {4 * thin}."
        )
    return ""
