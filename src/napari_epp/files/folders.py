"""Which entries of a folder are images, and which of them are the planes of its stack."""

import re
from pathlib import Path

from napari_epp.files.formats import SUFFIXES, is_one_image
from napari_epp.files.provenance import is_result
from napari_epp.files.sequences import natural_order

_THUMBNAIL = re.compile(r"_([A-P]\d\d|[sw]\d.*)_[Tt]humb")


def images_in(folder: Path) -> list[Path]:
    """Return the visible entries that are named as images, or are folders that hold one."""
    entries = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(
        (p for p in entries if p.suffix.lower() in SUFFIXES or is_one_image(p)), key=natural_order
    )


def planes_in(folder: Path) -> list[Path]:
    """Return the folder's images, or else those in its numbered folders.

    ImageXpress keeps thumbnails beside them, and projections beside the folders of z steps.
    """
    images = [
        entry
        for entry in images_in(folder)
        if not _THUMBNAIL.search(entry.name) and not is_result(entry)
    ]
    numbered = [
        entry
        for entry in folder.iterdir()
        if entry.is_dir() and re.search(r"^[^.].*\d$|^\d$", entry.name)
    ]
    steps = [entry for entry in numbered if entry.name.lower().startswith("zstep")]
    inner = steps or ([] if images else [entry for entry in numbered if not entry.is_symlink()])
    return [path for entry in inner for path in planes_in(entry)] if inner else images
