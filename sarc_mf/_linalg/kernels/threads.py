"""A second core, for the sparse kernels of problems too large for the cache.

The work is divided the same way whether or not a thread runs, so results do not depend on it.
numba's own threading is not used: it doubles compile time and starts a pool that outlives the solve.
"""

import os
import threading
from collections.abc import Callable
from typing import Any

# With fewer matrix entries, a kernel ends before a second thread has paid for its start.
PARALLEL_ENTRIES = 1_500_000


def _second_core_is_free() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and "1" not in (os.environ.get("OMP_NUM_THREADS"), os.environ.get("NUMBA_NUM_THREADS"))


def both(kernel: Callable[..., None], first: tuple[Any, ...], second: tuple[Any, ...]) -> None:
    """Call a kernel with two sets of arguments that write to different places. An error in either is raised here."""
    if not _second_core_is_free():
        kernel(*first)
        kernel(*second)
        return
    errors: list[BaseException] = []

    def run_first() -> None:
        try:
            kernel(*first)
        except BaseException as error:
            errors.append(error)

    helper = threading.Thread(target=run_first)
    helper.start()
    try:
        kernel(*second)
    finally:
        helper.join()
    if errors:
        raise errors.pop()
