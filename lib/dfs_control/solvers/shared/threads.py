"""Who uses the cores: our own threads may, and BLAS is held to one thread whichever of them calls it.

That is faster for matrices this small, and gives the same bits however many cores there are. threadpoolctl cannot
reach Apple's Accelerate, which therefore keeps its own threads.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController

from dfs_control.model.spins import SpinSystem

T = TypeVar("T")
R = TypeVar("R")

_LARGE_BLOCK = 30 * 2**20  # bytes; just under the most that glibc's threshold for recycling can rise to

_lock, _worker = threading.Lock(), threading.local()
_holders: dict[tuple[str, int | None], list[int]] = {}  # for each limit, the value that each of its holders found


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401 (SciPy brings a BLAS of its own, which must be loaded to be found)

    # Once glibc has freed one large block, it recycles smaller ones rather than paging each in afresh, which
    # otherwise takes half the time of the kernels here. The block is never touched, so it costs no memory.
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _limit_of(library: Any) -> tuple[str, int | None]:
    """MKL and OpenBLAS on OpenMP have a limit for each Python thread. The others have one for the process."""
    per_thread = library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
    return library.filepath, threading.get_ident() if per_thread else None


def _set(library: Any, threads: int) -> None:
    """threadpoolctl ignores all but the first Python thread that sets OpenBLAS's limit, until that claim is cleared."""
    OpenBLASController.clear_controlling_thread(force=True)
    library.set_num_threads(threads)
    OpenBLASController.clear_controlling_thread()


@contextmanager
def one_thread() -> Iterator[None]:
    """The first caller in sets each limit, and the last one out puts back what the first found."""
    held = []
    try:
        with _lock:
            for library in _libraries():
                found = _holders.setdefault(_limit_of(library), [])
                found.append(library.num_threads)
                held.append((library, found))
                if found[-1] != 1:
                    _set(library, 1)
        yield
    finally:
        with _lock:
            for library, found in held:
                threads = found.pop()
                if not found:
                    _set(library, threads)


@cache
def _pool(process: int) -> ThreadPoolExecutor | None:
    """One for each process, since a forked child has none of its parent's threads. None on a single core."""
    from loky import cpu_count

    return ThreadPoolExecutor(cpu_count(), "dfs-control") if cpu_count() > 1 else None


def on_all_cores(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map`, on threads. Each item is worked out alone, so the results do not depend on the number of cores."""
    pool, todo, abandoned = _pool(os.getpid()), list(items), threading.Event()
    if not pool or len(todo) < 2 or hasattr(_worker, "abandoned"):
        return list(map(function, todo))

    def work(item: T) -> R:
        _worker.abandoned = abandoned
        with one_thread():
            return function(item)

    try:
        return list(pool.map(work, todo))
    finally:
        abandoned.set()


def each_case(system: SpinSystem) -> Callable[..., Iterable[Any]]:
    """`map`, on threads where they pay: on fewer spins the time is mostly Python's, which they cannot share."""
    return on_all_cores if system.spins >= 4 else map


def stop_if_abandoned() -> None:
    """An interrupt reaches only the main thread. Long loops call this, so that its workers end too."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError
