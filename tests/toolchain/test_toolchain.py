import hashlib
import http.server
import importlib.util
import os
import platform
import shutil
import signal
import sys
import threading
import time
from dataclasses import replace

import pytest
import stand_ins
from stand_ins import assert_gone, built_cmdstan, output, python, wait_for_pids

from snowstan.base.errors import InputError, SnowstanWarning, ToolchainError
from snowstan.cli import main
from snowstan.toolchain import conda, download, header, make
from snowstan.toolchain.install import cmdstan_version, own_compiler_flags, setup

OFFICIAL_URL, OFFICIAL_SHA256 = download.release_url, download.RELEASE_SHA256
needs_pypi_route = pytest.mark.skipif(
    sys.platform == "linux" and platform.machine() != "x86_64", reason="the wheel is for x86-64"
)


@pytest.fixture
def release(monkeypatch):
    """A server on loopback that stands in for the official release."""

    class Handler(http.server.BaseHTTPRequestHandler):
        body, missing, requests = stand_ins.release_archive(), 0, 0
        answering, redirects = threading.Event(), 0

        def do_GET(self):
            Handler.requests += 1
            self.answering.wait()
            if (hop := self.path.count("/")) <= self.redirects:
                time.sleep(0.15)
                self.send_response(302)
                self.send_header("Location", "/on" * (hop + 1))
                self.end_headers()
                return
            self.send_response(200 if self.body else 404)
            self.send_header("Content-Length", str(len(self.body)))
            self.end_headers()
            self.wfile.write(self.body[: len(self.body) - self.missing])

        def log_message(self, *_):
            pass

    Handler.answering.set()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        url = f"http://127.0.0.1:{server.server_port}/cmdstan.tar.gz"
        monkeypatch.setattr(download, "release_url", lambda: url)
        known = {"cmdstan.tar.gz": hashlib.sha256(Handler.body).hexdigest()}
        monkeypatch.setattr(download, "RELEASE_SHA256", known)
        yield Handler
        Handler.answering.set()
        server.shutdown()


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch, release):
    machine = stand_ins.Machine(tmp_path, monkeypatch)
    monkeypatch.setattr(download, "WHEEL_SHA256", stand_ins.write_wheel(machine.index))
    return machine


def setup_elsewhere():
    return python(f"""
from snowstan.toolchain import download
from snowstan.toolchain import install as toolchain
download.release_url = lambda: {download.release_url()!r}
download.RELEASE_SHA256 = {download.RELEASE_SHA256!r}
print(toolchain.setup("release"))
""")


def assert_built(tree, version):
    assert cmdstan_version(tree) == version
    assert "whole" in (tree / "src/cmdstan/main.o").read_text()


def test_an_installed_cmdstan_comes_first(machine, monkeypatch, capsys):
    for version in ("2.9.0", "2.30.1", "2.100.0", "2.101.0"):
        built_cmdstan(machine.home / f".cmdstan/cmdstan-{version}", version)
    (machine.home / ".cmdstan/cmdstan-2.101.0/bin/stanc").unlink()
    assert setup().name == "cmdstan-2.100.0"
    named = built_cmdstan(machine.root / "named")
    monkeypatch.setenv("CMDSTAN", str(named))
    assert main(["setup", "--source", "release"]) == 0
    assert capsys.readouterr() == (f"{named}\n", "")
    assert not machine.cache.exists()


@pytest.mark.parametrize(
    ("version", "lost", "reason"),
    [
        ("2.26.1", "make/program", "2.27 or later"),
        ("2.27.0", "makefile", "not a CmdStan folder"),
        ("2.27.0", "stan/lib/stan_math/lib/tbb/libtbb.so.2", "not built"),
    ],
)
def test_an_unusable_cmdstan_is_passed_over_aloud(machine, monkeypatch, version, lost, reason):
    (built_cmdstan(machine.root / "named", version) / lost).unlink()
    monkeypatch.setenv("CMDSTAN", str(machine.root / "named"))
    with pytest.warns(SnowstanWarning, match=reason):
        assert setup("release").is_relative_to(machine.cache)


