"""zarr arrays with a file for each block, in which one plane is cheap to read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Shape

CHUNK_SIDE = 512


def create_array(path: Path, shape: Shape, block: Shape, dtype: np.dtype[Any], axes: str) -> Any:
    """Each block is a shard, of chunks that are one plane thick."""
    import zarr

    sides = [
        _side(length, part) if letter in "YX" else (1, part)
        for letter, length, part in zip(axes, shape, block, strict=True)
    ]
    chunks, shards = zip(*sides, strict=True)
    return zarr.create_array(
        folder_store(path),
        shape=shape,
        chunks=chunks,
        shards=None if shards == chunks else shards,
        dtype=dtype,
        dimension_names=list(axes.replace("S", "C").lower()),
        overwrite=True,
    )


def _side(length: int, part: int) -> tuple[int, int]:
    """A chunk's and a shard's. Chunks must fill a shard, but a shard may overhang the array."""
    fewest = -(-part // CHUNK_SIDE)
    if part >= length:
        return -(-part // fewest), -(-part // fewest) * fewest
    counts: Sequence[int] = (*range(fewest, 4 * fewest), *range(fewest - 1, 0, -1))
    return next(part // count for count in counts if part % count == 0), part


def blocks_of(array: Any) -> Shape:
    """The part of a zarr array that one file holds, and that must be written at once."""
    return tuple(array.shards or array.chunks)


def folder_store(path: Path) -> Any:
    from napari_epp.runs.short_names import ShortNames  # which loads zarr

    return ShortNames(path)
