"""Compiling Stan programs into the user's cache.

CmdStan's makefile supplies the flags, but stanc, the compiler and the linker are run from here.
make, and so cmdstanpy's compile, would scan every header first, write into CmdStan's folder, split
paths at spaces, and leave a compiler running after Python is killed.
"""

import hashlib
import json
import os
import platform
import re
import shlex
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from snowstan.base import resources
from snowstan.base.errors import InputError, ToolchainError, warn
from snowstan.base.files import atomic_write, cache_dir
from snowstan.base.processes import exclusive, last_words, run_logged, say
from snowstan.toolchain import edits, make, source
from snowstan.toolchain.install import cmdstan_version, setup

ENGINES = ("auto", "kernel", "stan")

_MODEL_HEADER = "stan/src/stan/model/model_header.hpp"
_OUT_OF_RESOURCES = re.compile(
    r"Killed|Terminated|Interrupt|No space left|quota exceeded|out of memory|memory exhausted"
    r"|[Cc]annot allocate|signal \d+"
)


@dataclass(frozen=True)
class Executable:
    """A compiled model. The text that it was compiled from is `model.stan`, beside it."""

    path: Path
    engine: str
    cmdstan_version: str


class CompileError(ToolchainError):
    """A step of the compile failed. It is `lasting` if another try would fail the same way."""

    def __init__(self, message: str, lasting: bool = False) -> None:
        super().__init__(message)
        self.lasting = lasting


@dataclass(frozen=True)
class _Job:
    name: str
    lines: list[source.Line]
    headers: dict[str, bytes]  # the kernel, read once so that what is hashed is what is compiled
    engine: str
    cmdstan: Path
    extra_flags: list[str]

    def folder(self, for_this_cpu: bool) -> Path:
        return (
            cache_dir()
            / "models"
            / _digest(
                source.join(self.lines),
                {name: hashlib.sha256(text).hexdigest() for name, text in self.headers.items()},
                self.toolchain(for_this_cpu),
            )
        )

    def toolchain(self, for_this_cpu: bool) -> list[object]:
        # The compiler's version is left out: a binary stays good on a node that has no compiler.
        return [
            os.path.realpath(self.cmdstan),
            cmdstan_version(self.cmdstan),
            make.flag_settings(self.cmdstan),
            self.extra_flags,
            [sys.platform, platform.machine(), platform.libc_ver()],
            make.cpu_features() if for_this_cpu else None,
        ]

    def cached(self) -> Executable | None:
        # Only make knows whether the flags tie a binary to its CPU, and asking it is slow.
        for for_this_cpu in (False, True):
            path = self.folder(for_this_cpu) / "model"
            if os.access(path, os.X_OK) and path.stat().st_size:
                return Executable(path, self.engine, cmdstan_version(self.cmdstan))
        return None


def check_engine(engine: str) -> None:
    """Refuse a name that is not in `ENGINES`."""
    if engine not in ENGINES:
        raise InputError(f"Unknown engine {engine!r}. Choose one of {', '.join(ENGINES)}.")


def compile_model(
    stan_file: str | os.PathLike[str], engine: str = "auto", *, extra_flags: Sequence[str] = ()
) -> Executable:
    """Compile a Stan program, or find it in the cache.

    "kernel" uses the C++ kernel and "stan" the pure Stan functions. "auto" uses the kernel, or
    pure Stan with a warning if the kernel does not compile or would ignore the user's edits. A
    program that includes nothing of the kernel is always pure Stan. `extra_flags` go to the
    compiler and the linker.
    """
    check_engine(engine)
    name, flags = Path(stan_file).name, list(extra_flags)
    lines = source.flatten_lines(stan_file, "stan")
    kernel_lines = lines if engine == "stan" else source.flatten_lines(stan_file, "kernel")
    pure = _Job(name, lines, {}, "stan", setup(), flags)
    if source.join(kernel_lines) == source.join(lines):
        return _get(pure)
    if edited := edits.overridden(lines, kernel_lines):
        reason = f"{name} has its own {', '.join(edited)}, which the C++ kernel would ignore"
        if engine == "kernel":
            raise InputError(f"{reason}. Choose the engine `stan`, or undo those edits.")
        warn(f"{reason}, so it runs in slower, pure Stan. The engine `stan` silences this.")
        return _get(pure)
    files = sorted((resources.include_path() / "kernel").glob("*.hpp"))
    headers = {file.name: file.read_bytes() for file in files}
    kernel = _Job(name, kernel_lines, headers, "kernel", pure.cmdstan, flags)
    return _get(kernel) if engine == "kernel" else kernel.cached() or _get_either(kernel, pure)


def _get_either(kernel: _Job, pure: _Job) -> Executable:
    # The note is per compiler, so that an upgrade gets a new try.
    compiler = shutil.which(make.default_compiler())
    identity = compiler and [os.path.realpath(compiler), os.stat(compiler).st_size]
    note = kernel.folder(False).with_suffix(f".{_digest(identity)}.failed")
    if note.exists():
        reason, executable = note.read_text("utf-8", "replace"), _get(pure)
    else:
        try:
            return _get(kernel)
        except (CompileError, InputError) as error:
            # If this fails too, the fault is not the kernel's and the user hears of that alone.
            reason, executable = str(error), _get(pure)
            if not isinstance(error, CompileError) or error.lasting:
                with atomic_write(note) as temporary:
                    temporary.write_text(reason, "utf-8", "replace")
    warn(
        "The C++ kernel did not compile, so the same model runs in pure Stan, which is slower. "
        f"Choose the engine `kernel` to try again, or `stan` to silence this.\n{reason}"
    )
    return executable


