"""The cache and its faults, with a stand-in compiler. test_real_cmdstan.py has the real one."""

import json
import os
import platform
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import stand_ins
from stand_ins import assert_gone, output, python, read_only, script, wait_for_pids

import snowstan
from snowstan.base import resources
from snowstan.base.errors import InputError, SnowstanWarning, ToolchainError
from snowstan.toolchain import make, shipped
from snowstan.toolchain.compile import comes_compiled, compile_model, source_digest

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = stand_ins.Machine(tmp_path, monkeypatch)
    machine.cmdstan = stand_ins.built_cmdstan(machine.root / "cmdstan")
    machine.stan = machine.root / "site-packages/snowstan/stan"
    machine.model = script(machine.stan / "m.stan", "#include functions/engine.stan\n")
    script(machine.stan / "functions/engine.stan", "defined\n")
    script(machine.stan / "kernel/functions/engine.stan", "declared\n")
    script(machine.stan / "kernel/kernel.hpp", '#include "sibling.hpp"\n')
    script(machine.stan / "kernel/sibling.hpp", "// sibling\n")
    monkeypatch.setenv("CMDSTAN", str(machine.cmdstan))
    monkeypatch.setattr(resources, "include_path", lambda: machine.stan)
    return machine


def compile_elsewhere(machine, engine="stan", **options):
    code = f"""
from snowstan.toolchain.compile import compile_model
print(compile_model({str(machine.model)!r}, {engine!r}).path)
"""
    return python(code, **options)


def is_whole(path):
    return subprocess.run([path], capture_output=True).stdout == b"whole\n"


def test_each_engine_compiles_its_own_text(machine):
    kernel, pure = compile_model(machine.model), compile_model(machine.model, "stan")
    assert (kernel.engine, pure.engine, pure.cmdstan_version) == ("kernel", "stan", "2.27.0")
    assert kernel.path.with_suffix(".stan").read_text() == "declared\n"
    assert pure.path.with_suffix(".stan").read_text() == "defined\n"
    assert compile_model(machine.model, "kernel") == kernel
    assert ["kernel.hpp" in call for call in machine.calls()] == [True, False, False, False]
    with pytest.raises(InputError, match="auto, kernel, stan"):
        compile_model(machine.model, "fast")


def test_a_program_without_kernel_functions_is_pure_stan(machine):
    plain = script(machine.root / "plain.stan", "model {}\n")
    assert compile_model(plain, "kernel") == compile_model(plain, "stan")
    assert machine.compiles() == 1


@pytest.mark.parametrize(
    "file", ["m.stan", "kernel/functions/engine.stan", "kernel/kernel.hpp", "kernel/sibling.hpp"]
)
def test_a_changed_source_recompiles(machine, file):
    first = compile_model(machine.model)
    with (machine.stan / file).open("a") as source:
        source.write("more\n")
    assert compile_model(machine.model).path != first.path
    assert machine.compiles() == 2


def test_a_changed_flag_recompiles_and_is_used(machine, monkeypatch):
    compile_model(machine.model)
    monkeypatch.setenv("CXXFLAGS", "-DENVIRONMENT")
    compile_model(machine.model)
    script(machine.cmdstan / "make/local", "CXXFLAGS += -DLOCAL\n")
    compile_model(machine.model)
    compile_model(machine.model, extra_flags=["-DEXTRA"])
    assert [call.count("-D") for call in machine.calls()] == [0, 0, 1, 1, 2, 2, 3, 3]


def test_nothing_else_recompiles(machine, monkeypatch):
    first, pure = compile_model(machine.model), compile_model(machine.model, "stan")
    for path in machine.stan.rglob("*"):
        os.utime(path, (2e9, 2e9))
    script(machine.stan / "functions/unused.stan", "unused\n")
    script(machine.cmdstan / "make/local", "# only a comment\n")
    moved = shutil.copy(machine.model, machine.root / "renamed.stan")
    monkeypatch.chdir(machine.home)
    monkeypatch.setenv("STAN_NUM_THREADS", "8")
    monkeypatch.setenv("MAKEFLAGS", "-j4")
    monkeypatch.setenv("PATH", "")  # as on a compute node with no tools
    monkeypatch.setattr(make, "cpu_features", lambda: "another CPU")
    assert compile_model(moved) == first
    script(machine.stan / "kernel/kernel.hpp", "// changed\n")
    assert compile_model(moved, "stan") == pure
    assert machine.compiles() == 2


