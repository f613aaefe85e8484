"""Build a wheel for this platform that holds the main models compiled.

    make wheel

The models come from the cache, or are compiled into it. They are stripped, and take along every
library but the C library, whose version sets the wheel's tag. With conda's CmdStan that is glibc
2.17 or older, whatever this machine has. It needs Linux, binutils and the `wheel` extra.
"""

import argparse
import json
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from snowstan.base import resources
from snowstan.base.errors import SnowstanError
from snowstan.base.processes import available_cores
from snowstan.toolchain import make, shipped
from snowstan.toolchain.compile import compile_model, source_digest
from snowstan.toolchain.install import setup

ROOT = Path(__file__).resolve().parents[1]
PROGRAMS = [
    f"{model}{process}.stan"
    for process in ("", "_vecchia")
    for model in ("smoothed_svsd", "layered_svsd", "melt_svsd")
]
GLIBC = re.compile(r"lib(c|m|dl|rt|pthread)\.so")
LIBRARY_PATH = b"$ORIGIN/../lib"
MOST_COMPILES = 3  # at once, since each takes 3 GB
NOTICE = """\
The programs in this folder were compiled with CmdStan {version}. They hold Stan, Stan Math, Eigen,
Boost, SUNDIALS, CLI11 and RapidJSON, whose source is at https://github.com/stan-dev/cmdstan.

lib holds oneTBB (Apache-2.0; source at https://github.com/uxlfoundation/oneTBB), and GCC's
libstdc++ and libgcc (GPL-3.0-or-later WITH GCC-exception-3.1; source at https://gcc.gnu.org). They
are stripped of symbols, and otherwise as they came.

The texts that came with them are in licences.
"""


def run(*words):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(done.args)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def libraries(program):
    """Where the loader finds each library that a program needs, besides the C library."""
    found = re.findall(r"(?m)^\s*(\S+) => (.+?)(?: \(0x\w+\))?$", run("ldd", program))
    return {name: Path(path) for name, path in found if not GLIBC.match(name)}


def copy_program(program, target):
    """Make a stripped copy that looks for libraries in ../lib, and put them there."""
    lib = target.parents[1] / "lib"
    for folder in (lib, target.parent):
        folder.mkdir(parents=True, exist_ok=True)
    for name, path in libraries(program).items():
        if not (lib / name).exists():
            run("strip", "--strip-unneeded", "-o", lib / name, path)
    run("strip", "-o", target, program)
    found = re.search(r"(?m)^\s*R(?:UN)?PATH\s+(.+)$", run("objdump", "-p", target))
    if not found or len(old := found[1].encode()) < len(LIBRARY_PATH):
        raise SystemExit(f"{program} has no library path to replace. Use the source conda.")
    new = LIBRARY_PATH.ljust(len(old), b"\0")
    target.write_bytes(target.read_bytes().replace(old + b"\0", new + b"\0"))
    for name, path in libraries(target).items():
        if path.resolve().parent != lib.resolve():
            raise SystemExit(f"The copy of {program} takes {name} from {path}, outside the wheel.")


def add_programs(folder, stan_files):
    """Fill the package's folder of compiled models."""
    with ThreadPoolExecutor(min(available_cores(), MOST_COMPILES)) as pool:
        compiled = list(pool.map(lambda file: compile_model(file, "kernel"), stan_files))
    index = {}
    for file, executable in zip(stan_files, compiled, strict=True):
        copy_program(executable.path, folder / file.stem / "model")
        shutil.copy(executable.path.with_name("model.stan"), folder / file.stem)
        index[file.name] = {
            "folder": file.stem,
            "source_digest": source_digest(file),
            "cmdstan_version": executable.cmdstan_version,
        }
    (folder / shipped.INDEX).write_text(json.dumps(index, indent=2), "utf-8")
    (folder / "NOTICE").write_text(NOTICE.format(version=compiled[0].cmdstan_version), "utf-8")


def add_licences(folder, cmdstan):
    math = cmdstan / "stan/lib/stan_math"
    shutil.copytree(math / "licenses", folder)
    texts = {
        "cmdstan": cmdstan / "LICENSE",
        "stan": cmdstan / "stan/LICENSE.md",
        "stan-math": math / "LICENSE.md",
        "gcc-exception": cmdstan.parents[1] / "share/licenses/gcc/RUNTIME.LIBRARY.EXCEPTION",
        "gpl-3": Path("/usr/share/common-licenses/GPL-3"),
    }
    for name, path in texts.items():
        if path.is_file():
            shutil.copy(path, folder / f"{name}-license.txt")


def platform_tag(folder):
    """That of the newest glibc that a program or a library asks for."""
    needs = run("objdump", "-p", *folder.glob("*/model"), *folder.glob("lib/*"))
    minor = max(17, *map(int, re.findall(r"GLIBC_2\.(\d+)", needs)))
    return f"manylinux_2_{minor}_{platform.machine()}"


def build(out, programs=PROGRAMS):
    """Build the wheel in the folder `out`, and return its path."""
    if sys.platform != "linux":
        raise SystemExit("Models can be shipped compiled only for Linux. Use `pip install .`")
    cmdstan = setup()
    if flag := make.CPU_FLAG.search(" ".join(make.read_recipe(cmdstan).compile)):
        raise SystemExit(f"{flag[0]} would tie the wheel to this CPU. Build without that flag.")
    with tempfile.TemporaryDirectory() as scratch:
        run(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, ROOT)
        run(sys.executable, "-m", "wheel", "unpack", "--dest", scratch, *Path(scratch).iterdir())
        (info,) = Path(scratch).glob("*/*.dist-info/WHEEL")
        tree = info.parents[1]
        folder = tree / "snowstan" / resources.compiled_path().name
        add_programs(folder, [resources.include_path() / name for name in programs])
        add_licences(folder / "licences", cmdstan)
        tag = f"py3-none-{platform_tag(folder)}"
        text = info.read_text().replace("py3-none-any", tag)
        info.write_text(text.replace("Root-Is-Purelib: true", "Root-Is-Purelib: false"))
        out.mkdir(parents=True, exist_ok=True)
        run(sys.executable, "-m", "wheel", "pack", "--dest-dir", out, tree)
    return out / f"{tree.name}-{tag}.whl"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=ROOT / "dist", help="default: dist")
    parser.add_argument("--programs", nargs="+", default=PROGRAMS, help="default: all six")
    args = parser.parse_args()
    try:
        wheel = build(args.out, args.programs)
    except SnowstanError as error:
        raise SystemExit(str(error)) from error
    print(f"{wheel} ({wheel.stat().st_size / 1e6:.1f} MB)")


if __name__ == "__main__":
    main()
