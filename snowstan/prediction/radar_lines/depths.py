"""The depth and the mass above a two-way time, in each draw of a density profile."""

import numpy as np
from numpy.typing import NDArray

from snowstan.physics import ICE_DENSITY, Floats
from snowstan.prediction.profiles import Profiles, Singles
from snowstan.prediction.quantities.density import MAX_DEPTH_M
from snowstan.prediction.quantities.firn import (
    KOVACS,
    LIGHT_M_PER_NS,
    air_share_in_place,
    nodes_to,
    running_weights,
)

_INDEX_OF_ICE = 1 + KOVACS * ICE_DENSITY
_M_PER_NS = LIGHT_M_PER_NS / 2  # down and up again, in a vacuum


class Ruler:
    """The nodes at which a fit's curves are timed."""

    def __init__(self, deepest_m: float) -> None:
        self.nodes = nodes_to(MAX_DEPTH_M, deepest_m)[0]
        self.running = running_weights(self.nodes)

    def between(self, shortest_ns: float, longest_ns: float) -> slice:
        """The nodes that lie around these times in any firn, from solid ice to pure air."""
        top, bottom = _M_PER_NS * shortest_ns / _INDEX_OF_ICE, _M_PER_NS * longest_ns
        first, last = np.searchsorted(self.nodes, [top, bottom], side="right")
        return slice(min(first, len(self.nodes) - 1) - 1, min(last + 1, len(self.nodes)))


class TravelTimes:
    """Each draw's two-way time to the nodes at a few sites, to be read backwards.

    Time rises with depth whatever the density does, so each time has one depth.
    """

    def __init__(self, part: Profiles, ruler: Ruler, shortest_ns: float, longest_ns: float) -> None:
        rows = ruler.between(shortest_ns, longest_ns)
        share = air_share_in_place(part.curve.logit(ruler.nodes[: rows.stop], np.float32))
        self._nodes = ruler.nodes[rows].astype(np.float32)
        self._time = ruler.running[rows, : rows.stop] @ share
        self._time *= np.float32((1 - _INDEX_OF_ICE) / _M_PER_NS)
        self._time += self._nodes[:, None] * np.float32(_INDEX_OF_ICE / _M_PER_NS)
        self._earliest, self._latest = self._time.min(axis=2), self._time.max(axis=2)

    def depths(self, site: NDArray[np.intp], twt_ns: Singles) -> tuple[Singles, Singles]:
        """The depth and the water-equivalent depth in m, shaped (pick, draw), of times that are
        shaped so too or (pick, 1). `site` is each pick's."""
        _, count, draws = self._time.shape
        time, start = self._time.reshape(-1), site[:, None] * (count * draws) + np.arange(draws)
        # A binary search, among only the nodes about which a pick's draws disagree.
        passed = (self._latest[site] <= twt_ns.min(axis=1, keepdims=True)).sum(axis=1)
        reached = (self._earliest[site] <= twt_ns.max(axis=1, keepdims=True)).sum(axis=1)
        node = np.broadcast_to(np.clip(passed - 1, 0, count - 2)[:, None], start.shape)
        for power in reversed(range(int((reached - passed).max()).bit_length())):
            trial = np.minimum(node + 2**power, count - 2)
            node = np.where(time.take(start + trial * draws) <= twt_ns, trial, node)
        start += node * draws
        above, below = time.take(start), time.take(start + draws)
        step = np.diff(self._nodes).take(node)
        depth = self._nodes.take(node) + step * (twt_ns - above) / (below - above)
        return depth, (np.float32(_M_PER_NS) * twt_ns - depth) / np.float32(KOVACS)


def drawn_times(twt_ns: Floats, sd_ns: Floats, noise: Floats) -> Singles:
    """Times with their errors, shaped (pick, draw), or (pick, 1) if all are exact. A reflector
    cannot be above the surface."""
    times = twt_ns[:, None].astype(np.float32)
    if sd_ns.any():
        times = times + sd_ns[:, None].astype(np.float32) * noise.astype(np.float32)
    return np.maximum(times, 0)
