"""Stan's precompiled header, for conda's CmdStan, which comes without one."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock

from snowstan.base.processes import POLL_SECONDS, ProcessGroup
from snowstan.toolchain import make

MODEL_HEADER = "stan/src/stan/model/model_header.hpp"


def is_missing(cmdstan: Path, recipe: make.Recipe) -> bool:
    """Whether the recipe would use a precompiled header that is not there."""
    return any(not (cmdstan / name).exists() for name in recipe.precompiled_header)


@contextlib.contextmanager
def precompiling(cmdstan: Path, recipe: make.Recipe) -> Iterator[None]:
    """Make the header while the block runs, unless it exists or another process is at it.

    It takes longer than it saves a first model, so that model does not wait for it. It only saves
    time, so a failure is left in its log.
    """
    abandoned = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        made = pool.submit(_precompile, cmdstan, recipe, abandoned)
        try:
            yield
            made.result()
        finally:
            abandoned.set()


def _precompile(cmdstan: Path, recipe: make.Recipe, abandoned: threading.Event) -> None:
    # GCC reads every file in the header's folder, so an unfinished one must lie elsewhere.
    partial = cmdstan / "precompiling.gch"
    with (
        contextlib.suppress(OSError),  # which a busy lock raises too
        filelock.FileLock(partial.with_suffix(".lock"), timeout=0),
    ):
        if not is_missing(cmdstan, recipe):
            return
        try:
            with partial.with_suffix(".log").open("wb") as log, ProcessGroup() as group:
                command: list[str | Path] = [*recipe.compile, MODEL_HEADER, "-o", partial]
                compiler = group.start(command, log, cmdstan, make.environment())
                while compiler.poll() is None:
                    if abandoned.wait(POLL_SECONDS):
                        return
            if compiler.returncode == 0:
                header = cmdstan / recipe.precompiled_header[0]
                header.parent.mkdir(exist_ok=True)
                os.replace(partial, header)
        finally:
            partial.unlink(missing_ok=True)
