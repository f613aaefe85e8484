"""The affine map from the sampler's z to the latent vector: `precondition` in Stan.

A dense factor of the covariance would cost the square of the sites at every gradient. This one
regresses each site on the global values and a few nearby sites that come before it (Vecchia's
approximation), so its cost is linear.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from snowstan.engine.latent import Layout
from snowstan.physics import Floats

NEIGHBOURS = 8


@dataclass(frozen=True)
class Block:
    """shift[own] = scale @ z[own] + regression @ shift[parents]"""

    own: NDArray[np.int64]
    parents: NDArray[np.int64]
    scale: Floats
    regression: Floats


@dataclass(frozen=True)
class Preconditioner:
    """latent = centre + L z. Both `latent` and z are in the layout's order."""

    layout: Layout
    centre: Floats
    blocks: list[Block]

    @classmethod
    def from_precision(cls, layout: Layout, centre: Floats, precision: Floats) -> "Preconditioner":
        """Make z about standard normal under this precision, which is overwritten."""
        factor = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]

        def block(own: NDArray[np.int64], parents: NDArray[np.int64]) -> Block:
            both, n = np.r_[parents, own], len(parents)
            root = np.linalg.cholesky(
                lower[np.maximum.outer(both, both), np.minimum.outer(both, both)]
            )
            regression = linalg.solve_triangular(root[:n, :n], root[n:, :n].T, trans=1, lower=True)
            return Block(own, parents, root[n:, n:], regression.T)

        shared = np.arange(layout.n_global)
        root = np.linalg.cholesky(lower[: len(shared), : len(shared)])
        blocks = [Block(shared, shared[:0], root, root[:, :0])]
        for site, earlier in _neighbours(layout.spec.distance) if layout.width else []:
            parents = np.concatenate([shared, *map(layout.site_positions, earlier)])
            blocks.append(block(layout.site_positions(site), parents))
        return cls(layout, centre, blocks)

    def widened(self, latents: Floats) -> "Preconditioner":
        """Lengthen the steps in the directions of a block where draws spread more widely than
        the curvature says: along bent ridges, and between modes."""
        shift, blocks = latents - latents.mean(axis=0), []
        for b in self.blocks:
            z = np.linalg.solve(b.scale, shift[:, b.own].T - b.regression @ shift[:, b.parents].T)
            variance, axes = np.linalg.eigh(z @ z.T / len(latents))
            # Noise alone takes the largest variance of a few hundred draws to about 1.5.
            # Going all the way, to the power 0.5, would cost step size.
            blocks.append(replace(b, scale=b.scale @ axes * np.maximum(variance / 1.5, 1) ** 0.3))
        return replace(self, blocks=blocks)

    def to_latent(self, stan_z: Floats) -> Floats:
        """The latent vector for Stan's z, on the last axis."""
        shift = stan_z[..., self.layout.stan_positions()]
        for b in self.blocks:
            shift[..., b.own] = (
                shift[..., b.own] @ b.scale.T + shift[..., b.parents] @ b.regression.T
            )
        return self.centre + shift

    def to_z(self, latent: Floats) -> Floats:
        """Stan's z for one latent vector."""
        shift, z = latent - self.centre, np.empty_like(latent)
        positions = self.layout.stan_positions()
        for b in self.blocks:
            residual = shift[b.own] - b.regression @ shift[b.parents]
            z[positions[b.own]] = np.linalg.solve(b.scale, residual)
        return z

    def stan_data(self) -> dict[str, Any]:
        """The fields that replace the empty ones in a model's data."""
        positions = self.layout.stan_positions()
        weights = np.concatenate([np.hstack([b.scale, b.regression]).ravel() for b in self.blocks])
        return {
            "n_blocks": len(self.blocks),
            "block_size": np.array([len(b.own) for b in self.blocks]),
            "block_width": np.array([len(b.own) + len(b.parents) for b in self.blocks]),
            "block_centre": self.centre[np.argsort(positions)],
            "block_index": 1
            + positions[np.concatenate([np.r_[b.own, b.parents] for b in self.blocks])],
            "n_block_weights": len(weights),
            "block_weights": weights,
        }


def _neighbours(distance: Floats) -> list[tuple[int, list[int]]]:
    """Sites from coarse to fine, each with its nearest neighbours among those before it."""
    order = [int(distance.sum(axis=1).argmin())]
    result: list[tuple[int, list[int]]] = [(order[0], [])]
    gap = distance[order[0]].copy()
    while len(order) < len(distance):
        gap[order] = -1
        site = int(gap.argmax())
        result.append((site, [order[i] for i in np.argsort(distance[site, order])[:NEIGHBOURS]]))
        order.append(site)
        gap = np.minimum(gap, distance[site])
    return result
