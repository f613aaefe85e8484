"""The package as users get it: installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import snowstan

ROOT = Path(__file__).parents[1]


def pip(*words):
    subprocess.run([sys.executable, "-m", "pip", *words, "--quiet", "--no-deps"], check=True)


def from_wheel(folder):
    pip("wheel", "--wheel-dir", folder, ROOT)
    return next(folder.glob("snowstan-*.whl"))


def from_git(folder):
    for name in ("snowstan", "stan", "data"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    for words in (
        "init",
        "add .",
        "-c user.name=test -c user.email=test@example.org commit -m test",
    ):
        subprocess.run(["git", *words.split()], cwd=folder, check=True, capture_output=True)
    return f"git+{folder.as_uri()}"


def from_platform_wheel(folder):
    if sys.platform != "linux":
        pytest.skip("models come compiled only for Linux")
    options = "--out", folder, "--programs", "smoothed_svsd.stan"
    subprocess.run([sys.executable, ROOT / "scripts/build_wheel.py", *options], check=True)
    return next(folder.glob("snowstan-*-py3-none-manylinux_*.whl"))


@pytest.mark.parametrize(
    "source", [from_platform_wheel, from_git, pytest.param(from_wheel, marks=pytest.mark.long)]
)
def test_an_installed_package_fits_and_is_never_written_to(tmp_path, source):
    target = tmp_path / "Søren's packages (雪)"
    (tmp_path / "source").mkdir()
    pip("install", "--target", target, source(tmp_path / "source"))
    # Read-only modes do not stop root, so the test looks for any change instead.
    before = {path: path.stat().st_mtime_ns for path in target.rglob("*")}

    environment = os.environ | {"PYTHONPATH": str(target), "PYTHONDONTWRITEBYTECODE": "1"}
    if source is from_platform_wheel:  # which needs no compiler, make or CmdStan
        empty = str(tmp_path / "empty")
        environment |= {"PATH": empty, "HOME": empty, "SNOWSTAN_CACHE": empty, "CMDSTAN": ""}

    def run(*words):
        return subprocess.check_output(
            [sys.executable, *words], cwd=tmp_path, env=environment, text=True
        )

    where = run("-c", "import snowstan as s; print(s.stan_file()); print(s.example_path())")
    program, example = map(Path, where.splitlines())
    assert program.is_relative_to(target) and example.is_relative_to(target)
    tables = [example / "measurements.csv", "--cores", example / "cores.csv", "--min-depth", "110"]
    run(
        target / "bin/snowstan", "fit", *tables, "--chains", "2", "--draws", "10", "--out", "fit.nc"
    )
    assert snowstan.load(tmp_path / "fit.nc").attrs["engine"] == "kernel"
    assert {path: path.stat().st_mtime_ns for path in target.rglob("*")} == before
    assert not (tmp_path / "empty/models").exists()


@pytest.mark.parametrize("name", snowstan.__all__)
def test_every_public_name_exists_and_is_in_the_api_page(name):
    assert isinstance(getattr(snowstan, name), type(snowstan)) == (name == "plots")
    assert f"`{name}" in (ROOT / "docs/api.md").read_text("utf-8")