@pytest.mark.parametrize("flag", ["-march=native", "-mavx512f", "-march=znver4"])
@pytest.mark.parametrize("where", ["environment", "make/local", "included file", "argument"])
def test_a_binary_for_one_cpu_is_not_used_on_another(machine, monkeypatch, where, flag):
    if where == "environment":
        monkeypatch.setenv("CXXFLAGS", flag)
    elif where == "make/local":
        script(machine.cmdstan / "make/local", f"CXXFLAGS += {flag}\n")
    elif where == "included file":
        script(machine.cmdstan / "make/local", "include make/site\n")
        script(machine.cmdstan / "make/site", f"CXXFLAGS += {flag}\n")
    paths = []
    for cpu in ("avx512f", "sse2", "avx512f"):
        monkeypatch.setattr(make, "cpu_features", lambda cpu=cpu: cpu)
        flags = [flag] if where == "argument" else []
        paths.append(compile_model(machine.model, extra_flags=flags).path)
    assert paths[0] == paths[2] != paths[1]
    # Nor is CmdStan's prebuilt object, which had other flags or another CPU.
    assert sum("main.cpp" in call and flag in call for call in machine.calls()) == 2
    assert not any("src/cmdstan/main.o" in call for call in machine.calls())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 feature")
def test_the_cpu_is_described_by_its_features():
    assert "sse2" in make.cpu_features().lower().split()


def test_another_architecture_gets_its_own_binary(machine, monkeypatch):
    first = compile_model(machine.model)
    monkeypatch.setattr(platform, "machine", lambda: "riscv64")
    assert compile_model(machine.model).path != first.path


def test_a_broken_kernel_falls_back_with_a_warning_and_is_tried_once(machine):
    script(machine.stan / "kernel/kernel.hpp", "#error no vectors here\n")
    for _ in range(2):
        with pytest.warns(SnowstanWarning, match="(?s)pure Stan.*no vectors here.*The log is"):
            assert compile_model(machine.model).engine == "stan"
    assert machine.compiles() == 2
    with pytest.raises(ToolchainError, match="no vectors here") as caught:
        compile_model(machine.model, "kernel")
    assert "no vectors here" in Path(str(caught.value).partition("The log is ")[2]).read_text()
    script(machine.stan / "kernel/kernel.hpp", "// mended\n")
    assert compile_model(machine.model).engine == "kernel"


@pytest.mark.parametrize("cause", ["out of memory", "an old compiler"])
def test_the_kernel_is_tried_again_when_that_may_help(machine, cause):
    script(machine.stan / "kernel/kernel.hpp", f"#error {cause}\n")
    with pytest.warns(SnowstanWarning):
        compile_model(machine.model)
    if cause == "an old compiler":
        script(machine.tools / "stand-in-g++", stand_ins.COMPILER + "# upgraded\n")
    with pytest.warns(SnowstanWarning):
        compile_model(machine.model)
    assert sum("kernel.hpp" in call for call in machine.calls()) == 2


def test_a_fault_of_both_engines_is_not_blamed_on_the_kernel(machine):
    script(machine.model, "#include functions/engine.stan\n#error both\n")
    with pytest.raises(ToolchainError, match="both"):
        compile_model(machine.model)
    assert not list(machine.cache.rglob("*.failed"))


def test_a_stale_precompiled_header_is_done_without(machine):
    script(machine.cmdstan / "make/local", "CXXFLAGS_PROGRAM += -include-pch stale.gch\n")
    assert is_whole(compile_model(machine.model, "kernel").path)


def test_a_missing_compiler_is_named(machine):
    script(machine.cmdstan / "make/local", "CXX = g++-99\n")
    with pytest.raises(ToolchainError, match=r"(?s)compiler \(g\+\+-99\).*apt-get install"):
        compile_model(machine.model)


