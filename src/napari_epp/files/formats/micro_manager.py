"""Micro-Manager's NDTiff, and its stacks where a crash or a cut has cost them their OME-XML."""

import glob
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.errors import InputError
from napari_epp.files import units
from napari_epp.files.formats.damage import BAD_PAGE, DamageError, GapError, damage_in, listening
from napari_epp.files.formats.micro_manager_notes import METADATA_TAG, note_fields, with_objective
from napari_epp.files.formats.plane_table import Plane, image_of_planes, whole_pages
from napari_epp.files.formats.series import Series
from napari_epp.images import Image
from napari_epp.notices import Kind, Notice

INDEX = "NDTiff.index"
STACK_MARK, NDTIFF_MARK = 54773648, 483729  # which follow the TIFF header
_LETTERS = {"time": "T", "channel": "C", "z": "Z"}
_INDEX_MAP = {  # its columns, and what a plane's own metadata calls them
    "channel": "ChannelIndex",
    "z": "SliceIndex",
    "time": "FrameIndex",
    "position": "PositionIndex",
}
_PLANNED = {"time": "Frames", "channel": "Channels", "z": "Slices"}
_RGB, _GREY_8 = 2, 0  # NDTiff's pixel types; all others have 16 bits

Place = dict[str, Any]  # a number or name on each axis of the acquisition
Entry = tuple[Place, Plane]


def mark_of(path: Path) -> int:
    with path.open("rb") as file:
        start = file.read(12)
    return int.from_bytes(start[8:], "big" if start[:2] == b"MM" else "little")


def ndtiff_index(folder: Path) -> Path | None:
    """Version 2 keeps it in a folder of its own."""
    places = (folder / INDEX, folder / "Full resolution" / INDEX)
    return next((index for index in places if index.is_file()), None)


def ndtiff_series(path: Path) -> list[Series]:
    """From the data set's folder, or any of its files."""
    index = ndtiff_index(path if path.is_dir() else path.parent)
    with listening():  # an index that ends early is found by what it leaves out
        records = list(tifffile.read_ndtiff_index(index)) if index else []
    folder = index.parent if index else path.parent
    files = list(dict.fromkeys(folder / Path(record[1]).name for record in records))
    if path.suffix.lower() == ".tif" and path not in files:  # it was renamed or copied out
        records, files, index = [], [path], None
    family = files[:1] or sorted(folder.glob("*NDTiffStack.tif"))[:1]
    files = list(dict.fromkeys([*files, *(part for one in family for part in _family(one))]))
    if absent := [file for file in files if not file.is_file()]:
        raise InputError(f"{path.name} lacks {absent[0].name}; copy the data set's whole folder.")
    entries, is_cut = [], False
    for file in files:
        own = [_indexed(file, record) for record in records if Path(record[1]).name == file.name]
        if _has_more(file, own):
            own, was_cut = _walked(file)
            is_cut |= was_cut
        entries += own
    return _listed(entries, files, is_cut, (*files, *filter(None, [index])))


def stack_series(path: Path) -> list[Series]:
    """The positions in that stack, and in the files that continue it beyond 4 GB."""
    walks = {file: _walked(file) for file in sorted(_family(path), key=lambda file: file == path)}
    entries = [entry for own, _ in walks.values() for entry in own]
    is_cut = any(was_cut for _, was_cut in walks.values())
    return _listed(entries, [path], is_cut, tuple(sorted(walks)))


def _family(path: Path) -> list[Path]:
    if not (
        found := re.fullmatch(r"(.*(?:MMStack|NDTiffStack).*?)(_\d+)?((\.ome)?\.tif)", path.name)
    ):
        return [path]
    pattern = re.compile(rf"{re.escape(found[1])}(_\d+)?{re.escape(found[3])}")
    beside = path.parent.glob(f"{glob.escape(found[1])}*")
    return sorted({path, *(file for file in beside if pattern.fullmatch(file.name))})


def _indexed(file: Path, record: tuple[Any, ...]) -> Entry:
    place, _, offset, width, height, kind, compression, *note, _ = record
    if compression:
        raise ValueError("its planes are compressed, which NDTiff does not provide for")
    shape = (height, width, 3) if kind == _RGB else (height, width)
    dtype = np.dtype("u1" if kind in (_RGB, _GREY_8) else "<u2")
    return place, Plane(file, offset, shape, dtype, tuple(note))


def _has_more(file: Path, entries: list[Entry]) -> bool:
    """Whether the file has room for another plane after those."""
    last = max((plane for _, plane in entries), key=lambda plane: plane.offset, default=None)
    return (
        not last
        or file.stat().st_size >= max(last.offset + last.length, sum(last.note)) + last.length
    )


