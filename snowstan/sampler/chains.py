"""Running a compiled model's chains with cmdstanpy."""

import ctypes
import inspect
import logging
import os
import re
import shlex
import shutil
import signal
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from snowstan.base.errors import InputError, SamplingError, ToolchainError
from snowstan.base.files import cache_dir
from snowstan.base.processes import ProcessGroup, available_cores
from snowstan.sampler import stan_csv
from snowstan.sampler.stan_json import write_data
from snowstan.toolchain.compile import Executable
from snowstan.toolchain.quiet_import import cmdstanpy

__all__ = ["Chain", "ChainOutput", "run_chains", "write_data"]

_TETHER = Path(__file__).with_name("tether.sh")
_ITERATION = re.compile(rb"Iteration:\s*(\d+) /")
_ROUTINE = re.compile(r"Iteration:|Gradient evaluation|1000 transitions|Adjust your|.*seconds \(")
# cmdstanpy 1.3.0 knows only the second name, and 2 only the first.
_SAVE_GRADIENTS = next(
    name
    for name in ("save_diagnostics", "save_latent_dynamics")
    if name in inspect.signature(cmdstanpy.CmdStanModel.sample).parameters
)
_HINTS: dict[int, str] = {
    signal.SIGILL: ", as happens when a program was built for another CPU",
    9: ", as happens when memory runs out",  # Windows has no name for SIGKILL
}


@dataclass(frozen=True)
class Chain:
    """One run of NUTS with a diagonal metric. Its draws depend on these settings alone.

    `draws` counts iterations after warm-up, of which every `thin`-th is kept. `adapt` says what
    the warm-up tunes: nothing, the step size, or that and the metric. The seed is taken
    modulo 2³¹, and chains that share one get separate streams by their `id`. The variables in
    `without` are not kept, which saves memory.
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
    without: tuple[str, ...] = ()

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
    `last` is the last draw of every variable, kept or not, from which the chain can go on.
    """

    draws: dict[str, np.ndarray]
    step_size: float
    seconds: float
    unconstrained_names: list[str] = field(default_factory=list)
    unconstrained: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    gradient: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    inv_metric: np.ndarray = field(default_factory=lambda: np.empty(0))
    csv: Path | None = None
    last: dict[str, np.ndarray] = field(default_factory=dict)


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
    Path(folder).mkdir(parents=True, exist_ok=True)
    runs = [_Run(chain, executable, Path(data_file), Path(folder)) for chain in chains]
    outputs = {}
    with ExitStack() as stack:
        # cmdstanpy logs every start and end, and takes our capped tree depth for a fault.
        logger, silence = logging.getLogger("cmdstanpy"), lambda _: False
        logger.addFilter(silence)
        stack.callback(logger.removeFilter, silence)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
        pool = ThreadPoolExecutor(parallel or available_cores())
        stack.callback(pool.shutdown, cancel_futures=True)
        group = stack.enter_context(ProcessGroup())  # last, so that the chains are ended first
        lifeline = group.lifeline(Path(scratch, "lifeline").absolute())
        # A call for each chain, since one call for all would hide a death until the last ended.
        pending = {pool.submit(run.sample, lifeline): run for run in runs}
        while pending:
            done = wait(pending, 0.1, FIRST_COMPLETED).done
            group.check_interrupt()
            for future, run in list(pending.items()):
                before = run.finished
                run.listen()
                if future in done:
                    outputs[pending.pop(future)] = run.read(future)
                if on_progress and run.finished > before:
                    on_progress(run.finished - before)
    return [outputs[run] for run in runs]


class _Model(cmdstanpy.CmdStanModel):
    """The tether, in place of a program from that version of CmdStan."""

    def __init__(self, cmdstan_version: str) -> None:
        self._cmdstan_version = cmdstan_version
        try:
            super().__init__(exe_file=_TETHER)
        except RuntimeError as error:
            raise ToolchainError(
                f"cmdstanpy {cmdstanpy.__version__} cannot run CmdStan {cmdstan_version}. Run "
                "`pip install 'cmdstanpy<2'`, or use a current CmdStan."
            ) from error

    def exe_info(self) -> dict[str, str]:
        """Only the version, which serves for one chain. To ask costs a process and a `chdir`."""
        major, minor = self._cmdstan_version.split(".")[:2]
        return {"stan_version_major": major, "stan_version_minor": minor}


