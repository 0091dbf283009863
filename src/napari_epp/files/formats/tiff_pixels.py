"""The pixels and axes of a series that tifffile has found, checked to be all there."""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Array, Shape, Sliceable
from napari_epp.files.formats.arrays import Handle, MappedArray, claims_too_much

BEST_COMPRESSION = 100_000  # beyond any codec, even on blank pages
POSITION_AXES = "RMP"  # tifffile's letters for regions, mosaic tiles and positions
_SIGNS_OF_DAMAGE = ("corrupt", "invalid page offset", "invalid offset to first page")


@contextmanager
def refusing_damage() -> Iterator[None]:
    """tifffile logs damage and reads on, with pages missing or zeroed."""
    messages, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    tifffile.logger().addFilter(keep)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(keep)
    if any(sign in message for message in messages for sign in _SIGNS_OF_DAMAGE):
        raise ValueError("some of its pages are missing")


def check_whole(stack: Any, *, allow_gaps: bool = False) -> None:
    first = stack.keyframe
    if stack.dataoffset is not None:
        is_whole = stack.dataoffset + stack.nbytes <= first.parent.filehandle.size
    else:
        is_whole = first.nbytes <= BEST_COMPRESSION * first.parent.filehandle.size and all(
            allow_gaps
            if page is None
            else len(page.dataoffsets) >= math.prod(first.chunked)
            and max(np.add(page.dataoffsets, page.databytecounts)) <= page.parent.filehandle.size
            for page in stack.pages
        )
    if not is_whole:
        raise ValueError(claims_too_much(stack.shape))


def axes_of(stack: Any) -> str:
    axes = "".join(a if a in "TZCSYX" + POSITION_AXES else "Q" for a in stack.axes)
    page = stack.keyframe
    has_colours = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    is_picture = (has_colours or any(page.extrasamples)) and stack.kind != "lsm"
    return axes if axes.endswith("S") and is_picture else axes.replace("S", "C")


def levels_of(stack: Any, opener: Callable[[], Any], number: int) -> list[Sliceable]:
    """The pixels of `opener().series[number]`, which is `stack`, and its coarser copies."""
    handle = Handle(partial(_Decoder, opener, number))
    levels: list[Sliceable] = []
    for index, level in enumerate(stack.levels):
        file = level.keyframe.parent
        if level.dataoffset is None or stack.is_multifile:
            levels.append(_Decoded(handle, index, level.shape, level.dtype))
        else:
            dtype = level.dtype.newbyteorder(file.byteorder)
            path = Path(file.filehandle.path)
            levels.append(MappedArray(path, level.dataoffset, level.shape, dtype))
    return [level for level in levels if len(level.shape) == len(stack.shape)]


class _Decoder:
    def __init__(self, opener: Callable[[], Any], number: int) -> None:
        with refusing_damage():
            self._tiff = opener()
            self._series = self._tiff.series[number]
        self._arrays: dict[int, Any] = {}

    def read(self, level: int, index: Any) -> Array:
        import zarr

        if level not in self._arrays:
            self._arrays[level] = zarr.open(self._series.aszarr(level=level), mode="r")
        return self._arrays[level][index]

    def close(self) -> None:
        self._tiff.close()


@dataclass(frozen=True, eq=False)
class _Decoded:
    """Pixels that are decoded a strip or tile at a time."""

    handle: Handle
    level: int
    shape: Shape
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        with self.handle.opened() as decoder:
            return decoder.read(self.level, index)
