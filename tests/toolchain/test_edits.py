"""A user's copies of the shipped functions, with a stand-in compiler."""

import hashlib
import re
import shutil

import pytest
import stand_ins

import snowstan
from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.comparison.tasks import Program
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.edits import definitions
from snowstan.toolchain.source import flatten

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")

SHIPPED = snowstan.include_path()


@pytest.fixture(params=["at home", "on a worker"])
def copy(request, tmp_path, monkeypatch):
    """Copy the default program and its functions, with one file changed."""
    machine = stand_ins.Machine(tmp_path, monkeypatch)
    monkeypatch.setenv("CMDSTAN", str(stand_ins.built_cmdstan(machine.root / "cmdstan")))

    def copy(file, change):
        shutil.copytree(SHIPPED / "functions", tmp_path / "mine/functions")
        main = shutil.copyfile(snowstan.stan_file(), tmp_path / "mine/mine.stan")
        path = tmp_path / "mine/functions" / file
        before = path.read_text("utf-8")
        assert change(before) != before
        path.write_text(change(before), "utf-8")
        if request.param == "at home":
            return main
        program = Program.read(main)
        shutil.rmtree(main.parent)
        return program.write(tmp_path / "worker")

    return copy


def begin_with_a_print(function):
    return lambda text: re.sub(rf"(?m)^\S+ {function}\([^)]*\) \{{", r"\g<0> print(1234);", text)


@pytest.mark.parametrize(
    ("file", "change", "named"),
    [
        ("engine.stan", lambda text: text.replace("0.1 * z", "1234 * z"), "precondition"),
        ("engine.stan", begin_with_a_print("spatial_scatter"), "spatial_scatter"),
        ("engine.stan", lambda text: text + "real mine() { return 1234; }", "mine"),
        # The kernel has its own versions of what engine.stan calls, too.
        ("densification.stan", begin_with_a_print("ice_density"), "ice_density"),
        ("truncation.stan", begin_with_a_print("log_positive_mass"), "log_positive_mass"),
    ],
)
def test_an_edit_that_the_kernel_would_ignore_is_what_runs(copy, file, change, named):
    main = copy(file, change)
    with pytest.warns(SnowstanWarning, match=f"mine.stan has its own {named}, .*pure Stan"):
        executable = compile_model(main)
    assert executable.engine == "stan" and executable == compile_model(main, "stan")
    assert "1234" in executable.path.with_suffix(".stan").read_text("utf-8")
    assert "1234" in flatten(main)  # what an export holds
    with pytest.raises(InputError, match=f"its own {named}, .*Choose the engine `stan`"):
        compile_model(main, "kernel")


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("engine.stan", lambda text: "// mine {\n" + text.replace("\n  ", "\r\n\t")),
        ("densification.stan", lambda text: text + "real mine() { return 1234; }"),
    ],
)
def test_any_other_copy_gets_the_kernel(copy, file, change):
    assert compile_model(copy(file, change)).engine == "kernel"


def test_definitions_are_found_whatever_surrounds_them():
    text = """functions { real f(real x);
    array[] int g() { for (i in 1:2) { if (i) { } else if (f(i)) { } } return {1}; } // h() {
    real f(real x) { while (x) { } return x; } } model { profile("p") { f(1); } }"""
    found = definitions(text)
    assert list(found) == ["g", "f"]
    assert found["g"].startswith("array [ ] int g") and found["g"].endswith("return { 1 } ; }")


def test_a_copy_of_the_released_engine_is_still_the_shipped_one():
    # Were this code to change, users' untouched copies would count as edits and lose the kernel.
    code = repr(definitions((SHIPPED / "functions/engine.stan").read_text("utf-8")))
    assert hashlib.sha256(code.encode()).hexdigest()[:16] == "f555696a7e944326"
