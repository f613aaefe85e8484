"""An incomplete block Cholesky factorisation, over the pattern of the sites' neighbours."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from snowstan.model.neighbourhood import Indices, Neighbourhood
from snowstan.physics import Floats


@dataclass(frozen=True)
class Information:
    """A precision of some global values and each site's processes, less the processes' prior.

    Attributes:
        top: Among the globals.
        edge: Shaped (site, global, process).
        own: Shaped (site, process, process).
        cross: Shaped (site, neighbour, the site's process, the neighbour's).
        least: What `top` cannot fall below: the globals' prior.
    """

    top: Floats
    edge: Floats
    own: Floats
    cross: Floats
    least: Floats

    @classmethod
    def empty(cls, near: Neighbourhood, width: int, prior: Floats) -> Self:
        """With nothing but the globals' prior precision."""
        (n, k), square = near.earlier.shape, (width, width)
        shapes = (n, len(prior), width), (n, *square), (n, k, *square)
        edge, own, cross = map(np.zeros, shapes)
        return cls(prior.copy(), edge, own, cross, prior)


class Step(NamedTuple):
    """A site's processes are root @ z, plus regressions on its neighbours' and on some globals."""

    root: Floats
    on_sites: Floats
    globals: Indices
    on_globals: Floats


def eliminate(
    known: Information, near: Neighbourhood, weights: Floats, variance: Floats
) -> tuple[Floats, dict[int, Step]]:
    """The Cholesky factor of the globals' covariance, and each site's step. `known` is used up.

    Under the prior a site's processes have `weights`, shaped (site, neighbour, process), and a
    `variance` given those. Eliminating a site ties its neighbours to each other. Where two are not
    neighbours themselves, their tie is added to each one's own block. That keeps the precision of
    their common level, which is what the globals trade with.
    """
    width, steps = variance.shape[1], {}
    each = np.arange(width)
    for site in near.order[::-1]:
        earlier = near.earlier[site][near.earlier[site] >= 0]
        k, used = len(earlier), np.flatnonzero(known.edge[site].any(axis=1))
        b, inverse = weights[site, :k], 1 / variance[site]
        root = _root(known.own[site] + np.diag(inverse), np.diag(np.sqrt(variance[site])))
        ties = known.cross[site, :k].copy()
        ties[:, each, each] -= b * inverse
        X = root.T @ np.hstack([*ties, known.edge[site, used].T])
        on_sites, on_globals = np.split(-root @ X, [k * width], axis=1)
        steps[site] = Step(root, on_sites.reshape(width, k, width).swapaxes(0, 1), used, on_globals)

        left, end = -X.T @ X, k * width
        known.top[np.ix_(used, used)] += left[end:, end:]
        edges = left[end:, :end].reshape(len(used), k, width)
        known.edge[earlier[:, None], used] += edges.swapaxes(0, 1)
        among = left[:end, :end].reshape(k, width, k, width).swapaxes(1, 2).copy()
        among[:, :, each, each] += b[:, None] * b * inverse
        later, other, slot = np.nonzero(near.earlier[earlier][:, None] == earlier[:, None])
        known.cross[earlier[later], slot] += among[later, other]
        among[later, other] = among[other, later] = 0
        lumped = among.sum(axis=1)
        known.own[earlier] += (lumped + lumped.swapaxes(1, 2)) / 2
    return _root(known.top, np.linalg.cholesky(np.linalg.inv(known.least))), steps


def _root(precision: Floats, prior_root: Floats) -> Floats:
    """The Cholesky factor of the covariance. What was left out may take that above the prior's,
    which no data can do, so it is capped there."""
    gain, axes = np.linalg.eigh(prior_root.T @ precision @ prior_root)
    return prior_root @ np.linalg.cholesky(axes / np.maximum(gain, 1) @ axes.T)
