"""The pixels and axes of a series that tifffile has found, checked to be all there."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Array, Shape, Sliceable
from napari_epp.files.formats.arrays import Handle, MappedArray
from napari_epp.files.formats.damage import (
    BEST_COMPRESSION,
    BEST_DEFLATE,
    check_claim,
    claims_too_much,
)

POSITION_AXES = "RMP"  # tifffile's letters for regions, mosaic tiles and positions
# The most that each can shrink a strip: none, LZW, two kinds of Deflate, and PackBits.
_BEST_RATIOS = {1: 1, 5: 4096, 8: BEST_DEFLATE, 32946: BEST_DEFLATE, 32773: 128}


def check_whole(stack: Any, *, allow_gaps: bool = False) -> None:
    """tifffile fills in whatever is missing with zeros."""
    first = stack.keyframe
    if first.dtype is None:
        raise ValueError(f"its pixels of {first.bitspersample} bits are of no supported type")
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(first.compression, "name", first.compression)
        raise ValueError(f"its compression, {name}, is not supported")
    size = first.parent.filehandle.size
    if stack.dataoffset is not None:
        return check_claim(stack.shape, first.dtype.itemsize, size - stack.dataoffset)
    check_claim(first.shape, first.dtype.itemsize, size, BEST_COMPRESSION)
    pages = list(stack.pages)
    if len(pages) * math.prod(first.shape) < math.prod(stack.shape):
        raise claims_too_much(stack.shape)
    for page in pages:
        if not (allow_gaps if page is None else _is_whole(page, first)):
            raise claims_too_much(stack.shape)
    return None


def _is_whole(page: Any, first: Any) -> bool:
    """Only tiles may be left out on purpose, as in a scanned slide."""
    count, counts = math.prod(first.chunked), np.array(page.databytecounts, float)
    if min(len(page.dataoffsets), len(counts)) < count:
        return False
    offsets, counts = np.array(page.dataoffsets[:count], float), counts[:count]
    is_written = (offsets > 0) & (counts > 0)
    needed = math.prod(first.shape) * np.min(first.bitspersample) / 8 * is_written.mean()
    if first.is_subsampled:
        needed /= 3
    ratio = _BEST_RATIOS.get(first.compression, BEST_COMPRESSION)
    is_inside = (offsets + counts).max() <= page.parent.filehandle.size
    return bool(
        is_inside and needed <= ratio * counts.sum() and (first.is_tiled or is_written.all())
    )


def axes_of(stack: Any) -> str:
    axes = "".join(a if a in "TZCSYX" + POSITION_AXES else "Q" for a in stack.axes)
    page = stack.keyframe
    has_colours = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    is_picture = (has_colours or any(page.extrasamples)) and stack.kind != "lsm"
    return axes if axes.endswith("S") and is_picture else axes.replace("S", "C")


def levels_of(stack: Any, opener: Callable[[], Any], number: int) -> list[Sliceable]:
    """The pixels of `opener().series[number]`, which is `stack`, and its coarser copies."""
    handle = Handle(Path(stack.keyframe.parent.filehandle.path), partial(_Decoder, opener, number))
    levels: list[Sliceable] = []
    for index, level in enumerate(stack.levels):
        file = level.keyframe.parent
        if index:
            check_whole(level, allow_gaps=True)
        if level.dataoffset is None or stack.is_multifile:
            levels.append(_Decoded(handle, index, level.shape, level.dtype))
        else:
            dtype = level.dtype.newbyteorder(file.byteorder)
            path = Path(file.filehandle.path)
            levels.append(MappedArray(path, level.dataoffset, level.shape, dtype))
    return [level for level in levels if len(level.shape) == len(stack.shape)]


class _Decoder:
    def __init__(self, opener: Callable[[], Any], number: int) -> None:
        self._tiff = opener()
        self._series = self._tiff.series[number]
        self._arrays: dict[int, Any] = {}

    def read(self, level: int, index: Any) -> Array:
        import zarr

        from napari_epp.files.formats.tiff_store import RangedStore

        if level not in self._arrays:
            store = RangedStore(self._series.aszarr(level=level))
            self._arrays[level] = zarr.open(store, mode="r")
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
