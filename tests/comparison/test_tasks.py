import shutil

import pytest

import snowstan
from snowstan.comparison.tasks import Program
from snowstan.toolchain.source import flatten


@pytest.mark.parametrize("name", sorted({model.program for model in snowstan.MODELS.values()}))
def test_a_program_travels_whole_for_both_engines(name, tmp_path):
    (own := tmp_path / "own" / "parts").mkdir(parents=True)
    (own / "outer.stan").write_text("#include inner.stan\n")
    shutil.copy(snowstan.include_path() / name, own / "inner.stan")
    (main := own.parent / "mine.stan").write_text("#include parts/outer.stan\n")
    texts = {engine: flatten(main, engine) for engine in ("stan", "kernel")}
    program = Program.read(main)
    shutil.rmtree(own.parent)
    arrived = program.write(tmp_path / "elsewhere")
    assert {engine: flatten(arrived, engine) for engine in texts} == texts
    assert texts["kernel"] != texts["stan"] == program.text
