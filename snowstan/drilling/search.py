"""The greedy choice of cores. Each step drills a new one, or takes a chosen one deeper."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from snowstan.base.progress import progress_bar
from snowstan.drilling.readings import Readings
from snowstan.physics import Floats

MOST_CORES = 200
WORTH = 0.02
"""Further metres do not pay unless they add this share to their core's gain."""

# Of each bin's variance. Single precision must not pass for something left to learn.
_FLOOR = 1e-5
_NOTHING = 1e-9


@dataclass(frozen=True)
class Choice:
    """Cores in the order of their choosing.

    Attributes:
        rows, levels: Each one's candidate, and which of the depths it has.
        deeper: What going on to the greatest depth would add, as a share of that core's gain.
        gain: The variance that they all remove.
    """

    rows: list[int]
    levels: list[int]
    deeper: Floats
    gain: float


class Search:
    """Among candidates that share their bins.

    Args:
        cross: From `Targets.goal_with`.
        ends: How many bins a core of each depth has, in rising order.
    """

    def __init__(self, readings: Readings, cross: np.ndarray, ends: NDArray[np.int64]) -> None:
        self.readings, self.cross, self.ends = readings, cross, ends
        self.within = readings.within()
        self.within *= 1 + _FLOOR * np.eye(cross.shape[1])
        self.squares = np.array([(block := each.astype(float)) @ block.T for each in cross])

    def best(self, cost: Floats, n: int, budget: float, progress: bool = False) -> Choice:
        """At most `n` cores within a budget, which may be infinite. `cost` is shaped (site, depth).

        Gain for cost can spend a budget on trifles, and gain alone on one dear core. So with a
        budget both are tried.
        """
        rules = [False, True] if np.isfinite(budget) else [False]
        with progress_bar(n * len(rules), "choosing", progress, "core") as bar:
            choices = []
            for for_cost in rules:
                state = _State(self)
                while step := state.next_step(cost, n, budget, for_cost):
                    bar.update(step[0] not in state.level)
                    state.drill(*step)
                bar.update(n - len(state.level))
                choices.append(state.choice())
        return max(choices, key=lambda choice: choice.gain)


class _State:
    """The covariances, given the bins that have been drilled so far.

    The large one, between candidates and targets, is never changed. What has been learnt is kept
    beside it as pairs of thin factors.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.within, self.squares = search.within.copy(), search.squares.copy()
        self.factors: list[tuple[np.ndarray, Floats]] = []
        self.level: dict[int, int] = {}
        self.gained = np.zeros(len(self.within))

    def gains(self) -> Floats:
        """What each candidate would now remove at each depth. A deeper core holds a shallower one,
        so one Cholesky factor serves them all."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.within))
        each = np.maximum(((whiten @ self.squares) * whiten).sum(axis=2), 0)
        return each.cumsum(axis=1)[:, self.search.ends - 1]

    def next_step(
        self, cost: Floats, n: int, budget: float, for_cost: bool
    ) -> tuple[int, int] | None:
        """The best candidate and depth, or None if nothing more can be had."""
        gain, rows, levels = self.gains(), list(self.level), list(self.level.values())
        paid, reached = np.zeros(len(cost)), np.full(len(cost), -1)
        paid[rows], reached[rows] = cost[rows, levels], levels
        extra = cost - paid[:, None]
        allowed = (np.arange(gain.shape[1]) > reached[:, None]) & (
            paid.sum() + extra <= budget * (1 + 1e-12)
        )
        allowed &= gain > np.maximum(WORTH * self.gained, _NOTHING * self.gained.sum())[:, None]
        if len(rows) >= n:
            allowed &= (reached >= 0)[:, None]
        if not allowed.any():
            return None
        merit = gain / np.maximum(extra, _NOTHING * cost.max()) if for_cost else gain
        row, level = np.unravel_index(np.where(allowed, merit, -1).argmax(), gain.shape)
        whole = self.gained[row] + gain[row]
        return int(row), int((allowed[row] & (whole * (1 + WORTH) >= whole[level])).argmax())

    def drill(self, row: int, level: int) -> None:
        """Take a candidate to a depth, from the surface or from where it had stopped."""
        search, ends = self.search, self.search.ends
        new = slice(ends[self.level[row]] if row in self.level else 0, ends[level])
        with_cores = search.readings.with_core(row)[:, :, new]
        with_goal = search.cross[row, new].astype(float)
        for of_cores, of_goal in self.factors:
            with_cores -= of_cores @ of_cores[row, new].T
            with_goal -= of_cores[row, new] @ of_goal
        own = self.within[row, new, new]
        whiten = solve_triangular(np.linalg.cholesky(own), np.eye(len(own)), lower=True)
        with_cores[row] = self.within[row, :, new]
        z, u = with_cores @ whiten.T, whiten @ with_goal

        flat = search.cross.reshape(-1, search.cross.shape[2])
        overlap = (flat @ u.T.astype(flat.dtype)).reshape(z.shape) - z @ (u @ u.T) / 2
        for of_cores, of_goal in self.factors:
            overlap -= of_cores @ (of_goal @ u.T)
        change = overlap @ z.swapaxes(1, 2)
        self.squares -= change + change.swapaxes(1, 2)
        self.within -= z @ z.swapaxes(1, 2)
        # Drilled bins have nothing left to say, and a unit variance keeps their matrix regular.
        for matrix in self.within[row], self.squares[row]:
            matrix[new], matrix[:, new] = 0, 0
        self.within[row, new, new] = np.eye(len(own))
        self.factors.append((z.astype(np.float32), u))
        self.level[row] = level
        self.gained[row] += (u**2).sum()

    def choice(self) -> Choice:
        rows = list(self.level)
        deeper = self.gains()[rows, -1] / self.gained[rows]
        return Choice(rows, list(self.level.values()), deeper, float(self.gained.sum()))