def test_the_release_is_fetched_and_built_once(machine, release, monkeypatch):
    monkeypatch.delenv("SNOWSTAN_CMDSTAN_SOURCE")
    tree = setup()
    assert_built(tree, download.VERSIONS["release"])
    monkeypatch.setenv("PATH", "")  # a built CmdStan needs no tools to be found
    assert setup() == tree
    assert (release.requests, len(machine.calls())) == (1, 1)
    assert not list(machine.cache.rglob("*.tar.gz"))


@pytest.mark.parametrize(
    ("system", "arch"),
    [("Linux", "x86_64"), ("Linux", "aarch64"), ("Linux", "ppc64le"), ("Darwin", "arm64")],
)
def test_the_release_that_cmdstanpy_names_has_a_hash(monkeypatch, system, arch):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: arch)
    folder, _, name = OFFICIAL_URL().rpartition("/")
    assert folder.endswith(f"/stan-dev/cmdstan/releases/download/v{download.VERSIONS['release']}")
    assert len(bytes.fromhex(OFFICIAL_SHA256[name])) == 32


def test_a_release_with_no_known_hash_is_not_fetched(release, monkeypatch):
    monkeypatch.setattr(download, "RELEASE_SHA256", {})
    with pytest.raises(ToolchainError, match=r"(?s)no hash.*set CMDSTAN"):
        setup("release")
    assert release.requests == 0


@needs_pypi_route
def test_a_slow_link_is_told_of_the_older_cmdstan_and_can_get_the_release(release, monkeypatch):
    monkeypatch.delenv("SNOWSTAN_CMDSTAN_SOURCE")
    monkeypatch.setattr(download, "CONNECT_SECONDS", 0.2)
    release.redirects = 3
    with pytest.warns(SnowstanWarning, match=r"older 2\.27\.0.*snowstan setup --source release"):
        assert_built(setup(), "2.27.0")
    assert main(["setup", "--source", "release"]) == 0
    assert_built(setup(), download.VERSIONS["release"])


@pytest.mark.parametrize("name", ["c++", "x86_64-conda-linux-gnu-c++"])
@pytest.mark.parametrize(("macros", "kind"), [("__GNUC__", "gcc"), ("__GNUC__ __clang__", "clang")])
def test_a_compiler_of_any_name_builds_cmdstan(machine, monkeypatch, name, macros, kind):
    answer = f'[ "$1" = -dM ] && echo {macros} && exit\nhere='
    compiler = stand_ins.script(machine.tools / name, stand_ins.COMPILER.replace("here=", answer))
    monkeypatch.setenv("CXX", str(compiler))
    tree = setup("release")
    assert (tree / "stan/lib/stan_math/lib/tbb/libtbb.so.2").read_text() == f"{kind}\n"


@needs_pypi_route
def test_a_silent_release_server_gives_way_to_pypi(release, monkeypatch, capsys):
    monkeypatch.delenv("SNOWSTAN_CMDSTAN_SOURCE")
    monkeypatch.setattr(download, "CONNECT_SECONDS", 0.2)
    release.answering.clear()
    with pytest.warns(SnowstanWarning, match="--source release"):
        assert_built(setup(), "2.27.0")
    assert "no answer" in capsys.readouterr().err


@needs_pypi_route
def test_the_wheel_is_fetched_in_an_environment_without_pip(release, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: name != "pip" and find_spec(name, *rest)
    )
    assert "-m" not in download._pip()
    assert_built(setup(), "2.27.0")
    assert release.requests == 0
    assert next(setup().rglob("task.h")).read_text() == "  tbb::task* next_offloaded;"


