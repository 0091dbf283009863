"""Zeiss CZI, read a subblock at a time. Each scene is a series, with its tiles put in place."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape, counted
from napari_epp.errors import InputError
from napari_epp.files.formats.airyscan import ELEMENT_PINHOLE, measured_shifts, reassigned
from napari_epp.files.formats.arrays import Frames, Handle
from napari_epp.files.formats.czi_blocks import (
    APART,
    AXES,
    Block,
    Directory,
    decoded,
    directory_of,
    open_czi,
)
from napari_epp.files.formats.czi_xml import (
    czi_fields,
    is_airyscan,
    is_preview,
    scene_names,
    zoom_of,
)
from napari_epp.files.formats.damage import MOST_PLANES, claims_too_much
from napari_epp.files.formats.elements import parsed
from napari_epp.files.formats.series import Series, at_position, position_name
from napari_epp.files.formats.stopped import complete_part
from napari_epp.images import Image
from napari_epp.notices import Kind, Notice

MOST_SPARSE = 1000  # times the pixels in its tiles that a scene may span
SAMPLED_PLANES, SAMPLED_SIDE = 3, 384  # of each channel, to measure an Airyscan's shifts on
_UNFINISHED = Notice(
    "ZEN did not finish writing the file, so planes may be missing.", Kind.FILE, "check"
)


@dataclass(frozen=True, eq=False)
class _Level:
    """The blocks that hold each (t, c, z, element) at one size, with later tiles on top."""

    handle: Handle
    planes: dict[Shape, list[tuple[Block, Shape]]]  # with the plane's place in the block
    corner: Array
    sides: Shape
    shrink: int
    dtype: np.dtype[Any]
    colours: int

    def element(self, place: Shape, element: int, box: tuple[slice, ...]) -> Array:
        low, high = np.array([(side.start, side.stop) for side in box[:2]]).T
        out = np.zeros((*(high - low), self.colours), self.dtype)
        for block, within in self.planes.get((*place, element), ()):
            corner = (block.start[3:] - self.corner) // self.shrink
            start, end = np.maximum(corner, low), np.minimum(corner + block.stored[3:], high)
            if (end > start).all():
                with self.handle.opened() as file:
                    pixels = decoded(file, block)[within]
                part = pixels[tuple(map(slice, start - corner, end - corner))]
                out[tuple(map(slice, start - low, end - low))] = part
        return out[..., box[2]]

    def read(self, shifts: dict[int, Array], place: Shape, box: tuple[slice, ...]) -> Array:
        """`shifts` has those of the elements, for each channel that has several."""
        if place[1] not in shifts:
            return self.element(place, 0, box)
        return reassigned(partial(self.element, place), shifts[place[1]], self.sides, box)


def czi_series(path: Path) -> list[Series]:
    directory = directory_of(path)
    root = parsed(directory.xml)
    channels = {block.start[1] for block in directory.blocks if _element(block)}
    apart = APART.replace("H", "") if any(is_airyscan(root, c) for c in channels) else APART
    groups = defaultdict(list)
    for block in directory.blocks:
        groups[tuple(pair for pair in block.place if pair[0] in apart)].append(block)
    varying = {a for a in apart if len({dict(place)[a] for place in groups}) > 1}
    names, found = scene_names(root), []
    for place, own in sorted(groups.items()):
        scene = dict(place)["S"]
        shown = {a: i for a, i in place if a in varying and not (a == "S" and scene in names)}
        read = partial(_read, path, replace(directory, blocks=own), root, scene, "H" in varying)
        found.append(Series(position_name(names.get(scene, ""), shown), read, (path,)))
    return found


def _element(block: Block) -> int:
    return dict(block.place)["H"]


def _read(path: Path, directory: Directory, root: Any, scene: int, is_phase: bool) -> Image:
    elements = defaultdict(set)
    for block in directory.blocks:
        elements[block.start[1]].add(_element(block))
    raw = {c: len(own) for c, own in elements.items() if len(own) > 1}
    previews = {c for c in elements if raw and c not in raw and is_preview(root, c)}
    blocks = [block for block in directory.blocks if block.start[1] not in previews]
    full = _full_size(path, blocks)
    first = np.min([block.start for block in full], axis=0)
    shape = np.max([np.add(block.start, block.size) for block in full], axis=0) - first
    held = sum(math.prod(block.size) for block in full)
    if (
        math.prod(shape.tolist()) > MOST_SPARSE * held
        or math.prod(shape[:3].tolist()) > MOST_PLANES
    ):
        raise claims_too_much(tuple(shape.tolist()))
    channels = [c for c in range(first[1], first[1] + shape[1]) if c not in previews]
    leading, colours = (int(shape[0]), len(channels), int(shape[2])), full[0].colours
    dtype = np.result_type(*{block.dtype for block in full}, *[np.uint32] * bool(raw))
    by_shrink = defaultdict(list, {1: full})
    for block in blocks:
        if block.shrink > 1 and not raw:
            by_shrink[block.shrink].append(block)
    handle = Handle(path, partial(open_czi, path))
    levels = [
        _Level(
            handle,
            _by_plane(own, first, channels, raw),
            first[3:],
            tuple((-(-shape[3:] // shrink)).tolist()),
            shrink,
            dtype if dtype.kind != "f" else np.dtype("f4"),
            colours,
        )
        for shrink, own in sorted(by_shrink.items())
    ]
    counts = np.zeros(leading, int)
    np.add.at(counts, tuple(np.transpose([place[:3] for place in levels[0].planes])), 1)
    is_there = counts == np.array([raw.get(c, 1) for c in channels])[:, None]
    shifts = _shifts(levels[0], is_there, [(raw.get(c), zoom_of(root, c)) for c in channels])
    unused = {a: 0 for a, n in zip("TCZS", (*leading, colours), strict=True) if n == 1}
    cuts = [
        at_position(
            Frames(partial(one.read, shifts), (*leading, *one.sides, colours), one.dtype, 3),
            AXES + "S",
            unused,
        )
        for one in levels
        if one.planes.keys() == levels[0].planes.keys()
    ]
    stamps = directory.time_stamps[: leading[0]]
    fields = czi_fields(root, scene, channels, stamps, is_stack=leading[2] > 1)
    image = Image(*cuts[0], levels=tuple(data for data, _ in cuts[1:]), **fields)
    if raw:
        image = _as_reassigned(image, shifts, len(previews))
    notices = (_UNFINISHED,) * (not directory.is_finished)
    if is_phase:
        finding = "This is one phase of raw structured illumination, for which there is no model."
        notices += (Notice(finding, Kind.FILE, "check", "Process the file in ZEN."),)
    return _without_gaps(replace(image, notices=image.notices + notices), is_there)


def _full_size(path: Path, blocks: list[Block]) -> list[Block]:
    full = [block for block in blocks if block.size == block.stored]
    if {block.start[1] for block in blocks} != {block.start[1] for block in full}:
        raise InputError(
            f"{path.name} holds raw Airyscan Fast, Multiplex or PALM data, or only previews; "
            "process it in ZEN."
        )
    if len({block.colours for block in full}) > 1:
        raise InputError(f"{path.name} mixes colour and grey channels; export it as OME-TIFF.")
    return full


def _by_plane(
    blocks: list[Block], first: Array, channels: list[int], raw: dict[int, int]
) -> dict[Shape, list[tuple[Block, Shape]]]:
    planes: dict[Shape, list[tuple[Block, Shape]]] = defaultdict(list)
    ranks = {c: rank for rank, c in enumerate(channels)}
    for block in sorted(blocks, key=lambda block: block.tile):
        for within in np.ndindex(block.size[:3]):
            t, c, z = np.add(block.start[:3], within).tolist()
            place = (t - int(first[0]), ranks[c], z - int(first[2]))
            planes[*place, _element(block) if c in raw else 0].append((block, within))
    return dict(planes)


def _shifts(level: _Level, is_there: Array, detectors: list[tuple[Any, Any]]) -> dict[int, Array]:
    """Channels share theirs if their `detectors`, a count of elements and a zoom, are alike."""
    box = [
        slice(max(n - SAMPLED_SIDE, 0) // 2, min((n + SAMPLED_SIDE) // 2, n)) for n in level.sides
    ]
    samples = defaultdict(list)
    for c, (count, zoom) in enumerate(detectors):
        places = np.argwhere(is_there[:, c]).tolist() if count else []
        for t, z in places[
            len(places) // (2 * SAMPLED_PLANES) :: len(places) // SAMPLED_PLANES + 1
        ]:
            own = [level.element((t, c, z), h, (*box, slice(1))) for h in range(count)]
            samples[count, zoom].append(np.array(own, np.float32)[..., 0])
    found = {detector: measured_shifts(own) for detector, own in samples.items()}
    return {c: found[detector] for c, detector in enumerate(detectors) if detector in found}


def _as_reassigned(image: Image, shifts: dict[int, Array], previews: int) -> Image:
    moved = {c for c, own in shifts.items() if own.any()}
    channels = tuple(
        one.overridden("one element of the Airyscan detector", pinhole=ELEMENT_PINHOLE)
        if c in moved
        else one
        for c, one in enumerate(image.channels)
    )
    how = "each moved onto the middle one" if moved else "unmoved, as they show no shift"
    finding = f"The Airyscan detector's elements were added up, {how}."
    finding += f" That leaves out ZEN's {counted(previews, 'preview channel')}." * bool(previews)
    notices = (*image.notices, Notice(finding, Kind.FILE))
    return replace(image, channels=channels, notices=notices)


def _without_gaps(image: Image, is_there: Array) -> Image:
    """A stopped run loses its last time point. ZEN also leaves out planes on purpose."""
    if len(is_there) > 1 and (is_there[:-1].all(axis=0) & ~is_there[-1]).any():
        is_kept = np.arange(len(is_there)) < len(is_there) - 1
        image, is_there = complete_part(image, is_kept, is_cut=False), is_there[:-1]
    if absent := int((~is_there).sum()):
        notice = Notice(f"{absent} planes were never taken, and are blank.", Kind.FILE, "check")
        return replace(image, notices=(*image.notices, notice))
    return image
