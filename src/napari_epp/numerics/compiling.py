"""The decorators of the compiled loops."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

f32 = np.float32
u64 = np.uint64

inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


def compiled(loop: Callable[..., Any]) -> Any:
    """Compile `loop` at its first call, and keep the result on disk if anywhere is writable."""
    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # a read-only install, and no home to write in
        return numba.njit(**options)(loop)
