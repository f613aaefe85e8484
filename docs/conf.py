"""How `make docs` builds the site. The command and Python references are written here, from the
parser and from the list of public names, and the gallery from examples/."""

import io
import os
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path

from sphinx.application import Sphinx

import snowstan
from snowstan import cli

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS))

project, release = "snowstan", snowstan.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["templates"]
templates_path = ["templates"]
html_theme = "furo"
html_title = f"snowstan {release}"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
# `fit` and `Fit` would be one file where names ignore case.
autosummary_filename_map = {
    f"snowstan.{name}": f"snowstan.{name}-class" for name in snowstan.__all__ if name.istitle()
}
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": "figure_scraper.scrape",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}


def command_page() -> str:
    os.environ["COLUMNS"] = "88"
    parts = ["# Commands\n\nThis is what `snowstan COMMAND --help` prints.\n"]
    for name in cli.COMMANDS:
        with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
            cli.main([name, "--help"])
        parts.append(f"## snowstan {name}\n\n```text\n{printed.getvalue()}```\n")
    return "\n".join(parts)


def python_page() -> str:
    own = [name for name in snowstan.__all__ if callable(getattr(snowstan, name))]
    groups = {
        "Functions": [name for name in own if name.islower()],
        "Classes": [name for name in own if not name.islower()],
        "Figures": [f"plots.{name}" for name in snowstan.plots.__all__],
    }
    parts = ["Python reference\n================\n\n.. currentmodule:: snowstan\n"]
    for title, names in groups.items():
        listed = "".join(f"   {name}\n" for name in names)
        table = f".. autosummary::\n   :toctree: python\n   :signatures: none\n\n{listed}"
        parts.append(f"{title}\n{'-' * len(title)}\n\n{table}")
    return "\n".join(parts)


def write_references(*_: object) -> None:
    (DOCS / "generated").mkdir(exist_ok=True)
    (DOCS / "generated/commands.md").write_text(command_page(), "utf-8")
    (DOCS / "generated/python.rst").write_text(python_page(), "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("config-inited", write_references)
