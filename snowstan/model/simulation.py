"""Simulated surveys of West Antarctica, drawn from the model with known parameters."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from snowstan import physics
from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError
from snowstan.base.files import check_writable
from snowstan.model.parts import as_draws
from snowstan.model.simulated_layouts import LAYOUTS, PAPER_MEASUREMENTS, PAPER_SITES
from snowstan.model.smoother import Smoother
from snowstan.model.specification import Specification
from snowstan.model.variants import MODELS
from snowstan.physics import Floats
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.densities import DENSEST, LIGHTEST

__all__ = ["PAPER_MEASUREMENTS", "PAPER_SITES", "Survey", "simulate"]

_TAU_SPREAD = 0.15
_LAYERED = {"layering_correlation": 0.4, "layering_deep": 5.0, "layering_top": 30.0}
_LAYERED |= {"surface_scatter": 2.0, "fade_m": 4.0, "bias_sd": 0.013}
_MELT: dict[str, Any] = {"melt_sd": 0.6, "melt_range_km": 200.0, "antarctic_spread": 1.5}
_MELT |= {"ice_layering": 0.2, "ice_scatter": 0.25, "melt_trend": np.array([-1.3, 6, -1.5, 1])}
# A survey for a curve that melts is warmed until its warmest site has this temperature in °C.
_WARMEST, _YEARS = -15.0, (1990, 2020)
# Each model's scalar parameters, and what takes a campaign's scale to its tau in kg/m³.
_TRUTHS: dict[str, tuple[dict[str, Any], float]] = {
    "smoothed_svsd": ({"range_km": 300.0, "nugget": 0.15}, 1000),
    "layered_svsd": ({"range_km": 700.0, "nugget": 0.17, **_LAYERED}, 500),
    "melt_svsd": ({"range_km": 700.0, "nugget": 0.17, **_LAYERED, **_MELT}, 500),
}


@dataclass(frozen=True, eq=False)
class Survey:
    """Simulated cores and the truth behind them.

    Attributes
    ----------
    truth
        A row per core: its site's `surface_density`, `k1` to `k4`, `A1` to `A4`, `E1` to `E4`,
        `critical_density1` to `3` and `critical_depth1` to `3`, with `tau` and `nu`. Units are
        those of a fit.
    spec, draw
        The model, and the true values of its variables.
    """

    cores: Cores
    truth: pd.DataFrame
    spec: Specification | None = field(default=None, repr=False)
    draw: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def density(self, depths: ArrayLike) -> Floats:
        """The true mean density at each core's site.

        Parameters
        ----------
        depths
            In m.

        Returns
        -------
        ndarray
            In kg/m³, shaped (core, depth).

        Raises
        ------
        InputError
            If the survey did not come from `simulate`.
        """
        if self.spec is None:
            raise InputError("Only a survey from snowstan.simulate knows its true curves.")
        draws, depth = as_draws(self.draw), np.atleast_1d(np.asarray(depths, dtype=float))
        curves = (self.spec.core_curve(draws, core) for core in range(len(self.cores.table)))
        return np.array([curve.density(depth)[0, :, 0] for curve in curves])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `cores.csv`, `measurements.csv` and `truth.csv`.

        Parameters
        ----------
        folder
            It is made if need be. An earlier simulated survey there is replaced.

        Raises
        ------
        InputError
            If the folder holds tables of those names with no `truth.csv`, as real cores would.
        """
        check_writable(folder, folder=True)
        for name in ("cores.csv", "measurements.csv"):
            if Path(folder, name).exists() and not Path(folder, "truth.csv").exists():
                raise InputError(
                    f"{Path(folder, name)} is not of a simulated survey, and would be replaced. "
                    "Choose another folder."
                )
        columns = ["core", "top_m", "bottom_m", "density_kg_m3"]
        write_csv(self.cores.table, Path(folder, "cores.csv"))
        write_csv(self.cores.measurements[columns], Path(folder, "measurements.csv"))
        write_csv(self.truth, Path(folder, "truth.csv"))


