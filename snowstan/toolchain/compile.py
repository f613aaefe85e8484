"""Compiling Stan programs into the user's cache.

CmdStan's makefile supplies the flags, but stanc, the compiler and the linker are run from here.
make, and so cmdstanpy's compile, would scan every header first, write into CmdStan's folder, split
paths at spaces, and leave a compiler running after Python is killed.
"""

import contextlib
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
from functools import cached_property
from pathlib import Path

from snowstan.base.errors import InputError, ToolchainError, warn
from snowstan.base.files import atomic_write, cache_dir
from snowstan.base.processes import exclusive, last_words, run_logged, say
from snowstan.toolchain import edits, header, make, shipped, source
from snowstan.toolchain.install import (
    cmdstan_version,
    get_cmdstan,
    lacks_own_header,
    own_compiler_flags,
)
from snowstan.toolchain.kernel import Headers, headers_for
from snowstan.toolchain.trimming import trimmed

ENGINES = ("auto", "kernel", "stan")
QUICK_NUMBERS = Path(__file__).with_name("quick_numbers.hpp")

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
    headers: Headers | None  # of the kernel, which pure Stan does without
    extra_flags: list[str]

    @property
    def engine(self) -> str:
        return "kernel" if self.headers else "stan"

    @cached_property
    def cmdstan(self) -> Path:
        return get_cmdstan()

    @cached_property
    def source_digest(self) -> str:
        texts = self.headers.texts if self.headers else {}
        hashes = {name: hashlib.sha256(text).hexdigest() for name, text in texts.items()}
        return _digest(source.join(self.lines), hashes)

    def folder(self, for_this_cpu: bool) -> Path:
        return cache_dir() / "models" / _digest(self.source_digest, self.toolchain(for_this_cpu))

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
    """Compile a Stan program, or find it in the package or the cache.

    "kernel" uses the C++ kernel and "stan" the pure Stan functions. "auto" uses the kernel, or
    pure Stan with a warning if the kernel does not compile or would ignore the user's edits. A
    program that includes nothing of the kernel is always pure Stan. `extra_flags` go to the
    compiler and the linker.
    """
    check_engine(engine)
    pure, kernel = _jobs(Path(stan_file), engine, list(extra_flags))
    if kernel is None:
        return _get(pure)
    if edited := edits.overridden(pure.lines, kernel.lines):
        reason = f"{pure.name} has its own {', '.join(edited)}, which the C++ kernel would ignore"
        if engine == "kernel":
            raise InputError(f"{reason}. Choose the engine `stan`, or undo those edits.")
        warn(f"{reason}, so it runs in slower, pure Stan. The engine `stan` silences this.")
        return _get(pure)
    if not extra_flags and (found := shipped.find(Path(stan_file), kernel.source_digest)):
        return Executable(found.path, "kernel", found.cmdstan_version)
    return _get(kernel) if engine == "kernel" else kernel.cached() or _get_either(kernel, pure)


def source_digest(stan_file: Path) -> str:
    """A digest of the Stan text and the headers that the kernel's engine compiles."""
    pure, kernel = _jobs(stan_file, "kernel", [])
    return (kernel or pure).source_digest


def comes_compiled(stan_file: Path, engine: str) -> bool:
    """Whether the package holds this program compiled, so that no CmdStan may be needed."""
    return engine != "stan" and shipped.lists(source_digest(stan_file))


def _jobs(stan_file: Path, engine: str, flags: list[str]) -> tuple[_Job, _Job | None]:
    """That of pure Stan, and that of the kernel if it is wanted and the program uses it."""
    pure = _Job(stan_file.name, source.flatten_lines(stan_file, "stan"), None, flags)
    lines = pure.lines if engine == "stan" else source.flatten_lines(stan_file, "kernel")
    if source.join(lines) == source.join(pure.lines):
        return pure, None
    return pure, _Job(pure.name, lines, headers_for(lines), flags)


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
            with contextlib.ExitStack() as meanwhile:
                if lacks_own_header(job.cmdstan):
                    meanwhile.enter_context(header.precompiling(job.cmdstan, recipe))
                _build(job, recipe, work, for_this_cpu)
                # The folder gets its name last, so a killed compile leaves nothing to be found.
                work.rename(folder)
        finally:
            shutil.rmtree(work, ignore_errors=True)
    return Executable(folder / "model", job.engine, cmdstan_version(job.cmdstan))


def _build(job: _Job, recipe: make.Recipe, work: Path, for_this_cpu: bool) -> None:
    _translate(job, recipe, work)
    say(f"Compiling {job.name}{' with the C++ kernel' if job.engine == 'kernel' else ''} (once)")
    # GCC uses the precompiled header only if it is the first file included, and not from within
    # another header, so it must be named before the kernel.
    includes: list[str | Path] = ["-include", header.MODEL_HEADER, "-include", QUICK_NUMBERS]
    if job.headers:
        (work / "kernel").mkdir()
        for name, text in job.headers.texts.items():
            (work / "kernel" / name).write_bytes(text)
        for name in job.headers.included:
            includes += ["-include", work / "kernel" / name]
    model = work / "model.o"
    more = job.extra_flags or own_compiler_flags(job.cmdstan, recipe)
    rest = [*more, *includes, "-x", "c++", "-o", model, work / "model.hpp"]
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
    _run(job, [*recipe.link, *more, model, main, *libraries, "-o", work / "model"], work)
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
    code = work / "model.hpp"
    code.write_bytes(os.fsencode(trimmed(os.fsdecode(code.read_bytes()))))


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
    env = {**make.environment(), "TMPDIR": str(work), "MAKE": make.make_command(job.cmdstan)}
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
