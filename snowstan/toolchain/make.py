"""What we ask of make and the C++ compiler: that they exist, and CmdStan's flags."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from snowstan.base.errors import ToolchainError

# Flags whose code may not run on another CPU of the same architecture. conda's compilers always
# name a baseline, which does not count.
CPU_FLAG = re.compile(
    r"(?<!\S)(?:-m(?:arch|cpu)=(?!(?:nocona|core2|x86-64|armv8-a)(?!\S))"
    r"|-m(?:avx|fma|bmi|f16c|sse4)|-xHost)\S*"
)
_FLAG_VARIABLE = re.compile(
    r"O|CXX|CXX_TYPE|(CXXFLAGS|CPPFLAGS|LDFLAGS|LDLIBS)(_\w+)?|STANCFLAGS|PRECOMPILED_HEADERS"
    r"|STAN_(THREADS|MPI|OPENCL|CPP_OPTIMS|NO_RANGE_CHECKS)|TBB_(LIB|INC|INTERFACE_NEW)"
)
# A make that runs us passes on its own options, and the rest are CmdStan's names for its own
# folders, which cluster modules also use for theirs.
_NOT_INHERITED = {"MAKEFLAGS", "MFLAGS", "MAKELEVEL", "MAKEFILES", "GNUMAKEFLAGS"} | {
    *("STAN", "MATH", "BOOST", "EIGEN", "TBB", "SUNDIALS", "OPENCL", "INC", "EXE", "USER_HEADER")
}

# CmdStan renamed LIBSUNDIALS to SUNDIALS_TARGETS. With no goal on the command line, no version
# of its makefile scans dependencies or writes anything.
_QUERY = """
$(info snowstan compiler=$(CXX))
$(info snowstan stanc_flags=$(STANCFLAGS))
$(info snowstan compile=$(COMPILE.cpp))
$(info snowstan program_flags=$(CXXFLAGS_PROGRAM))
$(info snowstan link=$(LINK.cpp))
$(info snowstan main_object=$(CMDSTAN_MAIN_O))
$(info snowstan link_flags=$(LDLIBS))
$(info snowstan libraries=$(or $(SUNDIALS_TARGETS),$(LIBSUNDIALS)) $(MPI_TARGETS) $(TBB_TARGETS))
$(info snowstan precompiled_header=$(PRECOMPILED_MODEL_HEADER))
.DEFAULT_GOAL := snowstan-query
.PHONY: snowstan-query
snowstan-query: ; @:
"""


@dataclass(frozen=True)
class Recipe:
    """The words of CmdStan's commands for building a model. Paths are relative to its folder."""

    compiler: list[str]
    stanc_flags: list[str]
    compile: list[str]
    program_flags: list[str]
    link: list[str]
    main_object: list[str]
    link_flags: list[str]
    libraries: list[str]
    precompiled_header: list[str] = field(default_factory=list)


def read_recipe(cmdstan: Path) -> Recipe:
    """Ask CmdStan's makefile how it would build a model, with make/local and the environment."""
    require_tools(None, cmdstan)
    answer = subprocess.run(
        [make_command(cmdstan), "-s", "-f", "makefile", "-f", "-"],
        input=_QUERY.encode(),
        capture_output=True,
        cwd=cmdstan,
        env=environment(),
    )
    values = dict(re.findall(r"(?m)^snowstan (\w+)=(.*)$", os.fsdecode(answer.stdout)))
    if answer.returncode or not values:
        raise ToolchainError(
            f"make cannot read the makefile of the CmdStan in {cmdstan}. Check its make/local.\n"
            + answer.stderr.decode(errors="replace").strip()
        )
    recipe = Recipe(**{name: shlex.split(value) for name, value in values.items()})
    require_tools(recipe.compiler[0], cmdstan)
    return recipe


def flag_settings(cmdstan: Path) -> list[str]:
    """Everything that the user has set which changes the recipe, read without running make."""
    settings = [f"{k}={v}" for k, v in sorted(os.environ.items()) if _FLAG_VARIABLE.fullmatch(k)]
    for file in (Path.home() / ".config/stan/make.local", cmdstan / "make/local"):
        if os.path.isfile(file):
            lines = (line.strip() for line in file.read_text("utf-8", "replace").splitlines())
            settings += [line for line in lines if line and not line.startswith("#")]
    return settings


def cpu_features() -> str:
    """A description of this CPU that differs wherever the instruction set does."""
    if sys.platform == "darwin":
        names = ["brand_string", "features", "leaf7_features"]
        command = ["/usr/sbin/sysctl", "-i", *(f"machdep.cpu.{name}" for name in names)]
        return subprocess.run(command, capture_output=True, text=True).stdout or platform.node()
    try:
        with open("/proc/cpuinfo") as info:
            for line in info:
                name, _, value = line.partition(":")
                if name.strip().lower() in ("flags", "features", "isa", "cpu"):
                    return " ".join(sorted(value.split()))
    except OSError:
        pass
    return platform.node()


def make_command(cmdstan: Path | None = None) -> str:
    """The make program. A conda environment has one beside its CmdStan."""
    beside = cmdstan and shutil.which(cmdstan.parent / "make")
    return os.environ.get("MAKE") or str(beside or "make")


def default_compiler() -> str:
    """The compiler that a CmdStan with no make/local uses."""
    words = shlex.split(environment().get("CXX", ""))
    return words[0] if words else "clang++" if sys.platform == "darwin" else "g++"


def environment() -> dict[str, str]:
    """The environment for make and the compiler."""
    env = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
    # An active conda environment names -O2 here, where it would override CmdStan's -O3.
    if env.get("CONDA_PREFIX", "\0") in env.get("CPPFLAGS", ""):
        env["CPPFLAGS"] = re.sub(r"(?<!\S)-O2(?!\S)", "", env["CPPFLAGS"])
    if not env.get("CXX"):
        env.pop("CXX", None)
        if not shutil.which("g++") and shutil.which("clang++"):
            env["CXX"] = "clang++"
    # CmdStan tells a compiler's kind from its name, and stops at c++ or conda's names.
    elif not re.search(r"g\+\+|clang", env["CXX"]) and "TBB_CXX_TYPE" not in env:
        command = f"{env['CXX']} -dM -E -x c++ /dev/null"
        macros = subprocess.run(command, shell=True, capture_output=True).stdout
        if b"__GNUC__" in macros:  # which Clang defines too
            env["TBB_CXX_TYPE"] = "clang" if b"__clang__" in macros else "gcc"
    return env


def require_tools(compiler: str | None, cmdstan: Path | None = None) -> None:
    """Raise `ToolchainError`, saying what to install, unless make and `compiler` exist."""
    if os.name == "nt":
        raise ToolchainError("Fitting needs Linux or macOS. On Windows, run snowstan under WSL.")
    make = make_command(cmdstan)
    missing = [] if shutil.which(make) else [f"make ({make})"]
    if compiler and not shutil.which(compiler):
        missing.append(f"a C++ compiler ({compiler})")
    if missing:
        raise ToolchainError(
            f"Stan needs {' and '.join(missing)}, which cannot be found. To install:\n"
            "  Debian, Ubuntu   sudo apt-get install g++ make\n"
            "  Fedora, RHEL     sudo dnf install gcc-c++ make\n"
            "  macOS            xcode-select --install\n"
            "  conda            conda install -c conda-forge cxx-compiler make\n"
            "On a cluster, try `module load gcc`. Set CXX to use a compiler of another name."
        )
