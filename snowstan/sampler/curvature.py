"""The Gauss-Newton precision of the latent vector, and a start found with it.

Only the sampler's speed rests on this module. It approximates freely: each core is reduced to a
few bins, so that the cost does not grow with the number of measurements.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from snowstan.model.core_errors import CoreErrors
from snowstan.physics import Floats
from snowstan.sampler.latent import Layout, Scales

_BINS, _STEP = 32, 1e-6


class Curvature:
    """The binned cores of one layout, in kg/m³. `draw` stands in for any variable that a user's
    curve reads, until there are draws."""

    def __init__(self, layout: Layout, draw: Mapping[str, Any] | None = None) -> None:
        self.layout, self.spec, self.draw = layout, layout.spec, draw or {}
        rows = self.spec.cores.measurements
        depth, density = rows["depth_m"].to_numpy(), rows["density_kg_m3"].to_numpy()
        self.depth, self.density, self.count = np.zeros((3, len(self.spec.core_rows), _BINS))
        self.noise = np.full(len(self.depth), 20.0)
        for core, part in enumerate(self.spec.core_rows):
            positions = np.arange(part.start, part.stop)
            for slot, members in enumerate(np.array_split(positions, min(_BINS, len(positions)))):
                self.depth[core, slot] = np.median(depth[members])
                self.density[core, slot] = np.median(density[members])
                self.count[core, slot] = len(members)
            self.depth[core] = np.maximum.accumulate(self.depth[core])
            if len(positions) > 5:
                # The median absolute second difference of white noise is 1.65 sd.
                self.noise[core] = max(np.median(np.abs(np.diff(density[part], 2))) / 1.65, 0.3)
        self.smb = self.spec.sites["smb_m_we"].to_numpy()[self.spec.core_site, None]

    def start(self, steps: int = 20) -> tuple[Floats, Scales]:
        """Damped Gauss-Newton steps from the prior's centre, refitting each core's scale."""
        latent = self.layout.prior_centre()
        for _ in range(steps):
            scales = self.scales_at(latent)
            precision, gradient = self._system([latent], [scales])
            factor = linalg.cho_factor(precision.T, overwrite_a=True, check_finite=False)
            move = linalg.cho_solve(factor, gradient, check_finite=False)
            del precision, factor
            trials = latent + 0.5 ** np.arange(6)[:, None] * move / max(1, np.abs(move).max())
            costs = self._cost(np.vstack([latent, trials]), scales)
            best = np.nanargmin(costs)
            latent = trials[best - 1] if best else latent
            if costs[0] - costs[best] < 0.002 * self.layout.size:
                break
        return latent, self.scales_at(latent)

    def scales_at(self, latent: Floats) -> Scales:
        """Plausible scales, with each core's noise and its misfit at `latent` as its tau."""
        scales = self.layout.first_scales(self.noise)
        residual = self.density - self._mean(self.layout.meaning(latent[None])[0], scales)[0]
        misfit = np.sum(self.count * np.abs(residual), axis=1) / self.count.sum(axis=1)
        return self.layout.first_scales(np.hypot(self.noise, misfit))

    def precision(self, latents: Sequence[Floats], scales: Sequence[Scales]) -> Floats:
        """The precision, averaged over points."""
        return self._system(latents, scales)[0]

    def _errors(self, scales: Scales, count: int = 1) -> CoreErrors:
        draw = {**self.draw, **scales.draw}
        draws = {k: np.broadcast_to(v, (count, *np.shape(v))) for k, v in draw.items()}
        return self.spec.model.errors.fitted(self.spec, draws, np.arange(len(self.depth)))

    def _mean(self, at_sites: Floats, scales: Scales) -> Floats:
        """Each bin's location, shaped (point, core, bin), from the sites' states and betas."""
        errors = self._errors(scales, len(at_sites))
        values = at_sites[:, self.spec.core_site].swapaxes(0, 1)
        curve = self.spec.model.curve(
            self.spec, values, self.smb, errors.draws, self.depth, self.count
        )
        return np.moveaxis(errors.location(curve.density(self.depth), self.depth), -1, 0)

    def _weights(self, scales: Scales) -> Floats:
        """The Fisher information of each bin about its mean."""
        errors = self._errors(scales)
        return self.count / errors.scale(self.depth)[..., 0] ** 2 * (1 - 2 / (errors.nu + 3))

    def _inverses(
        self, scales: Sequence[Scales], deviations: Sequence[Floats] = ()
    ) -> tuple[Floats, NDArray[np.intp]]:
        """The distinct inverse correlation matrices, and which belongs to each process.

        With V integrated out, the fields D move more freely along themselves than a fixed V would
        let them: R becomes R + D Ψ⁻¹ D'. That is allowed for at each of the `deviations` given.
        """
        keys = []
        for point, scale in enumerate(scales):
            freed = (np.arange(self.layout.width) < 12) & scale.separable & bool(deviations)
            keys.append(np.column_stack([scale.range_km, scale.nugget, np.where(freed, point, -1)]))
        distinct, which = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
        inverses = np.empty((len(distinct), *self.spec.distance.shape))
        for slot, (range_km, nugget, point) in enumerate(distinct):
            R = self.spec.model.correlation(self.spec.distance, range_km, nugget)
            if point >= 0:
                D = deviations[int(point)][:, :12]
                R += D / self.spec.prior.V_scale @ D.T
            inverses[slot] = np.linalg.inv(R)
        return inverses, which.ravel()

    def _cost(self, latents: Floats, scales: Scales) -> Floats:
        layout = self.layout
        at_sites, deviation = layout.meaning(latents)
        cost = np.sum(
            self._weights(scales) * (self.density - self._mean(at_sites, scales)) ** 2, (1, 2)
        )
        standard = (latents[:, : layout.n_global] - layout.global_mean) / layout.global_sd
        cost += np.sum(standard**2, axis=1)
        inverses, which = self._inverses([scales])
        for process, slot in zip(
            np.moveaxis(deviation @ scales.whitening.T, -1, 0), which, strict=True
        ):
            cost += np.sum(process @ inverses[slot] * process, axis=1)
        return cost / 2

    def _system(self, latents: Sequence[Floats], scales: Sequence[Scales]) -> tuple[Floats, Floats]:
        """The precision and the log density's gradient, averaged over points."""
        layout, G = self.layout, self.layout.n_global
        # Per site, over the globals and its own values; the last column is the gradient.
        local = np.zeros((layout.n_sites, G + layout.width, G + layout.width + 1))
        processes, deviations = [], []
        for latent, scale in zip(latents, scales, strict=True):
            at_sites, deviation = layout.meaning(latent)
            by_latent, deviation_by_latent = layout.jacobians(latent)
            steps = _STEP * np.eye(at_sites.shape[1] + 1, at_sites.shape[1], -1)
            mean, *moved = self._mean(at_sites + steps[:, None], scale)
            J = np.moveaxis(moved - mean, 0, -1) / _STEP @ by_latent[self.spec.core_site]
            target = np.concatenate([J, (self.density - mean)[..., None]], axis=-1)
            weighted = np.swapaxes(J * self._weights(scale)[..., None], 1, 2)
            np.add.at(local, self.spec.core_site, weighted @ target)
            both = np.concatenate([deviation_by_latent, -deviation[..., None]], axis=-1)
            deviations.append(deviation)
            processes.append(np.swapaxes(scale.whitening @ both, 0, 1))

        # Each unit process w adds (∂w)' R⁻¹ (∂w), which ties every site to every other.
        slopes = np.concatenate(processes)  # (process, site, globals + own values + 1)
        own = np.ascontiguousarray(slopes[..., G:-1])
        shared = np.concatenate([slopes[..., :G], slopes[..., -1:]], axis=-1)
        # Under a prior on log A the fields lie far from their mean, so V gives way most.
        inverses, which = self._inverses(scales, deviations if self.spec.prior.holds_log_A else ())
        solved = np.empty_like(shared)
        for process, slot in enumerate(which):
            solved[process] = inverses[slot] @ shared[process]
        precision, gradient = np.empty((layout.size, layout.size)), np.empty(layout.size)
        top = np.tensordot(shared[..., :G], solved, ((0, 1), (0, 1)))
        precision[:G, :G] = top[:, :G] + local[:, :G, :G].sum(axis=0)
        gradient[:G] = top[:, -1] + local[:, :G, -1].sum(axis=0)
        for site in range(layout.n_sites if layout.width else 0):
            rows = slice(G + site * layout.width, G + (site + 1) * layout.width)
            here = own[:, site].T
            edge = here @ solved[:, site]
            precision[rows, G:] = here @ (inverses[which, site, :, None] * own).reshape(
                len(own), -1
            )
            precision[rows, rows] += local[site, G:, G:-1]
            precision[rows, :G] = edge[:, :G] + local[site, G:, :G]
            precision[:G, rows] = precision[rows, :G].T
            gradient[rows] = edge[:, -1] + local[site, G:, -1]
        precision /= len(latents)
        gradient /= len(latents)
        precision[:G, :G] += np.diag(layout.global_sd**-2)
        gradient[:G] += (layout.global_mean - np.mean(latents, axis=0)[:G]) / layout.global_sd**2
        return precision, gradient
