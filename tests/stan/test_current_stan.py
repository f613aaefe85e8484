"""The programs and the kernel against Stan 2.39, whose stanc and headers ship in httpstan."""

import platform
import subprocess
import sys
import zipfile

import pytest
from filelock import FileLock

import snowstan
from snowstan.base.files import cache_dir
from snowstan.toolchain.source import flatten

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"),
    reason="the wheel is for x86-64 Linux",
)
PROGRAMS = sorted(snowstan.include_path().glob("*.stan"))


@pytest.fixture(scope="module")
def stan():
    folder = cache_dir() / "httpstan-4.17.0"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "unpacked").exists():
            options = "--no-deps --only-binary :all: --python-version 3.12"
            options += " --platform manylinux2014_x86_64"
            download = [
                sys.executable,
                "-m",
                "pip",
                "download",
                *options.split(),
                "httpstan==4.17.0",
            ]
            subprocess.run(download, cwd=folder, check=True)
            with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
                wheel.extractall(folder)
            (folder / "httpstan/stanc").chmod(0o755)
            (folder / "unpacked").touch()
    assert "2.39" in subprocess.check_output([folder / "httpstan/stanc", "--version"], text=True)
    return folder / "httpstan"


def succeed(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stderr


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.name)
def test_stanc_accepts_each_program_without_a_warning(stan, tmp_path, program):
    path = f"--include-paths={snowstan.include_path()}"
    assert succeed([stan / "stanc", path, "--o=model.hpp", program], tmp_path) == ""


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        ("smoothed_svsd", "kernel"),
        ("layered_svsd", "kernel"),
        ("smoothed_svsd_vecchia", "kernel"),
        ("svsd_factor", "stan"),
    ],
)
def test_the_cpp_compiles(stan, tmp_path, model, engine):
    (tmp_path / "model.stan").write_text(flatten(snowstan.include_path() / f"{model}.stan", engine))
    succeed([stan / "stanc", "--allow-undefined", "--o=model.hpp", "model.stan"], tmp_path)
    header = ["-include", snowstan.include_path() / "kernel/kernel.hpp"] * (engine == "kernel")
    flags = [
        "-std=c++17",
        "-fsyntax-only",
        "-w",
        "-D_REENTRANT",
        "-DBOOST_DISABLE_ASSERTS",
        "-x",
        "c++",
    ]
    succeed(["c++", *flags, "-I", stan / "include", *header, "model.hpp"], tmp_path)
