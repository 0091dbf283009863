"""Open any supported image file. Large ones are read on demand."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.errors import InputError, describe
from napari_epp.files.mapped import MappedArray
from napari_epp.files.ome_zarr import read_zarr
from napari_epp.files.series import choose_series
from napari_epp.files.tiff_reader import read_tiff
from napari_epp.stacks import Excerpt, Image, active_client, unnamed_axes

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
SUFFIXES = (*TIFF_SUFFIXES, ".zarr", ".png", ".jpg", ".jpeg", ".npy")
READ_AT_ONCE = 2**25  # bytes


def open_image(path: Path, series: int | None = None, *, lazy: bool = False) -> Image:
    """The image with its metadata. `lazy` leaves even small files unread where it can."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path.")
    try:
        image = _read(path.absolute(), series)
        size = math.prod(image.data.shape) * image.data.dtype.itemsize
        if size <= READ_AT_ONCE and not lazy and active_client() is None:
            image = replace(image, data=np.asarray(Excerpt(image.data)))
    except (InputError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own kinds
        cause = describe(error).removeprefix("ValueError: ").rstrip(".")
        raise InputError(
            f"{path.name} cannot be read: {cause}. If it is damaged or was cut short, "
            "copy or export it again."
        ) from error
    return replace(image, name=stem(path))


def stem(path: Path) -> str:
    name = path.stem if path.suffix.lower() in SUFFIXES else path.name
    return name[:-4] if name.lower().endswith(".ome") else name


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _read(path: Path, series: int | None) -> Image:
    if is_zarr(path):
        return read_zarr(path, series)
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(6)
    if start.startswith((b"II", b"MM")):
        return read_tiff(path, series)
    choose_series(series, 1)
    if start == b"\x93NUMPY":
        return _read_npy(path)
    if start.startswith((b"\x89PNG", b"\xff\xd8")):
        return _read_picture(path, is_png=start.startswith(b"\x89PNG"))
    raise InputError(
        f"{path.name} holds no TIFF, OME-Zarr, PNG, JPEG or NPY image; export it as OME-TIFF."
    )


def _read_npy(path: Path) -> Image:
    mapped = np.load(path, mmap_mode="r")
    data = MappedArray(
        path, mapped.offset, mapped.shape, mapped.dtype, "C" if mapped.flags.c_contiguous else "F"
    )
    is_rgb = mapped.ndim > 2 and mapped.shape[-1] in (3, 4)
    return Image(data, unnamed_axes(mapped.ndim - 1) + "S" if is_rgb else unnamed_axes(mapped.ndim))


def _read_picture(path: Path, is_png: bool) -> Image:
    import imagecodecs
    import imageio.v3 as iio

    file: Any
    with iio.imopen(path, "r", plugin="pillow") as file:  # it refuses absurd sizes
        if is_png:  # Pillow would cut 16-bit colour to 8
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = file.read(mode="L" if file.metadata()["mode"] == "L" else "RGB")
    return Image(pixels, "YXS"[: pixels.ndim])