def simulate(
    seed: int = 1,
    *,
    sites: int = PAPER_SITES,
    measurements: int | None = None,
    smoother_sd: float = 0.1,
    nu: float = 6.0,
    model: str = "smoothed_svsd",
    layout: str = "paper",
) -> Survey:
    """Simulate a survey, by default of the paper's size and four campaigns.

    Parameters
    ----------
    seed
        The same seed gives the same survey.
    sites
        In the paper's layout, one of them has two cores.
    measurements
        In all; by default 265 for each site, as in the paper, or 64 for "sumup".
    smoother_sd
        The sd of the spline's coefficients; 0 gives piecewise linear logits.
    nu
        The errors' degrees of freedom.
    model
        Or "layered_svsd", whose cores have layering of their own, campaign biases and a scatter
        that fades with depth, about as large as Greenland's cores have. Or "melt_svsd", which adds
        refrozen ice: its sites are warmer, its cores have years, and its measurements are joined
        into that model's averaged sections.
    layout
        Or "sumup": sites along traverses and in camps, with a campaign for every 25. They are 60%
        pits of 2 m, 30% cores of 20 m and 10% cores of 100 m.

    Returns
    -------
    Survey
        The simulated cores, and the truth behind them.

    Raises
    ------
    InputError
        If there is no such model or layout, or the survey would be too small.

    Examples
    --------
    >>> survey = snowstan.simulate(1, sites=10, measurements=1000)
    >>> len(survey.cores.table), len(survey.cores.measurements)
    (11, 1000)
    """
    if model not in _TRUTHS:
        raise InputError(
            f"Cores cannot be simulated from {model!r}. Choose from {', '.join(_TRUTHS)}."
        )
    if layout not in LAYOUTS:
        raise InputError(f"There is no layout {layout!r}. Choose {' or '.join(LAYOUTS)}.")
    lay_out, each = LAYOUTS[layout]
    if measurements is None:
        measurements = round(each * sites)
    if seed < 0 or sites < 4 or measurements < 10 * (sites + 1):
        raise InputError(
            "A simulated survey needs a seed of 0 or more, 4 sites or more, and 10 measurements "
            "or more for each core."
        )
    rng = np.random.default_rng(seed)
    table, rows, site, scale = lay_out(rng, sites, measurements)
    chosen, (scalars, to_tau) = MODELS[model], _TRUTHS[model]
    if chosen.curve.melts:
        table["temperature_c"] = (
            table["temperature_c"] + _WARMEST - table["temperature_c"].max()
        ).round(2)
    if chosen.curve.uses_year:
        table["year"] = rng.integers(*_YEARS, len(table), endpoint=True).astype(float)
    temperature = table["temperature_c"].to_numpy() + physics.ZERO_CELSIUS
    smb = table["smb_m_we"].to_numpy()

    unmeasured = Cores(table, rows.assign(density_kg_m3=np.nan))
    rows = chosen.errors.averaged(unmeasured).measurements.drop(columns="density_kg_m3")
    smoother = Smoother.for_depths(rows["depth_m"], chosen.degree, chosen.knots)
    prior = chosen.errors.priors.of("reference")
    spec = Specification(Cores(table, rows), chosen, prior, smoother, np.array(site))
    deviation, further = _fields(rng, spec, scalars | {"sigma_beta": smoother_sd})
    tau = scale * np.exp(rng.normal(0, _TAU_SPREAD, len(site)))
    gamma = physics.herron_langway_gamma(prior.inv_reference_temperature, surface_density=0.365)
    draw: dict[str, Any] = {
        "beta": np.zeros((len(deviation), 0)),
        **further,
        "tau": to_tau * tau,
        "nu": nu,
        **scalars,
    }
    rest = prior.shared()[1].diagonal()[
        8 : 8 + len(spec.trends) + len(getattr(prior, "node_depth", ()))
    ]
    trend, departure = np.split(rest * rng.normal(size=len(rest)), [len(spec.trends)])
    draw |= {
        "gamma": gamma,
        "trend": trend,
        "departure": departure,
        **draw_effects(spec, draw, rng),
    }
    draw["theta"] = spec.spatial_mean(gamma, trend, spec.sites) + deviation
    # Among thousands of sites the heavy tails reach values that `read_cores` would refuse.
    rows.insert(2, "density_kg_m3", draw_measurements(spec, draw, rng).clip(LIGHTEST, DENSEST))
    state = physics.arrhenius_shift(draw["theta"][site], spec.cooling(table["temperature_c"]))

    truth = {"core": table["core"]}
    for name, values in physics.site_parameters(state, temperature, smb).items():
        if values.ndim == 1:
            truth[name] = values
        else:
            truth |= {f"{name}{j + 1}": column for j, column in enumerate(values.T)}
    cores = Cores(table, rows, ("These cores are simulated.",))
    known = pd.DataFrame(truth).assign(tau=draw["tau"], nu=nu)
    survey = Survey(cores, known, replace(spec, cores=cores), draw)
    known["surface_density"] = survey.density(0)[:, 0]
    return survey


