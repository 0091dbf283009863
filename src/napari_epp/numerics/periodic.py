"""Put kernels and images onto a periodic grid."""

from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from napari_epp.common import Array, Shape, along


def wrapped(kernel: Array, shape: Shape) -> Array:
    """Folded onto the grid, with its origin at index 0."""
    out = np.zeros(shape, kernel.dtype)
    sides = zip(kernel.shape, shape, strict=True)
    for turns in product(*(_turns(*side) for side in sides)):
        part, place = zip(*turns, strict=True)
        out[place] += kernel[part]
    return out


def _turns(size: int, period: int) -> list[tuple[slice, slice]]:
    """The stretches of a kernel's axis that do not wrap, and where on the grid each lands."""
    cuts = sorted({0, *range(size // 2 % period, size, period), size})
    starts = ((first, end, (first - size // 2) % period) for first, end in pairwise(cuts))
    return [(slice(first, end), slice(at, at + end - first)) for first, end, at in starts]


def extended(volume: Array, out: Array, hold: float = 0.0) -> Array:
    """Put it at index 0 of `out`, and fill the rest with a fade from each border to its opposite.

    Each border's values are first kept for the share `hold` of the way.
    """

    def bridge(known: Array, axis: int) -> Array:
        size = out.shape[axis] - volume.shape[axis]
        ends = (known[(*(slice(None),) * axis, end)] for end in (slice(1), slice(-1, None)))
        first, last = (ndimage.gaussian_filter(end, 1) if size else end for end in ends)
        position = (np.arange(size) + 0.5) / size
        fade = np.sin(np.pi / 2 * np.clip((position - hold) / (1 - 2 * hold), 0, 1)) ** 2
        return last + fade.astype(np.float32).reshape(along(axis, 3)) * (first - last)

    z, y, x = volume.shape
    out[:z, :y, :x] = volume
    out[z:, :y, :x] = bridge(out[:z, :y, :x], 0)
    out[:, y:, :x], out[:, :y, x:] = (bridge(out[:, :y, :x], axis) for axis in (1, 2))
    # From both sides, so that exchanging y and x changes nothing.
    out[:, y:, x:] = (bridge(out[:, :y, x:], 1) + bridge(out[:, y:, :x], 2)) / 2
    return out
