"""The paper's formulas with dense matrices and SciPy, sharing no code with the package."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit

ICE, GAS = 0.917, 8.314
BOUNDS = np.array([[0.42, 0.68], [0.68, 0.78], [0.78, 0.88]])
M = np.eye(8)[[0, 1, 2, 2, 2, 3, 4, 4, 4, 5, 6, 7]]


def log_k(theta, cooling):
    return theta[..., 1:5] - np.exp(theta[..., 5:9]) * np.asarray(cooling)[..., None] / GAS


def curve(theta, cooling, smb):
    """One site's alpha, slopes and critical depths."""
    slope = ICE * np.exp(log_k(theta, cooling)) / np.array([1, *[np.sqrt(smb)] * 3])
    rho = BOUNDS[:, 0] + (BOUNDS[:, 1] - BOUNDS[:, 0]) * expit(theta[9:])
    level, kappa = theta[0], [0.0]
    for stage in range(3):
        reached = max(level, logit(rho[stage] / ICE))
        kappa.append(kappa[-1] + (reached - level) / slope[stage])
        level = reached
    return np.r_[theta[0], slope, kappa[1:]]


def core_logit(curve, beta, depth, basis, ridge):
    edges = np.r_[0, curve[5:], np.inf]
    Z = np.clip(depth[:, None], edges[:-1], edges[1:]) - edges[:-1]
    smoother = basis @ beta
    Q = np.linalg.qr(np.vstack([Z, np.sqrt(ridge) * np.eye(4)]))[0][: len(depth)]
    return curve[0] + Z @ curve[1:5] + smoother - Q @ (Q.T @ smoother)


def error_log_density(y, mu, tau, nu):
    errors = stats.norm(mu, tau) if np.isinf(nu) else stats.t(nu, mu, tau)
    return errors.logpdf(y) - errors.logsf(0)


def pointwise(data, curves, beta, tau, nu):
    """The log likelihood of each measurement in a Stan data dict."""
    basis = data.get("basis", np.zeros((data["n_obs"], 0)))
    parts = np.split(np.arange(data["n_obs"]), np.cumsum(data["core_size"])[:-1])
    result = []
    for rows, site, scale in zip(parts, data["site"] - 1, tau, strict=True):
        eta = core_logit(
            curves[site], beta[site], data["depth"][rows], basis[rows], data.get("ridge", 1)
        )
        result.append(error_log_density(data["density"][rows], ICE * expit(eta), scale, nu))
    return np.concatenate(result)


def correlation(distance, range_km, nugget):
    return (1 - nugget) * np.exp(-distance / range_km) + nugget * np.eye(len(distance))


def separable(D, R, dof, scale):
    """p(D) = p(D | V) p(V) / p(V | D), which holds at any V."""
    after = stats.invwishart(dof + len(D), np.diag(scale) + D.T @ np.linalg.solve(R, D))
    V = after.mode()
    joint = stats.multivariate_normal(cov=np.kron(R, V)).logpdf(D.ravel())
    return joint + stats.invwishart(dof, np.diag(scale)).logpdf(V) - after.logpdf(V)


def pooled(x, R, shape, scale):
    """Normal with an inverse-gamma variance is multivariate t."""
    return stats.multivariate_t(shape=R * scale / shape, df=2 * shape).logpdf(x)


def coregional(D, correlations, dof, scale):
    """Bartlett's decomposition: each field regressed on those before it."""
    p = D.shape[1]
    return sum(
        pooled(D[:, j], R + D[:, :j] / scale[:j] @ D[:, :j].T, (dof - p + j + 1) / 2, scale[j] / 2)
        for j, R in enumerate(correlations)
    )


def rounded_logit(curve, depth, bend):
    u = depth[:, None] - curve[5:]
    ramp = np.maximum(u, 0)
    inside = np.abs(u) < bend
    ramp[inside] = (u[inside] + bend) ** 2 / (4 * bend)
    return curve[0] + curve[1] * depth + ramp @ np.diff(curve[1:5])


def core_rows(data):
    return np.split(np.arange(data["n_obs"]), np.cumsum(data["core_size"])[:-1])


def nodes_reached(data):
    """The depths of the nodes that each core of a layered data dict reaches."""
    nodes = np.asarray(data["node_depth"])
    return [nodes[: np.sum(nodes < data["depth"][rows].max()) + 1] for rows in core_rows(data)]


def by_core(data, layering):
    return np.split(layering, np.cumsum([len(nodes) for nodes in nodes_reached(data)])[:-1])


def layered_errors(data, curves, departure, bias, layering, tau, surface_scatter, fade_m):
    """Each measurement's location and scale. `bias` is by core, and densities are in g/cm3."""
    location, scale = np.empty((2, data["n_obs"]))
    parts = zip(core_rows(data), nodes_reached(data), by_core(data, layering), strict=True)
    for i, (rows, nodes, d) in enumerate(parts):
        x = data["depth"][rows]
        eta = rounded_logit(curves[data["site"][i] - 1], x, data["bend_m"])
        mu = ICE * expit(eta + np.interp(x, data["node_depth"], departure))
        location[rows] = mu * (1 + bias[i]) + np.interp(x, nodes, d)
        scatter = tau[i] * (1 + surface_scatter * np.exp(-x / fade_m))
        scale[rows] = np.hypot(data["scatter_floor"] / 1000, scatter)
    return location, scale


def layering_density(data, layering, deep, top, fade_m, r):
    total = 0
    for nodes, d in zip(nodes_reached(data), by_core(data, layering), strict=True):
        sd, steps = np.hypot(deep, top * np.exp(-nodes / fade_m)), np.arange(len(nodes))
        covariance = np.outer(sd, sd) * r ** np.abs(steps[:, None] - steps)
        total += stats.multivariate_t(shape=covariance, df=data["layering_dof"]).logpdf(d)
    return total


def two_scale_correlation(distance, range_km, share, local_km):
    return (1 - share) * np.exp(-distance / range_km) + share * np.exp(-distance / local_km)
