"""OME-TIFF, in one file or as a set with a master or companion file.

tifffile leaves out images without pixels, so its series do not count as the XML's images do. It
is therefore shown one image at a time, with the files that really hold that image's planes.
"""

import copy
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import tifffile

from napari_epp.errors import InputError
from napari_epp.files.formats.damage import (
    BAD_PAGE,
    MOST_PLANES,
    DamageError,
    claims_too_much,
    listening,
)
from napari_epp.files.formats.elements import child, parsed
from napari_epp.files.formats.micro_manager_notes import METADATA_TAG, with_objective
from napari_epp.files.formats.ome_xml import ome_fields
from napari_epp.files.formats.series import Series
from napari_epp.files.formats.stopped import complete_part, part_of
from napari_epp.files.formats.tiff_pixels import axes_of, check_whole, levels_of
from napari_epp.images import Image


@dataclass(frozen=True)
class _Set:
    """A description, as seen from the file `opened`. `files` has the place of each name in it."""

    root: Element
    opened: Path
    master: Path
    files: dict[str, Path]
    uuids: set[str | None]

    def file_of(self, planes: Element) -> Path:
        return self.files.get(_name(planes), self.master)


def companion_series(path: Path) -> list[Series]:
    if (root := parsed(path.read_bytes())).tag == "empty":
        raise DamageError("its XML is not well formed")
    if root.find(".//{*}TiffData/{*}UUID") is None:
        raise InputError(f"{path.name} describes no TIFF files; open the image that it belongs to.")
    return [replace(one, is_own=True) for one in _listed(_located(root, path, path, None))]


def ome_series(path: Path, xml: str) -> list[Series]:
    """Every image of the set, or none if the description does not account for this file."""
    root, master = parsed(xml), path
    uuid = root.get("UUID")
    if name := child(root, "BinaryOnly").get("MetadataFile"):
        if not (master := path.parent / name).is_file():
            return []
        root = parsed(_description(master) or master.read_bytes())
    if root.find(".//{*}TiffData") is None:
        SubElement(child(root, "Image/Pixels"), "TiffData")  # which means all planes, in order
    found = _listed(_located(root, path, master, uuid))
    return found if any(one.is_own for one in found) else []


def _name(planes: Element) -> str:
    reference = child(planes, "UUID")
    return reference.get("FileName") or (reference.text or "").strip()


def _located(root: Element, opened: Path, master: Path, uuid: str | None) -> _Set:
    """Names may have changed since the description was written, and some programs repeat UUIDs."""
    blocks = root.findall("{*}Image/{*}Pixels/{*}TiffData")
    uuids = {_name(one): (child(one, "UUID").text or "").strip() for one in blocks if _name(one)}
    files = {name: master.parent / name.replace("\\", "/") for name in uuids}
    claimed = [name for name in uuids if uuids[name] == uuid]
    if len(files) == 1 and opened == master and _description(opened):
        files = dict.fromkeys(files, opened)
    elif len(claimed) == 1 and files[claimed[0]] != opened:
        is_repeated = opened in files.values() and _uuid(files[claimed[0]]) == uuid
        if not is_repeated:
            gone = {n: p.with_name(f"{p.name} (renamed)") for n, p in files.items() if p == opened}
            files |= {**gone, claimed[0]: opened}
    return _Set(root, opened, master, files, {*uuids.values(), root.get("UUID"), None})


def _listed(group: _Set) -> list[Series]:
    found = []
    for image in group.root.findall("{*}Image"):
        if blocks := image.findall("{*}Pixels/{*}TiffData"):
            files = tuple(dict.fromkeys(map(group.file_of, blocks)))
            name = child(image, "StageLabel").get("Name") or image.get("Name", "")
            read = partial(_read, group, image, files)
            needed = tuple(dict.fromkeys((*files, group.master)))
            found.append(Series(name, read, needed, group.opened in files))
    return found


def _description(path: Path) -> str:
    try:
        with listening(), _plain(path) as tiff:  # it is judged when it is read
            return tiff.pages.first.description
    except (OSError, *BAD_PAGE):
        return ""


