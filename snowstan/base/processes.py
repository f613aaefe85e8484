"""Child processes that cannot outlive this one, however it ends."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self

import filelock

from snowstan.base.errors import ToolchainError

POLL_SECONDS = 0.01

# The write ends of the watchdogs' pipes. A forked copy of Python must not keep them open.
_lifelines: set[int] = set()


def _drop_lifelines() -> None:
    while _lifelines:
        os.close(_lifelines.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_lifelines)


class ProcessGroup:
    """Processes that are killed, with their descendants, when the block or this process ends.

    The group's leader is a shell that waits on a pipe from us and kills the group when the pipe
    closes. That needs no signal handler, so it works on any thread and after SIGKILL, and unlike
    Linux's parent-death signal it reaches the compilers that make starts.
    """

    def __enter__(self) -> Self:
        self._children: list[subprocess.Popen[bytes]] = []
        # A notebook or a prompt lives on after an interrupt, so one from before does not count.
        self._earlier = getattr(sys, "last_value", None) if hasattr(sys, "ps1") else None
        listening, lifeline = os.pipe()
        self._held = [lifeline]
        _lifelines.add(lifeline)
        # A worker thread that is starting a child can take a SIGINT meant for the main thread,
        # which would then sleep through it.
        on_main = threading.current_thread() is threading.main_thread()
        self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, () if on_main else {signal.SIGINT})
        try:
            self._watchdog = subprocess.Popen(
                ["/bin/sh", "-c", "read line; kill -s KILL 0"],
                stdin=listening,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,
            )
        except BaseException:
            self._let_go()
            raise
        finally:
            os.close(listening)
        return self

    def __exit__(self, *_: object) -> None:
        self._let_go()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._watchdog.pid, signal.SIGKILL)
        for child in (*self._children, self._watchdog):
            child.wait()
            if child.stdout:
                child.stdout.close()

    def _let_go(self) -> None:
        for lifeline in self._held:
            _lifelines.discard(lifeline)
            os.close(lifeline)
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)

    def lifeline(self, path: Path) -> Path:
        """Make a named pipe that closes with the group, for processes that a library starts."""
        os.mkfifo(path)
        self._held.append(os.open(path, os.O_RDWR))
        _lifelines.add(self._held[-1])
        return path

    def start(
        self,
        command: Sequence[str | Path],
        output: int | IO[Any],
        cwd: Path | None = None,
        env: Mapping[str, str] | None = None,
    ) -> subprocess.Popen[bytes]:
        """Start a command with both its streams sent to `output`."""
        self.check_interrupt()
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            cwd=cwd,
            env=env,
            process_group=self._watchdog.pid,
        )
        self._children.append(child)
        return child

    def check_interrupt(self) -> None:
        """Raise `KeyboardInterrupt` on a worker thread if the main thread has had one."""
        # Python delivers SIGINT to the main thread alone, which then waits for its workers: in a
        # pool's `__exit__`, still handling the exception, or at shutdown, having printed it.
        main = threading.main_thread()
        if threading.current_thread() is main or main.ident is None:
            return
        handling: Any = sys._current_exceptions().get(main.ident)
        if isinstance(handling, tuple):  # Python 3.11
            handling = handling[1]
        for error in (handling, getattr(sys, "last_value", None)):
            if isinstance(error, KeyboardInterrupt) and error is not self._earlier:
                raise KeyboardInterrupt


def run_logged(
    command: Sequence[str | Path],
    log: Path,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
) -> int:
    """Run a command, append what it prints to `log`, and return its exit status."""
    with log.open("ab") as output, ProcessGroup() as group:
        child = group.start(command, output, cwd, env)
        while child.poll() is None:
            group.check_interrupt()
            time.sleep(POLL_SECONDS)
        return child.returncode


def last_words(log: Path, lines: int = 8) -> str:
    """The lines of a build's log that best explain its failure, indented."""
    text = [line for line in log.read_text("utf-8", "replace").splitlines() if line.strip()]
    marks = ("error:", "undefined reference", "***")
    errors = [line for line in text if any(mark in line.lower() for mark in marks)]
    return "\n".join(f"  {line[:300]}" for line in errors[:lines] or text[-lines:])


@contextlib.contextmanager
def exclusive(lock_file: Path, task: str) -> Iterator[None]:
    """Hold a lock in the cache. The system releases it if this process is killed."""
    lock = filelock.FileLock(lock_file)
    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            say(f"Waiting for another process to finish {task}")
            lock.acquire()
    except (OSError, NotImplementedError) as error:
        raise ToolchainError(
            f"Cannot use the cache folder {lock_file.parent}: {error}. "
            "Set SNOWSTAN_CACHE to a folder that you can write and lock files in."
        ) from error
    try:
        yield
    finally:
        lock.release()


def available_cores() -> int:
    """The cores that this process may use, given a scheduler's or a container's limits."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    return max(cores, 1)


def say(message: str) -> None:
    """Tell the user why the next step takes a while."""
    print(message, file=sys.stderr, flush=True)
