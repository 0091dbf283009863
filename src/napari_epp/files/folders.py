"""Which entries of a folder are images, and which of them are the planes of its stack."""

import re
from pathlib import Path

from napari_epp.files.formats import SUFFIXES, is_one_image
from napari_epp.files.provenance import is_result
from napari_epp.files.sequences import natural_order

_THUMBNAIL = re.compile(r"_([A-P]\d\d|[sw]\d.*)_[Tt]humb")


def images_in(folder: Path) -> list[Path]:
    """The visible entries that are named as images, or are folders that hold one."""
    entries = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(
        (p for p in entries if p.suffix.lower() in SUFFIXES or is_one_image(p)), key=natural_order
    )


def planes_in(folder: Path) -> list[Path]:
    """Its images, or else those in its numbered folders.

    ImageXpress keeps thumbnails beside them, and projections beside the folders of z steps.
    """
    own = [
        one for one in images_in(folder) if not _THUMBNAIL.search(one.name) and not is_result(one)
    ]
    numbered = [
        one for one in folder.iterdir() if one.is_dir() and re.search(r"^[^.].*\d$|^\d$", one.name)
    ]
    steps = [one for one in numbered if one.name.lower().startswith("zstep")]
    inner = steps or ([] if own else [one for one in numbered if not one.is_symlink()])
    return [path for one in inner for path in planes_in(one)] if inner else own
