"""Cross-validation: predicting cores that the fit never saw."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError, warn
from snowstan.comparison import scores
from snowstan.comparison.band_means import band_mean_table, summarise_band_means
from snowstan.comparison.batch import complete
from snowstan.comparison.folds import TOGETHER_KM, TWIN_KM, assign_folds, assign_twins
from snowstan.comparison.store import UNFINISHED, Outcome, Store
from snowstan.comparison.tasks import (
    Program,
    Task,
    distinct_models,
    draw_settings,
    for_scoring,
    specify_all,
    specify_quietly,
    too_many_sites,
)
from snowstan.comparison.workers import Scheduler
from snowstan.model.limits import MAX_EXACT_SITES
from snowstan.model.priors import Prior
from snowstan.model.specification import Specification
from snowstan.model.variants import ModelLike
from snowstan.readers.cores import Cores
from snowstan.sampler.options import SamplerOptions
from snowstan.sampler.schedule import CHAINS, DRAWS

BASELINES = ("herron_langway", "herron_langway_calibrated")
DEPTH_EDGES = (2.0, 10.0, 30.0, 60.0)
FOLDS = 5
LEAVE_OUT = ("sites", "cores")
_RATIOS = dict(zip(BASELINES, ("core_bias_ratio", "core_bias_ratio_calibrated"), strict=True))
_WORST_FIRST = ("failed", UNFINISHED, "not converged", "mostly converged", "converged")
_COUNTS = ("cores", "measurements", "spans", "divergences")


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The tables of `crossval`. docs/comparison.md lists their columns.

    Attributes
    ----------
    scores : DataFrame
        A row per model. One that lacks a fold has no scores here or in `by_depth`, since they
        would be of other cores than the rest.
    by_depth, by_fold, by_core : DataFrame
        A row per model and depth band, fold or core.
    predictions : DataFrame
        A row per model and held-out measurement, in kg/m³.
    folds : DataFrame
        Each held-out core's fold, and the group of cores that are one site with it.
    spans : DataFrame
        The depth-band means: a row per model, core and depth band.
    """

    scores: pd.DataFrame
    by_depth: pd.DataFrame
    by_fold: pd.DataFrame
    by_core: pd.DataFrame
    predictions: pd.DataFrame
    folds: pd.DataFrame
    spans: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return (
            f"<CrossValidation of {', '.join(self.scores['model'])}: {len(self.folds)} cores in "
            f"{self.folds['fold'].max()} folds>"
        )


