"""The affine map from the sampler's z to the latent vector: `precondition` in Stan.

A dense factor of the covariance would cost the square of the sites at every gradient. This one
regresses each site on the global values and a few nearby sites that come before it (Vecchia's
approximation), so its cost is linear. A core's own values are regressed on its site's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from snowstan.physics import Floats
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.noncentring import Noncentring
from snowstan.sampler.schedule import pace

NEIGHBOURS = 8


@dataclass(frozen=True)
class Block:
    """shift[own] = scale @ z[own] + regression @ shift[parents]"""

    own: NDArray[np.int64]
    parents: NDArray[np.int64]
    scale: Floats
    regression: Floats

    def to_z(self, shift: Floats) -> Floats:
        """This block's part of z, for shifts in rows."""
        residual = shift[..., self.own] - shift[..., self.parents] @ self.regression.T
        return residual @ np.linalg.inv(self.scale).T

    def widened(self, shift: Floats, power: float, most: float = np.inf) -> "Block":
        """With longer steps wherever these draws spread more widely than the block says."""
        z = self.to_z(shift)
        variance, axes = np.linalg.eigh(z.T @ z / len(z))
        stretch = np.sqrt(np.minimum(np.maximum(variance / 1.5, 1) ** power, most))
        return replace(self, scale=self.scale @ axes * stretch)

    def rounded(self) -> "Block":
        """With weights that single precision holds, which the kernel reads twice as fast."""
        scale, regression = (w.astype(np.float32) for w in (self.scale, self.regression))
        return Block(self.own, self.parents, scale.astype(float), regression.astype(float))


@dataclass(frozen=True)
class Preconditioner:
    """latent = centre + L z, with `latent` in the layout's order and z in Stan's."""

    layout: LatentLayout
    centre: Floats
    blocks: list[Block]
    noncentring: Noncentring | None = None

    def __post_init__(self) -> None:
        self.blocks[:] = (block.rounded() for block in self.blocks)

    @classmethod
    def from_precision(
        cls, layout: LatentLayout, centre: Floats, precision: Floats, draws: Floats | None = None
    ) -> "Preconditioner":
        """Make z about standard normal under this precision, which is overwritten.

        Pilot `draws` lengthen the steps in the directions where they spread more widely: along
        ridges, between modes, and wherever the integrated variances give way.
        """
        factor = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        covariance = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        result = cls(layout, centre, _blocks(layout, covariance, np.zeros((layout.size, 0))))
        if draws is None:
            return result
        shift, defaults = draws - draws.mean(axis=0), pace(layout.spec.prior)
        (across, within), most = defaults.widening, defaults.widest

        # First the directions that move many sites together. Noise alone, with autocorrelation,
        # takes the largest variance to about `noise`.
        _, spread, axes = np.linalg.svd(result.to_z(centre + shift), full_matrices=False)
        variance, noise = spread**2 / len(draws), 3 * (1 + np.sqrt(layout.size / len(draws))) ** 2
        wide = variance > noise
        added = np.minimum(variance[wide] ** across, most) - 1
        extra = (result.to_latent(axes[wide]) - centre).T * np.sqrt(added)

        blocks = _blocks(layout, covariance, extra)
        return cls(layout, centre, [block.widened(shift, within, most) for block in blocks])

    def to_latent(self, z: Floats, spread: Floats | None = None) -> Floats:
        """The latent vector for each z, on the last axis, and its `spread` if there is one."""
        if self.noncentring and spread is not None:
            z = self.noncentring.apply(z, spread)
        shift = z[..., self.layout.stan_positions()]
        for b in self.blocks:
            inherited = shift[..., b.parents] @ b.regression.T
            shift[..., b.own] = shift[..., b.own] @ b.scale.T + inherited
        return self.centre + shift

    def to_z(self, latent: Floats) -> Floats:
        """The inverse of `to_latent`, for one vector or for rows."""
        shift, z = latent - self.centre, np.empty_like(latent)
        positions = self.layout.stan_positions()
        for block in self.blocks:
            z[..., positions[block.own]] = block.to_z(shift)
        return z

    def parameters(self, latent: Floats, draw: Mapping[str, Any]) -> dict[str, Floats]:
        """The sampler's parameters that give `latent`, beside the other variables of a draw."""
        z = self.to_z(latent)
        if not self.noncentring:
            return {"z": z}
        spread = self.noncentring.spread_at(latent, self.layout.scales(draw))
        return {"z": self.noncentring.apply(z, spread, undo=True), "spread": spread}

    def covariance_times(self, vector: Floats) -> Floats:
        """L L' times a vector in the layout's order."""
        z = vector.copy()
        for block in reversed(self.blocks):
            z[block.parents] += z[block.own] @ block.regression
            z[block.own] = z[block.own] @ block.scale
        return self.to_latent(z[np.argsort(self.layout.stan_positions())]) - self.centre

    def stan_data(self) -> dict[str, Any]:
        """The fields that replace the empty ones in a model's data."""
        positions = self.layout.stan_positions()
        index = np.concatenate([np.r_[b.own, b.parents] for b in self.blocks])
        weights = np.concatenate([np.hstack([b.scale, b.regression]).ravel() for b in self.blocks])
        return {
            "n_blocks": len(self.blocks),
            "block_size": np.array([len(b.own) for b in self.blocks]),
            "block_width": np.array([len(b.own) + len(b.parents) for b in self.blocks]),
            "block_centre": self.centre[np.argsort(positions)],
            "block_index": 1 + positions[index],
            "n_block_weights": len(weights),
            "block_weights": weights,
            **(self.noncentring.stan_data() if self.noncentring else {}),
        }


def _blocks(layout: LatentLayout, lower: Floats, extra: Floats) -> list[Block]:
    """For the covariance whose lower triangle is `lower`, plus extra extra'."""

    def block(own: NDArray[np.int64], parents: NDArray[np.int64]) -> Block:
        both, n = np.r_[parents, own], len(parents)
        covariance = lower[np.maximum.outer(both, both), np.minimum.outer(both, both)]
        root = linalg.cholesky(covariance + extra[both] @ extra[both].T, lower=True)
        regression = root[n:, :n] @ np.linalg.inv(root[:n, :n])
        return Block(own, parents, root[n:, n:], regression)

    shared = np.arange(layout.n_global)
    blocks = [block(shared, shared[:0])]
    near = layout.spec.neighbourhood.nearest(NEIGHBOURS)
    for site in near.order if layout.width else []:
        earlier = near.earlier[site][near.earlier[site] >= 0]
        parents = np.concatenate([shared, *map(layout.site_positions, earlier)])
        blocks.append(block(layout.site_positions(site), parents))
    for own, site in zip(layout.core_positions, layout.spec.core_site, strict=True):
        if len(own):
            blocks.append(block(own, np.r_[shared, layout.site_positions(site)]))
    return blocks
