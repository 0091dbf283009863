"""Read plain, ImageJ and OME TIFF."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Array, Sliceable
from napari_epp.files import ome_xml, units
from napari_epp.files.mapped import MappedArray
from napari_epp.files.series import choose_series
from napari_epp.psf import Spacing
from napari_epp.stacks import Image

BEST_COMPRESSION = 100_000  # beyond any codec, even on blank pages
FINEST_PRINT = 10.0  # µm; resolution tags coarser than this describe paper, not a specimen
_SIGNS_OF_DAMAGE = ("corrupt", "invalid page offset", "invalid offset to first page", "is missing")


def read_tiff(path: Path, series: int | None) -> Image:
    with _complaints() as complaints, tifffile.TiffFile(path) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        number, notices = choose_series(series, len(tiff.series))
        stack = tiff.series[number]
        _check_whole(stack, complaints)
        axes, data = _axes(stack), _pixels(path, stack, number)
        if (palette := _palette(tiff, stack.keyframe)) is not None:
            data, axes = palette[stack.asarray()], axes + "S"
        metadata = ome_xml.read_ome_metadata(tiff.ome_metadata, number) if tiff.is_ome else {}
        if not metadata:
            metadata = _imagej_metadata(tiff.imagej_metadata or {}, stack)
    return Image(data, axes, notices=notices, **metadata)


class _CompressedArray:
    """A series that is decoded a strip or tile at a time. It opens its file on first use."""

    def __init__(
        self, path: Path, series: int, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self.path, self.series, self.shape, self.dtype = path, series, shape, dtype
        self._lock = threading.Lock()
        self._tiff: Any = None
        self._array: Any = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        import zarr

        with self._lock:
            if self._tiff is None:
                self._tiff = tifffile.TiffFile(self.path)
                self._array = zarr.open(self._tiff.series[self.series].aszarr(level=0), mode="r")
            return self._array[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.series, self.shape, self.dtype)

    def __del__(self) -> None:
        if self._tiff is not None:
            self._tiff.close()


def _pixels(path: Path, stack: Any, number: int) -> Sliceable:
    if stack.dataoffset is None or stack.is_multifile:
        return _CompressedArray(path, number, stack.shape, stack.dtype)
    dtype = stack.dtype.newbyteorder(stack.parent.byteorder)
    return MappedArray(path, stack.dataoffset, stack.shape, dtype)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile logs damage and reads on, with pages missing or zeroed. Collect what it says."""
    messages, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    tifffile.logger().addFilter(keep)
    try:
        yield messages
    finally:
        tifffile.logger().removeFilter(keep)


def _check_whole(stack: Any, complaints: list[str]) -> None:
    first = stack.keyframe
    if stack.dataoffset is not None:
        is_whole = stack.dataoffset + stack.nbytes <= stack.parent.filehandle.size
    else:
        is_whole = first.nbytes <= BEST_COMPRESSION * first.parent.filehandle.size and all(
            page is not None
            and len(page.dataoffsets) >= math.prod(first.chunked)
            and max(np.add(page.dataoffsets, page.databytecounts)) <= page.parent.filehandle.size
            for page in stack.pages
        )
    if not is_whole:
        raise ValueError(
            f"its header claims {' × '.join(map(str, stack.shape))} pixels, which it does not hold"
        )
    if any(sign in message for message in complaints for sign in _SIGNS_OF_DAMAGE):
        raise ValueError("some of its pages are missing")


def _axes(stack: Any) -> str:
    axes = "".join(letter if letter in "TZCSYX" else "Q" for letter in stack.axes)
    page = stack.keyframe
    has_colours = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    if not (axes.endswith("S") and (has_colours or any(page.extrasamples))):
        axes = axes.replace("S", "C")
    return axes


def _palette(tiff: Any, page: Any) -> Array | None:
    """The colours of a picture stored by palette. A ramp is only a way to show intensities."""
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or tiff.is_imagej or tiff.is_ome:
        return None
    colours = page.colormap.T
    if (np.diff(colours.astype(int), axis=0) >= 0).all():
        return None
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _imagej_metadata(imagej: dict[str, Any], stack: Any) -> dict[str, Any]:
    labels = imagej.get("Labels")
    has_names = isinstance(labels, list) and len(labels) == imagej.get("channels")
    return {
        "spacing": _spacing(imagej, stack.keyframe),
        "channel_names": tuple(labels) if has_names else (),  # type: ignore[arg-type]
        "time_step": units.seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
    }


def _spacing(imagej: dict[str, Any], page: Any) -> Spacing:
    unit = imagej.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    sizes = {"Z": (imagej.get("spacing"), imagej.get("zunit", unit))}
    for letter in "YX":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))
        sizes[letter] = (
            length / pixels if pixels else None,
            imagej.get(f"{letter.lower()}unit", unit),
        )
    found = units.spacing_from(sizes)
    is_print = found and (unit == "inch" or "unit" not in imagej) and found[-1] > FINEST_PRINT
    return None if is_print else found
