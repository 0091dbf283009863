"""The table of the formats that can be written."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.files.formats.imagej import imagej_order, write_imagej_tiff
from napari_epp.files.formats.ome_tiff import page_order, write_ome_tiff
from napari_epp.files.formats.ome_zarr import write_zarr, write_zarr_0_4, zarr_order
from napari_epp.files.formats.pictures import as_picture, write_png
from napari_epp.images import Image, sliceable_lazily
from napari_epp.notices import Kind, Notice

OUTPUT_SUFFIXES = (".tif", ".tiff", ".zarr")
_OME_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


@dataclass(frozen=True)
class Writer:
    """`write` takes an image whose axes are sorted as in `order(axes)`, and its provenance."""

    name: str
    order: Callable[[str], str]
    write: Callable[[Path, Image, dict[str, str]], Steps[None]]
    dtypes: tuple[str, ...]
    copies: int = 2  # on the disk while a result is being made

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


OME_TIFF = Writer("OME-TIFF", page_order, write_ome_tiff, _OME_TYPES)
OME_ZARR = Writer("OME-Zarr", zarr_order, write_zarr, _OME_TYPES, copies=1)
OME_ZARR_0_4 = Writer("OME-Zarr 0.4", zarr_order, write_zarr_0_4, _OME_TYPES)
IMAGEJ = Writer(
    "An ImageJ TIFF", imagej_order, write_imagej_tiff, ("uint8", "uint16", "int16", "float32")
)
PNG = Writer("PNG", page_order, write_png, ("uint8", "uint16"))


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
