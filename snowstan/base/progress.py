"""The progress display."""

import sys

from tqdm import tqdm


def progress_bar(total: int, description: str, show: bool = True, unit: str = "it") -> tqdm:
    """A bar on standard error. It shows once the work has taken a second, and seldom in a log."""
    interval = 0.2 if sys.stderr.isatty() else 5.0
    return tqdm(
        total=total, desc=description, unit=unit, disable=not show, delay=1, mininterval=interval
    )
