"""Every Python and shell example of the README and the docs is run, page by page."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import snowstan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A command that samples gets short chains, unless the example chooses its own.
SHELL = f"""
set -eu
python() {{ "{sys.executable}" "$@"; }}
snowstan() {{
  case "$*" in
    *--draws*) python -m snowstan "$@" ;;
    fit\\ *|demo\\ *|compare\\ *|crossval\\ *) python -m snowstan "$@" --chains 2 --draws 50 ;;
    *) python -m snowstan "$@" ;;
  esac
}}
"""


def examples(page):
    return re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, small_fit_path, tmp_path, monkeypatch):
    survey = snowstan.simulate(3, sites=10, measurements=900)
    survey.save(tmp_path)
    survey.cores.table[:3].to_csv(tmp_path / "sites.csv", index=False)
    shutil.copy(small_fit_path, tmp_path / "fit.nc")
    os.symlink(ROOT / "scripts", tmp_path / "scripts")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            done = subprocess.run(["bash", "-c", SHELL + code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text("utf-8")
