"""Many independent fits: finding the finished ones, and running and keeping the rest."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing

from snowstan.base.errors import InputError, SnowstanError, warn
from snowstan.base.processes import say
from snowstan.base.progress import progress_bar
from snowstan.comparison import workers
from snowstan.comparison.store import UNFINISHED, Outcome, Store
from snowstan.comparison.tasks import Task
from snowstan.comparison.workers import Scheduler
from snowstan.toolchain.compile import comes_compiled
from snowstan.toolchain.install import get_cmdstan


def complete(
    tasks: Sequence[Task],
    store: Store,
    *,
    jobs: int | None,
    scheduler: "Scheduler | None",
    finished_only: bool,
    progress: bool,
) -> dict[Task, Outcome]:
    """Every task's outcome. A failure is an outcome too, unless no task has succeeded."""
    if scheduler is not None and jobs is not None:
        raise InputError(
            "jobs counts this machine's cores. With a scheduler, leave it out: each worker "
            "thread runs one fit."
        )
    found = {task: outcome for task in tasks if (outcome := store.find(task))}
    unfinished = [task for task in tasks if task not in found]
    store.warn_of_changes(unfinished)
    if found and progress:
        say(f"{len(found)} of {len(tasks)} fits were already finished in {store.out}.")
    if finished_only and not found:
        raise InputError(
            f"{store.out} has no finished fit with these data and settings. Give the options of "
            "the run that made it."
        )
    if unfinished and not finished_only:
        found |= _run(_compiles_first(unfinished), store, jobs, scheduler, progress)
    outcomes = {task: found.get(task, Outcome(UNFINISHED)) for task in tasks}
    if all(outcome.failure for outcome in outcomes.values()):
        raise SnowstanError(f"No fit succeeded. {' '.join(_failures(outcomes))}")
    _warn(outcomes)
    return outcomes


def labels(tasks: Iterable[Task]) -> str:
    """The tasks' models, each with its folds."""
    folds: dict[str, list[str]] = {}
    for task in tasks:
        folds.setdefault(task.spec.model.name, []).extend([str(task.fold)] if task.fold else [])
    return ", ".join(
        name + f" (fold{'s' * (len(own) > 1)} {', '.join(own)})" * bool(own)
        for name, own in folds.items()
    )


def _compiles_first(tasks: list[Task]) -> list[Task]:
    """One task of each program and then the rest, so that no core waits for another's compile."""
    seen: Counter[str] = Counter()

    def repeat(task: Task) -> bool:
        seen[task.program.text] += 1
        return seen[task.program.text] > 1

    return sorted(tasks, key=repeat)


def _run(
    tasks: list[Task], store: Store, jobs: int | None, scheduler: "Scheduler | None", progress: bool
) -> dict[Task, Outcome]:
    if scheduler is None:
        if not all(comes_compiled(t.spec.model.stan_file, t.sampler.engine) for t in tasks):
            get_cmdstan()  # here, where its progress and its errors are seen, and seen once
        events = workers.run_locally(tasks, jobs)
    else:
        events = workers.run_on_dask(tasks, scheduler)
    outcomes = {}
    with closing(events), progress_bar(len(tasks), "fitting", progress, "fit") as bar:
        bar.miniters, bar.smoothing = 0, 0  # so that its clock moves between fits
        for event in events:
            if event is not None:
                task, result = event
                if isinstance(result, str):
                    outcomes[task] = Outcome(result)
                else:
                    store.keep(task, result)
                    outcomes[task] = store.find(task) or Outcome("Its result cannot be read.")
                status = outcomes[task].columns()["status"]
                bar.set_postfix_str(f"{task.label}: {status}", refresh=False)
            bar.update(event is not None)
    return outcomes


def _failures(outcomes: dict[Task, Outcome]) -> list[str]:
    by_cause: dict[str, list[Task]] = {}
    for task, outcome in outcomes.items():
        if outcome.failure not in ("", UNFINISHED):
            by_cause.setdefault(outcome.failure, []).append(task)
    return [f"{labels(tasks)} failed. {cause}" for cause, tasks in by_cause.items()]


def _warn(outcomes: dict[Task, Outcome]) -> None:
    passed_on = dict.fromkeys(text for outcome in outcomes.values() for text in outcome.warnings)
    for message in [*passed_on, *_failures(outcomes)]:
        warn(message)
    unmixed: dict[str, list[Task]] = {}
    for task, end in outcomes.items():
        if not end.failure and not end.trusted:
            unmixed.setdefault(end.stopped_because, []).append(task)
    for cause, tasks in unmixed.items():
        advice = cause or "Run again with more draws, or with thinning."
        warn(f"Not converged, so their scores cannot be trusted: {labels(tasks)}. {advice}")
