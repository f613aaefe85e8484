"""Ranking models by WAIC, with PSIS-LOO beside it."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.comparison.batch import complete
from snowstan.comparison.criteria import pareto_k_limit, pointwise_criteria, standard_error
from snowstan.comparison.store import Outcome, Store
from snowstan.comparison.tasks import (
    Program,
    Task,
    distinct_models,
    draw_settings,
    for_scoring,
    specify_all,
    too_many_sites,
)
from snowstan.comparison.workers import Scheduler
from snowstan.fits.result import Fit, load
from snowstan.model.limits import MAX_EXACT_SITES
from snowstan.model.priors import Prior
from snowstan.model.specification import Specification
from snowstan.model.variants import MODELS, ModelLike, Variant
from snowstan.readers.cores import Cores
from snowstan.sampler.options import SamplerOptions
from snowstan.sampler.schedule import CHAINS, DRAWS

Candidate = ModelLike | Fit
"""A model to fit, or a fit that is already made, or that fit's path."""

_CRITERIA = (
    *("waic", "delta_waic", "se", "delta_se", "rank", "p_waic"),
    *("loo", "delta_loo", "loo_se", "delta_loo_se", "p_loo"),
    *("pareto_k_high", "pareto_k_above_1", "pareto_k_max"),
)
_COUNTS = ("rank", "pareto_k_high", "pareto_k_above_1", "divergences")


