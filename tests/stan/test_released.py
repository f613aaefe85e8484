"""The shipped programs against those of the releases.

released/ holds the numbers that each program gave when it was released, the names of the files
that users' copies include, and commit 9ce2520's two main programs, which stand for such copies.
"""

from pathlib import Path

import pytest
from compiles import compiling
from released_programs import kept, numbers

import snowstan
from snowstan.toolchain.compile import compile_model
from snowstan.toolchain.source import flatten_lines

RELEASED = Path(__file__).with_name("released")
COPIES = sorted(RELEASED.glob("*.stan"))
RECORDS = kept()


def assert_gives_its_numbers(program, folder):
    records = [record for record in RECORDS if record["program"] == program.name]
    assert records
    for record in records:
        found = numbers(compile_model(program, "kernel"), folder, record["data"], record["point"])
        assert found["log_density"] == pytest.approx(record["log_density"], rel=1e-10, abs=1e-8)
        # CmdStan 2.27 prints gradients to six digits.
        assert found["gradient"] == pytest.approx(record["gradient"], rel=1e-4)
        assert list(found["sums"]) == list(record["sums"])
        for name, value in record["sums"].items():
            if value is not None:
                assert found["sums"][name] == pytest.approx(value, rel=1e-9, abs=1e-9), name


@pytest.mark.parametrize(
    "name", [compiling(name, name) for name in dict.fromkeys(r["program"] for r in RECORDS)]
)
def test_a_program_has_its_released_log_density_gradient_and_variables(tmp_path, name):
    assert_gives_its_numbers(snowstan.include_path() / name, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("copy", COPIES, ids=lambda path: path.name)
def test_a_copy_from_the_first_release_has_them_too(tmp_path, copy):
    assert_gives_its_numbers(copy, tmp_path)


def test_every_released_include_is_part_of_a_program_that_is_held_to_its_numbers():
    folder = snowstan.include_path()
    programs = {folder / record["program"] for record in RECORDS}.union(COPIES)
    used = {
        line.file
        for program in programs
        for engine in ("stan", "kernel")
        for line in flatten_lines(program, engine)
    }
    released = [folder / name for name in (RELEASED / "includes.txt").read_text().split()]
    assert all(path.is_file() for path in released)
    # A file of nothing but includes gives no line.
    assert {path.name for path in released if path not in used} <= {"all.stan"}
