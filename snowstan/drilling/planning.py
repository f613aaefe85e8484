"""`drill`: choose a plan of cores, or score a team's own."""

import os
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.base.errors import InputError, warn
from snowstan.drilling import advice
from snowstan.drilling.bins import edges_to
from snowstan.drilling.costs import Costs
from snowstan.drilling.covariance import Covariance, Measure, kriging_bytes
from snowstan.drilling.places import MOST_TARGETS, REACH_KM, Places
from snowstan.drilling.plan import Plan
from snowstan.drilling.quantities import Quantity
from snowstan.drilling.readings import NewCores
from snowstan.drilling.scoring import Score, score
from snowstan.drilling.search import MOST_CORES, Search
from snowstan.drilling.targets import GOALS, Targets
from snowstan.fits.builtin import opened
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.mapping.cells import POINTS, Region, default_air_content_depth
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.profiles import DRAWS, Predictor, Profiles
from snowstan.prediction.quantities.density import MAX_DEPTH_M, checked_depths
from snowstan.prediction.quantities.firn import HORIZONS
from snowstan.prediction.warnings import (
    credit,
    listed,
    origin_notes,
    simulated_note,
    warn_of_doubts,
)
from snowstan.readers import site_column
from snowstan.readers.formats.sources import Source
from snowstan.readers.positions.places import GivenClimate

DEPTHS = (10.0, 30.0)
"""Offered by default, with the depth of a map's air content, as far as that goes."""

_EXACT_CLIMATE = "The sds take the climate as exact, so predict and map may give larger ones."
_FEWEST_DRAWS = 400
_FAR_BELOW = 1.5  # times the deepest core
_MOST_BYTES = 3e9


