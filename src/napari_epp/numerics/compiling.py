"""The decorators of the compiled loops."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

f32 = np.float32
u64 = np.uint64

inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


def needs_compiling(loop: Any) -> bool:
    """Whether a `compiled` loop is neither in memory nor kept on disk."""
    folder, function = loop.stats.cache_path, loop.py_func
    source = Path(function.__code__.co_filename)
    kept = Path(folder).glob(f"{source.stem}.{function.__name__}-*.nbi") if folder else ()
    return not loop.signatures and not any(
        p.stat().st_mtime >= source.stat().st_mtime for p in kept
    )


def compiled(loop: Callable[..., Any]) -> Any:
    """Compile `loop` at its first call, and keep the result on disk if anywhere is writable."""
    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # a read-only install, and no home to write in
        return numba.njit(**options)(loop)
