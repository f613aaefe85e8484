"""Names, dimensions and units for a program's draws."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from snowstan.model.specification import Specification
from snowstan.physics import FIELDS, Floats

RATE_UNITS = "m-1 in stage 1; m-1/2 yr-1/2 in later stages"

# name: (dimensions, units, meaning)
VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "surface_density": (("site",), "kg m-3", "density at the surface"),
    "k": (("site", "stage"), RATE_UNITS, "Arrhenius rate at the site's temperature"),
    "A": (("site", "stage"), RATE_UNITS, "pre-exponential factor"),
    "E": (("site", "stage"), "J mol-1", "activation energy"),
    "critical_density": (("site", "transition"), "kg m-3", "density at which a stage ends"),
    "critical_depth": (("site", "transition"), "m", "depth at which a stage ends"),
    "tau": (("core",), "kg m-3", "scale of a core's errors"),
    "tau_expected": (("core",), "kg m-3", "median of tau given campaign and section length"),
    "sigma_tau": ((), "1", "sd of log tau^2 about its expected value"),
    "campaign_log_tau2": (("campaign",), "1", "log tau^2 for 1 m sections, tau in g cm-3"),
    "eta": (("weighted_campaign",), "1", "exponent of section length in tau^2"),
    "nu": ((), "1", "degrees of freedom of the errors"),
    "gamma": (("hyperparameter",), "1", "hierarchical means of theta"),
    "trend": (("trend_term",), "1", "slopes of the mean of theta on climate"),
    "theta": (("site", "field"), "1", "transformed site parameters"),
    "V": (("field", "other_field"), "1", "covariance of theta at one site"),
    "loadings": (("field", "factor"), "1", "weights of the unit Gaussian processes in theta"),
    "range_km": (("factor",), "km", "range of the spatial correlation of theta"),
    "nugget": ((), "1", "share of the variance of theta that is local to a site"),
    "beta": (("site", "basis"), "1", "coefficients of the smoother"),
    "sigma_beta": (("basis",), "1", "sd of beta"),
    "beta_range_km": ((), "km", "range of the spatial correlation of beta"),
    "beta_nugget": ((), "1", "share of the variance of beta that is local to a site"),
    "departure": (("node_m",), "1", "departure of the logit from the stages, at all sites"),
    "campaign_bias": (("campaign",), "1", "share by which a campaign reads too dense"),
    "bias_sd": ((), "1", "sd of a campaign's bias"),
    "layering": (("core_node",), "kg m-3", "a core's own layering at the nodes that it reaches"),
    "layering_deep": ((), "kg m-3", "scale of a core's layering at depth"),
    "layering_top": ((), "kg m-3", "further scale of a core's layering at the surface"),
    "layering_correlation": ((), "1", "correlation of a core's layering between nodes"),
    "surface_scatter": ((), "1", "further scale of the errors at the surface, over tau"),
    "fade_m": ((), "m", "depth over which the surface's scatter and layering fade"),
}
REQUIRED = (
    *("surface_density", "k", "A", "E", "critical_density", "critical_depth"),
    *("tau", "tau_expected", "sigma_tau", "gamma", "theta", "log_likelihood"),
)

# Kept elsewhere or in other units, or meaningless without the preconditioner.
_WORKING = ("z", "log_stretch", "log_tau2", "log_tau2_expected", "campaign_level")
# Nothing is computed from these, and they are most of a fit's size.
_SINGLE_PRECISION = ("surface_density", "k", "A", "E", "critical_density", "critical_depth", "V")
_SAMPLE_STATS = {
    "lp__": ("lp", float),
    "log_likelihood": ("total_log_likelihood", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


def working(spec: Specification) -> tuple[str, ...]:
    """The sampler's own variables, which a fit leaves out."""
    return (*_WORKING, "spread") if spec.model.neighbours else _WORKING


def label(
    spec: Specification, chains: Sequence[Mapping[str, Floats]]
) -> tuple[xr.Dataset, xr.Dataset]:
    """The `posterior` and `sample_stats` groups from each chain's Stan variables."""
    campaigns = spec.campaigns[1]
    nodes, reached = getattr(spec.prior, "node_depth", ()), spec.model.errors.own_sizes(spec)
    cores = zip(spec.cores.table["core"], reached, strict=True)
    coords = {
        "node_m": list(nodes),
        "core_node": [f"{core} at {depth:g} m" for core, count in cores for depth in nodes[:count]],
        "chain": range(len(chains)),
        "draw": range(len(chains[0]["lp__"])),
        "site": list(spec.sites["site"]),
        "core": list(spec.cores.table["core"]),
        "campaign": campaigns,
        "weighted_campaign": [campaigns[i] for i in spec.weighted_campaigns],
        "stage": [1, 2, 3, 4],
        "transition": [1, 2, 3],
        "field": list(FIELDS),
        "other_field": list(FIELDS),
        "hyperparameter": [FIELDS[i] for i in (0, 1, 2, 5, 6, 9, 10, 11)],
        "trend_term": [f"{field} on {covariate}" for field, covariate, _ in spec.trends],
    }
    posterior: dict[str, tuple] = {}
    stats: dict[str, tuple] = {}
    for name in chains[0]:
        if name in _SAMPLE_STATS:
            renamed, kind = _SAMPLE_STATS[name]
            stats[renamed] = (("chain", "draw"), np.array([c[name] for c in chains]).astype(kind))
        if (
            name in (*working(spec), "log_likelihood")
            or name.endswith("__")
            or not chains[0][name].size
        ):
            continue
        single = name in _SINGLE_PRECISION and all(_fits_single(chain[name]) for chain in chains)
        values = np.array([chain[name] for chain in chains], dtype=np.float32 if single else float)
        if name.endswith("nugget") and values.shape[2:] == (1,):
            values = values[..., 0]
        own = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))
        dims, units, meaning = VARIABLES.get(name, (own, "", name))
        attrs = {"long_name": meaning} | ({"units": units} if units else {})
        posterior[name] = (
            ("chain", "draw", *(dims if len(dims) == len(own) else own)),
            values,
            attrs,
        )

    def dataset(variables: dict) -> xr.Dataset:
        data = xr.Dataset(variables)
        return data.assign_coords({d: np.array(v) for d, v in coords.items() if d in data.dims})

    return dataset(posterior), dataset(stats)


def _fits_single(values: Floats) -> bool:
    """A heavy-tailed prior can take a stage that no core reaches beyond single precision."""
    size, limits = np.abs(values[values != 0]), np.finfo(np.float32)
    return not np.any((size < limits.tiny) | (size > limits.max))
