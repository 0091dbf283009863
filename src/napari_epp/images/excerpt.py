"""A part of an array that is read only when it is needed."""

import sys
from typing import Any

import numpy as np

from napari_epp.common import Array, Sliceable
from napari_epp.images.layout import Index


class Excerpt:
    def __init__(self, data: Sliceable, index: Index = (slice(None),)) -> None:
        self.data, self.index = data, index

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        pixels = self.data[self.index]
        if _is_dask(pixels):  # tiles already occupy the cores, so it gets no threads of its own
            pixels = pixels.compute(scheduler=active_client() or "synchronous")
        pixels = np.asarray(pixels)
        native = np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
        return pixels.astype(dtype or native, copy=False)

    def for_worker(self) -> Any:
        """What to send to a cluster: pixels in memory, a dask graph, or the way to a file."""
        in_graph = isinstance(self.data, np.ndarray) or _is_dask(self.data)
        return self.data[self.index] if in_graph else self


def sliceable_lazily(data: Sliceable) -> Any:
    """`data` as a NumPy or dask array, whose slices cost nothing until they are read."""
    if isinstance(data, np.ndarray) or _is_dask(data):
        return data
    import dask.array

    y = len(data.shape) - (3 if data.shape[-1] <= 4 else 2)  # a short last axis holds colours
    planes = [min(n, 1024) if axis >= y else 1 for axis, n in enumerate(data.shape)]
    meta = np.empty((0,) * len(data.shape), data.dtype)
    chunks = getattr(data, "chunks", planes)
    return dask.array.from_array(data, chunks, name=False, meta=meta, fancy=False)


def _is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__")


def active_client() -> Any:
    """The current dask.distributed client, or None. It never imports that slow package."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None
