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
from snowstan.sampler.latent import LatentLayout, Scales
from snowstan.sampler.preconditioner import Preconditioner

_BINS, _STEP = 32, 1e-6


def _bins(positions: NDArray[np.int64], depth: Floats) -> list[NDArray[np.int64]]:
    """Runs of a core's rows, halfway between equal in count and equal in log depth. A curve changes
    fastest near the surface."""
    log_depth = np.log1p(depth / 2)
    share = np.arange(len(depth)) / len(depth) + log_depth / (log_depth[-1] + 1e-9)
    return np.split(positions, 1 + np.flatnonzero(np.diff(np.floor(share * _BINS / 2))))


class Curvature:
    """The binned cores of one layout, in kg/m³. `draw` stands in for any variable that a user's
    curve reads, until there are draws."""

    def __init__(self, layout: LatentLayout, draw: Mapping[str, Any] | None = None) -> None:
        self.layout, self.spec, self.draw = layout, layout.spec, draw or {}
        rows = self.spec.cores.measurements
        depth, density = rows["depth_m"].to_numpy(), rows["density_kg_m3"].to_numpy()
        self.depth, self.density, self.count = np.zeros((3, len(self.spec.core_rows), _BINS))
        self.noise = np.full(len(self.depth), 20.0)
        for core, part in enumerate(self.spec.core_rows):
            positions = np.arange(part.start, part.stop)
            for slot, members in enumerate(_bins(positions, depth[part])):
                self.depth[core, slot] = np.median(depth[members])
                self.density[core, slot] = np.median(density[members])
                self.count[core, slot] = len(members)
            self.depth[core] = np.maximum.accumulate(self.depth[core])
            if len(positions) > 5:
                # The median absolute second difference of white noise is 1.65 sd.
                self.noise[core] = max(np.median(np.abs(np.diff(density[part], 2))) / 1.65, 0.3)
        self.smb, self.temperature_c = (
            self.spec.sites[name].to_numpy()[self.spec.core_site, None]
            for name in ("smb_m_we", "temperature_c")
        )
        # Each core's own positions in the latent vector, padded to one length.
        sizes = np.array([len(own) for own in layout.core_positions])
        self.has_own = np.arange(sizes.max()) < sizes[:, None]
        self.own: np.ndarray = np.zeros(self.has_own.shape, dtype=int)
        self.own[self.has_own] = np.concatenate(layout.core_positions)

    def start(self, steps: int = 20) -> tuple[Floats, Scales]:
        """Damped Gauss-Newton steps from the prior's centre, refitting each core's scale."""
        latent = self.layout.prior_centre()
        for _ in range(steps):
            scales = self.scales_at(latent)
            move = self._step(latent, scales)
            trials = latent + 0.5 ** np.arange(6)[:, None] * move / max(1, np.abs(move).max())
            costs = self._cost(np.vstack([latent, trials]), scales)
            best = np.nanargmin(costs)
            latent = trials[best - 1] if best else latent
            if costs[0] - costs[best] < 0.002 * self.layout.size:
                break
        return latent, self.scales_at(latent)

    def scales_at(self, latent: Floats) -> Scales:
        """Plausible scales, with each core's noise and its misfit at `latent` as its tau."""
        scales = self.layout.first_scales(self.noise, latent)
        at_sites, _ = self.layout.unpack(latent[None])
        residual = self.density - self._mean(at_sites, latent[None], scales)[0]
        misfit = np.average(np.abs(residual), axis=1, weights=self.count)
        # Where the scale changes with depth, tau is what gives this spread on average.
        spread = np.hypot(self.noise, misfit)
        errors = self._errors(self.layout.first_scales(spread, latent), latent[None])
        scale = np.broadcast_to(errors.scale(self.depth)[..., 0], self.count.shape)
        tau = spread**2 / np.average(scale, axis=1, weights=self.count)
        return self.layout.first_scales(tau, latent)

    def precision(self, latents: Sequence[Floats], scales: Sequence[Scales]) -> Floats:
        """The precision, averaged over points."""
        return self._system(latents, scales)[0]

    def preconditioner(
        self,
        centre: Floats,
        latents: Sequence[Floats],
        scales: Sequence[Scales],
        draws: Floats | None = None,
    ) -> Preconditioner:
        """From the precision at some points, widened where any `draws` spread further."""
        precision = self.precision(latents, scales)
        return Preconditioner.from_precision(self.layout, centre, precision, draws)

    def _step(self, latent: Floats, scales: Scales) -> Floats:
        precision, gradient = self._system([latent], [scales])
        factor = linalg.cho_factor(precision.T, overwrite_a=True, check_finite=False)
        return linalg.cho_solve(factor, gradient, check_finite=False)

    def _errors(self, scales: Scales, latents: Floats) -> CoreErrors:
        draw = {**self.draw, **scales.draw}
        draws = {k: np.broadcast_to(v, (len(latents), *np.shape(v))) for k, v in draw.items()}
        draws |= self.layout.effects(latents)
        return self.spec.model.errors.fitted(self.spec, draws, np.arange(len(self.depth)))

    def _mean(self, at_sites: Floats, latents: Floats, scales: Scales) -> Floats:
        """Each bin's location, shaped (point, core, bin), from the sites' values and the
        latent vectors' effects."""
        errors = self._errors(scales, latents)
        values = at_sites[:, self.spec.core_site].swapaxes(0, 1)
        where = {"temperature_c": self.temperature_c, "year": self.spec.core_year[:, None]}
        curve = self.spec.model.curve(
            self.spec, values, self.smb, errors.draws, self.depth, self.count, **where
        )
        return np.moveaxis(errors.location(curve.density(self.depth), self.depth), -1, 0)

    def _weights(self, latent: Floats, scales: Scales) -> Floats:
        """The Fisher information of each bin about its mean."""
        errors = self._errors(scales, latent[None])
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
        at_sites, deviation = layout.unpack(latents)
        residual = self.density - self._mean(at_sites, latents, scales)
        cost = np.sum(self._weights(latents[0], scales) * residual**2, (1, 2))
        shared, own = layout.global_whitening(scales.draw), self._own_whitening(scales)
        cost += np.sum(((layout.global_values(latents) - layout.global_mean) @ shared.T) ** 2, 1)
        cost += np.sum((own @ latents[:, self.own, None]) ** 2, (1, 2, 3))
        return (cost + self._squares(deviation @ scales.whitening.T, scales)) / 2

    def _own_whitening(self, scales: Scales) -> Floats:
        """That of each core's own values, with rows of zeros for those that it lacks."""
        count = self.own.shape[1]
        return self.layout.own_whitening(scales.draw)[:, :count, :count] * self.has_own[..., None]

    def _squares(self, processes: Floats, scales: Scales) -> Floats:
        """The sum of w' R⁻¹ w over unit processes shaped (point, site, process)."""
        (inverses, which), total = self._inverses([scales]), np.zeros(len(processes))
        for process, slot in zip(np.moveaxis(processes, -1, 0), which, strict=True):
            total += np.sum(process @ inverses[slot] * process, axis=1)
        return total

    def _cores(self, latent: Floats, scales: Scales, by_latent: Floats) -> Floats:
        """Each core's part of the precision, over the globals that it sees, its site's values and
        its own. One more column has the gradient."""
        layout, K = self.layout, self.own.shape[1]
        at_sites = layout.unpack(latent)[0]
        slots, step_of = np.unique(layout.slot[layout.shared_positions], return_inverse=True)
        width, n_shared = at_sites.shape[1], len(slots)
        # Cores do not affect each other, so one step moves a value at all of them.
        steps = _STEP * np.eye(1 + width + n_shared + K)[:, 1:]
        latents = np.tile(latent, (len(steps), 1))
        latents[:, layout.shared_positions] += steps[:, width + step_of]
        latents[:, layout.sites_end :] += steps[:, width + n_shared + self.has_own.nonzero()[1]]
        means = self._mean(at_sites + steps[:, None, :width], latents, scales)
        slopes = np.moveaxis(means[1:] - means[0], 0, -1) / _STEP
        by_site, by_shared, by_own = np.split(slopes, [width, width + n_shared], axis=-1)
        residual = (self.density - means[0])[..., None]
        J = np.concatenate([by_site @ by_latent[self.spec.core_site], by_own, residual], axis=-1)
        J[..., slots] += by_shared
        result = np.swapaxes(J[..., :-1] * self._weights(latent, scales)[..., None], 1, 2) @ J
        if self.spec.model.errors.scale_follows_curve:
            # The size of the residuals then tells of the shared values too.
            errors = self._errors(scales, latents[np.r_[0, 1 + width : 1 + width + n_shared]])
            log_scale = np.log(errors.scale(self.depth))
            rise = (log_scale[..., 1:] - log_scale[..., :1]) / _STEP
            information = self.count[..., None] * 2 * errors.nu[0] / (errors.nu[0] + 3)
            result[:, slots[:, None], slots] += np.swapaxes(rise * information, 1, 2) @ rise

        whitening = self._own_whitening(scales)
        prior = np.swapaxes(whitening, 1, 2) @ whitening
        first = layout.seen.shape[1] + layout.width
        result[:, first:, first:-1] += prior
        result[:, first:, -1:] -= prior @ latent[self.own, None]
        return result

    def _system(self, latents: Sequence[Floats], scales: Sequence[Scales]) -> tuple[Floats, Floats]:
        """The precision and the log density's gradient, averaged over points."""
        layout, G, seen = self.layout, self.layout.n_global, self.layout.seen[0]
        size, end = len(seen) + layout.width + self.own.shape[1], layout.sites_end
        cores = np.zeros((len(self.depth), size, size + 1))
        precision, gradient = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
        processes, deviations = [], []
        for latent, scale in zip(latents, scales, strict=True):
            deviation = layout.unpack(latent)[1]
            by_latent, deviation_by_latent = layout.jacobians(latent)
            cores += self._cores(latent, scale, by_latent)
            whitening = layout.global_whitening(scale.draw)
            precision[:G, :G] += whitening.T @ whitening
            gradient[:G] += whitening.T @ whitening @ (layout.global_mean - latent[:G])
            both = np.concatenate([deviation_by_latent, -deviation[..., None]], axis=-1)
            deviations.append(deviation)
            processes.append(np.swapaxes(scale.whitening @ both, 0, 1))

        # Each unit process w adds (∂w)' R⁻¹ (∂w), which ties every site to every other.
        slopes = np.concatenate(processes)  # (process, site, globals + own values + 1)
        own = np.ascontiguousarray(slopes[..., len(seen) : -1])
        shared = np.concatenate([slopes[..., : len(seen)], slopes[..., -1:]], axis=-1)
        frees_V = self.spec.prior.sampler_defaults.frees_V
        inverses, which = self._inverses(scales, deviations if frees_V else ())
        solved = np.empty_like(shared)
        for process, slot in enumerate(which):
            solved[process] = inverses[slot] @ shared[process]
        top = np.tensordot(shared[..., :-1], solved, ((0, 1), (0, 1)))
        precision[np.ix_(seen, seen)] += top[:, :-1]
        gradient[seen] += top[:, -1]
        for site in range(layout.n_sites if layout.width else 0):
            rows = slice(G + site * layout.width, G + (site + 1) * layout.width)
            here = own[:, site].T
            edge = here @ solved[:, site]
            tied = inverses[which, site, :, None] * own
            precision[rows, G:end] = here @ tied.reshape(len(own), -1)
            precision[rows, seen], gradient[rows] = edge[:, :-1], edge[:, -1]
            precision[seen, rows] = edge[:, :-1].T
        for core, part in enumerate(cores):
            at = np.r_[layout.core_parents(core), layout.core_positions[core]]
            precision[np.ix_(at, at)] += part[: len(at), : len(at)]
            gradient[at] += part[: len(at), -1]
        precision /= len(latents)
        return precision, gradient / len(latents)
