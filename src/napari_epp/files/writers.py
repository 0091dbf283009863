"""The table of the formats that can be written, and rounding to their integer types."""

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Progress, Shape, Steps, along
from napari_epp.errors import InputError
from napari_epp.files.formats.imagej import imagej_order, write_imagej_tiff
from napari_epp.files.formats.ome_tiff import page_order, write_ome_tiff
from napari_epp.files.formats.ome_zarr import write_zarr, write_zarr_0_4, zarr_order
from napari_epp.files.formats.pictures import as_picture, write_png
from napari_epp.images import Box, Excerpt, Image, Layout, sliceable_lazily
from napari_epp.notices import Kind, Notice
from napari_epp.runs import create_array

CHUNK_SIDE = 1024
OUTPUT_SUFFIXES = (".tif", ".tiff", ".zarr")
_OME_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


@dataclass(frozen=True)
class Writer:
    """`write` takes an image whose axes are sorted as in `order(axes)`, and its provenance."""

    name: str
    order: Callable[[str], str]
    write: Callable[[Path, Image, dict[str, str]], Steps[None]]
    dtypes: tuple[str, ...]

    def check_dtype(self, dtype: np.dtype[Any]) -> None:
        if dtype.name not in self.dtypes:
            raise InputError(
                f"{self.name} cannot hold {dtype.name}; choose one of {', '.join(self.dtypes)}."
            )

    def adapted(self, image: Image) -> tuple[Image, tuple[str, ...]]:
        """Convert the image to a type that this format has, with a notice if values may change."""
        if self is PNG:
            return as_picture(image)
        given = np.dtype(image.data.dtype)
        lossless = (name for name in self.dtypes if np.can_cast(given, name))
        dtype = np.dtype(next(lossless, self.dtypes[-1]))
        notice = Notice(
            f"{self.name} cannot hold {given.name}, so the values were written as {dtype.name}.",
            Kind.OUTPUT,
        )
        data = image.data if dtype == given else sliceable_lazily(image.data).astype(dtype)
        return replace(image, data=data), () if np.can_cast(given, dtype) else (notice,)


def _write_zarr(folder: Path, image: Image, provenance: dict[str, str]) -> Steps[None]:
    """Write an OME-Zarr. The pixels are copied, unless a run has left them in that folder."""
    if getattr(getattr(image.data, "store", None), "root", None) != folder / "0":
        shutil.rmtree(folder, ignore_errors=True)
        shape, dtype, boxes = image.data.shape, np.dtype(image.data.dtype), _boxes(image)
        array = create_array(folder / "0", shape, _block(image), dtype, image.axes)
        for done, box in enumerate(boxes):
            yield Progress(done / len(boxes), "Writing")
            array[box] = np.asarray(Excerpt(image.data, box))
    yield from write_zarr(folder, image, provenance)


OME_TIFF = Writer("OME-TIFF", page_order, write_ome_tiff, _OME_TYPES)
OME_ZARR = Writer("OME-Zarr", zarr_order, _write_zarr, _OME_TYPES)
OME_ZARR_0_4 = Writer("OME-Zarr 0.4", zarr_order, write_zarr_0_4, _OME_TYPES)
IMAGEJ = Writer(
    "An ImageJ TIFF", imagej_order, write_imagej_tiff, ("uint8", "uint16", "int16", "float32")
)
PNG = Writer("PNG", page_order, write_png, ("uint8", "uint16"))


def _boxes(image: Image) -> list[Box]:
    """Return boxes that cover the image, each a plane or a part of one."""
    sides = zip(image.data.shape, _block(image), strict=True)
    return list(product(*([slice(i, i + step) for i in range(0, n, step)] for n, step in sides)))


def _block(image: Image) -> Shape:
    sides = zip(image.axes, image.data.shape, strict=True)
    return tuple(min(n, CHUNK_SIDE) if letter in "YX" else 1 for letter, n in sides)


