"""The process that runs one task: `python -m snowstan.comparison.job FOLDER JOBS`.

It reads the task that its parent left in FOLDER, and writes into FOLDER/result.
"""

import contextlib
import json
import pickle
import re
import sys
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from snowstan import __version__
from snowstan.base.errors import InputError, SnowstanError, SnowstanWarning
from snowstan.comparison.criteria import pointwise_criteria
from snowstan.comparison.scores import draw_held_out, predict_held_out
from snowstan.comparison.store import FIT, NEW_CORES, RECORD, VALUES
from snowstan.comparison.tasks import Task, draw_settings
from snowstan.fits.fitting import fit_specification
from snowstan.readers.firn_cores.hazards import warn_of_melt
from snowstan.toolchain import source

_OF_VERDICT = re.compile(r"converged|verdict")


def perform(task: Task, folder: Path, jobs: int) -> None:
    """Fit and score, into `folder`/result."""
    if task.version != __version__:
        raise SnowstanError(
            f"The worker has snowstan {__version__}, not {task.version}. Install the same on both."
        )
    spec, out = task.spec, folder / "result"
    out.mkdir()
    path = _stan_file(task, folder / "program")
    # A shipped Vecchia model is known by its exact twin's program, which a path would replace.
    known = spec.model.neighbours and path == spec.model.stan_file
    model = spec.model if known else replace(spec.model, program=str(path))
    options, seed = replace(task.sampler, jobs=jobs, progress=False), task.sampler.fixed_seed
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SnowstanWarning)
        warn_of_melt(spec.cores)
        already_said = {str(warning.message) for warning in caught}
        result = fit_specification(replace(spec, model=model), options)
    # The parent speaks of melt and of the verdicts, once for all the tasks.
    said = [str(w.message) for w in caught if issubclass(w.category, SnowstanWarning)]
    news = [text for text in said if text not in already_said and not _OF_VERDICT.search(text)]

    verdict = result.verdict
    result = replace(result, spec=spec)
    if task.held_out is None or task.keep_fit:
        result.save(out / FIT)
    values, failure = {}, ""
    try:
        if task.held_out is None:
            table = pointwise_criteria(result.log_likelihood())
        else:
            table = predict_held_out(result, task.held_out, seed)
            np.save(out / NEW_CORES, draw_held_out(result, task.held_out, seed))
        values = {name: table[name].to_numpy() for name in table}
    except InputError as error:
        # A program that snowstan cannot score would be refused again, so its fit is finished.
        failure = str(error)
    np.savez(out / VALUES, **values)
    record = {
        "model": spec.model.name,
        "prior": spec.prior.name,
        "fold": task.fold,
        "sampler": draw_settings(options),
        "stopped_because": result.attrs.get("stopped_because", ""),
        "engine": result.attrs["engine"],
        "seconds": result.attrs["seconds"],
        "verdict": asdict(verdict),
        "failure": failure,
        "warnings": news,
        "parts": task.parts,
    }
    (out / RECORD).write_text(json.dumps(record, indent=1), "utf-8")


def _stan_file(task: Task, folder: Path) -> Path:
    # The user's own file is best where it is to hand, since errors then point at its lines.
    with contextlib.suppress(InputError):
        if source.flatten(task.spec.model.stan_file) == task.program.text:
            return task.spec.model.stan_file
    return task.program.write(folder)


def _main(folder: Path, jobs: int) -> None:
    try:
        perform(pickle.loads((folder / "task.pickle").read_bytes()), folder, jobs)
    except (SnowstanError, OSError) as error:
        (folder / "failure.txt").write_text(str(error), "utf-8", "replace")
        sys.exit(1)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), int(sys.argv[2]))
