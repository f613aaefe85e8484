"""Figures as files."""

import os
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from snowstan.base.errors import InputError
from snowstan.base.files import atomic_write

_ENDINGS = (".png", ".pdf", ".svg")


def check_figure_name(path: str | os.PathLike[str], flag: str = "--plot") -> None:
    """Refuse, before any work, a name whose ending is not that of a picture."""
    if Path(path).suffix.lower() not in _ENDINGS:
        raise InputError(f"{flag} {path} must end in one of {', '.join(_ENDINGS)}.")


def save_figure(figure: Figure, path: str | os.PathLike[str], dpi: int = 150) -> None:
    """Write a figure in the format that the name's ending gives."""
    # Many journals refuse the Type 3 fonts that matplotlib puts in a PDF by default.
    with atomic_write(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(temporary, dpi=dpi)
