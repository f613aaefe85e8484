"""The programs' latent vector: how it is laid out, and what it means.

It holds the global values (gamma, the trends, what the curve and the errors share, a factor model's
ties), a table with a row per site (its free fields, then any further ones, such as beta), and any
values of each core's own. Stan reads that table column by column; here it is row by row, so that a
site's values are adjacent.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from snowstan import physics
from snowstan.model.parts import as_draws
from snowstan.model.specification import Specification
from snowstan.physics import Floats

BY_INFORMATION = np.array([0, 1, 2, 9, 3, 10, 4, 11, 5, 6, 7, 8])  # as in svsd_factor.stan
NONCENTRED_FROM = 40
"""The fewest sites at which a Vecchia process is non-centred. With fewer, V moves well enough."""
_TYPICAL_RT = physics.GAS_CONSTANT * 243.15
_MEAN_LOG_E = slice(3, 5)  # in gamma


def _unstretch(moved: Floats, RT: Floats | float) -> Floats:
    """log E, from what the sampler moves: `unstretch` in Stan."""
    return np.log(RT * np.logaddexp(0, moved - np.log(RT)))


@dataclass(frozen=True)
class Scales:
    """The parameters outside the latent vector that set its curvature.

    Attributes:
        whitening: Takes a site's row of deviations to independent unit processes.
        range_km, nugget: Of each of those processes.
        draw: The program's variables that the curve and the errors read.
        separable: Whether the 12 fields share one V, which the program integrates out.
    """

    whitening: Floats
    range_km: Floats
    nugget: Floats
    draw: Mapping[str, Any]
    separable: bool = False

    def groups(self) -> list[tuple[slice, float, float]]:
        """In a separable model, the processes of the fields and of any further ones, each with
        its range and nugget."""
        parts = (slice(0, 12), slice(12, len(self.whitening)))[: 1 + (len(self.whitening) > 12)]
        return [(part, self.range_km[part.start], self.nugget[part.start]) for part in parts]


class LatentLayout:
    """The latent vector of one specification. `stretches` is false for a user's program that
    leaves out the stretch of log E.

    Attributes:
        noncentred, frees_E: Whether the devices of stan/functions/noncentring.stan are on.
        seen: A row for each core: the positions of the global values that it depends on. Cores
            differ only in which campaign's they have.
        slot: For each global value, its column in `seen`.
    """

    def __init__(self, spec: Specification, stretches: bool = True) -> None:
        self.spec = spec
        rank, prior = spec.model.n_factors, spec.prior
        self.noncentred = bool(spec.model.neighbours) and len(spec.sites) >= NONCENTRED_FROM
        self.stretched = stretches and rank is None and prior.holds_log_A
        self.frees_E = self.noncentred and bool(spec.trends) and not prior.holds_log_A
        self.free = np.arange(12) if rank is None else BY_INFORMATION[:rank]
        self.tied = BY_INFORMATION[len(self.free) :]
        self.n_sites = len(spec.sites)
        self.n_further = spec.n_site_values - 12
        self.width = len(self.free) + self.n_further
        self.cooling = spec.cooling(spec.sites["temperature_c"])
        self._mean, self._field_mean = spec.mean_at(spec.sites), spec.field_mean(spec.sites)
        self._spread = self._site_spread(prior.typical())

        errors, scale = spec.model.errors, np.array(prior.V_scale)
        self._tie_sd = np.sqrt(scale[self.tied, None] / (len(self.free) * scale[self.free])).ravel()
        self.shared = spec.model.curve.shared(spec) | errors.shared(spec)
        first = 8 + len(spec.trends)
        self.shared_positions = first + np.arange(sum(self.shared.values()))
        self.n_global = first + len(self.shared_positions) + len(self._tie_sd)
        mean, self._root = prior.shared(bool(spec.trends))
        self.global_mean = np.pad(mean, (0, self.n_global - len(mean)))
        self.sites_end, sizes = self.n_global + self.n_sites * self.width, errors.own_sizes(spec)
        self.size = self.sites_end + int(sizes.sum())
        self.core_positions = np.split(np.arange(self.sites_end, self.size), np.cumsum(sizes)[:-1])

        own_campaign = spec.model.curve.by_campaign + errors.by_campaign
        offset = np.zeros(self.n_global, dtype=int)  # from the first campaign's value
        starts = []
        for name, size in self.shared.items():
            if name in own_campaign:
                offset[first : first + size] = np.arange(size)
                starts.append(first)
            first += size
        columns = np.flatnonzero(offset == 0)
        self.seen = columns + np.isin(columns, starts) * spec.campaigns[0][:, None]
        self.slot = np.cumsum(offset == 0) - 1

    def stan_positions(self) -> NDArray[np.int64]:
        """Each value's position in Stan's vector, from 0."""
        table = np.arange(self.n_global, self.sites_end).reshape(self.width, self.n_sites).T
        return np.r_[: self.n_global, table.ravel(), self.sites_end : self.size]

    def site_positions(self, site: int) -> NDArray[np.int64]:
        """The positions of one site's values."""
        return self.n_global + site * self.width + np.arange(self.width)

    def core_parents(self, core: int) -> NDArray[np.int64]:
        """The positions of all that a core depends on, but for its own values."""
        return np.r_[self.seen[core], self.site_positions(self.spec.core_site[core])]

    def prior_centre(self) -> Floats:
        """The vector at which every deviation is zero, but for any stretch of log E."""
        theta = self._mean(self.global_mean[:8], self.global_mean[8:])
        if self.spec.model.n_factors is None:
            theta = physics.arrhenius_shift(theta, self.cooling)
        shared = self.global_mean.copy()
        if self.frees_E:
            theta[:, physics.LOG_E] -= shared[physics.GAMMA_OF_FIELD[physics.LOG_E]]
            ratio = np.exp(shared[_MEAN_LOG_E]) / _TYPICAL_RT
            shared[_MEAN_LOG_E] = np.log(_TYPICAL_RT * np.expm1(ratio))
        table = np.hstack([theta[:, self.free], self._field_mean])
        return np.r_[shared, table.ravel(), np.zeros(self.size - self.sites_end)]

    def global_values(self, latent: Floats) -> Floats:
        """The first part of the vector, with any stretch of gamma undone."""
        values = latent[..., : self.n_global].copy()
        if self.frees_E:
            values[..., _MEAN_LOG_E] = _unstretch(values[..., _MEAN_LOG_E], _TYPICAL_RT)
        return values

    def effects(self, latent: Floats) -> dict[str, Floats]:
        """The variables of the curve and the errors that the vector holds, in a fit's units."""
        shared = latent[..., self.shared_positions]
        parts = np.split(shared, np.cumsum(list(self.shared.values()), dtype=int), axis=-1)
        own = {self.spec.model.errors.own_variable: 1000 * latent[..., self.sites_end :]}
        return dict(zip(self.shared, parts, strict=False)) | own

    def global_whitening(self, draw: Mapping[str, Any]) -> Floats:
        """What takes the global values less their mean to standard normal ones."""
        sd = self.spec.model.errors.effect_roots(self.spec, as_draws(draw))[0][0]
        rest = np.r_[np.full(self.n_global - len(self._root) - len(self._tie_sd), sd), self._tie_sd]
        return np.linalg.inv(linalg.block_diag(self._root, np.diag(rest)))

    def own_whitening(self, draw: Mapping[str, Any]) -> Floats:
        """The same for the longest set of a core's own values, shaped (core or 1, value, value).
        A shorter set takes the top left corner."""
        roots = self.spec.model.errors.own_roots(self.spec, as_draws(draw))
        return np.linalg.inv(roots[0] / 1000)

    def prior_whitening(self, draw: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Both of those, for the first core."""
        return self.global_whitening(draw), self.own_whitening(draw)[0]

    def shrinking(self, draw: Mapping[str, Any]) -> Floats:
        """Each site's typical spread over its spread in this draw, as a column."""
        return self._spread / self._site_spread(draw)

    def _site_spread(self, draw: Mapping[str, Any]) -> Floats:
        return self.spec.model.curve.site_spread(as_draws(draw), self.spec.sites).T

    def unpack(self, latent: Floats) -> tuple[Floats, Floats]:
        """Per site: its state and further fields; and the deviations of its free fields and of
        those, in units of the site's typical spread."""
        batch, n_free = latent.shape[:-1], len(self.free)
        edges = [8, self.n_global - len(self._tie_sd), self.n_global, self.sites_end]
        _, trend, tie, table, _ = np.split(latent, edges, axis=-1)
        fields, beta = np.split(table.reshape(*batch, self.n_sites, self.width), [n_free], axis=-1)
        gamma = self.global_values(latent)[..., :8]
        theta, fields = self._mean(gamma, trend), fields.copy()
        if self.stretched:
            RT = physics.GAS_CONSTANT / self.cooling[:, None]
            fields[..., physics.LOG_E] = _unstretch(fields[..., physics.LOG_E], RT)
        if self.frees_E:
            fields[..., physics.LOG_E] += gamma[..., None, physics.GAMMA_OF_FIELD[physics.LOG_E]]
        if self.spec.model.n_factors is None:
            state, deviation = fields, physics.arrhenius_shift(fields, -self.cooling) - theta
        else:
            deviation = fields - theta[..., self.free]
            theta[..., self.free] = fields
            theta[..., self.tied] += deviation @ np.swapaxes(
                tie.reshape(*batch, len(self.tied), n_free), -1, -2
            )
            state = physics.arrhenius_shift(theta, self.cooling)
        deviation = np.concatenate([deviation, beta - self._field_mean], axis=-1) / self._spread
        return np.concatenate([state, beta], axis=-1), deviation

    meaning = unpack  # its released name

    def jacobians(self, latent: Floats) -> tuple[Floats, Floats]:
        """Of both parts of `unpack`, shaped (site, value, `seen` then the site's own values)."""
        step = 1e-6
        # Sites do not affect each other, so one step moves a column at all of them.
        steps = step * np.eye(self.seen.shape[1] + self.width)
        shared, own = np.split(steps, [self.seen.shape[1]], axis=1)
        moved = self.unpack(
            latent[: self.sites_end] + np.hstack([shared[:, self.slot], np.tile(own, self.n_sites)])
        )
        state, deviation = (
            np.moveaxis(after - before, 0, -1) / step
            for after, before in zip(moved, self.unpack(latent), strict=True)
        )
        return state, deviation

    def scales(self, draw: Mapping[str, Floats]) -> Scales:
        """The scales of one draw of the program's variables."""
        n_free = len(self.free)
        whitening = np.zeros((self.width, self.width))
        range_km, nugget = np.zeros((2, self.width))
        if n_free:
            whitening[:n_free, :n_free] = np.linalg.inv(draw["loadings"][self.free])
            range_km[:n_free], nugget[:n_free] = draw["range_km"], np.sum(draw.get("nugget", 0))
        for field, columns in self.spec.field_columns.items():
            own = np.arange(columns.start, columns.stop) - len(self.tied)
            whitening[own, own] = 1 / draw[field.sd]
            range_km[own], nugget[own] = draw[field.range_km], np.sum(draw.get(field.nugget, 0))
        whitening *= np.exp(np.log(self.shrinking(draw)).mean())
        return Scales(whitening, range_km, nugget, draw, "V" in draw and n_free == 12)

    def first_scales(self, tau: Floats, latent: Floats | None = None) -> Scales:
        """Plausible scales, for use before there are draws. `tau` is in kg/m³."""
        prior = self.spec.prior
        variance = np.array(prior.V_scale)[self.free] / (prior.V_dof + 1)
        draw: dict[str, Any] = prior.typical() | {"tau": tau}
        draw |= self.effects(self.prior_centre() if latent is None else latent)
        further = (np.full(field.size, draw.get(field.sd, 0.1)) for field in self.spec.fields)
        sd = np.concatenate([np.sqrt(variance), *further])
        range_km, nugget = (np.full(self.width, draw[name]) for name in ("range_km", "nugget"))
        for field, columns in self.spec.field_columns.items():
            own = np.arange(columns.start, columns.stop) - len(self.tied)
            range_km[own] = draw.get(field.range_km, draw["range_km"])
        return Scales(np.diag(1 / sd), range_km, nugget, draw)


Layout = LatentLayout  # its released name
