"""conda-forge's CmdStan, which comes built and with its own compiler and make.

It gets an environment of its own in the cache, which is never activated.
"""

import os
import re
import shutil
from pathlib import Path

from snowstan.base.errors import ToolchainError
from snowstan.base.processes import last_words, run_logged, say

INSTALLERS = ("micromamba", "mamba", "conda")
TREE = "bin/cmdstan"
"""CmdStan's folder within an environment."""

# An active environment's flags would lower the optimisation, and link that environment's libraries.
_LOCAL = """
# From snowstan, whose environment this is.
CXX = {compiler}
PRECOMPILED_HEADERS = true
$(foreach name,CXXFLAGS CPPFLAGS LDFLAGS,\
$(if $(findstring $(CONDA_PREFIX),$($(name))),$(eval $(name) :=)))
"""


def installer() -> str | None:
    """The first of `INSTALLERS` on the PATH, or the one that an active shell has named."""
    names = (*INSTALLERS, os.environ.get("MAMBA_EXE"), os.environ.get("CONDA_EXE"))
    return next(filter(None, (name and shutil.which(name) for name in names)), None)


def create(prefix: Path, version: str, downloads: Path) -> None:
    """Make a new environment with that version of CmdStan, and point it at its own compiler."""
    if (program := installer()) is None:
        raise ToolchainError("The source conda needs micromamba, mamba or conda on the PATH.")
    # The compiler's own settings hold the environment's path, unquoted.
    if unusable := re.search(r"[^\w./@+~-]", str(prefix)):
        raise ToolchainError(
            f"conda's compiler cannot work in {prefix}, because that path contains "
            f"{unusable[0]!r}. Set SNOWSTAN_CACHE to another folder."
        )
    downloads.mkdir(parents=True, exist_ok=True)
    log = prefix.with_name(f"{prefix.name}-install.log")
    log.unlink(missing_ok=True)
    command: list[str | Path] = [program, "create", "--yes", "--quiet", "--prefix", prefix]
    command += ["--override-channels", "--channel", "conda-forge", f"cmdstan={version}"]
    # The user's settings still choose a mirror or a proxy, but nothing is left among their files.
    env = {**os.environ, "CONDA_PKGS_DIRS": str(downloads), "CONDA_REGISTER_ENVS": "false"}
    env |= {"MAMBA_REGISTER_ENVS": "false"}
    name = Path(program).name
    say(f"Installing CmdStan {version} and its compiler in {prefix} with {name} (once)")
    if run_logged(command, log, env=env):
        raise ToolchainError(
            f"{name} could not install CmdStan:\n{last_words(log, 4)}\nThe log is {log}"
        )
    compilers = [*prefix.glob("bin/*-g++"), *prefix.glob("bin/*-clang++")]
    local = prefix / TREE / "make/local"
    if not (compilers and local.is_file()):
        raise ToolchainError(f"{name} left no CmdStan with a compiler in {prefix}. See {log}")
    local.write_text(local.read_text("utf-8") + _LOCAL.format(compiler=compilers[0]), "utf-8")
