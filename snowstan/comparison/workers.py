"""Running tasks on this machine's cores or on a Dask cluster.

Either way each task has a process of its own, with one thread for linear algebra. Its draws then
cannot depend on where or beside what it ran, and its crash takes nothing else with it.
"""

import os
import secrets
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import cloudpickle

from snowstan.base.errors import InputError, SnowstanError
from snowstan.base.processes import ProcessGroup, available_cores, say
from snowstan.comparison.tasks import Task

if TYPE_CHECKING:  # Dask is optional, and slow to import.
    import distributed

Scheduler: TypeAlias = "str | distributed.Client"
"""A Dask cluster's address, or a client of it."""
Result = dict[str, bytes] | str
"""A task's files by name, or why it failed."""
Events = Generator[tuple[Task, Result] | None, None, None]
"""Each task as it ends, and None now and then while none has. Closing it stops the rest."""

_POLL_SECONDS = 0.1
_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)


def execute(pickled_task: bytes, jobs: int, cancelled: Callable[[], bool]) -> Result:
    """Run a task in a new process, which ends with its chains as soon as `cancelled()`."""
    with tempfile.TemporaryDirectory(prefix="snowstan-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        (folder / "task.pickle").write_bytes(pickled_task)
        env = dict(os.environ) | dict.fromkeys(_THREAD_LIMITS, "1")
        env |= {"TMPDIR": scratch, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        # Unlike multiprocessing, this does not run the user's script again in the child.
        command = [sys.executable, "-P", "-m", "snowstan.comparison.job", scratch, str(jobs)]
        with (folder / "log").open("wb") as log, ProcessGroup() as group:
            child = group.start(command, log, env=env)
            while child.poll() is None:
                if cancelled():
                    return "It was cancelled."
                time.sleep(_POLL_SECONDS)
        if child.returncode == 0:
            return {path.name: path.read_bytes() for path in (folder / "result").iterdir()}
        if (folder / "failure.txt").exists():
            return (folder / "failure.txt").read_text("utf-8")
        if child.returncode < 0:
            return f"Its process was ended by signal {-child.returncode}. Memory may have run out."
        last = (folder / "log").read_text("utf-8", "replace").splitlines()[-6:]
        return "\n".join(["Its process failed:", *last])


def run_locally(tasks: Sequence[Task], jobs: int | None) -> Events:
    """Run tasks side by side on `jobs` cores. Cores that are left over go to their chains."""
    free, waiting, stop = jobs or available_cores(), deque(tasks), threading.Event()
    running: dict[Future[Result], tuple[Task, int]] = {}
    with ThreadPoolExecutor(free) as pool:
        try:
            while waiting or running:
                while waiting and free:
                    share = min(max(free // len(waiting), 1), waiting[0].sampler.chains)
                    task, free = waiting.popleft(), free - share
                    # Unlike pickle, this carries the classes that a user's script defines.
                    future = pool.submit(execute, cloudpickle.dumps(task), share, stop.is_set)
                    running[future] = task, share
                time.sleep(_POLL_SECONDS)
                yield None
                for future in [future for future in running if future.done()]:
                    task, share = running.pop(future)
                    free += share
                    yield task, _result(future)
        finally:
            stop.set()


def run_on_dask(tasks: Sequence[Task], scheduler: Scheduler) -> Events:
    """Run a task on each worker thread of a cluster, given by its address or a `Client`.
    Dask itself sends the tasks of a lost worker to another."""
    with ExitStack() as stack:
        client = (
            stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        )
        if not client.nthreads():
            say("The Dask cluster has no workers yet. Waiting for one to join.")
        run = secrets.token_hex(4)
        running = {
            client.submit(_on_worker, cloudpickle.dumps(t), key=f"snowstan-{t.key}{run}"): t
            for t in tasks
        }
        try:
            while running:
                time.sleep(_POLL_SECONDS)
                yield None
                for future in [future for future in running if future.done()]:
                    result, task = _result(future), running.pop(future)
                    future.release()
                    yield task, result
        finally:
            if running and client.status == "running":
                client.cancel(list(running))


def _connect(address: str) -> "distributed.Client":
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from error
    try:
        return Client(address, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{address!r} is not a scheduler's address ({error}). Give tcp://HOST:PORT."
        ) from error
    except OSError as error:
        raise SnowstanError(
            f"No Dask scheduler answers at {address}. Check that it is running there."
        ) from error


def _on_worker(pickled_task: bytes) -> Result:
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    # Dask cannot stop a thread. It only marks the task, when its client cancels it or has gone.
    def cancelled() -> bool:
        return getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"

    return execute(pickled_task, 1, cancelled)


def _result(future: "Future[Result] | distributed.Future") -> Result:
    try:
        return future.result()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
