"""What given cores, drilled in a given order, would teach."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from snowstan.drilling.bins import edges_to
from snowstan.drilling.readings import NewCores
from snowstan.drilling.search import WORTH
from snowstan.drilling.targets import Targets
from snowstan.physics import Floats


@dataclass(frozen=True)
class Score:
    """Of a plan.

    Attributes:
        variance: The goal's, at the start and then after each core.
        own_variance: Each target's, after all the cores.
        enough_m: For each core, a depth below which its metres do not pay.
    """

    variance: Floats
    own_variance: Floats
    enough_m: Floats


def score(targets: Targets, cores: pd.DataFrame) -> Score:
    """`cores` is a table for `NewCores`, with `depth_m`."""
    depth, covariance = cores["depth_m"].to_numpy(float), targets.covariance
    edges = np.minimum(edges_to(depth.max()), depth[:, None])
    new = NewCores(covariance.predictor, cores, edges)
    values = covariance.values(cores, [new.measure])[0].in_double()
    readings, used = new.readings(covariance, values), np.diff(edges) > 0
    among = np.hstack([readings.with_core(i)[used][:, used[i]] for i in range(len(cores))])
    root = np.linalg.cholesky(among)

    def explained(cross: Floats) -> Floats:
        """The variance that each bin removes from each term, given the bins before it."""
        return solve_triangular(root, cross[used], lower=True) ** 2

    exact = replace(targets, values=targets.values.in_double())
    each, gain = explained(exact.each_with(values)), np.zeros(used.shape)
    if targets.goal == "each":
        gain[used] = each @ targets.weight
    else:
        gain[used] = explained(exact.goal_with(values))[:, 0]
    so_far = gain.cumsum(axis=1)
    enough = (so_far * (1 + WORTH) >= so_far[:, -1:]).argmax(axis=1)
    return Score(
        np.maximum(targets.variance - np.r_[0, so_far[:, -1].cumsum()], 0),
        np.maximum(targets.own_variance - each.sum(axis=0), 0),
        edges[np.arange(len(edges)), enough + 1],
    )
