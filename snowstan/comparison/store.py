"""The output folder: finished tasks, which are never replaced, and the tables made from them."""

import json
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import warn
from snowstan.base.files import atomic_write, check_writable
from snowstan.comparison.tasks import Task
from snowstan.fits.diagnostics import Verdict

FIT, NEW_CORES, RECORD, VALUES = "fit.nc", "new_cores.npy", "task.json", "values.npz"
UNFINISHED = "not fitted yet"
_DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile)


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a task ended. Unless it has a `failure`, `values` has a row per scored measurement.

    Attributes:
        fit: The saved fit's path within the output folder, if there is one.
        new_cores: A fold's joint draws of those measurements, read from disk as they are used.
        stopped_because: Why the sampler gave up short of convergence, if it did.
    """

    failure: str = ""
    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    verdict: Verdict | None = None
    seconds: float = np.nan
    fit: str = ""
    warnings: Sequence[str] = ()
    new_cores: NDArray[np.float16] | None = None
    stopped_because: str = ""

    @property
    def trusted(self) -> bool:
        """Whether it was scored and has converged."""
        return not self.failure and self.verdict is not None and self.verdict.trusted

    def columns(self) -> dict[str, object]:
        """Its convergence, time and failure, for a table."""
        numbers = ("max_rhat", "min_ess", "median_ess", "share_converged", "divergences")
        unscored = UNFINISHED if self.failure == UNFINISHED else "failed"
        return {
            "status": self.verdict.status if self.verdict and not self.failure else unscored,
            **{name: getattr(self.verdict, name, np.nan) for name in numbers},
            "seconds": self.seconds,
            "failure": "" if self.failure == UNFINISHED else " ".join(self.failure.split()),
            "caveat": self.verdict.caveat if self.verdict else "",
            "stopped_because": self.stopped_because,
        }


class Store:
    """An output folder."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.out = Path(out)
        check_writable(self.out, folder=True)
        check_writable(self.out / "tasks", folder=True)

    def folder(self, task: Task) -> Path:
        """Where a task's result is, or will be. A fold that kept its fit serves any run, and one
        that did not is never replaced, so each has a name of its own."""
        name = re.sub(r"[^A-Za-z0-9_]+", "-", f"{task.label} {task.spec.prior.name}")
        plain = self.out / "tasks" / f"{name[:100]}-{task.key}"
        kept = plain.with_name(f"{plain.name}-kept")
        return kept if task.keep_fit or kept.exists() else plain

    def find(self, task: Task) -> Outcome | None:
        """A finished task's outcome. A damaged one is set aside, so that it is fitted again."""
        folder = self.folder(task)
        if not folder.exists():
            return None
        try:
            record = json.loads((folder / RECORD).read_text("utf-8"))
            with (folder / VALUES).open("rb") as file:
                values = pd.DataFrame(dict(np.load(file)))
            fields = record["verdict"]
            fields |= {name: tuple(v) for name, v in fields.items() if isinstance(v, list)}
            verdict = Verdict(**fields)
            fit = (folder / FIT).relative_to(self.out).as_posix() * (folder / FIT).exists()
            failure, seconds, said = record["failure"], record["seconds"], record["warnings"]
            drawn = task.held_out is not None and not failure
            new_cores = np.load(folder / NEW_CORES, mmap_mode="r") if drawn else None
            stopped = record.get("stopped_because", "")
            return Outcome(failure, values, verdict, seconds, fit, said, new_cores, stopped)
        except _DAMAGE as error:
            aside = folder.rename(f"{folder}.damaged-{secrets.token_hex(3)}")
            warn(f"The result of {task.label} cannot be read ({error}). It was moved to {aside}.")
            return None

    def keep(self, task: Task, files: Mapping[str, bytes]) -> None:
        """Store a task's files, all or none."""
        partial = self.out / "tasks" / f".partial-{secrets.token_hex(6)}"
        try:
            for name, content in files.items():
                with atomic_write(partial / name) as temporary:
                    temporary.write_bytes(content)
            try:
                partial.rename(self.folder(task))
            except OSError:
                # Another run into this folder may have finished the same task first.
                if not self.folder(task).is_dir():
                    raise
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def warn_of_changes(self, unfinished: Iterable[Task]) -> None:
        """Say why results that the folder has for the same models cannot be used."""
        earlier: dict[tuple, list[dict[str, str]]] = {}
        for path in self.out.glob(f"tasks/[!.]*/{RECORD}"):
            try:
                record = json.loads(path.read_text("utf-8"))
                kind = (record["model"], record["prior"], record["fold"])
                earlier.setdefault(kind, []).append(dict(record["parts"]))
            except _DAMAGE:
                continue
        models: dict[str, dict[str, None]] = {}
        for task in unfinished:
            others = earlier.get((task.spec.model.name, task.spec.prior.name, task.fold), [])
            changed = min((_changes(task.parts, o) for o in others), key=len, default=None)
            if changed:
                reason = f"of a change in the {', '.join(changed)}"
            elif changed is not None and task.keep_fit:
                reason = "only their predictions were kept"
            else:
                continue
            models.setdefault(reason, {})[task.spec.model.name] = None
        for reason, names in models.items():
            warn(
                f"The earlier fits of {', '.join(names)} cannot be used, because {reason}. They "
                f"stay in {self.out / 'tasks'}."
            )

    def publish(
        self,
        name: str,
        tables: Mapping[str, pd.DataFrame],
        tasks: Iterable[Task],
        settings: Mapping[str, object],
    ) -> None:
        """Write the tables, and `name`.json to say what they came from. Tables of other fits or
        settings move to a new folder in `earlier`, with their plot."""
        folders = [self.folder(task).name for task in tasks if self.folder(task).exists()]
        text = json.dumps({**settings, "tasks": folders}, indent=1)
        index = self.out / f"{name}.json"
        with filelock.FileLock(self.out / "tasks" / ".lock"):
            old = [self.out / file for file in (*tables, f"{name}.png", index.name)]
            old = [path for path in old if path.exists()]
            if old and not (index.exists() and index.read_bytes() == text.encode()):
                number = 1
                while (aside := self.out / "earlier" / f"{name}-{number}").exists():
                    number += 1
                aside.mkdir(parents=True)
                for path in old:
                    path.rename(aside / path.name)
            for file, table in tables.items():
                write_csv(table, self.out / file)
            with atomic_write(index) as temporary:
                temporary.write_bytes(text.encode())


def _changes(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """What differs, less what only follows from that."""
    changed = [name for name in ours if ours[name] != theirs.get(name)]
    follows = {"seed": ["folds"], "folds": ["data"], "data": ["model or prior settings"]}
    implied = {name for cause in changed for name in follows.get(cause, ())}
    return [name for name in changed if name not in implied]
