"""How long each stage of a fit runs."""

from dataclasses import dataclass

from snowstan.model.priors import Prior, get_prior
from snowstan.model.sampler_defaults import LAYERED_THIN as LAYERED_THIN
from snowstan.model.sampler_defaults import SLOW_THIN as SLOW_THIN
from snowstan.model.sampler_defaults import THIN as THIN
from snowstan.model.sampler_defaults import SamplerDefaults as SamplerDefaults
from snowstan.model.specification import Specification

CHAINS, DRAWS = 4, 1000
_FULL_THIN_TO = 300  # sites
_LONGEST_RUN, _MAX_THIN = 8, 64  # times the usual thinning; and whatever that is


def pace(prior: str | Prior) -> SamplerDefaults:
    """That of a specification's prior."""
    return get_prior(prior).sampler_defaults


@dataclass(frozen=True)
class Pilot:
    """One run of the warm-up.

    Attributes:
        warmup: Iterations that tune the step size.
        draws, thin: The draws kept after those, and the iterations for each.
        points: At how many of all chains' late draws the curvature is then taken.
    """

    warmup: int
    draws: int
    thin: int = 1
    points: int = 16
    max_depth: int = 5

    @property
    def iterations(self) -> int:
        """All that a chain runs."""
        return self.warmup + self.draws * self.thin


_BRIEF = (Pilot(15, 10), Pilot(15, 25), Pilot(15, 105))
_SHORT = (Pilot(20, 20), Pilot(25, 40), Pilot(30, 90))
_LONG = (Pilot(40, 300, 1, 32, 6), Pilot(60, 450, 2, 32, 6), Pilot(80, 500, 4, 32, 6))
_LAST = Pilot(40, 1)  # only finds the step size that the finished preconditioner allows


@dataclass(frozen=True)
class Schedule:
    """The stages of a fit whose chains each end with so many `iterations` of sampling.

    A long run is asked for because the posterior is slow to explore, and short pilots then see
    too little of it. So the warm-up grows with the run. `brief` is as in `SamplerDefaults`.
    """

    iterations: int
    brief: bool = False

    @property
    def pilots(self) -> tuple[Pilot, ...]:
        """The short pilots, and each long one that is within a seventh of the run."""
        long = [pilot for pilot in _LONG if 7 * pilot.iterations <= self.iterations]
        return (*_BRIEF, *long) if self.brief else (*_SHORT, *long, _LAST)

    @property
    def pilot_iterations(self) -> int:
        """All that a chain runs in the pilots."""
        return sum(pilot.iterations for pilot in self.pilots)

    @property
    def step_size_iterations(self) -> int:
        """Those that tune each chain's step size, just before it samples."""
        return min(max(50 if self.brief else 60, self.iterations // 40), 500)


def thinning(thin: int | None, prior: str | Prior) -> int:
    """`thin`, or the default under a specification's prior."""
    return pace(prior).thin if thin is None else thin


def thinning_for(thin: int | None, spec: Specification) -> int:
    """`thinning`, whose default falls as a Vecchia process grows. Its non-centring lets it."""
    share = _FULL_THIN_TO / len(spec.sites) if spec.model.neighbours and thin is None else 1
    full = thinning(thin, spec.prior)
    return max(1, round(full * share)) if share < 1 else full


def thinning_range(spec: Specification) -> tuple[int, int]:
    """Where a fit that samples until converged starts, and the most that it is carried on to."""
    usual = thinning_for(None, spec)
    # The long pilots that a slow posterior needs come only with a long first run.
    first = usual if usual >= SLOW_THIN else max(1, usual // 2)
    return first, min(_LONGEST_RUN * usual, _MAX_THIN)


Pace = SamplerDefaults  # its released name
