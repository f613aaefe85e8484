"""Every program against the Stan compiler in use, which takes a moment where a compile takes
minutes. The first release's programs stand for users' copies, which include files by name."""

from pathlib import Path

import pytest
from stan_points import assert_stanc_accepts

import snowstan

PROGRAMS = sorted(snowstan.include_path().glob("*.stan"))
COPIES = sorted(Path(__file__).with_name("released").glob("*.stan"))


@pytest.mark.parametrize("program", PROGRAMS + COPIES, ids=lambda p: f"{p.parent.name}/{p.name}")
def test_stanc_accepts_each_program_without_a_warning(tmp_path, program):
    assert_stanc_accepts(snowstan.setup(), program, tmp_path)
