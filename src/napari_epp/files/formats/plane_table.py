"""An image from uncompressed TIFF pages, of which the acquisition's software gives the order."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.files.formats.arrays import Frames, MappedArray
from napari_epp.files.formats.damage import BAD_PAGE, MOST_PLANES, DamageError
from napari_epp.files.formats.series import at_position
from napari_epp.files.formats.stopped import complete_part, lacking
from napari_epp.images import Image


@dataclass(frozen=True)
class Plane:
    """`note` is the offset and length of its own metadata, if it has any."""

    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    note: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, path: Path, page: Any, note: tuple[int, int] = (0, 0)) -> "Plane":
        dtype = page.keyframe.dtype.newbyteorder(page.parent.byteorder)
        return cls(path, page.dataoffsets[0], page.keyframe.shape, dtype, note)

    @property
    def length(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def whole_pages(tiff: Any) -> Iterator[Any]:
    """The pages before the first one that is broken or that the file's end cuts off."""
    with suppress(*BAD_PAGE):
        for page in tiff.pages:
            size = page.keyframe.nbytes
            if not (
                size and page.dataoffsets and 0 < page.dataoffsets[0] <= tiff.filehandle.size - size
            ):
                return
            yield page


def image_of_planes(
    planes: Mapping[Shape, Plane],
    axes: str,
    sizes: Shape,
    fields: dict[str, Any],
    *,
    is_cut: bool,
    planned: int | None,
) -> Image:
    """Its complete time points. `planes` has each at its place on `axes`, which have `sizes`."""
    if not planes or np.prod(sizes, dtype=float) > MOST_PLANES:
        raise lacking(len(planes), int(np.prod(sizes, dtype=float)), is_cut=is_cut)
    if len(kinds := {(plane.shape, plane.dtype) for plane in planes.values()}) > 1:
        raise ValueError("its planes differ in size or type")
    ((frame, dtype),) = kinds
    if len(frame) < 2:
        raise DamageError("its pages are no planes")
    is_there = np.zeros(sizes, bool)
    is_there[tuple(np.transpose(list(planes)))] = True
    data = Frames(partial(_read, planes), (*sizes, *frame), dtype, len(sizes))
    unused = {letter: 0 for letter, size in zip(axes, sizes, strict=True) if size == 1}
    image = Image(*at_position(data, axes + "YXS"[: len(frame)], unused), **fields)
    return complete_part(image, np.asarray(is_there.squeeze()), is_cut=is_cut, planned=planned)


def _read(planes: Mapping[Shape, Plane], place: Shape, box: tuple[slice, ...]) -> Array:
    plane = planes[place]
    return MappedArray(plane.path, plane.offset, plane.shape, plane.dtype)[box]
