"""Coarser levels of a stored output, which let a viewer show it without reading it whole."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Progress, Sliceable, Steps, share
from napari_epp.images import Excerpt, Image, Index, sliceable_lazily
from napari_epp.numerics import allowed_threads
from napari_epp.runs.chunks import CHUNK_SIDE, blocks_of, create_array
from napari_epp.runs.schedule import Tasks

COARSEST_SIDE = 2048
LARGEST_SHOWN_WHOLE = 4096
MOST_PLANES = 8  # in a block of a coarser level


def add_levels(folder: Path, axes: str) -> Steps[list[Any]]:
    """Halve y and x of the array `folder/0` until the plane is small. Return all levels."""
    import zarr

    levels = [zarr.open_array(folder / "0", mode="r")]
    factors = [2 if letter in "YX" else 1 for letter in axes]
    side = max(n for n, factor in zip(levels[0].shape, factors, strict=True) if factor == 2)
    count = max(math.ceil(math.log2(side / COARSEST_SIDE)), 0)
    for level in range(count):
        finer = levels[-1]
        shape = tuple(-(-n // factor) for n, factor in zip(finer.shape, factors, strict=True))
        sides = zip(blocks_of(finer), factors, strict=True)
        block = tuple(
            min(side, MOST_PLANES) if factor == 1 else CHUNK_SIDE for side, factor in sides
        )
        coarser = create_array(folder / str(level + 1), shape, block, finer.dtype, axes)
        excerpt, work = (
            partial(_excerpt, finer, coarser, factors),
            partial(_halve, coarser, factors),
        )
        tasks = Tasks("Making the overview", range(math.prod(_counts(coarser))), excerpt, work)
        yield from share(tasks.run(allowed_threads()), level, count)
        levels.append(coarser)
    return levels


def levels_for_viewing(image: Image) -> list[Any]:
    """Its own levels, unread, and for a large plane coarser ones that skip rows and columns."""
    levels = [image.data, *image.levels]
    side = max(n for n, letter in zip(levels[-1].shape, image.axes, strict=True) if letter in "YX")
    count = math.ceil(math.log2(side / COARSEST_SIDE)) if side > LARGEST_SHOWN_WHOLE else 0
    steps = ([2**level if a in "YX" else 1 for a in image.axes] for level in range(1, count + 1))
    return list(map(sliceable_lazily, [*levels, *(_Strided(levels[-1], step) for step in steps)]))


class _Strided:
    """It asks the file for these pixels alone, where dask would read all and then skip."""

    def __init__(self, data: Sliceable, steps: list[int]) -> None:
        self._data, self._steps = data, steps
        self.shape = tuple(-(-n // step) for n, step in zip(data.shape, steps, strict=True))
        self.dtype, self.ndim = data.dtype, len(steps)

    def __getitem__(self, index: Index) -> Any:
        sides = zip(self._data.shape, self._steps, index, strict=True)
        picks = (range(0, n, step)[part] for n, step, part in sides)
        parts = (slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in picks)
        return np.asarray(Excerpt(self._data, tuple(parts)))


def _counts(array: Any) -> list[int]:
    return [-(-n // side) for n, side in zip(array.shape, blocks_of(array), strict=True)]


def _chunk(array: Any, number: int, factors: list[int]) -> Index:
    places = zip(np.unravel_index(number, _counts(array)), blocks_of(array), factors, strict=True)
    return tuple(slice(int(i) * c * f, int(i + 1) * c * f) for i, c, f in places)


def _excerpt(finer: Any, coarser: Any, factors: list[int], number: int) -> Excerpt:
    return Excerpt(finer, _chunk(coarser, number, factors))


def _halve(coarser: Any, factors: list[int], number: int, pixels: Any) -> Steps[None]:
    yield Progress(0, "Making the overview")
    values = np.asarray(pixels).astype(np.result_type(coarser.dtype, np.float32))
    for axis in np.flatnonzero(np.equal(factors, 2)):
        even = np.arange(0, values.shape[axis], 2)
        values = (values.take(even, axis) + values.take(even + 1, axis, mode="clip")) / 2
    values = values if coarser.dtype.kind == "f" else np.rint(values)
    coarser[_chunk(coarser, number, [1] * len(factors))] = values.astype(coarser.dtype)
