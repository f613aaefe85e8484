"""Where the Stan files, the example survey and the built-in fits live."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def _shipped(name: str) -> Path:
    # A wheel holds the folder inside the package; a checkout holds it beside the package.
    inside = _PACKAGE / name
    return inside if inside.is_dir() else _PACKAGE.parent / name


def include_path() -> Path:
    """The folder to give stanc as its include path.

    Returns
    -------
    Path
        The folder of the Stan programs and the files that they include.
    """
    return _shipped("stan")


def example_path() -> Path:
    """The folder of the embedded simulated survey.

    Returns
    -------
    Path
        It holds `cores.csv` and `measurements.csv`.

    Examples
    --------
    >>> import snowstan
    >>> (snowstan.example_path() / "cores.csv").is_file()
    True
    """
    return _shipped("data")


def compiled_path() -> Path:
    """The folder of the models that come compiled, which only a platform's wheel has."""
    return _PACKAGE / "compiled"


def builtin_path(name: str) -> Path:
    """A file of the built-in fits and their priors."""
    return _PACKAGE / "builtin" / name
