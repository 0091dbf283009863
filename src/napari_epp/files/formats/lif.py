"""Leica LIF. Each of its images is a series, and so is each tile of a scan that is not merged."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape, Sliceable
from napari_epp.files.formats.arrays import Frames, Handle, MappedArray
from napari_epp.files.formats.lif_xml import lif_fields
from napari_epp.files.formats.series import Series, at_position, position_name, positions
from napari_epp.images import Image


def lif_series(path: Path) -> list[Series]:
    found = []
    with _open(path) as file:
        for number, image in enumerate(file.images):
            if image.is_flim or "X" not in image.sizes:  # photon records and spectra
                continue
            letters = _letters(image)
            apart = "".join(letter for letter in letters if letter not in "TCZYXS")
            for place in positions(letters, image.shape, apart):
                read = partial(_read, path, number, place)
                found.append(Series(position_name(image.path, place), read, (path,)))
    return found


def _open(path: Path) -> Any:
    import liffile

    return liffile.LifFile(path)


def _letters(image: Any) -> list[str]:
    """A scan along the spectrum gives channels."""
    names = [name if len(name) == 1 else "N" for name in image.sizes]
    return names if "C" in names else ["C" if name == "λ" else name for name in names]


def _read(path: Path, number: int, place: dict[str, int]) -> Image:
    with _open(path) as file:
        image = file.images[number]
        block, shape = image.memory_block, tuple(image.shape)
        data: Sliceable
        if "S" not in image.sizes and block.size >= math.prod(shape) * image.dtype.itemsize:
            data = MappedArray(path, block.offset, shape, image.dtype)
        else:  # colours may be in another order, and their rows padded
            leading = max(len(shape) - 2 - ("S" in image.sizes), 0)
            read = partial(_read_frame, Handle(partial(_open, path)), number)
            data = Frames(read, shape, image.dtype, leading)
        pixels, axes = at_position(data, _letters(image), place)
        return Image(pixels, axes, **lif_fields(image.xml_element, place.get("M", 0)))


def _read_frame(handle: Handle, number: int, place: Shape, box: tuple[slice, ...]) -> Array:
    with handle.opened() as file:
        image = file.images[number]
        return np.array(image.frame(**dict(zip(image.sizes, place, strict=False)))[box])
