"""Simulated data for melt_svsd.stan, and its curve and errors written out section by section."""

import dense
import numpy as np
from layered_cases import layered_data, layered_point
from scipy import optimize
from scipy.special import expit

NODE_DENSITY = np.array([350, 400, 470, 550, 630, 720, 810, 880.0])


def melt_data(rng, depths, n_sites, n_trends=3, inv_reference_temperature=1 / 243.15):
    data = layered_data(rng, depths, n_sites, n_trends, inv_reference_temperature)
    return data | {
        "temperature": rng.uniform(243, 260, n_sites),
        "year": rng.uniform(1985, 2025, data["n_cores"]),
        "section_m": rng.uniform(0.1, 5, data["n_obs"]),
        "antarctic": 1.0 - np.arange(n_sites) % 2,
        "melt_offset": rng.normal(0, 0.3, n_sites),
        "node_density": NODE_DENSITY,
        "melt_trend_mean": np.array([-1, 4, -1, 1.0]),
        "melt_trend_cholesky": np.tril(rng.normal(0, 0.2, (4, 4)), -1) + np.diag([1, 2, 0.7, 0.9]),
        "melt_sd_prior": np.array([np.log(0.55), 0.3]),
        "melt_range_prior": np.array([np.log(200), 0.42]),
        "ice_layering_prior": np.array([np.log(0.15), 0.52]),
        "ice_scatter_prior": np.array([np.log(0.2), 0.47]),
        "antarctic_spread_prior": np.array([np.log(2), 0.33]),
    }


def melt_point(rng, data):
    """Plausible parameters, in the program's order. Some sections lie within 5 scales of zero."""
    dry = layered_point(rng, data)
    del dry["eta"]
    shared = len(data["shared_mean"])
    sites_end = shared + data["n_campaigns"] + 12 * data["n_sites"]
    z = np.insert(dry["z"], sites_end, rng.normal(0, 5, data["n_sites"]))
    last = {name: dry.pop(name) + 2 for name in ("log_tau2", "campaign_level")}
    return dry | {
        "z": np.insert(z, shared, rng.normal(0, 3, 4)),
        "melt_sd": rng.uniform(0.3, 1),
        "melt_range_km": rng.uniform(100, 400),
        "ice_layering": rng.uniform(0.1, 0.3),
        "ice_scatter": rng.uniform(0.1, 0.5),
        "antarctic_spread": rng.uniform(1.2, 3),
        **last,
    }


def herron_langway(x, kelvin, smb):
    """In g/cm3, as Herron and Langway (1980) write it."""
    k0, k1 = 11 * np.exp(-10160 / dense.GAS / kelvin), 575 * np.exp(-21400 / dense.GAS / kelvin)
    top, middle = 0.35 / (dense.ICE - 0.35), 0.55 / (dense.ICE - 0.55)
    h55 = np.log(middle / top) / (dense.ICE * k0)
    deep = middle * np.exp(dense.ICE * k1 * (x - h55) / np.sqrt(smb))
    Z = np.where(x < h55, top * np.exp(dense.ICE * k0 * np.minimum(x, h55)), deep)
    return dense.ICE * Z / (1 + Z)


def usual_melt(at, kelvin, smb):
    m0, mT, mb, _ = at["melt_trend"]
    return m0 + mT * (kelvin - 273.15 + 18) / 10 + mb * np.log(smb / 0.3)


def site_curve(x, at, curve, anomaly, kelvin, smb, year):
    """Mean density in g/cm3, and the ice fraction. `curve` is from `dense.curve`."""
    nodes = [
        optimize.brentq(lambda x, rho=rho: herron_langway(x, kelvin, smb) - rho, -1, 500)
        for rho in NODE_DENSITY / 1000
    ]
    firn = dense.ICE * expit(
        dense.rounded_logit(curve, x, 4) + np.interp(x, nodes, at["departure"])
    )
    u = np.maximum(x - 2, 0)
    age = (0.85 * u - 12.6 * (1 - np.exp(-u / 30))) / smb
    h = np.maximum(year - age - 1995, 0) / 20
    F = expit(usual_melt(at, kelvin, smb) + anomaly + at["melt_trend"][3] * h) * (1 - np.exp(-x))
    return firn + F * (dense.ICE - firn), F


def ice_variation(x, at, kelvin, smb):
    """q in g/cm3."""
    usual = expit(usual_melt(at, kelvin, smb))
    room = (dense.ICE - herron_langway(x, kelvin, smb)) * (1 - np.exp(-x))
    return np.sqrt(usual * (1 - usual)) * room


def dense_melt(data, at):
    """Each section's location and scale in g/cm3, and each core's scales of layering in kg/m3."""
    location, scale, node_sd = *np.empty((2, data["n_obs"])), []
    parts = dense.core_rows(data), dense.nodes_reached(data), dense.by_core(data, at["layering"])
    for i, (rows, nodes, d) in enumerate(zip(*parts, strict=True)):
        s, x = data["site"][i] - 1, data["depth"][rows]
        climate = data["temperature"][s], data["smb"][s]
        cooling = 1 / climate[0] - data["inv_reference_temperature"]
        curve = dense.curve(at["theta"][s], cooling, climate[1])
        mu = site_curve(x, at, curve, at["melt_anomaly"][s], *climate, data["year"][i])[0]
        location[rows] = mu * (1 + at["campaign_bias"][data["campaign"][i] - 1])
        location[rows] += np.interp(x, nodes, d) / 1000
        firn = at["tau"][i] / 1000 * (1 + at["surface_scatter"] * np.exp(-x / at["fade_m"]))
        ice = at["ice_scatter"] * ice_variation(x, at, *climate)
        variance = (firn**2 + ice**2) / np.sqrt(data["section_m"][rows])
        scale[rows] = np.sqrt((data["scatter_floor"] / 1000) ** 2 + variance)
        top = at["layering_top"] * np.exp(-nodes / at["fade_m"])
        own = 1000 * at["ice_layering"] * ice_variation(nodes, at, *climate)
        node_sd.append(np.sqrt(at["layering_deep"] ** 2 + top**2 + own**2))
    return location, scale, node_sd
