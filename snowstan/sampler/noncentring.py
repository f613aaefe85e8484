"""The partial non-centring of a fit of many sites: stan/functions/noncentring.stan."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snowstan.physics import Floats
from snowstan.sampler.latent import LatentLayout, Scales


@dataclass(frozen=True)
class Noncentring:
    """Its data. `freedom` and `innovation` have a row for each site, and z is in Stan's order."""

    layout: LatentLayout
    freedom: Floats
    innovation: Floats
    whitening: Floats

    @property
    def size(self) -> int:
        """That of `spread`."""
        return int(self._filled.sum())

    def apply(self, z: Floats, spread: Floats, undo: bool = False) -> Floats:
        """`noncentre` in Stan or its inverse, for one z or for rows."""
        result, root = z.copy(), np.zeros((*spread.shape[:-1], *self._filled.shape))
        root[..., self._filled] = spread
        sites = result[..., self.layout.n_global : self.layout.sites_end]
        table = sites.reshape(*z.shape[:-1], *self.freedom.T.shape)  # a view
        standard = np.zeros_like(table)
        for j, (free, own) in enumerate(zip(self.freedom.T, self.innovation.T, strict=True)):
            log_sd, given = root[..., j, j, None], table[..., j, :]
            stretch, expected = np.exp(free**2 * log_sd), (root[..., [j], :] @ standard)[..., 0, :]
            shift = free * (stretch**2 * expected * np.exp(-2 * log_sd) + 2 * log_sd * own)
            moved = given if undo else stretch * given + shift
            standard[..., j, :] = (own + free * moved - expected) * np.exp(-log_sd)
            table[..., j, :] = (moved - shift) / stretch if undo else moved
        return result

    def spread_at(self, latent: Floats, scales: Scales) -> Floats:
        """The most likely `spread` at this point."""
        spec, n = self.layout.spec, self.layout.n_sites
        deviation = self.layout.unpack(latent)[1] * self.layout.shrinking(scales.draw)
        processes = deviation @ self.whitening.T
        root = np.zeros_like(self.whitening)
        for part, *shape in scales.groups():
            U = spec.neighbourhood.whitener(spec.model.correlation, *shape)
            fresh = U @ processes[:, part] / np.exp(np.log(U.diagonal()).mean())
            scatter = fresh.T @ fresh + 10 * np.eye(fresh.shape[1])
            root[part, part] = np.linalg.cholesky(scatter / (n + 10))
        np.fill_diagonal(root, np.log(root.diagonal()))
        return root[self._filled]

    def stan_data(self) -> dict[str, Any]:
        """The fields that replace the empty ones in a model's data."""
        names = ("freedom", "innovation", "whitening")
        return {"n_processes": len(self.whitening)} | {name: getattr(self, name) for name in names}

    @cached_property
    def _filled(self) -> NDArray[np.bool_]:
        filled = np.tri(len(self.whitening), dtype=bool)
        filled[12:, :12] = False
        return filled
