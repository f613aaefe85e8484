"""The errors and the warning that the package raises on purpose."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator

# These stand between a user's line and a cached property or a context manager of ours.
_WRAPPERS = ("functools", "contextlib")


class SnowstanError(Exception):
    """A failure whose message says what to do. The command line exits with status 1."""


class InputError(SnowstanError, ValueError):
    """Bad input or usage. The command line exits with status 2."""


class ToolchainError(SnowstanError):
    """CmdStan or a compiler is missing, or a build failed."""


class SamplingError(SnowstanError):
    """A chain died."""


class SnowstanWarning(UserWarning):
    """Something that the user should know before trusting a result."""


def warn(message: str) -> None:
    """Issue a `SnowstanWarning` that points at the line which called into the package."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package == "snowstan" or (package in _WRAPPERS and level == outermost + 1):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SnowstanWarning, stacklevel=outermost + 1)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back each `SnowstanWarning` of the block. The list has their texts once it ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SnowstanWarning)
        yield messages
    for each in caught:
        if not issubclass(each.category, SnowstanWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif str(each.message) not in messages:
            messages.append(str(each.message))
