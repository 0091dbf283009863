"""Loops that numba compiles, and that NumPy runs where it cannot.

A loop that takes its indices from `each`, and keeps to NumPy's functions, has one source for both:
compiled, it visits the indices in turn, and otherwise it gets them all at once, as an array.
"""

import atexit
import functools
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

f32 = np.float32
u64 = np.uint64

IS_SWITCHED_OFF = bool(numba.config.DISABLE_JIT)
_OPTIONS = {"fastmath": True, "error_model": "numpy"}


def inlined(part: Callable[..., Any]) -> Any:
    """A part of a loop. It is compiled with that loop, and is plain Python to other callers.

    LLVM does the inlining, as numba's own takes several times as long to compile.
    """
    return register_jitable(forceinline=True, **_OPTIONS)(part)


def called(part: Callable[..., Any]) -> Any:
    """The same for a part that is too large to inline. Python gets no compiled entry to it."""
    return register_jitable(**_OPTIONS)(part)


def native(loop: Callable[..., Any]) -> Any:
    """Compile `loop` at its first call, and keep the result on disk if anywhere is writable."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # a read-only install, and no home to write in
        return numba.njit(**options)(loop)


def compiled(loop: Callable[..., Any]) -> Any:
    """As `native`, but if compiling fails, `loop` runs as it is written."""
    fast = None if IS_SWITCHED_OFF else native(loop)

    @functools.wraps(loop)
    def run(*arguments: Any) -> Any:
        nonlocal fast
        if (attempt := fast) is not None:
            try:
                return attempt(*arguments)
            except MemoryError:
                raise
            except Exception as error:  # once compiled, these loops raise nothing else
                fast = None
                warn_of_slowness(error)
        with np.errstate(all="ignore"):
            return loop(*arguments)

    return run


def warn_of_slowness(error: Exception) -> None:
    warnings.warn(
        f"numba could not compile napari-epp's loops ({type(error).__name__}), so deblurring is "
        "much slower. Upgrading numba and llvmlite may help.",
        RuntimeWarning,
        stacklevel=1,
    )


def needs_compiling(loop: Any) -> bool:
    """Whether a `native` loop is neither in memory nor kept on disk."""
    if IS_SWITCHED_OFF:
        return False
    folder, function = loop.stats.cache_path, loop.py_func
    source = Path(function.__code__.co_filename)
    kept = Path(folder).glob(f"{source.stem}.{function.__name__}-*.nbi") if folder else ()
    return not loop.signatures and not any(
        p.stat().st_mtime >= source.stat().st_mtime for p in kept
    )


class Rehearsal(event.Listener):
    """Another process that runs the loops once, which leaves them compiled on disk.

    A thread would hold the GIL and numba's lock, and so freeze a window. Two processes must not
    write numba's cache at once, so it is ended as soon as this one has to compile a loop itself.
    What it has finished by then is kept.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._is_over = IS_SWITCHED_OFF or hasattr(sys, "frozen")  # which has no Python to start
        event.register("numba:compile", self)
        atexit.register(self.stop)

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self, module: str) -> None:
        """Run that module, unless it is too late or has been done."""
        if self._is_over or self._process is not None:
            return
        with suppress(OSError):  # the first run then compiles for itself
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def stop(self) -> None:
        self._is_over = True
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def on_start(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("napari_epp."):
            self.stop()

    def on_end(self, compiling: event.Event) -> None:
        pass


rehearsal = Rehearsal()


def each(first: Any, end: Any) -> Iterable[Any]:
    """Unsigned indices, which spare numba the check for negative ones and let it vectorise."""
    return (np.arange(first, end, dtype=u64),)


@overload(each, inline="always")
def _each_in_turn(first: Any, end: Any) -> Any:
    def in_turn(first: Any, end: Any) -> Any:
        return range(u64(first), u64(end))

    return in_turn


def summed(terms: Any) -> Any:
    """What one pass of a loop over `each` adds to a sum."""
    return np.sum(terms)


@overload(summed, inline="always")
def _one_term(terms: Any) -> Any:
    def itself(terms: Any) -> Any:
        return terms

    return itself