def _get(job: _Job) -> Executable:
    if found := job.cached():
        return found
    with exclusive(job.folder(False).with_suffix(".lock"), f"compiling {job.name}"):
        if found := job.cached():
            return found
        recipe = make.read_recipe(job.cmdstan)
        flags = [*recipe.compile, *recipe.program_flags, *job.extra_flags]
        for_this_cpu = bool(make.CPU_FLAG.search(" ".join(flags)))
        folder = job.folder(for_this_cpu)
        work = folder.with_suffix(".building")
        for stale in (folder, work):
            shutil.rmtree(stale, ignore_errors=True)
        work.mkdir()
        try:
            _build(job, recipe, work, for_this_cpu)
            # The folder gets its name last, so that a killed compile leaves nothing to be found.
            work.rename(folder)
        finally:
            shutil.rmtree(work, ignore_errors=True)
    return Executable(folder / "model", job.engine, cmdstan_version(job.cmdstan))


def _build(job: _Job, recipe: make.Recipe, work: Path, for_this_cpu: bool) -> None:
    _translate(job, recipe, work)
    say(f"Compiling {job.name}{' with the C++ kernel' if job.engine == 'kernel' else ''} (once)")
    # GCC uses the precompiled header only if it is the first file included, and not from within
    # another header, so it must be named before the kernel.
    includes: list[str | Path] = ["-include", _MODEL_HEADER]
    if job.engine == "kernel":
        (work / "kernel").mkdir()
        for name, text in job.headers.items():
            (work / "kernel" / name).write_bytes(text)
        includes += ["-include", work / "kernel/kernel.hpp"]
    model = work / "model.o"
    rest = [*job.extra_flags, *includes, "-x", "c++", "-o", model, work / "model.hpp"]
    flags = recipe.program_flags
    try:
        _run(job, [*recipe.compile, *flags, *rest], work)
    except CompileError as error:
        # Where GCC ignores a precompiled header that is missing or stale, Clang stops.
        if "-include-pch" not in flags or not re.search("PCH|AST file|precompiled", str(error)):
            raise
        at = flags.index("-include-pch")
        _run(job, [*recipe.compile, *flags[:at], *flags[at + 2 :], *rest], work)
    main = _main_object(job, recipe, work, for_this_cpu)
    libraries = [*recipe.link_flags, *recipe.libraries]
    _run(job, [*recipe.link, *job.extra_flags, model, main, *libraries, "-o", work / "model"], work)
    model.unlink()
    with (work / "model").open("rb") as binary:
        os.fsync(binary.fileno())


def _translate(job: _Job, recipe: make.Recipe, work: Path) -> None:
    (work / "model.stan").write_text(source.join(job.lines), "utf-8")
    flags = recipe.stanc_flags
    if job.engine == "kernel" and "--allow-undefined" not in flags:
        flags = [*flags, "--allow-undefined"]
    stanc, log = job.cmdstan / "bin/stanc", work / "stanc.log"
    try:
        status = run_logged([stanc, *flags, "--o=model.hpp", "model.stan"], log, cwd=work)
    except OSError as error:
        raise ToolchainError(f"Cannot run the Stan compiler {stanc}: {error.strerror}.") from error
    if status:
        message = log.read_text("utf-8", "replace").strip()
        if fault := re.search(r"(?s)(Syntax|Semantic) error.*", message):
            explained = source.point_at_sources(fault[0], job.lines)
            raise InputError(f"Stan cannot compile {job.name}.\n{explained}")
        raise CompileError(f"{stanc} failed on {job.name} with status {status}.\n{message}")


def _main_object(job: _Job, recipe: make.Recipe, work: Path, for_this_cpu: bool) -> Path:
    prebuilt = job.cmdstan / recipe.main_object[0]
    # Eigen's alignment follows the CPU flags, and both objects must agree on it. The prebuilt one
    # may also have been made on another CPU, or not at all for options such as STAN_THREADS.
    if prebuilt.exists() and not for_this_cpu:
        return prebuilt
    own = cache_dir() / "models" / f"main-{_digest(job.toolchain(for_this_cpu))}.o"
    with exclusive(own.with_suffix(".lock"), "compiling CmdStan's main program"):
        if not own.exists():
            command = [*recipe.compile, *job.extra_flags, "src/cmdstan/main.cpp"]
            _run(job, [*command, "-o", work / "main.o"], work)
            (work / "main.o").replace(own)
    return own


def _run(job: _Job, command: list[str | Path], work: Path) -> None:
    log = work / "step.log"
    log.write_bytes(os.fsencode(shlex.join(map(str, command)) + "\n"))
    # With its temporary files here, a killed compiler leaves none behind.
    env = {**make.environment(), "TMPDIR": str(work)}
    status = run_logged(command, log, cwd=job.cmdstan, env=env)
    text = log.read_bytes()
    with (work / "compile.log").open("ab") as whole:
        whole.write(text)
    log.write_bytes(text.partition(b"\n")[2])
    if status:
        starved = status < 0 or _OUT_OF_RESOURCES.search(log.read_text("utf-8", "replace"))
        hint = "\nThe compiler was stopped, or ran out of memory or disk space." if starved else ""
        kept = (work / "compile.log").replace(work.with_suffix(".log"))
        raise CompileError(
            f"Compiling {job.name} failed:\n{last_words(log, 4)}{hint}\nThe log is {kept}",
            lasting=not starved,
        )
    log.unlink()


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]