def compare(
    cores: Cores | Fit | Iterable[Candidate] | Mapping[str, Candidate],
    models: Candidate | Iterable[Candidate] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    prior: str | Prior = "reference",
    neighbours: int | None = None,
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    scheduler: "Scheduler | None" = None,
    finished_only: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank models by WAIC, with PSIS-LOO beside it. Give cores and models, or fits already made.

    A fit that `out` already holds is not run again. One that fails gets a warning and a row that
    says why. WAIC is a sum over rows, so only fits of the same rows are ranked. A model that
    averages sections sees other rows than the rest; `crossval` can compare it with them.

    Parameters
    ----------
    cores : Cores, or fits
        From `read_cores`. Or, to fit nothing, fits or their paths: in a list, or in a dict by the
        names that the table is to give them.
    models : str, path, Variant, Fit, or several of them, optional
        By default all of `MODELS` that take so many sites.
    out : path, optional
        The folder for finished fits and comparison.csv. It is needed if anything is to be fitted.
    neighbours : int, optional
        For the models that have a Vecchia process. The rest are exact.
    prior, chains, draws, thin, engine, progress
        As in `fit`.
    seed : int, optional
        Every fit uses it. The default is 1.
    jobs : int, optional
        CPU cores to use in all; by default every one.
    scheduler : str or distributed.Client, optional
        A Dask cluster to run the fits on.
    finished_only : bool
        Fit nothing, and make the table from the fits in `out` that are finished.

    Returns
    -------
    DataFrame
        A row per model, best first. WAIC and LOO are deviances, of densities in g/cm³.
        docs/comparison.md lists the columns.

    Raises
    ------
    InputError
        If a model or an option is wrong, or a fit has no measurements. Nothing has been fitted.
    SnowstanError
        If no fit succeeded.

    Examples
    --------
    These chains are too short to converge, so neither model gets a rank.

    >>> import tempfile
    >>> cores = snowstan.simulate(1, sites=4, measurements=100).cores
    >>> short = {"chains": 2, "draws": 20, "thin": 1, "progress": False}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     table = snowstan.compare(cores, ["smoothed_svsd", "layered_svsd"], out=out, **short)
    >>> sorted(table["model"]), int(table["rank"].count())
    (['layered_svsd', 'smoothed_svsd'], 0)
    """
    sampler = for_scoring(SamplerOptions(chains, draws, thin, seed, engine, jobs, progress))
    to_fit, made = _sort_candidates(cores, models, prior)
    if to_fit and out is None:
        raise InputError("compare keeps the fits that it makes. Give a folder for them as out=.")
    tasks = []
    if isinstance(cores, Cores) and to_fit:
        specified = specify_all(cores, to_fit, prior, neighbours)
        tasks = [Task(spec, Program.read(spec.model.stan_file), sampler) for spec in specified]
    specs = {task.label: task.spec for task in tasks}
    fits = _named(made, taken=specs)
    specs |= {name: fit.spec for name, fit in fits.items()}
    outcomes = {name: _scored(fit) for name, fit in fits.items()}
    unranked = _of_other_rows(specs)
    store = None if out is None else Store(out)
    if store and tasks:
        ended = complete(
            tasks,
            store,
            jobs=jobs,
            scheduler=scheduler,
            finished_only=finished_only,
            progress=progress,
        )
        outcomes |= {task.label: outcome for task, outcome in ended.items()}

    counts = [fit.sample_stats["lp"].size for fit in fits.values()] + [chains * draws] * len(tasks)
    limit = pareto_k_limit(min(counts))
    outcomes = {name: _in_order_of_cores(outcomes[name], spec) for name, spec in specs.items()}
    table = rank(outcomes, limit, unranked)
    shown = [specs[name] for name in table["model"]]
    table["prior"] = [spec.prior.name for spec in shown]
    table["description"] = [spec.model.description for spec in shown]
    table["neighbours"] = [spec.model.neighbours or 0 for spec in shown]
    table["measurements"] = [len(spec.cores.measurements) for spec in shown]
    table["comparable"] = ~table["model"].isin(unranked)
    if store:
        given = {name: float(outcomes[name].values["waic"].sum()) for name in fits}
        settings = draw_settings(sampler) | ({"waic_of_given_fits": given} if given else {})
        store.publish("comparison", {"comparison.csv": table}, tasks, settings)
    if len(high := table[table["pareto_k_high"].fillna(0) > 0]):
        each = (f"{r.model} ({r.pareto_k_high:,} of {r.measurements:,})" for r in high.itertuples())
        warn(
            f"Pareto k is above {limit:.2g} at some measurements, where LOO and WAIC are "
            f"unreliable: {', '.join(each)}."
        )
    return table


def _sort_candidates(
    cores: object, models: object, prior: str | Prior
) -> tuple[list[Variant], list[tuple[str | None, Fit]]]:
    """The models to fit; and the fits that are made, each after any name that it was given."""
    if isinstance(cores, Cores) and models is None:
        return _all_that_fit(cores, prior), []
    given = _listed(models) if isinstance(cores, Cores) else [*_listed(cores), *_listed(models)]
    others = [each for _, each in given if not _is_fit(each)]
    if not isinstance(cores, Cores) and (others or not given):
        raise InputError(
            "compare takes cores from snowstan.read_cores and the models to fit, or a list of fits "
            f"that are already made, but got a {type(cores).__name__} that is neither."
        )
    made = [(name, f if isinstance(f, Fit) else load(f)) for name, f in given if _is_fit(f)]
    return distinct_models(others) if others or not made else [], made


def _listed(given: object) -> list[tuple[str | None, Any]]:
    if isinstance(given, Mapping):
        return [(str(name), each) for name, each in given.items()]
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [(None, each) for each in given]
    return [] if given is None else [(None, given)]


def _is_fit(given: object) -> bool:
    if isinstance(given, str | os.PathLike):
        return Path(given).suffix == ".nc" or str(given).startswith("builtin:")
    return isinstance(given, Fit)


def _named(made: list[tuple[str | None, Fit]], taken: Iterable[str]) -> dict[str, Fit]:
    """Each fit by its given name or its model's. Those that would share one get a number."""
    names = [name or fit.spec.model.name for name, fit in made]
    uses = Counter([*taken, *names])
    return {
        name if uses[name] == 1 else f"{name} (fit {number})": fit
        for number, (name, (_, fit)) in enumerate(zip(names, made, strict=True), start=1)
    }


def _scored(fit: Fit) -> Outcome:
    values = pointwise_criteria(fit.log_likelihood())
    seconds, stopped = fit.attrs.get("seconds", np.nan), fit.attrs.get("stopped_because", "")
    return Outcome("", values, fit.verdict, seconds, stopped_because=stopped)


def _rows(spec: Specification) -> pd.DataFrame:
    """The measurements that a fit saw, whatever the order of its cores."""
    rows = spec.cores.measurements[["core", "depth_m", "density_kg_m3"]]
    return rows.reset_index(drop=True).sort_values("core", kind="stable")


def _in_order_of_cores(outcome: Outcome, spec: Specification) -> Outcome:
    if outcome.failure:
        return outcome
    return replace(outcome, values=outcome.values.iloc[_rows(spec).index].reset_index(drop=True))


def _of_other_rows(specs: Mapping[str, Specification]) -> list[str]:
    """The fits outside the largest group that saw the same rows; all, if no two saw the same."""
    groups: dict[bytes, list[str]] = {}
    for name, spec in specs.items():
        groups.setdefault(_rows(spec).iloc[:, 1:].to_numpy(float).tobytes(), []).append(name)
    if len(groups) == 1:
        return []
    largest = max(groups.values(), key=len)
    others = [name for name in specs if name not in largest or len(largest) == 1]
    each = (f"{name} ({len(specs[name].cores.measurements):,} rows)" for name in others)
    warn(
        "WAIC and LOO can only rank fits of the same rows, and these saw other cores or averaged "
        f"their sections, so they get no rank: {', '.join(each)}. crossval scores every model on "
        "the same rows."
    )
    return others


def _all_that_fit(cores: Cores, prior: str | Prior) -> list[Variant]:
    beyond = [name for name, model in MODELS.items() if too_many_sites(cores, model, prior)]
    if beyond:
        warn(f"Left out, as they take at most {MAX_EXACT_SITES} sites: {', '.join(beyond)}.")
    return [model for name, model in MODELS.items() if name not in beyond]


def rank(
    outcomes: Mapping[str, Outcome], k_limit: float, unranked: Collection[str] = ()
) -> pd.DataFrame:
    """The models that converged, best first; then those that did not; then the `unranked`, which
    saw other rows; then those with no score. Every difference is from the first, and blank if that
    has no rank."""

    def order(name: str) -> tuple[bool, bool, bool, float]:
        end, apart = outcomes[name], name in unranked
        waic = 0 if end.failure or apart else end.values["waic"].sum()
        return bool(end.failure), apart, not end.trusted, waic

    names = sorted(outcomes, key=order)
    best, rows = outcomes[names[0]], []
    for place, name in enumerate(names, start=1):
        end, comparable = outcomes[name], name not in unranked
        row: dict[str, object] = {"model": name, **dict.fromkeys(_CRITERIA, np.nan)}
        if not end.failure:
            reference = best.values if best.trusted and comparable else None
            row |= _criteria(end.values, reference, k_limit)
        if end.trusted and comparable:
            row["rank"] = place
        rows.append(row | end.columns() | {"fit": end.fit})
    return pd.DataFrame(rows).astype(dict.fromkeys(_COUNTS, "Int64"))


def _criteria(values: pd.DataFrame, best: pd.DataFrame | None, k_limit: float) -> dict[str, float]:
    k = values["pareto_k"]
    row = {name: values[name].sum(skipna=False) for name in ("waic", "p_waic", "loo", "p_loo")}
    row |= {"pareto_k_high": (k > k_limit).sum(), "pareto_k_above_1": (k > 1).sum()}
    row["pareto_k_max"] = k.max()
    for name, error in {"waic": "se", "loo": "loo_se"}.items():
        row[error] = standard_error(values[name].to_numpy())
        if best is not None:
            difference = (values[name] - best[name]).to_numpy()
            row[f"delta_{name}"] = difference.sum()
            row[f"delta_{error}"] = standard_error(difference)
    return row
