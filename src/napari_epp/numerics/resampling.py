"""Take a volume to a coarser or finer lattice, or move its pixels along a flow."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.numerics.compiling import compiled, each, f32, u64
from napari_epp.numerics.rows import clamped
from napari_epp.numerics.threads import over_rows

LEAST_SIGMA = 0.5  # in steps of the lattice that is read; less would not bridge its nodes


class _Line(NamedTuple):
    """Nodes that span `length` pixels. The first lies `lead` pixels before them."""

    length: int
    step: int
    lead: int

    @property
    def nodes(self) -> int:
        return -(-(self.length - 1 + self.lead) // self.step) + 1


@dataclass(frozen=True)
class Lattice:
    """Nodes at every `steps` pixels of a frame, over the part of this `shape` at its `corner`.

    So all tiles of a frame share their nodes. With steps of 1, these are the pixels.
    """

    shape: Shape
    corner: Shape = (0, 0, 0)
    steps: Shape = (1, 1, 1)

    def spaced(self, steps: Any) -> "Lattice":
        return replace(self, steps=tuple(max(int(step), 1) for step in steps))

    @property
    def counts(self) -> Shape:
        return tuple(line.nodes for line in self._lines)

    def mean(self, values: Array, source: "Lattice", sigmas: Any = (0, 0, 0)) -> Array:
        """At each node, the Gaussian mean of the `values` on `source`. `sigmas` are in pixels."""
        for old, new, sigma in zip(source._lines, self._lines, sigmas, strict=True):
            rest, values = values.shape[1:], values.reshape(len(values), -1)
            if old.length > 1 and (sigma or old != new):
                values = _weights(old, new, float(sigma)) @ values
            values = values.T.reshape(*rest, -1)  # which brings the next axis to the front
        return np.ascontiguousarray(values)

    def noise(self, sigmas: Any) -> Array:
        """What `mean` leaves of the standard deviation of white noise in the pixels."""
        return reduce(np.multiply.outer, map(_noise, self._lines, map(float, sigmas)))

    @cached_property
    def _lines(self) -> list[_Line]:
        sides = zip(self.shape, self.steps, self.corner, strict=True)
        return [_Line(length, step, first % step * (length > 1)) for length, step, first in sides]


@lru_cache(256)
def _weights(old: _Line, new: _Line, sigma: float) -> Any:
    from scipy import sparse

    sigma = max(sigma / old.step, LEAST_SIGMA)
    pixels = np.arange(new.nodes) * new.step - new.lead
    places = np.clip((pixels[:, None] + old.lead) / old.step, 0, old.nodes - 1)
    reach = int(3 * sigma + 0.5)
    nodes = np.floor(places + 0.5).astype(int) + np.arange(-reach, reach + 1)
    weights = np.exp(-(((nodes - places) / sigma) ** 2) / 2) * (nodes >= 0) * (nodes < old.nodes)
    weights /= weights.sum(axis=1, keepdims=True)
    kept = np.nonzero(weights)
    entries = weights[kept]
    return sparse.csr_array((entries.astype(f32), (kept[0], nodes[kept])), (new.nodes, old.nodes))


@lru_cache(256)
def _noise(line: _Line, sigma: float) -> Array:
    matrix = _weights(_Line(line.length, 1, 0), line, sigma)
    return np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))


def moved(volume: Array, shift: Array, axis: int) -> Array:
    """The float32 volume at x + shift along one axis, or NaN where that lies beyond it.

    Ordinary interpolation smooths the noise. This is an all-pass filter, cut off after four taps,
    so white noise stays white and keeps its variance.

    References
    ----------
    J.-P. Thiran, IEEE Trans. Circuit Theory 18, 659 (1971).
    """
    out, marks = np.empty(volume.shape, f32), np.array([0, np.nan], f32)
    over_rows(_all_pass, volume, shift, axis, marks, out)
    return out


@compiled
def _all_pass(
    first: int, end: int, volume: Array, shifts: Array, axis: int, marks: Array, out: Array
) -> None:
    """Each row's taps are placed first, as that loop vectorises and their reading does not."""
    (planes, rows, n), x = volume.shape, volume.ravel()
    stride, last = (rows * n, n, 1)[axis], f32(volume.shape[axis] - 1)
    offsets, factors = np.empty((4, n), np.int32), np.empty(n, f32)
    columns = np.arange(n).astype(f32) * f32(axis == 2)
    for z in range(planes):
        for y in range(first, end):
            shift, row = shifts[z, y], out[z, y]
            place, start = f32((z, y, 0)[axis]), (z * rows + y) * n
            for i in each(0, n):
                own, whole = place + columns[i], np.floor(shift[i] + f32(0.5))
                part, at = shift[i] - whole, own + whole
                way, factors[i] = np.copysign(f32(1), part), abs(part) / (f32(2) - abs(part))
                row[i] = marks[np.uint8((at < 0) | (at > last))]
                for tap in range(4):
                    offsets[tap, i] = clamped(at + f32(tap - 2) * way, f32(0), last) - own
            for i in each(0, n):
                value = before = x[u64(start + np.int64(i) + stride * np.int64(offsets[0, i]))]
                for tap in range(1, 4):  # the filter's recursion
                    here = x[u64(start + np.int64(i) + stride * np.int64(offsets[tap, i]))]
                    value, before = before + factors[i] * (here - value), here
                row[i] += value
