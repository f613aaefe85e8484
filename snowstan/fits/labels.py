"""Names, dimensions and units for a program's draws."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple

import numpy as np
import xarray as xr

from snowstan.model.specification import Specification
from snowstan.model.variables import RATE_UNITS as RATE_UNITS
from snowstan.model.variables import Variable
from snowstan.model.variants import MODELS
from snowstan.physics import FIELDS, Floats

# Its released form, name: (dimensions, units, meaning). `spec.variables` has any model's.
VARIABLES = {name: astuple(v)[:3] for name, v in MODELS["layered_svsd"].variables.items()}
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
    coords = {
        **spec.model.curve.coordinates(spec),
        **spec.model.errors.coordinates(spec),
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
        known = spec.variables.get(name, Variable(own, "", name))
        attrs = {"long_name": known.meaning} | ({"units": known.units} if known.units else {})
        dims = known.dims if len(known.dims) == len(own) else own
        posterior[name] = ("chain", "draw", *dims), values, attrs

    def dataset(variables: dict) -> xr.Dataset:
        data = xr.Dataset(variables)
        return data.assign_coords({d: np.array(v) for d, v in coords.items() if d in data.dims})

    return dataset(posterior), dataset(stats)


def _fits_single(values: Floats) -> bool:
    """A heavy-tailed prior can take a stage that no core reaches beyond single precision."""
    size, limits = np.abs(values[values != 0]), np.finfo(np.float32)
    return not np.any((size < limits.tiny) | (size > limits.max))