def _walked(file: Path) -> tuple[list[Entry], bool]:
    """Its planes, placed by the index map or else by their own metadata, and whether it is cut."""
    entries, count = [], 0
    with listening() as heard:
        try:
            with tifffile.TiffFile(file) as tiff:
                header = tifffile.read_micromanager_metadata(tiff.filehandle, {"IndexMap"})
                rows = header.get("IndexMap", np.empty((0, 5), "u4"))
                mapped = {int(row[4]): row[:4].astype("i4").tolist() for row in rows}
                for page in whole_pages(tiff):
                    tag = page.tags.get(METADATA_TAG)
                    plane = Plane.of(file, page, (tag.valueoffset, tag.count) if tag else (0, 0))
                    if page.offset in mapped:
                        place = dict(zip(_INDEX_MAP, mapped[page.offset], strict=True))
                    elif not (place := _own_place(_note(plane))):
                        break
                    entries.append((place, plane))
                count = len(tiff.pages)
        except BAD_PAGE:
            return entries, True
    return entries, len(entries) < count or damage_in(heard) is not None


def _own_place(note: dict[str, Any]) -> Place:
    if isinstance(note.get("Axes"), dict):
        return dict(note["Axes"])
    return {axis: note[key] for axis, key in _INDEX_MAP.items() if key in note}


def _note(plane: Plane) -> dict[str, Any]:
    with plane.path.open("rb") as file:
        file.seek(plane.note[0])
        text = file.read(min(plane.note[1], plane.path.stat().st_size))
    try:
        return dict(json.loads(text.rstrip(b"\0 ").decode(errors="replace")))
    except (ValueError, TypeError):
        return {}


def _listed(
    entries: list[Entry], own: list[Path], is_cut: bool, files: tuple[Path, ...]
) -> list[Series]:
    """A series for each position, and for each value on any axis that the user made up."""
    if not entries:
        raise DamageError("it ends before its first plane does")
    apart = [
        axis for axis in dict.fromkeys(a for p, _ in entries for a in p) if axis not in _LETTERS
    ]
    values = {axis: _values(entries, axis) for axis in apart}
    groups = defaultdict(list)
    for place, plane in entries:
        groups[tuple(values[axis][place.get(axis)] for axis in apart)].append((place, plane))
    shown = [axis for axis in apart if len(values[axis]) > 1 or axis == "position"]
    return [
        Series(
            " ".join(filter(None, (_label(axis, *group[0]) for axis in shown))),
            partial(_read, group, is_cut),
            files,
            any(plane.path in own for _, plane in group),
        )
        for _, group in sorted(groups.items())
    ]


def _values(entries: list[Entry], axis: str) -> dict[Any, int]:
    """The rank of each: numbers by their size, and names in the order of their first use."""
    found: list[Any] = list(dict.fromkeys(place.get(axis) for place, _ in entries))
    is_numeric = all(isinstance(value, int) for value in found)
    return {value: rank for rank, value in enumerate(sorted(found) if is_numeric else found)}


def _label(axis: str, place: Place, plane: Plane) -> str:
    if isinstance(value := place.get(axis), str):
        return value
    name = _note(plane).get("PositionName") if axis == "position" else None
    return name if isinstance(name, str) and name != "Default" else f"{axis} {value}"


def _read(entries: list[Entry], is_cut: bool) -> Image:
    summary = {}
    with listening(), suppress(ValueError), entries[0][1].path.open("rb") as file:
        summary = tifffile.read_micromanager_metadata(file, {"Summary"}).get("Summary", {})
    values = {axis: _values(entries, axis) for axis in _LETTERS}
    if all(isinstance(z, int) for z in values["z"]) and len(set(np.diff([*values["z"]]))) > 1:
        raise GapError("planes are missing between others of its z stack")
    planned = {axis: int(units.positive(summary.get(key)) or 0) for axis, key in _PLANNED.items()}
    # Time comes first, and last the axis that changed most often.
    order = sorted(_LETTERS, key=lambda axis: (axis != "time", _changes(entries, axis)))
    ends = {file: file.stat().st_size for file in {plane.path for _, plane in entries}}
    held = [(place, one) for place, one in entries if one.offset + one.length <= ends[one.path]]
    planes = {tuple(values[a][place.get(a)] for a in order): plane for place, plane in held}
    if is_cut and not planned["time"] and len(values["time"]) < 2:  # nothing shows what is lost
        raise DamageError("it ends before its last page")
    sizes = tuple(max(len(values[a]), planned[a] * (a != "time")) for a in order)

    def notes_along(axis: str) -> Iterator[dict[str, Any]]:
        """At the first and last time point or plane, or for every channel."""
        count = len(values[axis])
        for rank in range(count) if axis == "channel" else (0, count - 1):
            plane = planes.get(tuple(rank * (a == axis) for a in order))
            yield _note(plane) if plane else {}

    notes = {axis: list(notes_along(axis)) for axis in order}
    fields = note_fields(summary, notes, {axis: list(own) for axis, own in values.items()})
    letters = "".join(_LETTERS[axis] for axis in order)
    times = planned["time"] or (None if is_cut else 0)
    has_lost = is_cut or len(held) < len(entries)
    image = image_of_planes(planes, letters, sizes, fields, is_cut=has_lost, planned=times)
    if is_cut and not image.notices:
        finding = "The file was cut short. This image is complete, but others may be missing."
        image = replace(image, notices=(Notice(finding, Kind.FILE, "check"),))
    return with_objective(image, notes["time"][0])


def _changes(entries: list[Entry], axis: str) -> int:
    return sum(a != b for a, b in pairwise(place.get(axis) for place, _ in entries))
