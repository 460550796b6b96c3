"""Cutting work into batches of a fixed size, and spreading them over the cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache

import numpy as np

from ift.precision import jax_settings

POOL_NAME = "ift-kernels"
MOST_THREADS = 4  # beyond this the interpreter's lock is the limit


def pad_rows(array: np.ndarray, rows: int) -> np.ndarray:
    """Repeat the last row until there are `rows`."""
    if len(array) == rows:
        return array
    return array[np.minimum(np.arange(rows), len(array) - 1)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed on the process, because threads do not survive a fork."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    held = ExitStack()  # never closed: each thread keeps the settings for life
    return ThreadPoolExecutor(min(cores, MOST_THREADS), POOL_NAME, lambda: held.enter_context(jax_settings()))


def thread_pool() -> ThreadPoolExecutor:
    return _pool(os.getpid())


def halved(count: int, lanes: int, most: float) -> int:
    """A size of job, in whole lanes and at most about `most`, that keeps two threads busy."""
    return lanes * int(max(min(-(-count // (2 * lanes)), most / lanes), 1))


def map_batches(work: Callable[[slice], Sequence[np.ndarray]], count: int, size: int) -> list[np.ndarray]:
    """Join the arrays that `work` gives for each run of `size` rows.

    The cuts do not depend on the number of cores, so neither does the result.
    """

    def quietly(rows: slice) -> Sequence[np.ndarray]:
        # Trial points overflow as a matter of course; callers check what comes back.
        with np.errstate(all="ignore"):
            return work(rows)

    cuts = [slice(first, first + size) for first in range(0, count, size)]
    if len(cuts) == 1:
        return list(quietly(cuts[0]))
    # A job that waited for others in its own pool could wait for ever.
    results = (map if threading.current_thread().name.startswith(POOL_NAME) else thread_pool().map)(
        quietly, cuts
    )
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]
