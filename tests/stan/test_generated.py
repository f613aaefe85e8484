"""The files that scripts write from others."""

import runpy
from pathlib import Path

import pytest

import snowstan

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.mark.parametrize("script", ["make_vecchia.py", "make_r_tables.py"])
def test_no_generated_file_is_stale(script):
    files = runpy.run_path(SCRIPTS / script)["generated"]()
    assert files
    for path, text in files.items():
        assert path.read_text("utf-8") == text, f"Run python scripts/{script}."


def test_every_vecchia_program_is_generated():
    files = runpy.run_path(SCRIPTS / "make_vecchia.py")["generated"]()
    assert set(files) == set(snowstan.include_path().glob("*_vecchia.stan"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma = head(latent, 8);", "gamma = latent[1 : 8];", "has it 0 times"),
        ("range_km ~ lognormal(", "range_km / max(distance) ~ lognormal(", "uses distance"),
        ("site_scatter(D, distance", "site_scatter(2 * D, distance", "follows theta's 12 fields"),
    ],
)
def test_an_original_that_has_no_twin_is_refused(old, new, message):
    twin = runpy.run_path(SCRIPTS / "make_vecchia.py")["twin"]
    original = snowstan.stan_file("layered_svsd").read_text("utf-8")
    with pytest.raises(ValueError, match=message):
        twin(original.replace(old, new), "changed.stan")
