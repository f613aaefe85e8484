"""Try the limits that pyproject.toml declares, each in a new environment.

    python scripts/check_versions.py lowest --python python3.11
    python scripts/check_versions.py newest --python python3.13

Each installs the package, fits a small simulated survey, predicts from it and runs the quick tests.
`lowest` pins every dependency to its lower limit. `newest` then goes past our pin to cmdstanpy 2,
fits and predicts again, and runs the sampler's quick tests.
"""

import argparse
import os
import re
import subprocess
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIT_AND_PREDICT = """
import sys, warnings
from importlib.metadata import version
import numpy as np
import snowstan

warnings.simplefilter("ignore", snowstan.SnowstanWarning)
cores = snowstan.simulate(1, sites=6, measurements=400).cores
snowstan.fit(cores, chains=2, draws=100, thin=1, seed=1, progress=False, out="fit.nc")
density = snowstan.load("fit.nc").predict(cores.table, [1, 10, 50])["mean"].to_numpy()
assert np.all((density > 200) & (density < 917)) and np.all(np.diff(density) > 0), density
names = "cmdstanpy", "arviz", "numpy", "scipy", "pandas", "xarray", "pint"
print("Fitted and predicted on Python", sys.version.split()[0], {n: version(n) for n in names})
"""


def lowest_versions():
    """Each dependency of the package and of its `dask` extra, pinned to its lower limit."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["dask"]]
    return ["==".join(re.match(r"(.+?)>=([\d.]+)", need).groups()) for need in needs]


def check(which, python, folder, tests):
    def run(*words, cwd=folder):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        if subprocess.run(words, cwd=cwd, env=environment).returncode:
            raise SystemExit(f"With the {which} versions, this failed: {' '.join(map(str, words))}")

    def fit_and_test(*paths):
        run(inside, "-c", FIT_AND_PREDICT)
        if tests:
            options = "--quick", "-m", "not long", "-n", "2", "--dist", "loadfile", "-q", "-rfE"
            run(inside, "-m", "pytest", *options, *paths, cwd=ROOT)

    inside = folder / "venv/bin/python"
    install = inside, "-m", "pip", "install", "--quiet", "--no-compile", "--prefer-binary"
    run(python, "-m", "venv", folder / "venv")
    run(*install, "--editable", f"{ROOT}[test]", *(lowest_versions() if which == "lowest" else ()))
    fit_and_test()
    if which == "newest":
        run(*install, "--no-warn-conflicts", "cmdstanpy>=2")
        fit_and_test("tests/sampler")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("which", choices=["lowest", "newest"])
    parser.add_argument("--python", help="default: python3.11 for lowest, python3.13 for newest")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the environment")
    parser.add_argument("--no-tests", action="store_true", help="only install, fit and predict")
    args = parser.parse_args()
    python = args.python or {"lowest": "python3.11", "newest": "python3.13"}[args.which]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        check(args.which, python, folder, not args.no_tests)


if __name__ == "__main__":
    main()
