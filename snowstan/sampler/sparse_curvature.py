"""The curvature of a fit of many sites, in time and memory that grow in step with them.

The precision is never formed. Each core's own values are eliminated, and then the sites from the
finest up, which leaves the chain of regressions that a preconditioner is. The work is in unit
processes, where the prior ties a site to its neighbours alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from snowstan.model.neighbourhood import Neighbourhood
from snowstan.physics import Floats
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.elimination import Information, eliminate
from snowstan.sampler.latent import BY_INFORMATION, Scales
from snowstan.sampler.noncentring import Noncentring
from snowstan.sampler.preconditioner import NEIGHBOURS, Block, Preconditioner

_WIDENING = 0.8  # among thousands of directions, a few short ones hardly shorten the step
_NOISE = 0.05  # about the Monte Carlo variance of a pilot's mean, over the posterior's


class SparseCurvature(Curvature):
    """For a separable model with a Vecchia process."""

    @cached_property
    def near(self) -> Neighbourhood:
        """Fewer neighbours than the model's own serve here."""
        return self.spec.neighbourhood.nearest(NEIGHBOURS)

    def preconditioner(
        self,
        centre: Floats,
        latents: Sequence[Floats],
        scales: Sequence[Scales],
        draws: Floats | None = None,
    ) -> Preconditioner:
        points = zip(latents, scales, strict=True)
        total = sum(self._cores(x, scale, self.layout.jacobians(x)[0]) for x, scale in points)
        result = self._factor(centre, np.divide(total, len(scales)), scales)
        if draws is not None:
            # A site's block has to stay triangular for the non-centring.
            shift = draws - draws.mean(axis=0)
            result.blocks[0] = result.blocks[0].widened(shift, _WIDENING).rounded()
        if not (self.layout.noncentred and (device := result.noncentring)):
            return replace(result, noncentring=None)
        # An unseen value's innovation is only noise in `centre`, so the centre is moved off it.
        seen = 1 - device.freedom**2
        innovation, z = device.innovation * seen / (seen + _NOISE), np.zeros(self.layout.size)
        change = (innovation - device.innovation) * device.freedom
        z[self.layout.n_global : self.layout.sites_end] = change.T.ravel()
        device = replace(device, innovation=innovation)
        return replace(result, centre=result.to_latent(z), noncentring=device)

    def _global_slopes(self, latent: Floats) -> Floats:
        """The derivative of each of `global_values` by its part of the vector."""
        after, before = (self.layout.global_values(latent + step) for step in (1e-6, 0))
        return (after - before) / 1e-6

    def _step(self, latent: Floats, scales: Scales) -> Floats:
        layout, G = self.layout, self.layout.n_global
        by_latent, deviation_by_latent = layout.jacobians(latent)
        cores, gradient = self._cores(latent, scales, by_latent), np.zeros(layout.size)
        pull = layout.unpack(latent)[1] @ scales.whitening.T
        for part, *shape in scales.groups():
            U = self.near.whitener(self.spec.model.correlation, *shape)
            pull[:, part] = -U.T @ (U @ pull[:, part])
        by_site = np.einsum("sv,svl->sl", pull @ scales.whitening, deviation_by_latent)
        by_seen, by_own = np.split(by_site, [layout.seen.shape[1]], axis=1)
        gradient[layout.seen[0]], gradient[G : layout.sites_end] = by_seen.sum(0), by_own.ravel()
        whitening = layout.global_whitening(scales.draw)
        standard = whitening @ (layout.global_mean - layout.global_values(latent))
        gradient[:G] += standard @ whitening * self._global_slopes(latent)
        for core, own in enumerate(layout.core_positions):
            at = np.r_[layout.core_parents(core), own]
            gradient[at] += cores[core, : len(at), -1]
        return self._factor(latent, cores, [scales]).covariance_times(gradient)

    def _squares(self, processes: Floats, scales: Scales) -> Floats:
        total = np.zeros(len(processes))
        for part, *shape in scales.groups():
            U = self.near.whitener(self.spec.model.correlation, *shape)
            total += [np.sum((U @ point[:, part]) ** 2) for point in processes]
        return total

    def _prior(self, scales: Sequence[Scales]) -> tuple[Floats, Floats, Floats]:
        """The typical prior: what whitens a site's deviations, and then each process's weights on
        the neighbours and its variance given them. Those variances have a geometric mean of 1."""
        (n, k), width = self.near.earlier.shape, self.layout.width
        correlation, precision = self.spec.model.correlation, np.zeros((width, width))
        for scale in scales:
            for part, *shape in scale.groups():
                typical = np.exp(np.log(self.near.regressions(correlation, *shape)[1]).mean())
                precision += scale.whitening[part].T @ scale.whitening[part] / typical
        order = np.r_[BY_INFORMATION, 12:width]
        root = np.linalg.cholesky(np.linalg.inv(precision / len(scales))[np.ix_(order, order)])

        range_km, nugget = np.median([(scale.range_km, scale.nugget) for scale in scales], axis=0)
        weights, variance = np.empty((n, k, width)), np.empty((n, width))
        for part, *shape in replace(scales[0], range_km=range_km, nugget=nugget).groups():
            found = self.near.regressions(correlation, *shape)
            weights[..., part], variance[:, part] = (each[..., None] for each in found)
        variance /= np.exp(np.log(variance).mean(axis=0))
        return np.linalg.inv(root) @ np.eye(width)[order], weights, variance

    def _without_own(self, cores: Floats) -> tuple[Floats, list[Block]]:
        """Each core's precision with its own values eliminated, and the blocks of those."""
        layout, K = self.layout, self.own.shape[1]
        first = cores.shape[1] - K
        own, tie = cores[:, first:, first:-1], cores[:, first:, :first]
        both = self.has_own[:, :, None] & self.has_own[:, None]
        covariance = np.linalg.inv(np.where(both, own, np.eye(K)))
        root = np.linalg.cholesky(covariance).astype(float)
        regression = -covariance @ tie
        blocks = [
            Block(at, layout.core_parents(i), root[i, :size, :size], regression[i, :size])
            for i, at in enumerate(layout.core_positions)
            if (size := len(at))
        ]
        return cores[:, :first, :first] + np.swapaxes(tie, 1, 2) @ regression, blocks

    def _factor(self, centre: Floats, cores: Floats, scales: Sequence[Scales]) -> Preconditioner:
        layout, site = self.layout, self.spec.core_site
        (n_cores, S), n, width = layout.seen.shape, layout.n_sites, layout.width
        whitening, weights, variance = self._prior(scales)
        cores, last = self._without_own(cores)

        # A site's processes are by_seen @ (the globals) + by_site @ (its values).
        by_seen, by_site = np.split(whitening @ layout.jacobians(centre)[1], [S], axis=-1)
        back = np.linalg.inv(by_site)
        change = np.tile(np.eye(S + width), (n_cores, 1, 1))
        change[:, S:] = np.concatenate([-back @ by_seen, back], axis=-1)[site]
        cores = np.swapaxes(change, 1, 2) @ cores @ change

        slope = self._global_slopes(centre)
        roots = [layout.global_whitening(scale.draw) * slope for scale in scales]
        known = Information.empty(self.near, width, np.mean([w.T @ w for w in roots], axis=0))
        np.add.at(known.top, (layout.seen[:, :, None], layout.seen[:, None]), cores[:, :S, :S])
        np.add.at(known.edge, (site[:, None], layout.seen), cores[:, :S, S:])
        np.add.at(known.own, site, cores[:, S:, S:])
        top, steps = eliminate(known, self.near, weights, variance)

        shared, common = np.arange(layout.n_global), layout.seen[0]
        blocks, sd = [Block(shared, shared[:0], top, top[:, :0])], np.linalg.norm(top, axis=1)
        freedom = np.empty((n, width))
        for s in self.near.order:
            step, earlier = steps[s], self.near.earlier[s][self.near.earlier[s] >= 0]
            on_globals = np.zeros((width, layout.n_global))
            on_globals[:, step.globals] = step.on_globals
            # Most campaigns lie far away, and move a site by a trifle of its sd.
            on_globals *= np.linalg.norm(np.linalg.solve(step.root, on_globals), axis=0) * sd > 0.01
            on_globals[:, common] += np.sum(step.on_sites @ by_seen[earlier], axis=0) - by_seen[s]
            used = np.flatnonzero(on_globals.any(axis=0))
            parents = np.concatenate([used, *map(layout.site_positions, earlier)])
            slopes = np.hstack([on_globals[:, used], *(step.on_sites @ by_site[earlier])])
            blocks.append(
                Block(layout.site_positions(s), parents, back[s] @ step.root, back[s] @ slopes)
            )
            freedom[s] = np.minimum(step.root.diagonal() / np.sqrt(variance[s]), 1)

        processes = layout.unpack(centre)[1] @ whitening.T
        fresh = processes - np.sum(weights * processes[self.near.earlier], axis=1)
        device = Noncentring(layout, freedom, fresh / np.sqrt(variance), whitening)
        return Preconditioner(layout, centre, blocks + last, device)
