"""Spread transforms and compiled loops over the cores.

The loops release the GIL and run on ordinary threads, because numba's fallback pool aborts
the process when two threads use it at once, as a preview and a full run do.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from napari_epp.common import Steps, T, each_within
from napari_epp.errors import check_number

CORES = min(
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8
)
SMALLEST_THREADED = 150_000  # pixels; below this, handing work over costs more than it saves
BANDS = 16

_pool = ThreadPoolExecutor(CORES, thread_name_prefix="napari-epp")
_local = threading.local()
_blas_lock = threading.Lock()
_blas_counts: list[list[int]] = []  # what each user of the limit found


def _replace_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(CORES, thread_name_prefix="napari-epp")


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool but not its threads
    os.register_at_fork(after_in_child=_replace_pool)


def allowed_threads() -> int:
    return getattr(_local, "limit", CORES)


def workers(size: int) -> int:
    """How many threads should work on an array of `size` elements."""
    return 1 if size < SMALLEST_THREADED else allowed_threads()


@contextmanager
def thread_limit(count: int) -> Iterator[None]:
    """Keep the work that this thread starts on at most `count` cores."""
    before = allowed_threads()
    _local.limit = min(count, before)
    try:
        yield
    finally:
        _local.limit = before


def on_threads(steps: Steps[T], count: int | None) -> Steps[T]:
    """Run `steps` on at most `count` cores, or on all for None."""
    limit = CORES if count is None else int(check_number("threads", count, 1, whole=True))
    return each_within(steps, lambda: _limited(limit))


@contextmanager
def _limited(count: int) -> Iterator[None]:
    with thread_limit(count), single_threaded_blas() if count < CORES else nullcontext():
        yield


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """On a busy machine, BLAS's spinning threads make small fits dozens of times slower.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    with _blas_lock:
        _blas_counts.append([library.num_threads for library in _blas()])
        for library in _blas():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _blas_lock:
            for library, count in zip(_blas(), _blas_counts.pop(), strict=True):
                library.set_num_threads(count)


@cache
def _blas() -> list[Any]:
    """The libraries themselves, as a run sets their limit at every step."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def over_rows(
    loop: Callable[..., None], volume: Any, *arguments: Any, scatters: bool = False
) -> None:
    """Call `loop(first_row, end_row, volume, *arguments)` on bands that cover the y axis.

    A loop that `scatters` may add to one row beyond its own, as neighbouring bands then never run
    together. Those depend on the shape alone, so the sums are the same on any number of cores.
    """
    rows, cores = volume.shape[1], workers(volume.size)
    if volume.size < SMALLEST_THREADED or rows < 2 * BANDS:
        loop(0, rows, volume, *arguments)
        return
    count, rounds = (BANDS, 2) if scatters else (cores, 1)

    def run(first_band: int) -> None:
        for band in range(first_band, count, rounds * cores):
            loop(rows * band // count, rows * (band + 1) // count, volume, *arguments)

    for turn in range(rounds):
        others = [_pool.submit(run, turn + rounds * core) for core in range(1, cores)]
        run(turn)
        for other in others:
            other.result()


def in_parts(loop: Callable[..., None], count: int, size: int, *arguments: Any) -> None:
    """Call `loop(first, end, *arguments)` on ranges that cover `count` items, of `size` pixels."""
    cores = min(workers(size), count)
    if cores == 1:
        loop(0, count, *arguments)
        return
    ends = [count * core // cores for core in range(cores + 1)]
    others = [_pool.submit(loop, *ends[core : core + 2], *arguments) for core in range(1, cores)]
    loop(*ends[:2], *arguments)
    for other in others:
        other.result()


def over_pixels(loop: Callable[..., None], *arguments: Any) -> None:
    """Call `loop(first, end, *arguments)` on ranges that cover the first, with all arrays flat."""
    size = arguments[0].size
    flat = [a.reshape(-1, copy=False) if getattr(a, "ndim", 0) else a for a in arguments]
    in_parts(loop, size, size, *flat)