@needs_pypi_route
@pytest.mark.parametrize(
    ("damage", "reason"),
    [(lambda b: b.replace(b"macOS", b"other"), "SHA-256"), (lambda b: b[:500], "pip could not")],
    ids=["altered", "cut off"],
)
def test_a_bad_wheel_is_never_built_and_the_next_run_recovers(machine, damage, reason):
    wheel = machine.index / download.WHEEL
    good = wheel.read_bytes()
    wheel.write_bytes(damage(good))
    with pytest.raises(ToolchainError, match=reason):
        setup()
    assert not list(machine.cache.rglob("makefile"))
    wheel.write_bytes(good)
    assert_built(setup(), "2.27.0")


@pytest.mark.parametrize(
    ("damage", "missing", "reason"),
    [
        (lambda b: b, 100, "cut off"),
        (lambda b: b[:-100], 0, "SHA-256"),
        (lambda b: b[:4] + b"else" + b[8:], 0, "SHA-256"),  # still a sound archive
        (lambda b: b"<html>Log in to the guest network</html>", 0, "SHA-256"),
        (lambda b: b"", 0, "404"),
    ],
    ids=["cut off", "short", "altered", "a web page", "absent"],
)
def test_a_bad_release_is_never_built_and_the_next_run_recovers(
    machine, release, damage, missing, reason
):
    good = release.body
    release.body, release.missing = damage(good), missing
    with pytest.raises(ToolchainError, match=f"(?s){reason}.*--source pypi"):
        setup("release")
    assert not machine.calls()
    release.body, release.missing = good, 0
    assert_built(setup("release"), download.VERSIONS["release"])


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_killed_build_stops_and_the_next_run_recovers(machine, release, how):
    machine.pause_compiler(100)
    process = setup_elsewhere()
    pids = wait_for_pids(machine.tools / "pids", 1)
    process.send_signal(how)
    process.communicate(timeout=30)
    assert_gone(pids)
    machine.pause_compiler(0)
    assert_built(setup("release"), download.VERSIONS["release"])
    assert release.requests == 1


def test_two_processes_build_once(machine, release):
    machine.pause_compiler(1)
    first, second = setup_elsewhere(), setup_elsewhere()
    assert output(first) == output(second) == str(setup("release"))
    assert (release.requests, len(machine.calls())) == (1, 1)


def test_a_failed_build_shows_the_error_and_its_log(machine):
    stand_ins.script(machine.tools / "stand-in-g++", "#!/bin/sh\necho 'a.cpp: error: no'; exit 1")
    with pytest.raises(ToolchainError, match=r"a\.cpp: error: no") as caught:
        setup("release")
    (log,) = machine.cache.rglob("*.log")
    assert str(log) in str(caught.value)


def test_the_shared_build_gets_no_flags_for_one_cpu(machine, monkeypatch):
    monkeypatch.setenv("CXXFLAGS", "-march=native -DKEPT -mavx2")
    setup("release")
    assert machine.calls()[0].split()[:2] == ["-DKEPT", "-c"]


@pytest.mark.parametrize(("present", "named"), [("make", "C++ compiler"), ("sh", "make (make)")])
def test_missing_tools_are_named_before_any_download(
    machine, release, monkeypatch, capsys, present, named
):
    (machine.tools / present).symlink_to(shutil.which(present))
    monkeypatch.setenv("PATH", str(machine.tools))
    monkeypatch.delenv("CXX")
    assert main(["setup", "--source", "release"]) == 1
    message = capsys.readouterr().err
    assert named in message and "apt-get install g++ make" in message
    assert release.requests == 0


def test_bad_settings_are_refused(machine, monkeypatch):
    with pytest.raises(InputError, match="release, conda or pypi"):
        setup("apt")
    monkeypatch.setenv("SNOWSTAN_CACHE", str(machine.root / "a,b"))
    with pytest.raises(ToolchainError, match="contains ','"):
        setup()
    monkeypatch.setenv("SNOWSTAN_CACHE", str(machine.tools / "stand-in-g++/cache"))
    with pytest.raises(ToolchainError, match="Set SNOWSTAN_CACHE"):
        setup()


def test_pypi_is_refused_on_arm_linux(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    with pytest.raises(ToolchainError, match="x86-64 only"):
        setup("pypi")


@pytest.fixture
def mamba(machine, monkeypatch, tmp_path):
    """An installer that copies a small environment to the prefix, and notes how it was called."""
    package = tmp_path / "package"
    tree = built_cmdstan(package / conda.TREE, download.VERSIONS["conda"])
    (tree / "make/local").write_text("PRECOMPILED_HEADERS=false\n")
    with (tree / "makefile").open("a") as makefile:
        makefile.write(
            "ifeq ($(PRECOMPILED_HEADERS),true)\nPRECOMPILED_MODEL_HEADER = "
            f"{header.MODEL_HEADER}.gch/header.gch\nendif\nCXXFLAGS += -O3\n"
        )
    stand_ins.script(tree / header.MODEL_HEADER, "")
    stand_ins.script(package / "bin/x86_64-conda-g++", stand_ins.COMPILER)
    text = f'#!/bin/sh\necho "$*" >> {tmp_path}/asked\ncp -r {package} "$5"\n'
    monkeypatch.setenv("SNOWSTAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", f"{machine.tools}:{os.environ['PATH']}")
    monkeypatch.delenv("SNOWSTAN_CMDSTAN_SOURCE")
    return stand_ins.script(machine.tools / "stand-in-mamba", text)


def test_conda_comes_after_the_release_and_goes_in_the_cache_once(mamba, release, tmp_path):
    release.body = b""
    tree = setup()
    assert tree == setup() and tree.is_relative_to(tmp_path / "cache") and release.requests
    (asked,) = (tmp_path / "asked").read_text().splitlines()
    assert asked.endswith("--override-channels --channel conda-forge cmdstan=2.39.0")
    assert "whole" in (tree / f"{header.MODEL_HEADER}.gch/header.gch").read_text()


def test_an_active_environments_flags_do_not_reach_condas_compiler(mamba, monkeypatch):
    tree = setup("conda")
    monkeypatch.setenv("CONDA_PREFIX", "/their/env")
    for name in ("CXXFLAGS", "CPPFLAGS"):
        monkeypatch.setenv(name, "-O2 -isystem /their/env/include")
    assert make.read_recipe(tree).compile == [f"{tree.parent}/x86_64-conda-g++", "-O3", "-c"]


def test_only_the_caches_own_gcc_optimises_at_the_link(mamba, tmp_path):
    tree = setup("conda")
    recipe = make.read_recipe(tree)
    assert own_compiler_flags(tree, recipe) == ["-flto=auto"]
    assert not own_compiler_flags(tmp_path, recipe)
    assert not own_compiler_flags(tree, replace(recipe, compiler=["arm64-clang++"]))


@needs_pypi_route
def test_a_failed_conda_install_is_explained_and_gives_way_to_pypi(mamba, release):
    release.body = b""
    mamba.write_text("#!/bin/sh\necho nothing provides cmdstan; exit 1")
    with pytest.raises(ToolchainError, match=r"(?s)could not install CmdStan.*nothing provides"):
        setup("conda")
    with pytest.warns(SnowstanWarning, match="from PyPI"):
        assert_built(setup(), "2.27.0")


def test_conda_needs_an_installer_and_a_plain_path(machine, mamba, monkeypatch):
    monkeypatch.setenv("SNOWSTAN_CACHE", str(machine.cache))
    with pytest.raises(ToolchainError, match="Set SNOWSTAN_CACHE"):
        setup("conda")
    mamba.unlink()
    with pytest.raises(ToolchainError, match="needs micromamba, mamba or conda"):
        setup("conda")
