"""Running a compiled model's chains."""

import itertools
import os
import re
import selectors
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from snowstan.base.errors import InputError, SamplingError
from snowstan.base.files import cache_dir
from snowstan.base.processes import ProcessGroup, available_cores
from snowstan.sampler import stan_csv
from snowstan.sampler.stan_json import write_data
from snowstan.toolchain.compile import Executable

__all__ = ["Chain", "ChainOutput", "run_chains", "write_data"]

_ITERATION = re.compile(rb"Iteration:\s*(\d+) /")
_ROUTINE = re.compile(r"Iteration:|Gradient evaluation|1000 transitions|Adjust your|.*seconds \(")


@dataclass(frozen=True)
class Chain:
    """One run of NUTS with a diagonal metric. Its draws depend on these settings alone.

    `draws` counts iterations after warm-up, of which every `thin`-th is kept. `adapt` says what
    the warm-up tunes: nothing, the step size, or that and the metric. The seed is taken
    modulo 2³¹, and chains that share one get separate streams by their `id`.
    """

    id: int
    seed: int
    draws: int
    warmup: int = 0
    init: Mapping[str, Any] | None = None
    adapt: Literal["none", "step", "all"] = "all"
    step_size: float = 1.0
    inv_metric: np.ndarray | None = None
    max_depth: int = 10
    target_accept: float = 0.8
    thin: int = 1
    gradients: bool = False
    fixed_param: bool = False
    sig_figs: int = 9

    def __post_init__(self) -> None:
        if self.adapt not in ("none", "step", "all"):
            raise InputError(f"adapt must be none, step or all, not {self.adapt!r}.")
        if self.seed < 0:
            raise InputError(f"The seed must be zero or more, not {self.seed}.")
        if self.gradients and self.fixed_param:
            raise InputError("A fixed-parameter chain computes no gradients.")

    @property
    def iterations(self) -> int:
        """The iterations that this chain runs, warm-up included."""
        return self.draws + (0 if self.fixed_param else self.warmup)


@dataclass(frozen=True)
class ChainOutput:
    """A finished chain. `draws` has each variable shaped (draw, *its Stan dimensions).

    `unconstrained` and `gradient` (of the log density, Jacobian included) are draw × parameter,
    and empty unless gradients were asked for. CmdStan 2.27 gives them to six digits only.
    """

    draws: dict[str, np.ndarray]
    step_size: float
    seconds: float
    unconstrained_names: list[str] = field(default_factory=list)
    unconstrained: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    gradient: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    inv_metric: np.ndarray = field(default_factory=lambda: np.empty(0))
    csv: Path | None = None


def run_chains(
    executable: Executable,
    data_file: str | os.PathLike[str],
    chains: Sequence[Chain],
    folder: str | os.PathLike[str],
    *,
    parallel: int | None = None,
    on_progress: Callable[[int], None] | None = None,
) -> list[ChainOutput]:
    """Run chains, `parallel` at a time, each in a new folder inside `folder`.

    `on_progress` is called on this thread with the number of newly finished iterations. A chain
    that dies stops the others and raises `SamplingError`.
    """
    if parallel is not None and parallel < 1:
        raise InputError(f"At least one chain must run at a time, not {parallel}.")
    slots = parallel or available_cores()
    runs = [_Run(chain, executable, Path(data_file), Path(folder)) for chain in chains]
    waiting = deque(runs)
    outputs = {}
    with ProcessGroup() as group, selectors.DefaultSelector() as selector:

        def fill_slots() -> None:
            while waiting and len(selector.get_map()) < slots:
                run = waiting.popleft()
                selector.register(run.start(group), selectors.EVENT_READ, run)

        fill_slots()
        while selector.get_map():
            group.check_interrupt()
            for key, _ in selector.select(timeout=0.1):
                run, before = key.data, key.data.finished
                if text := os.read(key.fd, 1 << 16):
                    run.hear(text)
                else:
                    selector.unregister(key.fd)
                    run.wait()
                    fill_slots()  # first, so that no core idles while the draws are read
                    outputs[run] = run.read()
                if on_progress and run.finished > before:
                    on_progress(run.finished - before)
    return [outputs[run] for run in runs]


