"""Put kernels and images onto a periodic grid."""

from itertools import product

import numpy as np
from scipy import ndimage

from napari_epp.common import Array, Shape, along


def wrapped(kernel: Array, shape: Shape) -> Array:
    """Folded onto the grid, with its origin at index 0."""
    places = [(np.arange(m) - m // 2) % n for n, m in zip(shape, kernel.shape, strict=True)]
    turns = (
        [slice(start, start + n) for start in range(0, m, n)]
        for n, m in zip(shape, kernel.shape, strict=True)
    )
    out = np.zeros(shape, kernel.dtype)
    for box in product(*turns):
        out[np.ix_(*(own[part] for own, part in zip(places, box, strict=True)))] += kernel[box]
    return out


def extended(volume: Array, out: Array, hold: float = 0.0) -> Array:
    """Put it at index 0 of `out`, and fill the rest with a fade from each border to its opposite.

    Each border's values are first kept for the share `hold` of the way.
    """
    seen = tuple(map(slice, volume.shape))
    out[seen] = volume
    for axis, (n, size) in enumerate(zip(volume.shape, out.shape, strict=True)):
        if n == size:
            continue
        before = (slice(None),) * axis
        known = out[(*before, slice(None), *seen[axis + 1 :])]
        first, last = (
            ndimage.gaussian_filter(known[(*before, slice(i, i + 1))], 1) for i in (0, n - 1)
        )
        position = (np.arange(size - n) + 0.5) / (size - n)
        fade = np.sin(np.pi / 2 * np.clip((position - hold) / (1 - 2 * hold), 0, 1)) ** 2
        fade = fade.astype(np.float32).reshape(along(axis, 3))
        known[(*before, slice(n, None))] = last + fade * (first - last)
    return out
