"""examples/jobs.ipynb, in a fresh kernel."""

import base64
import io
import os
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image

import snowstan

NOTEBOOK = Path(__file__).parents[1] / "examples" / "jobs.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    notebook, folder = nbformat.read(NOTEBOOK, 4), tmp_path_factory.mktemp("notebook")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)
        patch.setenv("PYTHONPATH", str(Path(snowstan.__file__).parents[1]), os.pathsep)
        # With no kernel or profile of the user's, the kernel is a plain one of this Python.
        for name in "IPYTHONDIR", "JUPYTER_DATA_DIR":
            patch.setenv(name, str(folder / name))
        nbclient.execute(notebook, cwd=str(folder))
    return code_cells(notebook)


def shown(cell, kind):
    return [each.data[kind] for each in cell.outputs if kind in each.get("data", {})]


def test_it_is_kept_without_outputs_and_uses_no_magic():
    for cell in code_cells(nbformat.read(NOTEBOOK, 4)):
        assert not cell.outputs and cell.execution_count is None
        compile(cell.source, NOTEBOOK.name, "exec")
        assert "matplotlib" not in cell.source


def test_every_figure_is_shown_once(cells):
    drawing = [cell for cell in cells if "plot_" in cell.source]
    assert len(drawing) == 6
    for cell in drawing:
        (picture,) = shown(cell, "image/png")
        assert np.std(Image.open(io.BytesIO(base64.b64decode(picture))).convert("L")) > 10


def test_results_are_brief_and_a_fit_shows_its_verdict(cells):
    assert max(len(text) for cell in cells for text in shown(cell, "text/plain")) < 2000
    pages = [page for cell in cells for page in shown(cell, "text/html")]
    assert sum("This fit has" in page for page in pages) == 1
    assert any("sim-02" in page and "Deepest" in page.title() for page in pages)


def test_warnings_point_at_the_cell_and_not_into_the_package(cells):
    said = "".join(each.get("text", "") for cell in cells for each in cell.outputs)
    assert "SnowstanWarning" in said and str(Path(snowstan.__file__).parent) not in said
