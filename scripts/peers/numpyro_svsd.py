"""smoothed_svsd.stan in JAX, for the benchmark.

It has every algorithmic saving that the Stan program has: integrated variances, the projection
from running sums, and the truncation's series at a few nodes. It skips the check for small mu/tau.
Its parameters are those of the Stan program, unconstrained and in the same order.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import expit, gammaln, logit

jax.config.update("jax_enable_x64", True)

ICE, GAS = 0.917, 8.314


def truncation_nodes(depth, starts):
    """Rows and weights, as `truncation_weights` in Stan."""
    weight = np.zeros(len(depth))
    for top, end in pairwise(starts):
        weight[top] = 1
        while top < end - 1:
            reach = np.searchsorted(depth[top:end], 0.3 + 1.1 * depth[top], side="right") - 1
            bottom = top + max(reach, 1)
            share = (depth[top + 1 : bottom] - depth[top]) / max(depth[bottom] - depth[top], 1e-9)
            weight[top] += np.sum(1 - share)
            weight[bottom] = 1 + np.sum(share)
            top = bottom
    return np.flatnonzero(weight), weight[weight > 0]


def build(data):
    """The negative log density, and the reported quantities, of a vector whose first part is the
    latent vector itself."""
    n, n_cores, K = data["n_sites"], data["n_cores"], data["n_basis"]
    site, campaign, weighted = data["site"] - 1, data["campaign"] - 1, data["weighted"] - 1
    depth, basis = data["depth"], data["basis"]
    starts = np.r_[0, np.cumsum(data["core_size"])]
    core = np.repeat(np.arange(n_cores), data["core_size"])
    node, node_weight = truncation_nodes(depth, starts)
    design = np.column_stack([np.ones_like(depth), depth, basis])
    running = np.pad(np.cumsum(np.c_[design, depth[:, None] * design], axis=0), [(1, 0), (0, 0)])
    keyed = depth + 1e4 * core

    # Equal rows of one core each, so that a core's values broadcast and need no gather.
    width = 32
    rows = [
        np.arange(a, b)[i : i + width] for a, b in pairwise(starts) for i in range(0, b - a, width)
    ]
    live = np.array([np.arange(width) < len(row) for row in rows])
    index = np.array([np.pad(row, (0, width - len(row)), "edge") for row in rows])
    row_core = core[index[:, 0]]

    cooling = 1 / data["temperature"] - data["inv_reference_temperature"]
    log_dx = np.log(data["section_length"])
    mean_log_dx = np.bincount(campaign, log_dx) / np.bincount(campaign)
    sizes = [8, n * (12 + K), 2, 2, 1, n_cores, data["n_campaigns"]]
    low, span = np.array([0.42, 0.68, 0.78]), np.array([0.26, 0.1, 0.1])

    def bounded(x, bounds):
        return bounds[0] + (bounds[1] - bounds[0]) * expit(x)

    def scatter(D, range_km, nugget):
        L = jnp.linalg.cholesky(
            (1 - nugget) * jnp.exp(-data["distance"] / range_km) + nugget * np.eye(n)
        )
        white = solve_triangular(L, D, lower=True)
        return white.T @ white, 2 * jnp.log(jnp.diag(L)).sum()

    def pooled(squares, count, prior):
        return -(prior[0] + count / 2) * jnp.log(prior[1] + squares / 2)

    def likelihood(state, beta, tau, nu):
        alpha, beta = state[site, 0], beta[site]
        slope = ICE * jnp.exp(state[site, 1:5]) / np.sqrt(data["smb"][site, None]) ** [0, 1, 1, 1]
        level = jnp.maximum(alpha[:, None], logit((low + span * expit(state[site, 9:])) / ICE))
        thick = jnp.diff(level, prepend=alpha[:, None]) / slope[:, :3]
        kappa = jnp.cumsum(thick, axis=1)
        limit = jnp.minimum(jax.lax.stop_gradient(kappa), 9e3) + 1e4 * np.arange(n_cores)[:, None]
        edges = jnp.column_stack([starts[:-1], jnp.searchsorted(keyed, limit, "right"), starts[1:]])
        sums = jnp.diff(jnp.asarray(running)[edges], axis=1)
        origin = np.tril(np.ones((4, 4)), -1) * jnp.pad(thick, [(0, 0), (0, 1)])[:, None]
        origin -= np.eye(4) * jnp.pad(kappa, [(0, 0), (1, 0)])[:, None]
        cross = sums[..., 1:2] * origin
        gram = origin.mT @ (sums[..., :1] * origin) + cross + cross.mT
        gram += np.eye(4) * (sums[..., K + 3, None] + data["ridge"])
        Zu = (origin.mT @ sums[..., 2 : K + 2] + sums[..., K + 4 :]) @ beta[..., None]
        net = slope - jnp.linalg.solve(gram, Zu)[..., 0]
        own = jnp.column_stack([alpha, net[:, 3], net[:, :3] - net[:, 1:], kappa, beta, 1 / tau])

        def mean_and_precision(own, at):
            x = depth[at]
            eta = (
                own[0] + own[1] * x + sum(own[2 + j] * jnp.minimum(x, own[5 + j]) for j in range(3))
            )
            return ICE * expit(eta + sum(own[8 + j] * basis[at, j] for j in range(K))), own[-1]

        a = (nu + 1) / 2
        log_peak = gammaln(a) - gammaln(nu / 2) - 0.5 * jnp.log(nu * np.pi)
        mu, precision = mean_and_precision(own[row_core].T[..., None], index)
        total = -a * jnp.sum(
            live * jnp.log1p(((data["density"][index] - mu) * precision) ** 2 / nu)
        )
        total += len(depth) * log_peak - jnp.log(tau) @ data["core_size"]
        z = jnp.multiply(*mean_and_precision(own[core[node]].T, node))
        x, series = nu / (nu + z**2), 1.0
        for term in range(6, -1, -1):
            series = 1 + (a + term) / (a + term + 0.5) * x * series
        return total - node_weight @ jnp.log1p(-jnp.exp(log_peak) * x**a * z * series / nu)

    def potential(vector):
        gamma, table, ranges, nuggets, nu, log_tau2, level, eta = jnp.split(
            vector, np.cumsum(sizes)
        )
        table = table.reshape(12 + K, n).T
        state, beta = table[:, :12], table[:, 12:]
        free = jnp.concatenate([ranges, nuggets, nu])
        total = -jnp.sum(jax.nn.softplus(free) + jax.nn.softplus(-free))
        ranges, nuggets = bounded(ranges, data["range_bounds"]), expit(nuggets)
        total += (data["nugget_prior"] - 1) @ jnp.log(jnp.array([nuggets, 1 - nuggets])).sum(axis=1)
        tau = jnp.exp(0.5 * (log_tau2 + data["campaign_prior"][0]))
        total += likelihood(state, beta, tau, bounded(nu[0], data["nu_bounds"]))

        theta = state.at[:, 1:5].add(jnp.exp(state[:, 5:9]) * cooling[:, None] / GAS)
        D = theta - gamma[np.array([0, 1, 2, 2, 2, 3, 4, 4, 4, 5, 6, 7])]
        S, log_det = scatter(D, ranges[0], nuggets[0])
        root = jnp.linalg.cholesky(S + np.diag(data["V_scale"]))
        total -= 6 * log_det + (data["V_dof"] + n) * jnp.log(jnp.diag(root)).sum()
        S, log_det = scatter(beta, ranges[1], nuggets[1])
        total += pooled(jnp.diag(S), n, data["beta_variance_prior"]).sum() - K / 2 * log_det

        exponent = jnp.zeros(len(level)).at[weighted].set(eta)
        expected = level[campaign] + exponent[campaign] * (log_dx - mean_log_dx[campaign])
        total += pooled(jnp.sum((log_tau2 - expected) ** 2), n_cores, data["tau_variance_prior"])
        standard = [
            (level - exponent * mean_log_dx) / data["campaign_prior"][1],
            (eta - data["eta_prior"][0]) / data["eta_prior"][1],
            (gamma - data["gamma_mean"]) / data["gamma_sd"],
        ]
        return 0.5 * jnp.sum(jnp.concatenate(standard) ** 2) - total

    def reported(vectors):
        """Up to monotone transformations, which leave R-hat and bulk ESS as they are."""
        gamma, table, _, _, nu, log_tau2, _, _ = np.split(vectors, np.cumsum(sizes), axis=-1)
        return np.concatenate([gamma, table[..., : 12 * n], nu, log_tau2], axis=-1)

    return potential, reported
