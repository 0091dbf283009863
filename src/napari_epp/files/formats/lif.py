"""Leica LIF. Each of its images is a series, and so is each tile of a scan that is not merged.

liffile finds the blocks of pixels. Their layout is taken from the description here, as the
library assumes rows without padding, and keeps one image of each name.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.files.formats.arrays import Frames, MappedArray
from napari_epp.files.formats.damage import MOST_PLANES, DamageError, claims_too_much
from napari_epp.files.formats.elements import child
from napari_epp.files.formats.lif_xml import lif_fields
from napari_epp.files.formats.processing import LEICA_CLEARING, merged, restoration
from napari_epp.files.formats.series import Series, at_position, position_name, positions
from napari_epp.files.formats.stopped import complete_part
from napari_epp.images import Image

HEADER_BYTES = 13
# By DimID: λ and Λ are scans of the emission and the excitation, and M counts tiles.
_LETTERS = dict(enumerate("XYZTλANQΛML", 1))
_RED, _GREEN, _BLUE = 1, 2, 3  # ChannelTag


@dataclass(frozen=True)
class _Axis:
    letter: str
    size: int
    stride: int  # bytes


@dataclass(frozen=True)
class _Sample:
    """A channel, or one colour of it."""

    number: int
    offset: int
    dtype: np.dtype[Any]
    tag: int


@dataclass(frozen=True)
class _Block:
    """`held` is less than `size` if the file ends within it."""

    path: Path
    offset: int = 0
    size: int = 0
    held: int = 0


def lif_series(path: Path) -> list[Series]:
    root, blocks = _opened(path)
    images, found = list(_images(child(root, "Element"))), []
    names = {name for name, _ in images}
    for name, element in images:
        memory = child(element, "Memory")
        block = blocks.get(
            memory.get("MemoryBlockID"), _Block(path, size=int(memory.get("Size", 0)))
        )
        axes = _axes(element)
        if not any(axis.letter == "X" for axis in axes):  # a spectrum
            continue
        apart = [axis for axis in axes if axis.letter not in "TCZYX"]
        if math.prod(axis.size for axis in apart) > block.size // _plane_size(axes):
            apart = []  # too many to list, which reading it will say
        letters = "".join(axis.letter for axis in apart)
        # The same letters are short for immunocytochemistry, so they count only beside the raw.
        is_cleared = name.endswith("_ICC") and name.removesuffix("_ICC") in names
        for place in positions(letters, [axis.size for axis in apart], letters):
            read = partial(_read, block, element, place, is_cleared)
            found.append(Series(position_name(name, place), read, (path,), block.size > 0))
    if not found and root.find(".//SingleMoleculeDetection") is not None:
        raise InputError(f"{path.name} holds only FLIM records; export their images as OME-TIFF.")
    return found


def _opened(path: Path) -> tuple[Element, dict[Any, _Block]]:
    import liffile

    size = path.stat().st_size
    with path.open("rb") as file:
        if HEADER_BYTES + 2 * int.from_bytes(file.read(HEADER_BYTES)[-4:], "little") > size:
            raise DamageError("it ends within its description")
    with liffile.LifFile(path) as file:
        return file.xml_element, {
            name: _Block(path, one.offset, one.size, min(one.size, size - one.offset))
            for name, one in file.memory_blocks.items()
        }


def _images(parent: Element, folder: str = "") -> Iterator[tuple[str, Element]]:
    if not folder and parent.find("Data/Image") is not None:  # the root is itself an image
        yield parent.get("Name", ""), parent
    for element in parent.iterfind("Children/Element"):
        name = folder + element.get("Name", "")
        if element.find("Data/Image") is not None:
            yield name, element
        yield from _images(element, f"{name}/")


def _axes(element: Element) -> list[_Axis]:
    """Those longer than 1, from the slowest. A scan along the spectrum gives channels."""
    axes: list[_Axis] = []
    spectrum = "C" if len(child(element, "Data/Image/ImageDescription/Channels")) == 1 else "λ"
    for one in child(element, "Data/Image/ImageDescription/Dimensions"):
        letter = _LETTERS.get(int(one.get("DimID", 0)), "?").replace("λ", spectrum)
        if any(axis.letter == letter for axis in axes):
            letter = str(len(axes))
        axes.append(_Axis(letter, int(one.attrib["NumberOfElements"]), int(one.attrib["BytesInc"])))
    return sorted((axis for axis in axes if axis.size != 1), key=lambda axis: -axis.stride)


def _plane_size(axes: list[_Axis]) -> int:
    return max(math.prod(axis.size for axis in axes if axis.letter in "YX"), 1)


def _samples(element: Element, pixel_bytes: int) -> list[list[_Sample]]:
    """The colours of each channel, of which a grey channel has one."""
    samples = []
    for number, one in enumerate(child(element, "Data/Image/ImageDescription/Channels")):
        itemsize = next(n for n in (1, 2, 4, 8) if 8 * n >= int(one.attrib["Resolution"]))
        dtype = np.dtype(f"<{'uf'[int(one.get('DataType', 0))]}{itemsize}")
        samples.append(
            _Sample(number, int(one.get("BytesInc", 0)), dtype, int(one.get("ChannelTag", 0)))
        )
    samples.sort(key=lambda sample: sample.offset)
    triples = [samples[start : start + 3] for start in range(0, len(samples), 3)]
    if all(
        {sample.tag for sample in own} == {_RED, _GREEN, _BLUE}
        and own[-1].offset - own[0].offset < pixel_bytes
        for own in triples
    ):
        return [sorted(own, key=lambda sample: sample.tag) for own in triples]
    return [[sample] for sample in samples]


def _read(block: _Block, element: Element, place: dict[str, int], is_cleared: bool) -> Image:
    axes = _axes(element)
    kept = [axis for axis in axes if axis.letter not in place]
    channels = _samples(element, next(axis.stride for axis in axes if axis.letter == "X"))
    if not block.size:
        raise ValueError("that image was saved without its pixels")
    shape = tuple(axis.size for axis in axes)
    is_sound = all(a.letter in "TCZYX" and a.size > 0 and a.stride > 0 for a in kept)
    outer, inner = kept[:-2], kept[-2:]
    if (
        not (channels and is_sound)
        or math.prod(a.size for a in outer) * len(channels) > MOST_PLANES
    ):
        raise claims_too_much(shape)
    _check_apart(kept, channels[0][0].dtype.itemsize, shape)

    # Where the first colour of each plane begins in the block. Channels have offsets, no stride.
    steps = {axis.letter: np.arange(axis.size) * axis.stride for axis in outer}
    if len(channels) > 1:
        steps["C"] = np.array([own[0].offset for own in channels]) - channels[0][0].offset
    order = sorted(steps, key=lambda letter: -steps[letter][1])
    starts = sum(np.ix_(*(steps[letter] for letter in order)), np.zeros((), int))
    starts = starts + sum(a.stride * place[a.letter] for a in axes if a.letter in place)
    reach = sum((axis.size - 1) * axis.stride for axis in inner)
    reach += max(sample.offset + sample.dtype.itemsize for sample in channels[0])
    is_there = np.asarray(starts + reach <= block.held)
    if not is_there.any():
        raise claims_too_much(shape)

    colours = len(channels[0])
    sizes = (*is_there.shape, *(axis.size for axis in inner), *[colours] * (colours > 1))
    letters = "".join([*order, *(axis.letter for axis in inner), "S" * (colours > 1)])
    dtype = np.result_type(*(sample.dtype for own in channels for sample in own))
    read = partial(_read_plane, block, np.asarray(starts), letters.find("C"), channels, inner)
    fields = lif_fields(element, place, [own[0].number for own in channels], is_rgb=colours > 1)
    fields = merged(fields, restoration(LEICA_CLEARING if is_cleared else None, "its name"))
    image = Image(*at_position(Frames(read, sizes, dtype, len(order)), letters, {}), **fields)
    return complete_part(image, is_there, is_cut=True)


def _check_apart(axes: list[_Axis], itemsize: int, shape: Shape) -> None:
    """Strides by which pixels would share their bytes."""
    reach = itemsize
    for axis in reversed(axes):
        if axis.stride < reach:
            raise claims_too_much(shape)
        reach += (axis.size - 1) * axis.stride


def _read_plane(
    block: _Block,
    starts: Array,
    channel_axis: int,
    channels: list[list[_Sample]],
    inner: list[_Axis],
    place: Shape,
    box: tuple[slice, ...],
) -> Array:
    own = channels[place[channel_axis] if len(channels) > 1 else 0]
    start = block.offset + int(starts[place]) + channels[0][0].offset - own[0].offset
    shape, strides = zip(*((axis.size, axis.stride) for axis in inner), strict=True)
    colours = [
        MappedArray(block.path, start + one.offset, shape, one.dtype, strides)[box[: len(inner)]]
        for one in own
    ]
    return colours[0] if len(own) == 1 else np.stack(colours, -1)[..., box[-1]]
