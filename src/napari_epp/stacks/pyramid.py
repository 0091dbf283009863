"""Coarser levels of a stored output, which let a viewer show it without reading it whole."""

import math
from functools import partial
from typing import Any

import numpy as np

from napari_epp.common import Progress, Steps, share
from napari_epp.numerics import allowed_threads
from napari_epp.stacks.excerpt import Excerpt
from napari_epp.stacks.layout import Index
from napari_epp.stacks.schedule import Tasks
from napari_epp.stacks.store import Store

COARSEST_SIDE = 2048
CHUNK_SIDE = 512


def add_levels(store: Store, name: str, axes: str) -> Steps[list[Any]]:
    """Halve y and x until the plane is small. Return all levels, from the finest."""
    import zarr

    levels, factors = [store.arrays[name]], [2 if letter in "YX" else 1 for letter in axes]
    side = max(n for n, factor in zip(levels[0].shape, factors, strict=True) if factor == 2)
    count = max(math.ceil(math.log2(side / COARSEST_SIDE)), 0)
    for level in range(count):
        finer = levels[-1]
        shape = [-(-n // factor) for n, factor in zip(finer.shape, factors, strict=True)]
        chunks = [
            min(c, 8) if f == 1 else CHUNK_SIDE for c, f in zip(finer.chunks, factors, strict=True)
        ]
        coarser = zarr.create_array(
            store.level(name, level + 1),
            shape=shape,
            chunks=chunks,
            dtype=finer.dtype,
            dimension_names=finer.metadata.dimension_names,
            overwrite=True,
        )
        excerpt, work = (
            partial(_excerpt, finer, coarser, factors),
            partial(_halve, coarser, factors),
        )
        tasks = Tasks("Making the overview", range(coarser.nchunks), excerpt, work)
        yield from share(tasks.run(allowed_threads()), level, count)
        levels.append(coarser)
    return levels


def _chunk(array: Any, number: int, factors: list[int]) -> Index:
    places = zip(np.unravel_index(number, array.cdata_shape), array.chunks, factors, strict=True)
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
