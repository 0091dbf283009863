"""Take a volume to a coarser or finer lattice, or move its pixels along a flow."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape, along
from napari_epp.numerics.compiling import compiled, each, f32
from napari_epp.numerics.threads import over_pixels

LEAST_SIGMA = 0.5  # in steps of the lattice that is read; less would not bridge its nodes


@dataclass(frozen=True)
class Lattice:
    """Nodes at every `steps` pixels of a volume of this `shape`, from its first pixel on."""

    shape: Shape
    steps: Shape = (1, 1, 1)

    @property
    def counts(self) -> Shape:
        return tuple(map(_count, self.shape, self.steps))

    def mean(self, values: Array, source: "Lattice", sigmas: Any = (0, 0, 0)) -> Array:
        """At each node, the Gaussian mean of the `values` on `source`. `sigmas` are in pixels."""
        # Each pass brings the next axis to the front.
        for matrix in map(_weights, self.shape, source.steps, self.steps, map(float, sigmas)):
            rest = values.shape[1:]
            if matrix.shape != (1, 1):
                values = matrix @ values.reshape(len(values), -1)
            values = values.reshape(len(values), -1).T.reshape(*rest, -1)
        return np.ascontiguousarray(values)

    def noise(self, sigmas: Any) -> Array:
        """What `mean` leaves of the standard deviation of white noise in the pixels."""
        return reduce(np.multiply.outer, map(_noise, self.shape, self.steps, map(float, sigmas)))


def _count(length: int, step: int) -> int:
    return int(-(-(length - 1) // step)) + 1


@lru_cache(256)
def _weights(length: int, old_step: int, new_step: int, sigma: float) -> Any:
    from scipy import sparse

    old, new = _count(length, old_step), _count(length, new_step)
    sigma = max(sigma / old_step, LEAST_SIGMA * (new_step != old_step), 0.01)
    places = np.minimum(np.arange(new)[:, None] * new_step / old_step, old - 1)
    reach = int(3 * sigma + 0.5)
    nodes = np.rint(places).astype(int) + np.arange(-reach, reach + 1)
    weights = np.exp(-(((nodes - places) / sigma) ** 2) / 2) * (nodes >= 0) * (nodes < old)
    weights /= weights.sum(axis=1, keepdims=True)
    kept = np.nonzero(weights)
    return sparse.csr_array((weights[kept].astype(f32), (kept[0], nodes[kept])), (new, old))


@lru_cache(256)
def _noise(length: int, step: int, sigma: float) -> Array:
    matrix = _weights(length, 1, step, sigma)
    return np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))


def moved(volume: Array, shifts: dict[int, Array]) -> Array:
    """The float32 volume at x + shift, for one axis after the other. It is NaN beyond the borders.

    Ordinary interpolation smooths the noise. This is an all-pass filter, cut off after five taps,
    so white noise stays white and keeps its variance.

    References
    ----------
    J.-P. Thiran, IEEE Trans. Circuit Theory 18, 659 (1971).
    """
    for axis, shift in shifts.items():
        out, length = np.empty(volume.shape, f32), volume.shape[axis]
        own = np.arange(length, dtype=f32).reshape(along(axis, 3)) + np.zeros_like(out)
        stride = math.prod(volume.shape[axis + 1 :])
        over_pixels(_all_pass, out, volume, own, shift, stride, length - 1)
        out[np.abs(own + shift - f32((length - 1) / 2)) > length / 2] = np.nan
        volume = out
    return volume


@compiled
def _all_pass(
    first: int, end: int, out: Array, x: Array, own: Array, shift: Array, stride: int, last: int
) -> None:
    for i in each(first, end):
        whole, start = np.floor(shift[i] + f32(0.5)), np.int64(i) - stride * np.int64(own[i])
        part, at = shift[i] - whole, np.int64(own[i] + whole)
        way, a = np.int64(np.copysign(f32(1), part)), abs(part) / (f32(2) - abs(part))
        ahead = x[start + stride * np.minimum(np.maximum(at + way, 0), last)]
        # The filter's recursion, from three pixels behind.
        y = before = x[start + stride * np.minimum(np.maximum(at - 3 * way, 0), last)]
        for behind in (2, 1, 0):
            here = x[start + stride * np.minimum(np.maximum(at - behind * way, 0), last)]
            y, before = before + a * (here - y), here
        out[i] = before + a * (ahead - y)
