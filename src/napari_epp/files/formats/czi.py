"""Zeiss CZI, read a subblock at a time. Each scene is a series, with its tiles put in place."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.files.formats.arrays import Frames, Handle, claims_too_much
from napari_epp.files.formats.czi_xml import czi_fields, scene_names
from napari_epp.files.formats.ome_xml import parsed
from napari_epp.files.formats.series import Series, at_position, position_name
from napari_epp.images import Image
from napari_epp.notices import Kind, Notice

AXES = "TCZYX"
APART = "SVIRH"  # scenes, views, illuminations, rotations, and phases or detector elements
MOST_SPARSE = 1000  # times the pixels in its tiles that a scene may span
ZSTD, ZSTD_WITH_HEADER = 5, 6


@dataclass(frozen=True)
class _Block:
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


def czi_series(path: Path) -> list[Series]:
    with _open(path) as file:
        if any(entry.file_part for entry in file.subblock_directory):
            raise InputError(f"{path.name} spans several files; save it as one CZI in ZEN.")
        blocks = [_block(number, entry) for number, entry in enumerate(file.subblock_directory)]
        root = parsed(file.metadata())
    groups = defaultdict(list)
    for block in blocks:
        groups[block.place].append(block)
    varying = {a for a in APART if len({dict(place)[a] for place in groups}) > 1}
    names, found = scene_names(root), []
    for place, own in sorted(groups.items()):
        scene = dict(place)["S"]
        shown = {a: i for a, i in place if a in varying and not (a == "S" and scene in names)}
        read = partial(_read, path, own, root, scene)
        found.append(Series(position_name(names.get(scene, ""), shown), read, (path,)))
    return found


def _open(path: Path) -> Any:
    import czifile

    return czifile.CziFile(str(path))


def _block(number: int, entry: Any) -> _Block:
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
    return _Block(
        number,
        tuple((letter, start.get(letter, 0)) for letter in APART),
        start["M"],
        tuple(start.get(letter, 0) for letter in AXES),
        tuple(size.get(letter, 1) for letter in AXES),
        tuple(stored.get(letter, 1) for letter in AXES),
        letters,
        dtype,
        entry.stored_shape[-1],
    )


def _read(path: Path, blocks: list[_Block], root: Any, scene: int) -> Image:
    full = [block for block in blocks if block.size == block.stored]
    if not full or len({block.colours for block in full}) > 1:
        raise InputError(
            f"{path.name} holds raw Airyscan or PALM data, or mixes colour and grey channels; "
            "process it in ZEN, or export it as OME-TIFF."
        )
    first = np.min([block.start for block in full], axis=0)
    shape = np.max([np.add(block.start, block.size) for block in full], axis=0) - first
    held = min(sum(math.prod(block.size) for block in full), 100 * path.stat().st_size)
    if math.prod(shape.tolist()) > MOST_SPARSE * held:
        raise ValueError(claims_too_much(tuple(shape.tolist())))
    by_shrink = defaultdict(list, {1: full})
    for block in blocks:
        if block.shrink > 1:
            by_shrink[block.shrink].append(block)
    handle, colours = Handle(partial(_open, path)), full[0].colours
    dtype = np.result_type(*{block.dtype for block in full})
    unused = {a: 0 for a, n in zip("TCZS", (*shape[:3], colours), strict=True) if n == 1}
    levels, planes = [], {}
    for shrink, own in sorted(by_shrink.items()):
        planes[shrink] = _by_plane(own, first)
        if planes[shrink].keys() == planes[1].keys():
            sides = (*shape[:3].tolist(), *(-(-shape[3:] // shrink)).tolist(), colours)
            read = partial(_read_plane, handle, planes[shrink], first, shrink, dtype, colours)
            levels.append(at_position(Frames(read, sides, dtype, 3), AXES + "S", unused))
    absent = int(np.prod(shape[:3])) - len(planes[1])
    channels = range(first[1], first[1] + shape[1])
    return Image(
        *levels[0],
        levels=tuple(data for data, _ in levels[1:]),
        notices=(Notice(f"{absent} planes were never taken, and are blank.", Kind.FILE, "check"),)
        * (absent > 0),
        **czi_fields(root, scene, channels, is_stack=shape[2] > 1),
    )


def _by_plane(blocks: list[_Block], first: Array) -> dict[Shape, list[_Block]]:
    """The blocks that hold each (t, c, z), with later tiles on top."""
    planes = defaultdict(list)
    for block in sorted(blocks, key=lambda block: block.tile):
        for offset in np.ndindex(block.size[:3]):
            planes[tuple((block.start[:3] - first[:3] + offset).tolist())].append(block)
    return dict(planes)


def _read_plane(
    handle: Handle,
    planes: dict[Shape, list[_Block]],
    first: Array,
    shrink: int,
    dtype: np.dtype[Any],
    colours: int,
    place: Shape,
    box: tuple[slice, ...],
) -> Array:
    low, high = np.array([(side.start, side.stop) for side in box[:2]]).T
    out = np.zeros((*(high - low), colours), dtype)
    for block in planes.get(place, ()):
        corner = (block.start[3:] - first[3:]) // shrink
        start, end = np.maximum(corner, low), np.minimum(corner + block.stored[3:], high)
        if (end > start).all():
            with handle.opened() as file:
                pixels = _decoded(file, block)[tuple(place + first[:3] - block.start[:3])]
            part = pixels[tuple(map(slice, start - corner, end - corner))]
            out[tuple(map(slice, start - low, end - low))] = part
    return out[..., box[2]]


def _decoded(file: Any, block: _Block) -> Array:
    """A block's pixels along AXES and its colours."""
    entry = file.subblock_directory[block.number]
    if hasattr(entry, "dims"):
        pixels = entry.read_segment_data(file).data()
    elif entry.compression in (ZSTD, ZSTD_WITH_HEADER):
        pixels = _unzipped(entry, block)
    else:
        pixels = entry.data_segment().data(resize=False)
    order = np.argsort([AXES.find(letter) for letter in block.letters], kind="stable")
    return pixels.transpose(*order, -1).reshape(*block.stored, block.colours)


def _unzipped(entry: Any, block: _Block) -> Array:
    """ZEN's present compression, which czifile 2019 lacks."""
    import imagecodecs

    packed = entry.data_segment().data(raw=True)
    header = packed[: packed[0]] if entry.compression == ZSTD_WITH_HEADER else b""
    raw = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    if header[1:] == b"\1\1" and block.dtype.itemsize == 2:  # all low bytes come first
        raw = raw.reshape(2, -1).T.ravel()
    pixels = raw.view(block.dtype).reshape(entry.stored_shape)
    return pixels[..., [2, 1, 0, 3][: block.colours]] if block.colours > 1 else pixels