def test_a_read_only_package_and_cmdstan_work(machine, monkeypatch):
    package = machine.stan.parent
    skipped = shutil.ignore_patterns("__pycache__", "stan", "data")
    shutil.copytree(Path(snowstan.__file__).parent, package, ignore=skipped, dirs_exist_ok=True)
    monkeypatch.setenv("STAN_THREADS", "true")  # for which make would add an object to CmdStan
    prefix = read_only(package, machine.cmdstan)
    path = Path(output(compile_elsewhere(machine, "kernel", prefix=prefix, package=package.parent)))
    assert path.is_relative_to(machine.cache) and is_whole(path)
    assert path.with_suffix(".stan").read_text() == "declared\n"
    again = compile_elsewhere(
        machine, "auto", prefix=read_only(machine.cache), package=package.parent
    )
    assert output(again) == str(path)


def test_processes_and_threads_on_one_cache_compile_once(machine):
    machine.pause_compiler(0.5)
    processes = [compile_elsewhere(machine) for _ in range(2)]
    with ThreadPoolExecutor() as pool:
        paths = {str(e.path) for e in pool.map(compile_model, [machine.model] * 2, ["stan"] * 2)}
    (path,) = paths | {output(process) for process in processes}
    assert is_whole(path) and machine.compiles() == 1


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_killed_compile_stops_and_the_next_run_recovers(machine, how):
    machine.pause_compiler(100)
    process = compile_elsewhere(machine)
    pids = wait_for_pids(machine.tools / "pids", 1)
    process.send_signal(how)
    process.communicate(timeout=30)
    assert_gone(pids)
    machine.pause_compiler(0)
    assert is_whole(compile_model(machine.model, "stan").path)
    assert not list(machine.cache.rglob("*.building"))


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_text("")])
def test_a_lost_binary_is_compiled_again(machine, damage):
    damage(compile_model(machine.model).path)
    assert is_whole(compile_model(machine.model).path)


@pytest.fixture
def came_compiled(machine, monkeypatch):
    folder = machine.stan.with_name("compiled")
    program = script(folder / "m/model", "#!/bin/sh\necho stan_version_major = 2\n")
    entry = {"folder": "m", "source_digest": source_digest(machine.model), "cmdstan_version": "2.9"}
    (folder / shipped.INDEX).write_text(json.dumps({"m.stan": entry}))
    monkeypatch.setattr(resources, "compiled_path", lambda: folder)
    return program


@pytest.mark.parametrize("engine", ["auto", "kernel"])
def test_a_model_that_came_compiled_needs_no_tools(machine, came_compiled, monkeypatch, engine):
    shutil.rmtree(machine.cmdstan)
    monkeypatch.setenv("PATH", "")
    copy = shutil.copy(machine.model, machine.root / "copy.stan")
    for file in (machine.model, copy):
        found = compile_model(file, engine)
        assert (found.path, found.engine, found.cmdstan_version) == (came_compiled, "kernel", "2.9")
        assert comes_compiled(file, engine)
    assert not machine.cache.exists()


def test_pure_stan_and_other_flags_are_still_compiled(machine, came_compiled):
    assert not comes_compiled(machine.model, "stan")
    assert is_whole(compile_model(machine.model, "stan").path)
    assert is_whole(compile_model(machine.model, extra_flags=["-g"]).path)


@pytest.mark.parametrize(
    "file", ["m.stan", "kernel/functions/engine.stan", "kernel/kernel.hpp", "kernel/sibling.hpp"]
)
def test_a_model_that_came_compiled_is_not_used_after_an_edit(machine, came_compiled, capsys, file):
    with (machine.stan / file).open("a") as text:
        text.write("more\n")
    assert not comes_compiled(machine.model, "auto")
    assert is_whole(compile_model(machine.model).path)
    assert "m.stan came compiled, but its Stan text or the kernel" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (Path.unlink, "No such file"),
        (lambda path: path.chmod(0o644), "Permission denied"),
        (lambda path: path.write_bytes(b"\x7fELF"), "Exec format error"),
        (lambda path: path.write_text("#!/bin/sh\necho no GLIBC_9 >&2; exit 1"), "no GLIBC_9"),
        (lambda path: path.write_text("#!/bin/sh\nkill -s ILL $$"), "status -4"),
    ],
)
def test_a_model_that_does_not_start_is_compiled(machine, came_compiled, capsys, damage, reason):
    damage(came_compiled)
    assert is_whole(compile_model(machine.model).path)
    said = capsys.readouterr().err
    assert "does not start on this machine" in said and reason in said
