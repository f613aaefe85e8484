"""Simulated data for layered_svsd.stan, built without the package's own `stan_data`."""

import dense
import numpy as np

NODES = np.array([0, 2, 6, 14, 30, 62, 126, 254.0])
NO_BLOCKS = {
    "n_blocks": 0,
    "n_block_weights": 0,
    **{f"block_{name}": np.zeros(0, dtype=int) for name in ("size", "width", "index")},
    **{f"block_{name}": np.zeros(0) for name in ("centre", "weights")},
}


def awkward_depths(rng):
    """Cores that end on, between and below the nodes, skip some, and have tied depths."""
    return [
        np.sort(rng.uniform(0, 25, 203)),
        np.array([0.0]),
        np.array([7.5]),
        np.arange(0, 14.1, 0.5),
        np.sort(rng.uniform(0, 330, 150)),
        np.array([0, 0, 2, 2, 2, 70, 70.0]),
        np.linspace(260, 300, 9),
        np.linspace(0.02, 1.9, 64),
        np.linspace(1, 254, 17),
    ]


def layered_data(rng, depths, n_sites, n_trends=3, inv_reference_temperature=1 / 243.15):
    n_cores, n_campaigns = len(depths), min(3, len(depths))
    depth = np.concatenate(depths)
    # Sites lie in pairs a few km apart, where the shorter range matters.
    points = rng.uniform(0, 600, (n_sites, 2))[np.arange(n_sites) // 2]
    points = points + rng.normal(0, 1, points.shape)
    E = np.array([10160, 21400])
    log_k = np.log([11, 575]) - E * inv_reference_temperature / dense.GAS
    n_shared = 8 + n_trends + len(NODES)
    return NO_BLOCKS | {
        "n_sites": n_sites,
        "distance": np.linalg.norm(points[:, None] - points, axis=-1),
        "temperature": rng.uniform(235, 255, n_sites),
        "smb": rng.uniform(0.1, 0.5, n_sites),
        "n_cores": n_cores,
        "n_campaigns": n_campaigns,
        "site": 1 + np.arange(n_cores) % n_sites,
        "campaign": 1 + np.arange(n_cores) % n_campaigns,
        "core_size": np.array([len(x) for x in depths]),
        "section_length": rng.uniform(0.02, 1, n_cores),
        "n_obs": len(depth),
        "depth": depth,
        "density": 0.91 - 0.56 * np.exp(-depth / 35) + rng.normal(0, 0.015, len(depth)),
        "n_trends": n_trends,
        "trend_covariate": rng.normal(size=(n_sites, n_trends)),
        "trend_loading": rng.normal(0, 0.3, (n_trends, 12)),
        "theta_offset": rng.normal(0, 0.03, (n_sites, 12)),
        "n_depth_nodes": len(NODES),
        "node_depth": NODES,
        "bend_m": 4.0,
        "scatter_floor": 3.0,
        "local_km": 2.0,
        "inv_reference_temperature": inv_reference_temperature,
        "shared_mean": np.r_[-0.5, log_k, np.log(E), rng.normal(0, 0.05, n_shared - 5)],
        "shared_cholesky": np.tril(rng.normal(0, 0.03, (n_shared, n_shared)), -1)
        + np.diag(rng.uniform(0.1, 0.3, n_shared)),
        "V_dof": 20.0,
        "V_scale": rng.uniform(0.1, 0.5, 12),
        "layering_dof": 3.5,
        "campaign_prior": np.array([-9, 2.0]),
        "eta_prior": np.array([-0.5, 0.5]),
        "tau_variance_prior": np.array([2.1, 0.1]),
        # No two are alike, so that a program that mixed them up would be caught.
        "range_prior": np.array([np.log(700), 0.4]),
        "nu_prior": np.array([np.log(4), 0.7]),
        "surface_scatter_prior": np.array([np.log(2), 0.65]),
        "fade_prior": np.array([np.log(5), 0.5]),
        "layering_deep_prior": np.array([np.log(6), 0.75]),
        "layering_top_prior": np.array([np.log(25), 0.8]),
        "bias_sd_prior": np.array([np.log(0.015), 0.55]),
        "nugget_prior": np.array([-1.4, 0.45]),
        "layering_correlation_prior": np.array([0.1, 1.0]),
    }


def n_layering(data):
    return sum(len(nodes) for nodes in dense.nodes_reached(data))


def layered_point(rng, data):
    """Plausible parameters. With no preconditioner, the latent vector moves by a tenth of z."""
    spread = np.repeat(
        [0.5, 0.15, 0.5, 0.15],
        [len(data["shared_mean"]), data["n_campaigns"], 12 * data["n_sites"], n_layering(data)],
    )
    return {
        "z": rng.normal(0, spread),
        "range_km": rng.uniform(200, 1500),
        "nugget": rng.uniform(0.05, 0.6),
        "nu": 2 + rng.lognormal(1, 1),
        "surface_scatter": rng.uniform(0.5, 3),
        "fade_m": rng.uniform(2, 9),
        "layering_deep": rng.uniform(3, 12),
        "layering_top": rng.uniform(15, 40),
        "layering_correlation": rng.uniform(0.1, 0.9),
        "bias_sd": rng.uniform(0.005, 0.03),
        "eta": rng.normal(-0.5, 0.3),
        "log_tau2": rng.normal(-9.5, 0.5, data["n_cores"]),
        "campaign_level": rng.normal(-9.5, 0.5, data["n_campaigns"]),
    }
