"""View a part of an image, or its axes in another order, without reading it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_epp.common import Sliceable
from napari_epp.errors import InputError
from napari_epp.images.excerpt import sliceable_lazily
from napari_epp.images.image import AXIS_NAMES, Image
from napari_epp.images.layout import Layout


def reordered(data: Sliceable, layout: Layout, letters: str) -> tuple[Sliceable, Layout]:
    order = sorted(range(len(layout.axes)), key=lambda axis: letters.index(layout.axes[axis]))
    view = data if order == sorted(order) else sliceable_lazily(data).transpose(order)
    return view, Layout(view.shape, "".join(layout.axes[axis] for axis in order), layout.space)


def one_channel(image: Image, number: int) -> Image:
    """That index of the axis C as an image without that axis."""
    if "C" not in image.axes:
        return image
    cut = _cut(image, image.axes.index("C"), number, image.axes.replace("C", "", 1))
    return replace(cut, channels=(image.channel(number),))


def selected(image: Image, letter: str, numbers: Sequence[int] | None) -> Image:
    """Those entries of the axis T or C. An image without the axis has the one entry 0."""
    if numbers is None:
        return image
    axis = image.axes.find(letter)
    count = image.data.shape[axis] if axis >= 0 else 1
    if wrong := [number for number in numbers if not 0 <= number < count]:
        remedy = f"choose from 0 to {count - 1}" if axis >= 0 else f"its axes are {image.axes}"
        noun = "time point" if letter == "T" else AXIS_NAMES[letter]
        raise InputError(f"The image has no {noun} {wrong[0]}; {remedy}.")
    if axis < 0:
        return image
    cut = _cut(image, axis, list(numbers), image.axes)
    if letter == "C":
        return replace(cut, channels=tuple(map(image.channel, numbers)))
    steps = set(np.diff(numbers).tolist()) or {1}
    is_even = image.time_step and len(steps) == 1 and min(steps) > 0
    return replace(cut, time_step=(image.time_step or 0) * min(steps) if is_even else None)


def _cut(image: Image, axis: int, entries: Any, axes: str) -> Image:
    index = (*[slice(None)] * axis, entries)
    data, *levels = (sliceable_lazily(level)[index] for level in (image.data, *image.levels))
    return replace(image, data=data, levels=tuple(levels), axes=axes)
