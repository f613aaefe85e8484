"""Checks that draws made elsewhere belong to a specification.

A CmdStan CSV file does not hold its data. Its log likelihood vouches for the measurements, but
positions, campaigns and priors do not enter that, so the data file is compared as well.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError
from snowstan.fits.labels import REQUIRED
from snowstan.model.specification import Specification
from snowstan.physics import GAMMA_OF_FIELD, LOG_E, Floats

Draws = Mapping[str, Floats]

_ALWAYS_READ = (
    *("distance", "neighbour", "pair_distance"),
    *("temperature", "smb", "site", "depth", "density"),
)
_NONCENTRING = ("n_processes", "freedom", "innovation", "whitening")
_PRIOR_MEANS = ("gamma_mean", "shared_mean")
_REMEDY = "Give the cores, model and prior that were fitted, or their export folder."


def rounding(values: Floats, digits: int) -> Floats:
    """The most that writing so many significant digits can have moved each value."""
    return 0.5 * 10 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-300))) + 1 - digits)


def read_data(path: Path) -> dict[str, Any]:
    """A Stan data file in JSON."""
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except ValueError:
        data = None
    if not isinstance(data, dict):
        raise InputError(f"{path} is not Stan data in JSON. Give the file that CmdStan read.")
    return data


def check_data(spec: Specification, data: Mapping[str, Any], source: object) -> None:
    """Refuse Stan data that this specification does not give. The warm-up's part does not count."""
    different = []
    for name, ours in spec.stan_data().items():
        if name.startswith(("block_", "n_block")) or name in _NONCENTRING:
            continue
        if not (
            _same(ours, data[name]) if name in data else name not in _ALWAYS_READ + _PRIOR_MEANS
        ):
            different.append(name)
    if different:
        raise InputError(
            f"The Stan data in {source} are not those of these cores under {spec.model.name} and "
            f"the {spec.prior.name} prior: they differ in {', '.join(different)}. {_REMEDY}"
        )


def check_variables(spec: Specification, draws: Draws, path: Path) -> None:
    """Refuse the output of another program, or of a survey of another size."""
    sites, cores, factors = len(spec.sites), len(spec.cores.table), spec.model.n_factors
    needed = [*REQUIRED, "lp__", "divergent__", *["loadings", "range_km"] * spec.model.spatial]
    if missing := [name for name in needed if name not in draws and name in REQUIRED]:
        raise InputError(f"{path} has no {', '.join(missing)}. Give draws of a snowstan program.")
    if spec.model.shipped and (program := _program(draws)) != spec.model.program:
        raise InputError(
            f"{path} holds the variables of {program}, but {spec.model.name} is "
            f"{spec.model.program}. {_REMEDY}"
        )
    shapes = {"theta": (sites, 12), "k": (sites, 4), "tau": (cores,)}
    shapes |= {"campaign_log_tau2": (len(spec.campaigns[1]),), "trend": (len(spec.trends),)}
    shapes |= {"loadings": (12, factors or 12), **spec.model.errors.shapes(spec)}
    shared = spec.model.curve.shared(spec) | spec.model.errors.shared(spec)
    shapes |= {name: (size,) for name, size in shared.items()}
    needed += shared
    for field in spec.fields:
        needed += [field.name, field.sd, field.range_km]
        is_matrix = len(spec.variables[field.name].dims) == 2
        shapes[field.name] = (sites, field.size) if is_matrix else (sites,)
    if missing := [name for name in needed if name not in draws]:
        raise InputError(f"{path} has no {', '.join(missing)}. Give the whole output of NUTS.")
    for name, shape in shapes.items():
        if name in draws and draws[name].shape[1:] != shape:
            raise InputError(
                f"{path}: {name} has the shape {draws[name].shape[1:]}, but these cores under "
                f"{spec.model.name} give {shape}. {_REMEDY}"
            )


def follows_preconditioner(draws: Draws, data: Mapping[str, Any], digits: int) -> bool:
    """Whether gamma is what these data make of z. Each warm-up finds a preconditioner of its own,
    so this tells one export's draws from another's, wherever they were run."""
    if "z" not in draws or not data.get("n_blocks"):
        return "z" not in draws and not data.get("n_blocks")
    size = data["block_size"][0]
    if draws["z"].shape[1] != len(data["block_centre"]):
        return False
    weights = np.reshape(data["block_weights"][: size * size], (size, size))[:8]
    z, gamma = draws["z"][:, :size], draws["gamma"]
    slack = rounding(gamma, digits) + rounding(z, digits) @ np.abs(weights).T
    agrees = np.abs(data["block_centre"][:8] + z @ weights.T - gamma) < 2 * slack + 1e-9
    # Non-centring stretches the two means of log E.
    return bool(
        np.delete(agrees, GAMMA_OF_FIELD[LOG_E] if data.get("n_processes") else [], 1).all()
    )


def _same(ours: ArrayLike, theirs: object) -> bool:
    try:
        a, b = np.ravel(ours), np.asarray(theirs, dtype=float).ravel()
    except (ValueError, TypeError):
        return False
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-7, atol=1e-8)


def _program(draws: Draws) -> str:
    if "melt" in draws:
        return "melt_svsd.stan"
    if "layering" in draws:
        return "layered_svsd.stan"
    if "beta" in draws:
        return "smoothed_svsd.stan"
    if "loadings" not in draws:
        return "herron_langway.stan"
    if "V" not in draws:
        return "svsd_factor.stan" if draws["loadings"][:, 1:, 0].any() else "svsd_independent.stan"
    if "nu" not in draws:
        return "svsd_normal.stan"
    return "svsd.stan" if draws["sigma_tau"].any() else "svsd_pooled.stan"
