"""Building blocks of the compiled loops, which work on one periodic row at a time.

Each is a plain loop over a row that sits in the first-level cache, so that it vectorises.
"""

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.numerics.compiling import compiled, each, f32, inlined, u64
from napari_epp.numerics.threads import over_rows


@inlined
def clamped(x: f32, low: f32, high: f32) -> f32:
    return np.minimum(np.maximum(x, low), high)


@inlined
def rough_log2(x: np.float32) -> np.float32:
    """log₂ x to within 0.01, from the float's bits. The library's does not vectorise."""
    bits = f32(x).view(np.int32)
    fraction = f32(np.int32(bits & 0x7FFFFF)) * f32(2.0**-23)
    return f32(bits) * f32(2.0**-23) - f32(127) + f32(0.3466) * fraction * (f32(1) - fraction)


@inlined
def rough_exp2(x: np.float32) -> np.float32:
    """2^x to within 0.4%, for |x| up to 60."""
    x = clamped(x, f32(-60), f32(60))
    fraction = x - np.floor(x)
    exponent = x + f32(127) - f32(0.34) * fraction * (f32(1) - fraction)
    return np.int32(exponent * f32(2.0**23)).view(np.float32)


@inlined
def smooth_row(x: Array, shape: Shape, z: int, y: int, spare: Array, out: Array, at: u64) -> None:
    """One row of the flat `x`, averaged in its plane under a 5 × 5 triangular window.

    It goes to `out` from the index `at`. `spare` holds a row and four more.
    """
    _, rows, n = shape
    a, b = u64((z * rows + (y - 2) % rows) * n), u64((z * rows + (y - 1) % rows) * n)
    d, e = u64((z * rows + (y + 1) % rows) * n), u64((z * rows + (y + 2) % rows) * n)
    c, one, two = u64((z * rows + y) * n), u64(1), u64(2)
    for i in each(0, n):
        spare[i + two] = _triangle(x[a + i], x[b + i], x[c + i], x[d + i], x[e + i])
    spare[1], spare[n + 2] = spare[n + 1], spare[2]
    spare[0], spare[n + 3] = spare[n], spare[3]
    for i in each(0, n):
        m = i + two
        out[at + i] = _triangle(spare[i], spare[i + one], spare[m], spare[m + one], spare[m + two])


@inlined
def _triangle(a: f32, b: f32, c: f32, d: f32, e: f32) -> f32:
    return (a + e + f32(2) * (b + d) + f32(3) * c) * f32(1 / 9)


@compiled
def _smooth(first: int, end: int, image: Array, out: Array) -> None:
    x, mean, (planes, rows, n) = image.ravel(), out.ravel(), image.shape
    spare = np.empty(n + 4, f32)
    for z in range(planes):
        for y in range(first, end):
            smooth_row(x, image.shape, z, y, spare, mean, u64((z * rows + y) * n))


def local_mean(x: Array) -> Array:
    out = np.empty_like(x)
    over_rows(_smooth, x, out)
    return out
