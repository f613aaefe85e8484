"""How the sampler takes the posterior that a prior gives."""

from dataclasses import dataclass

import numpy as np

THIN, LAYERED_THIN, SLOW_THIN = 2, 4, 16


@dataclass(frozen=True)
class SamplerDefaults:
    """How the sampler takes one kind of posterior.

    Attributes
    ----------
    widening
        Where draws spread more widely than the curvature says, a variance is raised by a power of
        the excess: the first across sites, the second within a block. Going all the way would cost
        step size, because such ridges are bent.
    careful_to
        The further below so many sites, the shorter the steps. Such a fit is quick, and its draws
        roam the prior's tails, where full steps diverge.
    widest
        The most that either widening multiplies a variance by. Pilots in separate modes ask for far
        more, which would shorten every step as much as it lengthened that one.
    frees_V
        Whether the curvature allows for V being integrated out.
    brief
        Whether brief pilots serve. With those and `frees_V`, the melt model's first stage mixes
        a third more slowly.
    """

    thin: int = THIN
    target_accept: float = 0.8
    widening: tuple[float, float] = (0.6, 0.6)
    careful_to: int = 0
    widest: float = np.inf
    frees_V: bool = False
    brief: bool = False

    def accept(self, n_sites: int) -> float:
        """The target acceptance rate for a fit of so many sites."""
        sizes = self.careful_to / 4, self.careful_to
        return round(float(np.interp(n_sites, sizes, (0.9, self.target_accept))), 3)
