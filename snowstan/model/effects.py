"""The latent values that a model's errors give each campaign and core."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from snowstan.model.parts import Design, Draws, Part
from snowstan.physics import Floats


class CoreEffects(Part, defined=False):
    """What the warm-up and a simulation need of a model's errors. The paper's have no effects.

    Attributes
    ----------
    own_variable
        Holds each core's own values, which end the latent vector in g/cm³.
    """

    own_variable: ClassVar[str] = ""

    @classmethod
    def own_sizes(cls, spec: Design) -> NDArray[np.int64]:
        """How many values of `own_variable` each core has."""
        return np.zeros(len(spec.core_site), dtype=np.int64)

    @classmethod
    def effect_roots(cls, spec: Design, draws: Draws) -> tuple[Floats, Floats]:
        """For each draw, the prior sd of the `shared` values, and the Cholesky factor of a core's
        own."""
        return np.ones(len(draws["tau"])), np.zeros((len(draws["tau"]), 0, 0))

    @classmethod
    def own_roots(cls, spec: Design, draws: Draws) -> Floats:
        """That factor for each fitted core, shaped (draw, core or 1, value, value)."""
        return cls.effect_roots(spec, draws)[1][:, None]

    @classmethod
    def own_factor(cls, spec: Design, normal: Floats) -> Floats:
        """What multiplies all of a core's own values, from a standard normal number for each."""
        return np.ones_like(normal)

    @classmethod
    def n_effects(cls, spec: Design) -> int:
        """How many normal values a new core draws for its location. The first is its campaign's."""
        return 0


@dataclass(frozen=True)
class NewCoreNoise:
    """The standard normal numbers that make a new core, each with the draws on its first axis.

    Attributes
    ----------
    like
        Picks the fitted core whose expected tau it has.
    tau
        Its own departure from that.
    campaign
        Its campaign's effect, in one column or none.
    own
        Its own effects, a column each.
    """

    like: Floats
    tau: Floats
    campaign: Floats
    own: Floats

    @classmethod
    def of(cls, columns: Floats) -> Self:
        """From 2 + `n_effects` columns, which is how `CoreErrors.new` takes them."""
        return cls(columns[:, 0], columns[:, 1], columns[:, 2:3], columns[:, 3:])

    def columns(self) -> Floats:
        """The inverse of `of`."""
        return np.column_stack([self.like, self.tau, self.campaign, self.own])