def crossval(
    cores: Cores,
    models: ModelLike | Iterable[ModelLike] = "smoothed_svsd",
    *,
    folds: int | None = None,
    out: str | os.PathLike[str],
    leave_out: str = "sites",
    together_km: float | None = None,
    block_km: float | None = None,
    depth_edges: Sequence[float] = DEPTH_EDGES,
    keep_fits: bool = False,
    baselines: Iterable[str] = BASELINES,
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
) -> CrossValidation:
    """Score models and the Herron-Langway baselines on cores that were left out of the fit.

    Every model is scored on the same folds, rows and depth bands, and each core in its own year. If
    a model averages sections, those averages are the rows; the others are still fitted to the
    sections as given. The tables are written into `out`, and a run resumes as `compare` does.

    Parameters
    ----------
    cores : Cores
        From `read_cores`.
    models : str, path, Variant, or several of them
        The models to score.
    folds : int, optional
        Fits of each model: 5, or for "cores" as many as the largest site has cores, at most.
    out : path
        The folder for finished fits and the tables.
    leave_out : {"sites", "cores"}
        Whole sites, or one core at a time from each site that has several.
    together_km : float, optional
        Cores joined by steps no longer than this, in km, are one site: 5, or 0.5 for "cores".
    block_km : float, optional
        Leave out whole clusters of sites, up to this wide in km.
    depth_edges : sequence of float
        The depths in m at which one band ends and the next begins.
    keep_fits : bool
        Save each fold's fit. `by_fold["fit"]` has its path within `out`.
    baselines : sequence of str
        Those to score beside `models`; by default the published and the calibrated one.
    neighbours : int, optional
        Settled once for all the cores, so that every fold has the same process.
    seed : int, optional
        Of the folds and of every fit. The default is 1.
    prior, chains, draws, thin, engine, jobs, scheduler, finished_only, progress
        As in `compare`.

    Returns
    -------
    CrossValidation
        The tables. Densities are in kg/m³, and air content in m.

    Raises
    ------
    InputError
        If the cores cannot form such folds, or an option is wrong. Nothing has been fitted then.
    SnowstanError
        If no fit succeeded.

    Examples
    --------
    These chains are too short to converge, as `scores["status"]` says.

    >>> import tempfile
    >>> cores = snowstan.simulate(1, sites=6, measurements=100).cores
    >>> short = {"chains": 2, "draws": 20, "thin": 1, "progress": False}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     result = snowstan.crossval(cores, folds=2, baselines=[], out=out, **short)
    >>> result
    <CrossValidation of smoothed_svsd: 7 cores in 2 folds>
    """
    sampler = for_scoring(SamplerOptions(chains, draws, thin, seed, engine, jobs, progress))
    seed = sampler.fixed_seed
    edges = _checked_edges(depth_edges)
    baselines = [baselines] if isinstance(baselines, str) else baselines
    chosen = distinct_models([*distinct_models(models), *baselines])
    sampled = [m.name for m in chosen if m.name in BASELINES and too_many_sites(cores, m, prior)]
    specs = specify_all(cores, [m for m in chosen if m.name not in sampled], prior, neighbours)
    scored = _rows_to_score(cores, specs)
    if sampled:
        warn(
            f"The baselines take at most {MAX_EXACT_SITES} sites, so each fold fits them to its "
            f"share of {MAX_EXACT_SITES} cores drawn at random. They are scored on every core."
        )
        some = cores.table["core"].sort_values().sample(MAX_EXACT_SITES, random_state=seed)
        specs += specify_all(cores.select(some), [m for m in chosen if m.name in sampled], prior)
    if leave_out == "sites":
        together_km = TOGETHER_KM if together_km is None else together_km
        folds = FOLDS if folds is None else folds
        assigned = assign_folds(cores, folds, seed, together_km, block_km)
        widest = max((spec.prior for spec in specs), key=lambda prior: prior.same_site_km)
        if together_km < (least := widest.same_site_km):
            raise InputError(
                f"The {widest.name} prior treats cores within {least:g} km as one site, so "
                f"together_km must be {least:g} or more, not {together_km:g}."
            )
    elif leave_out != "cores":
        raise InputError(f"leave_out must be {' or '.join(LEAVE_OUT)}, not {leave_out!r}.")
    elif block_km is not None:
        raise InputError("block_km leaves out clusters of sites, not single cores. Give only one.")
    else:
        together_km = TWIN_KM if together_km is None else together_km
        assigned = assign_twins(cores, folds, seed, together_km)
    tasks, folds = [], int(assigned["fold"].max())
    for spec in specs:
        names = set(spec.cores.table["core"])
        program = Program.read(spec.model.stan_file)
        for fold in range(1, folds + 1):
            left_out = set(assigned["core"][assigned["fold"] == fold])
            part = specify_quietly(cores.select(names - left_out), spec.model, spec.prior)
            held_out = scored.select(left_out)
            tasks.append(Task(part, program, sampler, fold, held_out, keep_fit=keep_fits))
    store = Store(out)
    outcomes = complete(
        tasks, store, jobs=jobs, scheduler=scheduler, finished_only=finished_only, progress=progress
    )
    result = tabulate(outcomes, assigned, edges)
    tables = {
        "crossval.csv" if name == "scores" else f"crossval_{name}.csv": table
        for name, table in vars(result).items()
    }
    settings = {
        "folds": folds,
        "leave_out": leave_out,
        "together_km": float(together_km),
        "block_km": block_km and float(block_km),
        "depth_edges": edges,
    }
    store.publish("crossval", tables, tasks, draw_settings(sampler) | settings)
    return result


def _rows_to_score(cores: Cores, specs: Sequence[Specification]) -> Cores:
    """The coarsest that any model takes, since it says nothing of finer ones."""
    coarsest = min(specs, key=lambda spec: len(spec.cores.measurements), default=None)
    if coarsest is None or len(coarsest.cores.measurements) >= len(cores.measurements):
        return cores
    warn(
        f"Every model is scored on the {len(coarsest.cores.measurements):,} averaged sections that "
        f"{coarsest.model.name} takes, not on the {len(cores.measurements):,} that were given."
    )
    return coarsest.cores


