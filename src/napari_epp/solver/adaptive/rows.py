"""Building blocks of the compiled loops, which work on one periodic row at a time.

Each is a plain loop over a row that sits in the first-level cache, so that it vectorises.
"""

import numba
import numpy as np

from napari_epp.common import Array
from napari_epp.solver.threads import over_rows

compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
f32 = np.float32


@inlined
def add_shifted(total: Array, row: Array, shift: int, factor: np.float32) -> None:
    """total[i] += factor · row[i + shift]."""
    n = len(total)
    shift %= n
    ahead, tail = row[shift:], total[n - shift :]
    for i in range(n - shift):
        total[i] += factor * ahead[i]
    for i in range(shift):
        tail[i] += factor * row[i]


@inlined
def shifted(row: Array, shift: int, spare: Array) -> Array:
    """The row whose element i is row[i + shift]; it is written to `spare` if need be."""
    if shift == 0:
        return row
    spare[:] = 0
    add_shifted(spare, row, shift, f32(1))
    return spare


@inlined
def rough_log2(x: np.float32) -> np.float32:
    """log₂ x to within 0.01, from the float's bits. The library's does not vectorise."""
    bits = f32(x).view(np.int32)
    fraction = f32(np.int32(bits & 0x7FFFFF)) * f32(2.0**-23)
    return f32(bits) * f32(2.0**-23) - f32(127) + f32(0.3466) * fraction * (f32(1) - fraction)


@inlined
def rough_exp2(x: np.float32) -> np.float32:
    """2^x to within 0.4%, for |x| up to 60."""
    x = min(max(x, f32(-60)), f32(60))
    fraction = x - np.floor(x)
    exponent = x + f32(127) - f32(0.34) * fraction * (f32(1) - fraction)
    return np.int32(exponent * f32(2.0**23)).view(np.float32)


@compiled
def _smooth(first: int, end: int, x: Array, out: Array) -> None:
    line = np.empty(x.shape[2], f32)
    for z in range(x.shape[0]):
        for y in range(first, end):
            smooth_row(x, z, y, line, out[z, y])


@inlined
def smooth_row(x: Array, z: int, y: int, spare: Array, out: Array) -> None:
    """One row of `x` averaged within its plane under a 5 × 5 triangular window."""
    spare[:] = 0
    for offset in range(-2, 3):
        add_shifted(spare, x[z, (y + offset) % x.shape[1]], 0, f32(3 - abs(offset)))
    out[:] = 0
    for offset in range(-2, 3):
        add_shifted(out, spare, offset, f32((3 - abs(offset)) / 81))


def local_mean(x: Array) -> Array:
    out = np.empty_like(x)
    over_rows(_smooth, x, out)
    return out