class Rounded:
    """An image's pixels times `scale`, as an integer type. They are converted as they are read.

    `measure` finds the largest scale that clips no peak: 1, or else a power of two, so that undoing
    it is exact. Alpha is not scaled.
    """

    def __init__(self, image: Image, dtype: str) -> None:
        self._image, self._limits = image, np.iinfo(dtype)
        self.shape, self.dtype, self.ndim = image.data.shape, np.dtype(dtype), len(image.axes)
        self.scale, self._negative, self._missing = 1.0, 0, 0

    def measure(self) -> Steps[None]:
        boxes, limits, excess = _boxes(self._image), self._limits, 1.0
        for done, box in enumerate(boxes):
            yield Progress(done / len(boxes), "Finding the brightest pixel")
            values = np.rint(np.asarray(Excerpt(self._image.data, box), float))
            self._missing += int(np.count_nonzero(np.isnan(values)))
            values = values[np.isfinite(values)]
            excess = max(excess, values.max(initial=0) / limits.max)
            if limits.min:
                excess = max(excess, values.min(initial=0) / limits.min)
            else:
                self._negative += int(np.count_nonzero(values < 0))
        self.scale = 2.0 ** -math.ceil(math.log2(excess))

    def __getitem__(self, index: Any) -> Array:
        factors = np.array(self.scale)
        if (axis := Layout(self.shape, self._image.axes, "X").alpha_axis) is not None:
            factors = np.r_[[self.scale] * (self.shape[axis] - 1), 1].reshape(
                along(axis, self.ndim)
            )
        values = np.asarray(Excerpt(self._image.data, index), float)
        values = np.nan_to_num(np.rint(values * np.broadcast_to(factors, self.shape)[index]))
        return values.clip(self._limits.min, self._limits.max).astype(self.dtype)

    @property
    def image(self) -> Image:
        """The image with these pixels, and with its display ranges scaled alike."""
        channels = tuple(
            replace(c, display_range=(self.scale * shown[0], self.scale * shown[1]))
            if (shown := c.display_range)
            else c
            for c in self._image.channels
        )
        return replace(self._image, data=self, channels=channels, levels=())

    @property
    def entries(self) -> dict[str, str]:
        """What the output's record says of the conversion."""
        return {"dtype": self.dtype.name, "scale": repr(self.scale)}

    @property
    def notices(self) -> tuple[Notice, ...]:
        findings = {
            f"The values were divided by {1 / self.scale:.0f}, so that {self.dtype.name} holds the "
            "peaks.": self.scale != 1,
            f"{self._negative:,} negative pixels were written as 0.": self._negative,
            f"{self._missing:,} NaN pixels were written as 0.": self._missing,
        }
        return tuple(Notice(text, Kind.OUTPUT) for text, applies in findings.items() if applies)


def writer_for(path: Path, imagej: bool | None, ngff: str = "0.5") -> Writer:
    """Choose the writer. With `imagej` None, plain .tif is ImageJ's, and .png is allowed."""
    suffix, is_ome = path.suffix.lower(), path.stem.lower().endswith(".ome")
    if imagej is None and suffix == ".png":
        return PNG
    if suffix not in OUTPUT_SUFFIXES:
        raise InputError(f"{path.name} names no format; end it in .ome.tif or .ome.zarr.")
    if imagej and (is_ome or suffix == ".zarr"):
        raise InputError(f"{path.name} is no name for an ImageJ TIFF; end it in plain .tif.")
    if ngff not in ("0.4", "0.5"):
        raise InputError(f"ngff is {ngff!r}; give '0.4' or '0.5'.")
    if suffix == ".zarr":
        return OME_ZARR_0_4 if ngff == "0.4" else OME_ZARR
    if ngff == "0.4":
        raise InputError(f"{path.name} is no name for an OME-Zarr; end it in .ome.zarr.")
    return IMAGEJ if imagej or (imagej is None and not is_ome) else OME_TIFF
