import pytest

from snowstan.base import resources
from snowstan.base.errors import InputError
from snowstan.toolchain.source import flatten


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "include_path", lambda: tmp_path / "shipped")

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", ["a.stan", '"a.stan"', "<a.stan>", "'a.stan'"])
def test_nested_includes_are_indented(write, name):
    write("shipped/a.stan", "a {\n  #include b.stan // why\n\n}")
    write("shipped/b.stan", "\ufeffb; // θ\r\n")
    main = write("mine/m.stan", f"functions {{\n  #include {name}\n}}\n")
    assert flatten(main) == "functions {\n  a {\n    b; // θ\n    // why\n\n  }\n}\n"


def test_the_order_of_the_search(write):
    main = write("mine/m.stan", "#include f/all.stan\n")
    write("shipped/f/all.stan", "#include f/engine.stan\n")
    write("shipped/f/engine.stan", "shipped\n")
    write("shipped/kernel/f/engine.stan", "kernel\n")
    assert flatten(main) == "shipped\n"
    write("mine/f/engine.stan", "mine\n")
    assert flatten(main) == "mine\n"
    assert flatten(main, "kernel") == "kernel\n"
    # A path that leads out of the kernel's folder is no file of the kernel's.
    assert flatten(write("mine/sub/m.stan", "#include ../f/engine.stan"), "kernel") == "mine\n"


def test_includes_in_comments_are_left_alone(write):
    write("a.stan", "a\n")
    text = '// #include no.stan\n/*\n#include no.stan\n*/\nprint("/*"); // /*\n'
    assert flatten(write("m.stan", text + "#include a.stan\n/* */")) == text + "a\n/* */\n"


def test_faults_name_the_file_and_line(write, tmp_path):
    write("a.stan", "\n#include missing.stan\n")
    with pytest.raises(InputError, match=r"a\.stan, line 2: cannot find .* missing\.stan"):
        flatten(write("m.stan", "#include a.stan\n"))
    write("a.stan", "#include m.stan\n")
    with pytest.raises(InputError, match=r"a\.stan, line 1: m\.stan ends up including itself"):
        flatten(tmp_path / "m.stan")
    with pytest.raises(InputError, match="Cannot read"):
        flatten(tmp_path / "none.stan")
    (tmp_path / "latin.stan").write_bytes(b"// \xe9")
    with pytest.raises(InputError, match="UTF-8"):
        flatten(tmp_path / "latin.stan")
