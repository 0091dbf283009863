"""NumPy's NPY."""

from pathlib import Path

import numpy as np

from napari_epp.files.formats.arrays import MappedArray
from napari_epp.files.formats.damage import DamageError
from napari_epp.files.formats.series import Series
from napari_epp.images import GUESSED, Image, unnamed_axes


def npy_series(path: Path) -> list[Series]:
    return [Series("", lambda: _read(path), (path,))]


def _read(path: Path) -> Image:
    try:
        mapped = np.load(path, mmap_mode="r")
    except ValueError as error:
        if "object" in str(error).lower():
            raise
        raise DamageError("it does not hold what its header describes") from error
    data = MappedArray(path, mapped.offset, mapped.shape, mapped.dtype, mapped.strides)
    if mapped.ndim > 2 and mapped.shape[-1] in (3, 4):
        return Image(data, unnamed_axes(mapped.ndim - 1) + "S", origins={"axes": GUESSED})
    return Image(data, unnamed_axes(mapped.ndim))