def tabulate(
    outcomes: Mapping[Task, Outcome], assigned: pd.DataFrame, edges: Sequence[float]
) -> CrossValidation:
    """Gather the folds' predictions and score them."""
    parts, mean_parts, fold_rows = [], [], []
    row: dict[str, object]
    for task, end in outcomes.items():
        assert task.held_out is not None
        row = {"model": task.spec.model.name, "prior": task.spec.prior.name, "fold": task.fold}
        if not end.failure:
            assert end.new_cores is not None
            measured = task.held_out.measurements[["core", "depth_m", "density_kg_m3"]]
            measured = measured.assign(thickness_m=scores.thickness(task.held_out))
            labelled = pd.DataFrame(row, index=measured.index)
            parts.append(pd.concat([labelled, measured, end.values], axis=1))
            mean_parts.append(band_mean_table(parts[-1], end.new_cores, edges))
            row |= scores.summarise(scores.core_scores(parts[-1])) | summarise_band_means(
                mean_parts[-1]
            )
        made = {"fit": end.fit, "neighbours": task.spec.model.neighbours or 0}
        fold_rows.append(row | end.columns() | made)
    means = pd.concat(mean_parts, ignore_index=True)
    predictions, by_fold = pd.concat(parts, ignore_index=True), _table(fold_rows)

    groups = assigned.set_index("core")
    of_model = dict(iter(predictions.groupby("model", sort=False)))
    by_core = {model: scores.core_scores(rows) for model, rows in of_model.items()}
    whole = {model for model, table in by_core.items() if len(table) == len(assigned)}
    model_rows, depth_rows, core_tables = [], [], []
    for model, own in by_fold.groupby("model", sort=False):
        named = {"model": model, "prior": own["prior"].iloc[0]}
        row, status = dict(named), min(own["status"], key=_WORST_FIRST.index)
        own_means = means[means["model"] == model]
        if model in by_core:
            table = by_core[model].reset_index()
            labelled = pd.DataFrame(named | {"fold": table["core"].map(groups["fold"])})
            each = [summarise_band_means(rows) for _, rows in own_means.groupby("core", sort=False)]
            core_tables.append(pd.concat([labelled, table, pd.DataFrame(each)], axis=1))
        if model in whole:
            row |= scores.summarise(by_core[model]) | summarise_band_means(own_means)
            for other, name in _RATIOS.items():
                if other in whole:
                    row |= scores.bias_ratio(by_core[model], by_core[other], groups["group"], name)
            bands = _by_depth(of_model[model], own_means, edges)
            depth_rows += [named | band | {"status": status} for band in bands]
        row |= {
            "status": status,
            "folds_converged": int(own["status"].isin(_WORST_FIRST[-2:]).sum()),
            "seconds": round(own["seconds"].sum(), 1),
            "failure": " ".join(dict.fromkeys(filter(None, own["failure"]))),
        }
        model_rows.append(row)
    by_depth = _table(depth_rows) if depth_rows else pd.DataFrame(columns=["model", "prior"])
    cores = pd.concat(core_tables, ignore_index=True)
    overall = _table(model_rows)
    return CrossValidation(overall, by_depth, by_fold, cores, predictions, assigned, means)


def _by_depth(
    predictions: pd.DataFrame, means: pd.DataFrame, edges: Sequence[float]
) -> list[dict[str, float]]:
    rows = []
    for top, bottom in pairwise([0.0, *edges, np.inf]):
        band = predictions[predictions["depth_m"].between(top, bottom, inclusive="left")]
        if len(band):
            summary = scores.summarise(scores.core_scores(band))
            summary |= summarise_band_means(means[means["top_m"] == top])
            rows.append({"top_m": top, "bottom_m": bottom, **summary})
    return rows


def _table(rows: list[dict[str, object]]) -> pd.DataFrame:
    """With the columns in the order of the fullest row, whichever rows lack scores."""
    fullest = max(rows, key=len)
    table = pd.DataFrame(rows, columns=list(fullest))
    return table.astype({name: "Int64" for name in _COUNTS if name in table})


def _checked_edges(depth_edges: Sequence[float]) -> list[float]:
    refusal = InputError(
        f"depth_edges must be increasing depths in m, such as 2, 10, 30; not {depth_edges!r}."
    )
    try:
        edges = [float(edge) for edge in depth_edges]
    except (TypeError, ValueError) as error:
        raise refusal from error
    edges = edges[1:] if edges[:1] == [0] else edges
    if not all(top < bottom for top, bottom in pairwise([0, *edges, np.inf])):
        raise refusal
    return edges
