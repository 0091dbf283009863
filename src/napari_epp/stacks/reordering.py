"""View an image with its axes in the order that a file format wants."""

from typing import Any

import numpy as np

from napari_epp.common import Array, Sliceable
from napari_epp.stacks.excerpt import Excerpt
from napari_epp.stacks.layout import Index, Layout


def reordered(data: Sliceable, layout: Layout, letters: str) -> tuple[Sliceable, Layout]:
    order = sorted(range(len(layout.axes)), key=lambda axis: letters.index(layout.axes[axis]))
    view = data.transpose(order) if isinstance(data, np.ndarray) else _Transposed(data, order)
    return view, Layout(view.shape, "".join(layout.axes[axis] for axis in order), layout.space)


class _Transposed:
    def __init__(self, data: Sliceable, order: list[int]) -> None:
        self._data, self._order = data, order
        self.shape = tuple(data.shape[axis] for axis in order)
        self.dtype: np.dtype[Any] = data.dtype

    def __getitem__(self, index: Index) -> Array:
        pixels = np.asarray(Excerpt(self._data, tuple(index[i] for i in np.argsort(self._order))))
        kept = [a for a, part in zip(self._order, index, strict=True) if isinstance(part, slice)]
        return pixels.transpose(np.argsort(np.argsort(kept)))