def _uuid(path: Path) -> str | None:
    found = re.search(r"<(?:\w+:)?OME\s[^>]*?\bUUID=[\"']([^\"']*)", _description(path))
    return found and found[1]


def _plain(path: Path) -> Any:
    return tifffile.TiffFile(path, is_ome=False, is_scanimage=False)


def _open(path: Path, xml: str) -> Any:
    return tifffile.TiffFile(path, omexml=xml, is_mmstack=False, is_shaped=False)


def _read(group: _Set, image: Element, files: tuple[Path, ...]) -> Image:
    # A file of the right name may be from another acquisition.
    present = [f for f in files if f == group.opened or (f.is_file() and _uuid(f) in group.uuids)]
    absent = [file for file in files if file not in present]
    if absent and present != [group.opened]:
        raise _incomplete(group, absent)
    opener = partial(_open, present[0], _one_image(group, image, present))
    with opener() as tiff:
        if (stack := tiff.series[0]).kind != "ome":  # it falls back on the pages as they come
            raise DamageError("its pages do not match their description")
        check_whole(stack, allow_gaps=True)
        data, *levels = levels_of(stack, opener, 0)
        axes = re.sub("[^TZCSYX]", "Q", axes_of(stack))
        whole = Image(data, axes, levels=tuple(levels), **ome_fields(group.root, image))
        whole = with_objective(whole, stack.keyframe.tags.valueof(METADATA_TAG))
        if stack.dataoffset is not None:
            return whole
        is_there = np.array([page is not None for page in stack.pages])
        leading = stack.shape[: len(stack.shape) - len(stack.keyframe.shape)]
    if is_there.all():
        return whole
    if absent:
        return _own_part(whole, is_there.reshape(leading), group, absent)
    return complete_part(whole, is_there.reshape(leading), is_cut=False)


def _one_image(group: _Set, image: Element, present: list[Path]) -> str:
    root = Element("OME", UUID=str(present[0]))
    root.extend(group.root.findall("{*}StructuredAnnotations/*/{*}Value/{*}Modulo/../../.."))
    root.append(image := copy.deepcopy(image))
    pixels = child(image, "Pixels")
    sizes = tuple(int(pixels.get(f"Size{letter}", 1)) for letter in "TCZYX")
    if not 0 < np.prod(sizes[:3], dtype=float) <= MOST_PLANES:
        raise claims_too_much(sizes)
    # tifffile would list as many pages as it takes to fill the sides that are claimed.
    first = next(one for one in pixels.findall("{*}TiffData") if group.file_of(one) == present[0])
    with _plain(present[0]) as tiff, suppress(IndexError):
        page = tiff.pages[int(first.get("IFD", 0))]
        if (page.imagelength, page.imagewidth) != sizes[3:]:
            raise claims_too_much(sizes)
    for planes in pixels.findall("{*}TiffData"):
        file = group.file_of(planes)
        del planes[:]
        SubElement(planes, "UUID", FileName=str(file)).text = str(file)
        if file not in present:
            pixels.remove(planes)
    return tostring(root, encoding="unicode")


def _incomplete(group: _Set, absent: list[Path]) -> InputError:
    more = f" and {len(absent) - 1} more" if len(absent) > 1 else ""
    return InputError(
        f"{group.opened.name} belongs to a set that lacks {absent[0].name}{more}; put all of the "
        "set's files into one folder."
    )


def _own_part(image: Image, is_there: Any, group: _Set, absent: list[Path]) -> Image:
    """The planes of a file that was copied out of its set, if they make a block."""
    box = tuple(slice(int(own.min()), int(own.max()) + 1) for own in np.nonzero(is_there))
    if not is_there[box].all():
        raise _incomplete(group, absent)
    parts = [
        f"{letter.lower()} {part.start} to {part.stop - 1} of {size}"
        for letter, part, size in zip(image.axes, box, is_there.shape, strict=False)
        if part.stop - part.start < size
    ]
    notice = (
        f"The other files of its set, such as {absent[0].name}, are missing, so only this file's "
        f"own planes were read ({', '.join(parts)})."
    )
    return part_of(image, box, notice)