class _Run:
    """One chain's process and files."""

    def __init__(self, chain: Chain, executable: Executable, data: Path, parent: Path) -> None:
        self.chain = chain
        self.finished = 0
        self.command = [str(executable.path.absolute()), *_arguments(chain, data.absolute())]
        parent.mkdir(parents=True, exist_ok=True)
        self.folder = Path(tempfile.mkdtemp(prefix=f"chain-{chain.id}-", dir=parent))
        # Held in memory, so that the cause of death is known even when the disk is full.
        self.log = bytearray()
        if chain.init is not None:
            write_data(self.folder / "init.json", chain.init)
        if chain.inv_metric is not None:
            metric = np.asarray(chain.inv_metric, dtype=float)
            write_data(self.folder / "metric.json", {"inv_metric": metric})

    def start(self, group: ProcessGroup) -> int:
        self.started = time.perf_counter()
        try:
            self.process = group.start(self.command, subprocess.PIPE, cwd=self.folder)
        except OSError as error:
            raise self.death(f"it could not be started ({error})") from error
        assert self.process.stdout is not None
        return self.process.stdout.fileno()

    def hear(self, text: bytes) -> None:
        self.log += text
        # CmdStan announces an iteration before it runs it.
        if announced := _ITERATION.findall(self.log[-len(text) - 40 :]):
            self.finished = max(self.finished, int(announced[-1]) - 1)
        if len(self.log) > 1 << 22:  # a model that prints at every step
            del self.log[1 << 20 : -(1 << 20)]

    def wait(self) -> None:
        status = self.process.wait()
        self.seconds = time.perf_counter() - self.started
        if status < 0:
            hint = {
                signal.SIGKILL: ", as happens when memory runs out",
                signal.SIGILL: ", as happens when a program was built for another CPU",
            }.get(-status, "")  # type: ignore[call-overload]
            raise self.death(
                f"it was ended by signal {-status} ({signal.strsignal(-status)}){hint}"
            )
        if status:
            raise self.death(f"it exited with status {status}")

    def read(self) -> ChainOutput:
        chain, csv = self.chain, self.folder / "draws.csv"
        try:
            table = stan_csv.read_table(csv)
            gradients = _read_gradients(self.folder / "gradients.csv") if chain.gradients else {}
        except InputError as error:
            # CmdStan exits with status 0 when it cannot write, or finds no step size to start from.
            full = shutil.disk_usage(self.folder).free < 1 << 20
            cause = f"the disk of {self.folder} is full" if full else "its output is incomplete"
            raise self.death(cause) from error
        draws = stan_csv.variables(table)
        step_size, inv_metric = _read_adaptation(table.comments)
        if len(draws.get("stepsize__", ())):
            step_size = float(draws["stepsize__"][-1])  # more digits than the comment has
        given = 1.0 if chain.inv_metric is None else chain.inv_metric
        if (
            chain.adapt == "step"
            and inv_metric.size
            and not np.allclose(inv_metric, given, 1e-4, 0)
        ):
            raise self.death("CmdStan changed the metric, which it was told to keep")
        self.finished = chain.iterations
        return ChainOutput(
            draws, step_size, self.seconds, inv_metric=inv_metric, csv=csv, **gradients
        )

    def death(self, cause: str) -> SamplingError:
        text = self.log.decode(errors="replace")
        # CmdStan begins by listing its arguments, down to a blank line.
        said = re.sub(r"(?s)\Amethod = .*?\n\s*\n", "", text).splitlines()
        last = [line.strip() for line in said if line.strip() and not _ROUTINE.match(line)]
        last = list(dict.fromkeys(last[-12:]))[-6:]
        message = f"Chain {self.chain.id} died: {cause}."
        if last:
            message += " Its last words:\n" + "\n".join(f"  {line[:400]}" for line in last)
        if "model.stan" in message:
            message += f"\nLine numbers refer to {Path(self.command[0]).with_suffix('.stan')}"
        log = _keep(f"{shlex.join(self.command)}\n{text}", f"chain-{self.chain.id}-")
        return SamplingError(message + (f"\nThe log is {log}" if log else ""))


def _arguments(chain: Chain, data: Path) -> list[str]:
    # CmdStan 2.27 takes a signed 32-bit seed, and its generator treats 0 as 1.
    seed = int(chain.seed) % 2**31 or 2**31 - 1
    words = [f"id={chain.id}", "random", f"seed={seed}", "data", f"file={data}"]
    words += ["init=init.json"] if chain.init is not None else []
    words += ["output", "file=draws.csv", f"sig_figs={chain.sig_figs}"]
    words += [f"refresh={max(1, chain.iterations // 200)}"]
    words += ["diagnostic_file=gradients.csv"] if chain.gradients else []
    words += ["method=sample", f"num_samples={chain.draws}", f"thin={chain.thin}"]
    if chain.fixed_param:
        return [*words, "num_warmup=0", "adapt", "engaged=0", "algorithm=fixed_param"]
    words += [f"num_warmup={chain.warmup}", "adapt", *_adaptation(chain)]
    words += ["algorithm=hmc", "engine=nuts", f"max_depth={chain.max_depth}", "metric=diag_e"]
    words += ["metric_file=metric.json"] if chain.inv_metric is not None else []
    return [*words, f"stepsize={float(chain.step_size)!r}"]


def _adaptation(chain: Chain) -> list[str]:
    if chain.adapt == "none" or chain.warmup == 0:
        return ["engaged=0"]
    if chain.adapt == "step":
        # An empty window at the very start never ends, so the metric is never replaced.
        first, window, last = 0, 0, chain.warmup
    elif chain.warmup < 150:
        # Left to shrink the stages itself, CmdStan 2.27 never ends the window either.
        first, last = max(1, chain.warmup * 15 // 100), max(1, chain.warmup // 10)
        window = max(1, chain.warmup - first - last)
    else:
        first, window, last = 75, 25, 50
    stages = [f"init_buffer={first}", f"window={window}", f"term_buffer={last}"]
    return ["engaged=1", f"delta={float(chain.target_accept)!r}", *stages]


def _read_adaptation(comments: list[str]) -> tuple[float, np.ndarray]:
    step_size, inv_metric = np.nan, np.empty(0)
    for comment, following in itertools.pairwise(comments):
        if comment.startswith("Step size ="):
            step_size = float(comment.partition("=")[2])
        elif comment.startswith("Diagonal elements") and following:
            inv_metric = np.array(following.split(","), dtype=float)
    return step_size, inv_metric


def _read_gradients(path: Path) -> dict[str, Any]:
    table = stan_csv.read_table(path)
    # After the sampler's columns come the position, the momentum and the potential's gradient.
    start = sum(name.endswith("__") for name in table.names)
    size = (len(table.names) - start) // 3
    return {
        "unconstrained_names": table.names[start : start + size],
        "unconstrained": table.values[:, start : start + size].copy(),
        "gradient": -table.values[:, start + 2 * size :],
    }


def _keep(text: str, prefix: str) -> str | None:
    """Write a log where it outlives the run's temporary folder."""
    for folder in (cache_dir() / "logs", Path(tempfile.gettempdir())):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor, path = tempfile.mkstemp(".log", prefix, folder)
            with open(descriptor, "w", encoding="utf-8", errors="replace") as file:
                file.write(text)
        except OSError:
            continue
        return path
    return None
