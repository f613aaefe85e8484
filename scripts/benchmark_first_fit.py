"""How long a new user waits for a first result. Run it with nothing else running.

    python scripts/benchmark_first_fit.py wheel ENVIRONMENT
    python scripts/benchmark_first_fit.py demo

`wheel` takes a new virtual environment in which the wheel of `make wheel` is installed. It times
the default fit of the paper's size there, with an empty cache and nothing on the PATH, and then
here, with the model cached. `demo` times `make demo` in a fresh clone with an empty cache, on each
source.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import snowstan
from snowstan.toolchain.compile import compile_model

ROOT = Path(__file__).resolve().parents[1]


def timed(name, command, folder, env):
    """Print a command's wall and CPU time, and return the first."""

    def cpu():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    started, used = time.perf_counter(), cpu()
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{name} failed:\n{done.stdout}{done.stderr}")
    seconds = time.perf_counter() - started
    print(f"{name}: {seconds:.0f} s, and {cpu() - used:.0f} s of CPU time", flush=True)
    return seconds


def wheel(folder, environment, options):
    compile_model(snowstan.stan_file())
    example, empty = snowstan.example_path(), str(folder / "empty")
    fit = ["-m", "snowstan", "fit", example / "measurements.csv", "--cores", example / "cores.csv"]
    fit += ["--seed", "1", "--quiet", "--out", "fit.nc", *options]
    bare = {"PATH": empty, "HOME": empty, "SNOWSTAN_CACHE": empty}
    first = timed("From the wheel", [environment.absolute() / "bin/python", *fit], folder, bare)
    cached = timed("With the model cached", [sys.executable, *fit], folder, None)
    print(f"The wheel's first fit takes {first / cached:.2f} times as long.")


def demo(folder):
    seconds = {}
    for source in ("conda", "pypi"):
        clone = folder / source
        subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
        env = {name: v for name, v in os.environ.items() if name not in ("CMDSTAN", "PYTHONPATH")}
        env |= {"SNOWSTAN_CMDSTAN_SOURCE": source, "SNOWSTAN_CACHE": f"{clone}-cache"}
        env |= {"PIP_NO_CACHE_DIR": "1"}  # or the second would use the first's downloads
        seconds[source] = timed(f"make demo on {source}", ["make", "demo"], clone, env)
    print(f"conda takes {seconds['conda'] / seconds['pypi']:.2f} of the time.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    cases = parser.add_subparsers(dest="case", required=True)
    cases.add_parser("demo")
    add = cases.add_parser("wheel").add_argument
    add("environment", type=Path)
    add("options", nargs=argparse.REMAINDER, help="for `snowstan fit`")
    args = parser.parse_args()
    if args.case == "demo" and any(Path.home().glob(".cmdstan/cmdstan-*")):
        parser.error("The CmdStan in ~/.cmdstan would serve for both sources. Set HOME elsewhere.")
    with tempfile.TemporaryDirectory() as folder:
        if args.case == "wheel":
            wheel(Path(folder), args.environment, args.options)
        else:
            demo(Path(folder))


if __name__ == "__main__":
    main()
