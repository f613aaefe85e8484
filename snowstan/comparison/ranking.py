"""Ranking models by WAIC, with PSIS-LOO beside it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.errors import warn
from snowstan.comparison.batch import complete
from snowstan.comparison.criteria import pareto_k_limit, standard_error
from snowstan.comparison.store import Outcome, Store
from snowstan.comparison.tasks import (
    Program,
    Sampler,
    Task,
    distinct_models,
    specify_all,
    too_many_sites,
)
from snowstan.model.limits import MAX_EXACT_SITES
from snowstan.model.priors import Prior
from snowstan.model.variants import MODELS, ModelLike, Variant
from snowstan.readers.cores import Cores
from snowstan.sampler.schedule import CHAINS, DRAWS, thinning

_CRITERIA = (
    *("waic", "delta_waic", "se", "delta_se", "rank", "p_waic"),
    *("loo", "delta_loo", "loo_se", "delta_loo_se", "p_loo"),
    *("pareto_k_high", "pareto_k_above_1", "pareto_k_max"),
)
_COUNTS = ("rank", "pareto_k_high", "pareto_k_above_1", "divergences")


def compare(
    cores: Cores,
    models: ModelLike | Iterable[ModelLike] | None = None,
    *,
    out: str | os.PathLike[str],
    prior: str | Prior = "reference",
    neighbours: int | None = None,
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    scheduler: Any = None,
    finished_only: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit each model, and return the table that is written as `out`/comparison.csv.

    A fit that `out` already holds is not run again. One that fails gets a warning and a row that
    says why. docs/comparison.md lists the columns; the other arguments are those of `fit`.

    Args:
        models: Names, paths of Stan files or `Variant`s; by default all of `MODELS` that take so
            many sites.
        neighbours: For the models that have a Vecchia process. The rest are exact.
        seed: Every fit uses it. The default is 1.
        jobs: CPU cores to use in all; by default every one.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, to run the fits on.
        finished_only: Fit nothing, and make the table from the fits that are finished.
    """
    sampler = Sampler.checked(chains, draws, thinning(thin, prior), seed, engine, jobs)
    chosen = _all_that_fit(cores, prior) if models is None else distinct_models(models)
    specs = specify_all(cores, chosen, prior, neighbours)
    tasks = [Task(s, Program.read(s.model.stan_file), sampler.paced(thin, s)) for s in specs]
    store = Store(out)
    outcomes = complete(
        tasks, store, jobs=jobs, scheduler=scheduler, finished_only=finished_only, progress=progress
    )
    limit = pareto_k_limit(chains * draws)
    table = rank({task.spec.model.name: outcome for task, outcome in outcomes.items()}, limit)
    table["prior"] = table["model"].map({s.model.name: s.prior.name for s in specs})
    table["description"] = table["model"].map({s.model.name: s.model.description for s in specs})
    table["neighbours"] = table["model"].map({s.model.name: s.model.neighbours or 0 for s in specs})
    store.publish("comparison", {"comparison.csv": table}, tasks, asdict(sampler))
    if len(high := table[table["pareto_k_high"].fillna(0) > 0]):
        counts = (f"{row.model} ({row.pareto_k_high:,})" for row in high.itertuples())
        warn(
            f"Pareto k is above {limit:.2g} at some of the {len(cores.measurements):,} "
            f"measurements, where LOO and WAIC are unreliable: {', '.join(counts)}."
        )
    return table


def _all_that_fit(cores: Cores, prior: str | Prior) -> list[Variant]:
    beyond = [name for name, model in MODELS.items() if too_many_sites(cores, model, prior)]
    if beyond:
        warn(f"Left out, as they take at most {MAX_EXACT_SITES} sites: {', '.join(beyond)}.")
    return [model for name, model in MODELS.items() if name not in beyond]


def rank(outcomes: Mapping[str, Outcome], k_limit: float) -> pd.DataFrame:
    """The models that converged, best first; then those that did not; then those with no score.
    Every difference is from the first, and blank if none converged."""

    def order(name: str) -> tuple[bool, bool, float]:
        end = outcomes[name]
        return bool(end.failure), not end.trusted, 0 if end.failure else end.values["waic"].sum()

    names = sorted(outcomes, key=order)
    best, rows = outcomes[names[0]], []
    for place, name in enumerate(names, start=1):
        end = outcomes[name]
        row: dict[str, Any] = {"model": name, **dict.fromkeys(_CRITERIA, np.nan)}
        if not end.failure:
            row |= _criteria(end.values, best.values if best.trusted else None, k_limit)
        if end.trusted:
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