def drill(
    fit: Fit | str,
    n: int | None = None,
    *,
    depths: ArrayLike | None = None,
    budget: float | None = None,
    site_cost: float | None = None,
    metre_cost: float | None = None,
    plan: Source | None = None,
    at: Source | None = None,
    candidates: Source | None = None,
    within: str | os.PathLike[str] | None = None,
    reach_km: float = REACH_KM,
    quantity: str = "firn_air_content",
    quantity_depth: float | str | None = None,
    air_content_depth: float | str | None = None,
    goal: str = "each",
    section_m: float | None = None,
    climate: GivenClimate | None = None,
    year: float | None = None,
    points: int | None = None,
    spacing_km: float | None = None,
    region: Region | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool = True,
    **reading: Any,
) -> Plan:
    """Choose the sites and depths of the cores that would teach the most, or score a plan.

    Parameters
    ----------
    fit : Fit or str
        A fit, or its name for `load`. "builtin" takes the built-in fit of the targets' ice sheet.
    n : int, optional
        The most cores. Give this, a `budget`, or both.
    depths : array_like, optional
        In m, those that the team could drill to. By default 10, 30 and 100.
    budget : float, optional
        The most that the cores may cost, in any unit.
    site_cost, metre_cost : float, optional
        In the budget's unit. A site's own `cost` replaces the first.
    plan : path, DataFrame or dict of columns, optional
        Sites with a `depth_m`, to score in their order in place of choosing.
    at : path, DataFrame or dict of columns, optional
        The targets, with an optional `weight`. By default the cells of a map.
    candidates : path, DataFrame or dict of columns, optional
        Sites, or a file of lines or polygons. By default the targets.
    within : path, optional
        A file of lines or polygons that limits the candidates.
    reach_km : float
        How far from those lines a candidate may be.
    quantity : str
        What to learn: a variable of `joint_draws`, such as "density" or "depth_830".
    quantity_depth, air_content_depth : float or "all", optional
        Two names for the depth in m at or down to which the quantity is taken.
    goal : {"each", "mean"}
        To learn the targets one by one, or their weighted mean.
    section_m : float, optional
        The length of the new cores' sections. By default the fitted cores' median.
    climate, year, draws, seed, progress : optional
        As in `predict`.
    points, spacing_km, region : optional
        The cells, as in `make_map`; by default about 2,500 of them.
    **reading
        Options of `read_sites`, for every table.

    Returns
    -------
    Plan
        The cores in order, with what each would teach.

    Raises
    ------
    InputError
        If a table or an option is faulty, the limits buy no core, or the plan is too large.

    Examples
    --------
    >>> import snowstan
    >>> camps = {"site": ["A", "B"], "lat": [75.0, 76.0], "lon": [-41.0, -44.0]}
    >>> plan = snowstan.drill("builtin", 1, at=camps, depths=[30], progress=False)
    >>> plan.table["depth_m"].tolist()
    [30.0]
    """
    costs = Costs(n, budget, site_cost, metre_cost)
    _check_request(costs, plan, goal, depths=depths, candidates=candidates, within=within)
    if None not in (quantity_depth, air_content_depth):
        raise InputError("quantity_depth and air_content_depth are one option. Give one of them.")
    exact = PredictionOptions(climate=climate, sd=None, year=year)
    places = Places(opened(fit), exact, POINTS if points is None else points, spacing_km, reading)
    sites, fit = places.targets(at, region), places.fit
    if not fit.spec.model.spatial:
        raise InputError(
            f"{fit.spec.model.name} has one law for all sites, so it cannot tell one place from "
            "another. Plan with a fit of a spatial model, such as layered_svsd."
        )
    wanted = Quantity.of(
        fit, quantity, air_content_depth if quantity_depth is None else quantity_depth
    )
    offered = _offered(fit, depths)
    if plan is None:
        options = places.candidates(candidates, within, reach_km, sites)
    else:
        options = _with_depths(places.table(plan, "plan's sites"))
    same = options is sites
    options = _as_new_cores(fit, options, section_m, places.notes)
    most = costs.most_cores(options, offered) if plan is None else len(costs.of(options, offered))
    predictor = Predictor(fit, draws, seed)
    edges = edges_to(offered if plan is None else options["depth_m"].max())
    _check_size(
        len(sites),
        len(options),
        len(edges),
        len(predictor.index),
        goal == "each" or plan is not None,
        kriging_bytes(fit.spec) * (len(sites) + len(options) * (not same)),
    )
    warn_of_doubts(fit, sites, np.array([wanted.depth_m if np.isfinite(wanted.depth_m) else 0]))
    _warn_of_the_fit(predictor)

    covariance, beyond = Covariance(predictor), np.zeros(len(sites))

    def measure(part: Profiles, rows: slice) -> np.ndarray:
        found = wanted.draws(part)
        beyond[rows] = np.maximum(
            beyond[rows], (found[:, 0] >= _FAR_BELOW * wanted.deepest_m).mean(axis=1)
        )
        return found

    new = NewCores(predictor, options, np.tile(edges, (len(options), 1)))
    measures: list[Measure] = [measure, new.measure] if same else [measure]
    at_targets, *at_options = covariance.values(sites, measures, progress)
    if wanted.name in HORIZONS:
        _check_horizon(wanted, sites, beyond)
    targets = Targets(covariance, at_targets, sites["weight"].to_numpy(), goal)
    if not targets.variance > 0:
        raise InputError(f"The fit's draws all agree on {wanted.label}. Give it more --draws.")
    if plan is None:
        values = (
            at_options.pop() if same else covariance.values(options, [new.measure], progress)[0]
        )
        cross, ends = targets.goal_with(values, progress), np.searchsorted(edges, offered)
        choice = Search(new.readings(covariance, values), cross, ends).best(
            costs.of(options, offered), most, np.inf if budget is None else budget, progress
        )
        del cross, values
        if not choice.rows:
            raise InputError(f"No candidate would teach anything of {wanted.label}. Give others.")
        cores = options.iloc[choice.rows].assign(depth_m=offered[choice.levels])
    else:
        cores = options
    cores = cores.drop(columns="cell", errors="ignore").reset_index(drop=True)
    if not same or offered.max() > fit.spec.deepest_m:
        warn_of_doubts(fit, cores, cores["depth_m"].to_numpy())

    result = score(targets, cores)
    table = _table(cores, result, costs)
    said = advice.on_needless_depth(table)
    if plan is None:
        said += advice.on_going_deeper(table, choice.deeper, offered.max())
        said += advice.on_stopping_early(table, n, len(options))
        if budget is None and costs.stated(options):
            said.append("Without a budget, costs are added up but do not steer the choice.")
    sds = {"sd_before": np.sqrt(targets.own_variance), "sd_after": np.sqrt(result.own_variance)}
    return Plan(
        table,
        sites.filter(["site", "lat", "lon", "weight", "cell"]).assign(**sds),
        wanted,
        goal,
        tuple(said),
        (*places.notes, _EXACT_CLIMATE, *origin_notes(fit, cores)),
        simulated_note(fit),
        costs.stated(options),
        fit.cores,
        places.grid,
        places.outline,
        credit(fit, sites),
    )


def _check_request(costs: Costs, plan: object, goal: str, **choosing: object) -> None:
    if goal not in GOALS:
        raise InputError(f"There is no goal {goal!r}. Choose {' or '.join(GOALS)}.")
    choosing |= {"n": costs.n, "budget": costs.budget}
    given = [f"--{name}" for name, value in choosing.items() if value is not None]
    if plan is not None and given:
        raise InputError(f"--plan scores your own sites and depths. Leave out {', '.join(given)}.")
    if plan is None and costs.n is None and costs.budget is None:
        raise InputError("Give a number of cores with --n, a --budget, or a --plan to score.")


