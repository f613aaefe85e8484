"""The manual's examples run, its links lead somewhere, and the public docstrings are whole."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import snowstan
from snowstan import cli

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = sorted(page for part in ("", "how-to", "methods") for page in (DOCS / part).glob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL]
GUIDES = [DOCS / "getting-started.md", *sorted((DOCS / "how-to").glob("*.md"))]
# Their examples compile a lesser program.
LONG = {"docs/climate.md", "docs/variants.md", "docs/how-to/compare.md"}
# What each command gets to keep it quick. A later option overrides the example's own.
SHORT = {
    **dict.fromkeys(["fit", "export", "compare", "crossval"], "--chains 2 --draws 50 --thin 1"),
    **dict.fromkeys(["map", "drill"], "--points 60 --draws 100"),
}
# A block is run by its language. One of text is written to the file that its page saves it as.
BLOCK = re.compile(r"(?ms)(?:\bSave\b[^`]*`([\w.]+)`:\n\n)?^```(\S+)\n(.*?)^```")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (snowstan, snowstan.plots)
    for name in module.__all__
    if callable(getattr(module, name))
}
MAIN = "read_cores fit load predict predict_derived joint_draws radar make_map drill simulate"

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def named(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return BLOCK.findall(page.read_text("utf-8"))


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8"))


def anchors(page):
    """As GitHub and the site make them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        program, command, *options = shlex.split(line, comments=True)
        assert program == "snowstan"
        assert cli.main([command, *options, *SHORT.get(command, "").split()]) == 0, line


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=named(page), marks=[pytest.mark.long] * (named(page) in LONG))
        for page in PAGES
        if any(language in ("sh", "python", "r") for _, language, _ in blocks(page))
    ],
)
def test_examples_run(page, small_fit_path, tmp_path, monkeypatch):
    """A guide starts in an empty folder. Any other page may take these files as given."""
    if page not in GUIDES:
        survey = snowstan.simulate(3, sites=10, measurements=900)
        survey.save(tmp_path)
        survey.cores.table[:3].to_csv(tmp_path / "sites.csv", index=False)
        shutil.copy(small_fit_path, tmp_path / "fit.nc")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for file, language, code in blocks(page):
        if file:
            Path(file).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            run_commands(code)
        elif language == "r":
            if not shutil.which("Rscript"):
                pytest.skip("needs R")
            for folder in "stan", "data":
                Path(folder).symlink_to(ROOT / folder)
            subprocess.run(["Rscript", "-"], input=code, text=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_and_the_site_list_every_page():
    readme, contents = (page.read_text("utf-8") for page in (ROOT / "README.md", DOCS / "index.md"))
    for page in set(MANUAL) - {DOCS / "index.md"}:
        assert f"({named(page)})" in readme
        assert page.relative_to(DOCS).with_suffix("").as_posix() in contents.splitlines()


def test_every_page_and_script_that_is_named_exists():
    kinds = {".py", ".stan", ".R", ".in", ".html", ".md", ".ipynb"}
    folders = "snowstan", "stan", "scripts", "examples", "data"
    files = [file for name in folders for file in (ROOT / name).rglob("*") if file.suffix in kinds]
    for file in [*files, *PAGES]:
        for path in re.findall(r"\b(?:docs|scripts)/[\w/-]+\.(?:md|py)", file.read_text("utf-8")):
            assert (ROOT / path).exists(), f"{named(file)} names {path}"


def test_every_option_that_the_manual_names_exists(capsys):
    for command in cli.COMMANDS:
        with pytest.raises(SystemExit):
            cli.main([command, "--help"])
    options = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    for page in PAGES:
        spans = re.findall(r"`([^`\n]+)`", prose(page))
        ours = [span for span in spans if span.startswith(("--", "snowstan ", *cli.COMMANDS))]
        assert set(re.findall(r"--[\w-]+", " ".join(ours))) <= options, named(page)


def test_the_guides_are_short_and_each_job_has_a_picture():
    assert sum(len(page.read_text("utf-8").split()) for page in GUIDES) < 7000
    assert [page.name for page in GUIDES[1:] if "![" not in prose(page)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_have_their_sections(name):
    thing = PUBLIC[name]
    assert thing.__doc__ and not re.search(r"(?m)^\s*(Args|Attributes|Returns):$", thing.__doc__)
    if inspect.isclass(thing):
        return
    found, signature = NumpyDocString(inspect.getdoc(thing)), inspect.signature(thing)
    described = {word for each in found["Parameters"] for word in re.findall(r"\w+", each.name)}
    assert described == {each for each in signature.parameters if not each.startswith("_")}
    assert found["Returns"] or signature.return_annotation in (None, "None")
    if thing.__name__ in MAIN.split():
        assert found["Raises"] and found["Examples"]


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(PUBLIC[name], globs={"snowstan": snowstan}):
        runner.run(example)
    assert runner.failures == 0


@pytest.mark.long
def test_the_site_builds_with_no_warning(tmp_path):
    """From a copy, so that every example of the gallery runs afresh."""
    built = shutil.ignore_patterns("gallery", "generated")
    for folder in "docs", "examples":
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=built)
    command = [sys.executable, "-m", "sphinx", "-W", "-q", tmp_path / "docs", tmp_path / "site"]
    subprocess.run(command, check=True)
    drawn = {path.stem.split("_")[2] for path in tmp_path.glob("site/_images/sphx_glr_*_001.png")}
    assert len(drawn) == len(list(ROOT.glob("examples/*.py"))) >= 6
    assert (tmp_path / "site/searchindex.js").exists()
