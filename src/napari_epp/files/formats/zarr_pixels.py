"""The pixels of a zarr array, checked against the files that hold them."""

import math
from itertools import accumulate, product
from pathlib import Path
from typing import Any

from napari_epp.files.formats.damage import (
    BEST_COMPRESSION,
    DamageError,
    claims_too_much,
    explained,
)
from napari_epp.runs import blocks_of

LARGEST_BLANK = 2**30  # bytes; blank chunks are left out, so a small array may have none
BLOSC_HEADER = 16  # bytes, of which the last four give the chunk's length


class CheckedZarr:
    """The `array` in `folder`, whose faults are reported as those of `image`."""

    def __init__(self, image: Path, folder: Path, array: Any) -> None:
        self._image, self._folder, self._array = image, folder, array
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.chunks = array.chunks
        self._is_blosc = not array.shards and "blosc" in repr(array.compressors[-1:]).lower()
        if (size := math.prod(self.shape) * self.dtype.itemsize) > LARGEST_BLANK:
            held = accumulate(file.stat().st_size for file in folder.rglob("*") if file.is_file())
            if not any(size <= BEST_COMPRESSION * part for part in held):
                raise claims_too_much(self.shape)

    def __getitem__(self, index: Any) -> Any:
        parts = (*(index if isinstance(index, tuple) else (index,)), *[slice(None)] * self.ndim)
        numbers = map(_touched, self.shape, blocks_of(self._array), parts)
        with explained(self._image):
            for place in product(*numbers):
                self._check(self._folder / self._array.metadata.encode_chunk_key(place))
            try:
                return self._array[index]
            except (ValueError, RuntimeError) as error:
                raise DamageError("one of its chunks cannot be decoded") from error

    def _check(self, chunk: Path) -> None:
        """zarr takes an empty shard as blank, and Blosc reads on beyond a chunk that was cut."""
        if not chunk.is_file():
            return
        needed = 1
        if self._is_blosc:
            with chunk.open("rb") as file:
                needed = max(int.from_bytes(file.read(BLOSC_HEADER)[12:], "little"), BLOSC_HEADER)
        if chunk.stat().st_size < needed:
            raise DamageError("one of its chunks ends early")


def _touched(length: int, side: int, part: int | slice) -> range:
    picked = range(length)[part]
    ends = (picked,) if isinstance(picked, int) else (*picked[:1], *picked[-1:])
    return range(min(ends) // side, max(ends) // side + 1) if ends else range(0)
