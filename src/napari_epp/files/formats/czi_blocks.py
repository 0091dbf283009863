"""A CZI file's subblocks, checked against its size, with either generation of czifile."""

import math
import struct
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.files.formats.damage import BEST_COMPRESSION, DamageError, check_claim, listening

AXES = "TCZYX"
APART = "SVIRH"  # scenes, views, illuminations, rotations, and phases or detector elements
RAW, JPEG, LZW, LOSSLESS_JPEG, JPEG_XR, ZSTD, ZSTD_WITH_HEADER = range(7)
_SEGMENT = struct.Struct("<16sqq")  # its name, and the bytes that it has and uses
_HEADER = struct.Struct("<80xiqqi")  # the file's part, its directory and XML, and if it is open


@dataclass(frozen=True)
class Block:
    """An entry of the file's directory. `start` and `size` count full-size pixels along AXES."""

    number: int
    place: tuple[tuple[str, int], ...]
    tile: int
    start: Shape
    size: Shape
    stored: Shape
    letters: str  # of the stored pixels, which end in an axis of colours
    dtype: np.dtype[Any]
    colours: int

    @property
    def shrink(self) -> int:
        return max(round(self.size[-1] / self.stored[-1]), 1)


@dataclass(frozen=True)
class Directory:
    blocks: list[Block]
    xml: str
    time_stamps: Array  # seconds
    is_finished: bool


def open_czi(path: Path) -> Any:
    import czifile

    # What it warns of, a file that was never closed, is read from the header here.
    with warnings.catch_warnings(action="ignore"):
        file = czifile.CziFile(str(path))
        file.subblock_directory  # noqa: B018
    return file


def directory_of(path: Path) -> Directory:
    with path.open("rb") as file:
        part, directory, xml, is_open = _HEADER.unpack(file.read(_HEADER.size))
    for position in filter(None, (directory, xml)):
        _check_segment(path, position)
    with listening() as heard, open_czi(path) as file:
        entries = file.subblock_directory
        if part or any(one.file_part for one in entries) or "multi-file" in " ".join(heard):
            raise InputError(f"{path.name} spans several files; save it as one CZI in ZEN.")
        blocks = [_block(number, entry) for number, entry in enumerate(entries)]
        _check_sizes(path, blocks, entries)
        with warnings.catch_warnings(action="ignore"):
            text, stamps = file.metadata(), _time_stamps(file)
    return Directory(blocks, text, stamps, bool(directory and xml and not is_open))


def _check_segment(path: Path, position: int) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(min(max(position, 0), size))
        name, allocated, used = _SEGMENT.unpack(file.read(_SEGMENT.size).ljust(32, b"\0"))
    if not name.startswith(b"ZISRAW") or position + _SEGMENT.size + (used or allocated) > size:
        raise DamageError("it lacks a part that its header points to")


def _check_sizes(path: Path, blocks: list[Block], entries: Any) -> None:
    """No block can be longer than the way to the next."""
    starts = sorted({entry.file_position for entry in entries})
    for position in starts[-1:]:
        _check_segment(path, position)
    room = dict(zip(starts, np.diff([*starts, path.stat().st_size]).tolist(), strict=True))
    for block, entry in zip(blocks, entries, strict=True):
        ratio = BEST_COMPRESSION if entry.compression else 1
        itemsize = block.colours * block.dtype.itemsize
        check_claim(block.stored, itemsize, room[entry.file_position], ratio)
        if min(block.size) < 1 or block.size[:3] != block.stored[:3]:
            raise DamageError("its directory is garbled")


def _time_stamps(file: Any) -> Array:
    """The attachment has its size and the count, and then the times."""
    try:
        for attachment in file.attachments():
            if attachment.attachment_entry.name == "TimeStamps":
                raw = bytes(attachment.data(raw=True))
                return np.frombuffer(raw, "<f8", int.from_bytes(raw[4:8], "little"), 8)
    except Exception:  # attachments come last, and the pixels do without them
        pass
    return np.empty(0)


def _block(number: int, entry: Any) -> Block:
    if hasattr(entry, "dims"):
        letters, dtype = "".join(entry.dims[:-1]), entry.dtype
        others = {"S": max(entry.scene_index, 0), "M": entry.mosaic_index}
    else:  # czifile 2019, the last for Python 3.11
        letters, dtype = entry.axes[:-1], np.dtype(entry.dtype).base
        others = {"M": entry.mosaic_index or 0}
    start, size, stored = (
        dict(zip(letters, map(int, values), strict=False))
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    start |= others
    return Block(
        number,
        tuple((letter, start.get(letter, 0)) for letter in APART),
        start["M"],
        tuple(start.get(letter, 0) for letter in AXES),
        tuple(size.get(letter, 1) for letter in AXES),
        tuple(stored.get(letter, 1) or size[letter] for letter in AXES),
        letters,
        dtype,
        entry.stored_shape[-1],
    )


def decoded(file: Any, block: Block) -> Array:
    """A block's pixels along AXES and its colours."""
    entry = file.subblock_directory[block.number]
    is_recent = hasattr(entry, "dims")
    pixels = entry.read_segment_data(file).data() if is_recent else _decoded_here(entry, block)
    if pixels.size != math.prod(block.stored) * block.colours:
        raise DamageError("a tile holds fewer or more pixels than its header says")
    sides = [block.stored[AXES.index(a)] if a in AXES else 1 for a in block.letters]
    order = np.argsort([AXES.find(letter) for letter in block.letters], kind="stable")
    pixels = pixels.reshape(*sides, block.colours).transpose(*order, -1)
    return pixels.reshape(*block.stored, block.colours)


def _decoded_here(entry: Any, block: Block) -> Array:
    """czifile 2019 lacks zstd, fails on LZW with NumPy 2, and swaps a JPEG's red and blue."""
    import imagecodecs

    packed, compression = entry.data_segment().data(raw=True), entry.compression
    count = math.prod(block.stored) * block.colours
    length, header = count * block.dtype.itemsize, b""
    if compression == RAW or len(packed) == length:  # some programs store what would not shrink
        raw = packed[:length]
    elif compression in (JPEG, LOSSLESS_JPEG):
        return imagecodecs.jpeg_decode(packed)
    elif compression == JPEG_XR:
        return imagecodecs.jpegxr_decode(packed)
    elif compression == LZW:
        raw = imagecodecs.lzw_decode(packed, out=length)
    elif compression in (ZSTD, ZSTD_WITH_HEADER):
        header = packed[: packed[0]] if compression == ZSTD_WITH_HEADER else b""
        raw = imagecodecs.zstd_decode(packed[len(header) :], out=length)
    else:
        raise ValueError(f"its compression, number {compression}, is not supported")
    if len(raw) != length:
        raise DamageError("a tile holds fewer pixels than its header says")
    values = np.frombuffer(raw, np.uint8)
    if header[1:] == b"\1\1" and block.dtype.itemsize == 2:  # all low bytes come first
        values = values.reshape(2, -1).T.ravel()
    pixels = values.view(block.dtype).reshape(-1, block.colours)
    return pixels[:, [2, 1, 0, 3][: block.colours]] if block.colours > 1 else pixels