class _Run:
    """One chain and its files."""

    def __init__(self, chain: Chain, executable: Executable, data: Path, parent: Path) -> None:
        self.chain, self.program, self.data = chain, executable.path.absolute(), data.absolute()
        self.folder = Path(tempfile.mkdtemp(prefix=f"chain-{chain.id}-", dir=parent)).absolute()
        self.console = self.folder / "console.txt"
        self.cmdstan_version = executable.cmdstan_version
        self.finished = 0

    def sample(self, lifeline: Path) -> float:
        """Run the chain, and return its seconds."""
        chain, options = self.chain, _options(self.chain)
        self.program.stat()  # raises if the cache has been emptied
        settings = {"program": self.program, "lifeline": lifeline, "sig_figs": chain.sig_figs}
        lines = (f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items())
        (self.folder / "settings").write_bytes(os.fsencode("".join(lines)))
        if chain.init is not None:
            options["inits"] = str(self.folder / "init.json")
            write_data(options["inits"], chain.init)
        if chain.inv_metric is not None and not chain.fixed_param:
            options["inv_metric"] = str(self.folder / "metric.json")
            write_data(options["inv_metric"], {"inv_metric": np.asarray(chain.inv_metric, float)})
        started = time.perf_counter()
        _Model(self.cmdstan_version).sample(self.data, output_dir=self.folder, **options)
        # cmdstanpy has just held the whole file to check it. glibc would keep that memory for this
        # thread, which adds a tenth to a fit's peak.
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)
        return time.perf_counter() - started

    def listen(self) -> None:
        # CmdStan announces an iteration before it runs it.
        if announced := _ITERATION.findall(self.printed(1 << 12)):
            self.finished = max(self.finished, int(announced[-1]) - 1)

    def printed(self, most: int) -> bytes:
        """The end of what the chain has printed, since a model may print at every step."""
        if not self.console.exists():
            return b""
        with self.console.open("rb") as file:
            file.seek(max(0, self.console.stat().st_size - most))
            return file.read(most)

    def read(self, sampled: Future[float]) -> ChainOutput:
        chain = self.chain
        try:
            seconds = sampled.result()
            # cmdstanpy's draws() would hold the file's text and two copies of its numbers at once.
            csv = next(path for path in self.folder.glob("*.csv") if "diagnostic" not in path.name)
            table = stan_csv.read_table(csv)
            gradients = _read_gradients(self.folder) if chain.gradients else {}
        except ToolchainError:
            raise
        except (RuntimeError, ValueError, OSError, StopIteration) as error:
            raise self.death(self.cause(error)) from error
        draws = stan_csv.variables(table)
        last = {name: np.array(values[-1]) for name, values in draws.items() if len(values)}
        if chain.without:  # a view would hold on to the whole table
            draws = {name: draws[name].copy() for name in draws if name not in chain.without}
        step_size, metric = table.adaptation
        if len(draws.get("stepsize__", ())):
            step_size = float(draws["stepsize__"][-1])  # more digits than the comment has
        given = 1.0 if chain.inv_metric is None else chain.inv_metric
        if chain.adapt == "step" and metric.size and not np.allclose(metric, given, 1e-4, 0):
            raise self.death("CmdStan changed the metric, which it was told to keep")
        self.finished = chain.iterations
        return ChainOutput(
            draws, step_size, seconds, inv_metric=metric, csv=csv, last=last, **gradients
        )

    def cause(self, error: Exception) -> str:
        if shutil.disk_usage(self.folder).free < 1 << 20:
            return f"the disk of {self.folder} is full"
        if not self.console.exists():
            return f"it could not be started ({error})"
        # cmdstanpy gives the status only in its message.
        if not (found := re.search(r"retcodes=\[(-?\d+)", str(error))):
            # CmdStan exits with status 0 when it cannot write, or finds no step size to start from.
            return "its output is incomplete"
        status = int(found[1])
        number = -status if status < 0 else status - 128  # the shell adds 128 to a signal
        if number not in signal.valid_signals():
            return f"it exited with status {status}"
        name = signal.strsignal(number)
        return f"it was ended by signal {number} ({name}){_HINTS.get(number, '')}"

    def death(self, cause: str) -> SamplingError:
        text = self.printed(1 << 21).decode(errors="replace")
        # CmdStan begins by listing its arguments, down to a blank line.
        said = re.sub(r"(?s)\Amethod = .*?\n\s*\n", "", text).splitlines()
        last = [line.strip() for line in said if line.strip() and not _ROUTINE.match(line)]
        last = list(dict.fromkeys(last[-12:]))[-6:]
        message = f"Chain {self.chain.id} died: {cause}."
        if last:
            message += " Its last output:\n" + "\n".join(f"  {line[:400]}" for line in last)
        if "model.stan" in message:
            message += f"\nLine numbers refer to {self.program.with_suffix('.stan')}"
        log = _keep(f"{self.program}\n{text}", f"chain-{self.chain.id}-")
        return SamplingError(message + (f"\nThe log is {log}" if log else ""))


def _options(chain: Chain) -> dict[str, Any]:
    """A chain's settings as arguments of `CmdStanModel.sample`."""
    # cmdstanpy overwrites this variable, in which -1 means every core.
    threads = int(os.environ.get("STAN_NUM_THREADS") or 1)
    options: dict[str, Any] = {
        "chains": 1,
        "chain_ids": [chain.id],
        # CmdStan 2.27 takes a signed 32-bit seed, and its generator treats 0 as 1.
        "seed": int(chain.seed) % 2**31 or 2**31 - 1,
        "iter_sampling": chain.draws,
        "thin": chain.thin,
        "threads_per_chain": threads if threads > 0 else available_cores(),
        _SAVE_GRADIENTS: chain.gradients,
        "refresh": max(1, chain.iterations // 200),
        "show_progress": False,
    }
    if chain.fixed_param:
        return options | {"fixed_param": True}
    options |= {"iter_warmup": chain.warmup, "max_treedepth": chain.max_depth}
    options |= {"metric": "diag_e", "step_size": float(chain.step_size)}
    if chain.adapt == "none" or chain.warmup == 0:
        return options | {"adapt_engaged": False}
    if chain.adapt == "step":
        # An empty window at the very start never ends, so the metric is never replaced.
        first, window, last = 0, 0, chain.warmup
    elif chain.warmup < 150:
        # Left to shrink the stages itself, CmdStan 2.27 never ends the window either.
        first, last = max(1, chain.warmup * 15 // 100), max(1, chain.warmup // 10)
        window = max(1, chain.warmup - first - last)
    else:
        first, window, last = 75, 25, 50
    stages = {"adapt_init_phase": first, "adapt_metric_window": window, "adapt_step_size": last}
    return options | stages | {"adapt_delta": float(chain.target_accept)}


def _read_gradients(folder: Path) -> dict[str, Any]:
    table = stan_csv.read_table(next(folder.glob("*diagnostic*.csv")))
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
