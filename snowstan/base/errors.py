"""The errors and the warning that the package raises on purpose."""

import warnings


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
    """Issue a `SnowstanWarning`."""
    warnings.warn(message, SnowstanWarning, stacklevel=3)