def draw_effects(
    spec: Specification, draw: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, Floats]:
    """Whatever the model gives each campaign and core, from its prior given the other variables."""
    errors = spec.model.errors
    draws = as_draws(draw)
    sd, sizes = errors.effect_roots(spec, draws)[0][0], errors.own_sizes(spec)
    result = {name: sd * rng.normal(size=size) for name, size in errors.shared(spec).items()}
    if errors.own_variable:
        roots = errors.own_roots(spec, draws)[0]
        own = [
            root[:size, :size] @ rng.normal(size=size)
            for root, size in zip(
                np.broadcast_to(roots, (len(sizes), *roots.shape[1:])), sizes, strict=True
            )
        ]
        factor = errors.own_factor(spec, rng.normal(size=len(sizes)))
        result[errors.own_variable] = np.concatenate(own) * factor.repeat(sizes)
    return result


def draw_measurements(
    spec: Specification, draw: Mapping[str, Any], rng: np.random.Generator
) -> Floats:
    """A density at each of the cores' depths, given one draw of the model's variables."""
    draws, parts = as_draws(draw), []
    for core in range(len(spec.core_rows)):
        depth, errors = spec.core_depths(core), spec.model.errors.fitted(spec, draws, [core])
        mean = errors.location(spec.core_curve(draws, core).density(depth), depth)[0, :, 0]
        scale = errors.scale(depth)[0, :, 0]
        # Written to 0.1 kg/m³, a density must still be positive.
        quantile = rng.uniform(stats.t.cdf((0.1 - mean) / scale, errors.nu), 1)
        parts.append(mean + scale * stats.t.ppf(quantile, errors.nu))
    return np.round(np.concatenate(parts), 1)


def _fields(
    rng: np.random.Generator, spec: Specification, scalars: Mapping[str, Any]
) -> tuple[Floats, dict[str, Floats]]:
    """Theta less its mean, with V from the prior; and the further fields by name."""
    white = rng.normal(size=(len(spec.sites), spec.n_site_values))
    spread = spec.model.curve.site_spread(as_draws(scalars), spec.sites).T

    def correlated(columns: slice, range_name: str) -> Floats:
        shape = scalars.get(range_name, scalars["range_km"]), scalars["nugget"]
        root = np.linalg.cholesky(spec.correlation(spec.distance, *shape))
        return spread * (root @ white[:, columns])

    further = {}
    for each, columns in spec.field_columns.items():
        values = scalars[each.sd] * correlated(columns, each.range_km)
        further[each.name] = values if each.size > 1 else values[:, 0]
    V = stats.invwishart.rvs(spec.prior.V_dof, np.diag(spec.prior.V_scale), random_state=rng)
    return correlated(slice(12), "range_km") @ np.linalg.cholesky(V).T, further