def _offered(fit: Fit, depths: ArrayLike | None) -> Floats:
    if depths is None:
        deepest = default_air_content_depth(fit)
        return np.unique(np.minimum([*DEPTHS, deepest], deepest))
    offered = np.unique(checked_depths(depths))
    if offered[0] == 0:
        raise InputError("A core of 0 m measures nothing. Give --depths above 0, such as 10,30.")
    return offered


def _with_depths(plan: pd.DataFrame) -> pd.DataFrame:
    depth = site_column(plan, "depth_m")
    if depth is None:
        raise InputError("The plan has no column depth_m. Add one, with each core's depth in m.")
    if (bad := ~((depth > 0) & (depth <= MAX_DEPTH_M))).any():
        raise InputError(
            f"The plan's depth_m at {listed(plan, bad)} is not a core's. Give metres, above 0 and "
            f"at most {MAX_DEPTH_M:g}."
        )
    if len(plan) > MOST_CORES:
        raise InputError(f"A plan takes at most {MOST_CORES} cores, not {len(plan):,}. Split it.")
    return plan


def _as_new_cores(
    fit: Fit, sites: pd.DataFrame, section_m: float | None, notes: list[str]
) -> pd.DataFrame:
    """With a `campaign`, which is missing for the team's own, and a `section_m`."""
    if section_m is not None and not (isinstance(section_m, Real) and 0 < section_m < np.inf):
        raise InputError(f"--section-m is {section_m!r}. Give a length in m, above 0.")
    own = site_column(sites, "section_m")
    own = np.full(len(sites), np.nan) if own is None else own
    if section_m is None:
        section_m = float(f"{np.median(fit.spec.section_length):.2g}")
        if np.isnan(own).any():
            notes.append(
                f"New cores are taken to be cut in sections of {section_m:g} m, the median of the "
                "fitted ones. Give your own with --section-m."
            )
    return sites.assign(
        section_m=np.where(np.isnan(own), section_m, own), campaign=sites.get("campaign")
    )


def _check_size(targets: int, sites: int, bins: int, draws: int, pairs: bool, kriging: int) -> None:
    size = kriging + 4 * sites * bins * (draws + targets * pairs + 20 * bins)
    if targets > MOST_TARGETS or size > _MOST_BYTES:
        raise InputError(
            f"{targets:,} targets and {sites:,} sites to drill at, in {bins - 1:,} depth bins, are "
            "too many for one plan. Ask for fewer --points, targets, candidates or depths."
        )


def _warn_of_the_fit(predictor: Predictor) -> None:
    model = predictor.fit.spec.model
    if not model.errors.n_effects(predictor.fit.spec):
        warn(
            f"{model.name} takes a core's errors as independent, so it mistakes one hole for its "
            "site, and the gains are overstated. Plan with a fit of layered_svsd."
        )
    if (count := len(predictor.index)) < _FEWEST_DRAWS:
        warn(f"Gains from {count} draws are overstated by chance. Use {_FEWEST_DRAWS} or more.")


def _check_horizon(wanted: Quantity, sites: pd.DataFrame, beyond: Floats) -> None:
    """`beyond` is each target's share of draws in which it lies far under the cores."""
    far = _FAR_BELOW * wanted.deepest_m
    where = f"The {wanted.label} may lie below {far:.4g} m, far under the cores"
    if beyond.min() > 0.5:
        raise InputError(f"{where}, at every target. Plan for density at a depth in its place.")
    if (beyond > 0.05).any():
        warn(f"{where}, at {listed(sites, beyond > 0.05)}. Its sd there is a guess.")


def _table(cores: pd.DataFrame, result: Score, costs: Costs) -> pd.DataFrame:
    variance, depth = result.variance, cores["depth_m"].to_numpy(float)
    cost = costs.of(cores, depth[:, None])[:, 0]
    table = cores[["site", "lat", "lon", "depth_m"]].assign(
        sd_before=np.sqrt(variance[:-1]),
        sd_after=np.sqrt(variance[1:]),
        gain=-np.diff(variance) / variance[0],
        enough_m=result.enough_m,
        core_cost=cost,
        total_cost=cost.cumsum(),
    )
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    # With these, the table scores the same when it is given back as a plan.
    given = cores.filter(["temperature_c", "smb_m_we", "year", "section_m", "campaign", "cost"])
    return table.join(given.dropna(axis=1, how="all"))
