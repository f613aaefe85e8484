"""What the user asks of the sampler, as one object."""

import secrets
from dataclasses import dataclass, replace
from numbers import Integral

from snowstan.base.errors import InputError
from snowstan.sampler.schedule import CHAINS, DRAWS
from snowstan.toolchain.compile import check_engine


@dataclass(frozen=True)
class SamplerOptions:
    """The keywords of `snowstan.fit` that steer the sampler, checked. They mean what they do there.

    `jobs` and `progress` do not change the draws.
    """

    chains: int = CHAINS
    draws: int = DRAWS
    thin: int | None = None
    seed: int | None = None
    engine: str = "auto"
    jobs: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        optional = {"thin": self.thin, "jobs": self.jobs}
        given = {name: count for name, count in optional.items() if count is not None}
        seed = 0 if self.seed is None else self.seed
        check_counts(seed, chains=self.chains, draws=self.draws, **given)
        check_engine(self.engine)

    def seeded(self) -> "SamplerOptions":
        """With a new seed, if none was given."""
        return replace(self, seed=secrets.randbelow(2**31)) if self.seed is None else self

    @property
    def fixed_seed(self) -> int:
        """The seed of options that are `seeded`."""
        if self.seed is None:
            raise ValueError("These options have no seed yet.")
        return int(self.seed)


def check_counts(seed: int, **counts: int) -> None:
    """Refuse a seed that CmdStan cannot take, or a count below one."""
    if not isinstance(seed, Integral) or not 0 <= seed < 2**32:
        raise InputError(f"The seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}.")
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of 1 or more, not {count!r}.")
