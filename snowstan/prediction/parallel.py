"""Work on a prediction's sites, a few at a time, on all CPU cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Integral
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from snowstan.base.errors import InputError
from snowstan.base.processes import available_cores

Part = TypeVar("Part")
Result = TypeVar("Result")


def in_parallel(
    work: Callable[[Part], Result], parts: Iterable[Part], jobs: int | None
) -> Iterator[Result]:
    """Each part's result, in order. The parts, and so the results, do not depend on `jobs`.

    Threads serve, because NumPy lets go of the interpreter while it computes and sorts.
    """
    if jobs is not None and not (isinstance(jobs, Integral) and jobs >= 1):
        raise InputError(f"jobs must be a whole number of 1 or more, not {jobs!r}.")
    _reuse_freed_memory()
    threads = jobs or available_cores()
    waiting: deque[Future[Result]] = deque()
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        if threads == 1:
            yield from map(work, parts)
            return
        for part in parts:
            waiting.append(pool.submit(work, part))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _reuse_freed_memory() -> None:
    """glibc hands freed memory back to the system beyond twice the largest block that it has seen
    freed, up to 32 MB. Faulting each part's arrays in again would take a third of the time."""
    np.empty(31 * 2**20, np.uint8)
