"""Every format that can be read. A reader imports its library only when it is used."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_epp.errors import InputError
from napari_epp.files.formats.czi import czi_series
from napari_epp.files.formats.imaris import imaris_series
from napari_epp.files.formats.lif import lif_series
from napari_epp.files.formats.micro_manager import INDEX, ndtiff_index, ndtiff_series
from napari_epp.files.formats.mrc import ROWS, dv_series, is_dv, is_mrc, mrc_series
from napari_epp.files.formats.nd2 import nd2_series
from napari_epp.files.formats.npy import npy_series
from napari_epp.files.formats.ome_tiff import companion_series
from napari_epp.files.formats.ome_zarr import is_zarr, zarr_series
from napari_epp.files.formats.pictures import picture_series
from napari_epp.files.formats.series import Series
from napari_epp.files.formats.tiff import tiff_series

SIGNATURE_BYTES = 1024


@dataclass(frozen=True)
class Format:
    """A file is known by its first bytes. Its suffix only makes a batch pick it up."""

    name: str
    suffixes: tuple[str, ...]
    is_signature: Callable[[bytes], object]
    series: Callable[[Path], list[Series]]
    rows: str = ""  # which way up they are, where programs disagree


def _starts(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk")
ZARR = Format("OME-Zarr", (".zarr",), lambda start: False, zarr_series)
NDTIFF = Format("NDTiff", (), lambda start: False, ndtiff_series)
FORMATS = (
    Format("TIFF", TIFF_SUFFIXES, _starts(rb"II[*+]\0|MM\0[*+]"), tiff_series),
    ZARR,
    NDTIFF,
    Format("CZI", (".czi",), _starts(rb"ZISRAWFILE"), czi_series),
    Format("ND2", (".nd2",), _starts(rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP"), nd2_series),
    Format("LIF", (".lif",), _starts(rb"p\0\0\0....\*....<\0"), lif_series),
    Format("IMS", (".ims",), _starts(rb"\x89HDF"), imaris_series),
    Format("PNG", (".png",), _starts(rb"\x89PNG"), picture_series),
    Format("JPEG", (".jpg", ".jpeg"), _starts(rb"\xff\xd8"), picture_series),
    Format("NPY", (".npy",), _starts(rb"\x93NUMPY"), npy_series),
    Format("OME companion", (".ome",), _starts(rb".*<(\w+:)?OME\b"), companion_series),
    Format("DV", (".dv", ".r3d"), is_dv, dv_series, ROWS),
    Format("MRC", (".mrc",), is_mrc, mrc_series, ROWS),
)
SUFFIXES = tuple(suffix for one in FORMATS for suffix in one.suffixes)
FORMAT_NAMES = f"{', '.join(one.name for one in FORMATS[:-1])} or {FORMATS[-1].name}"
# The first two begin as a TIFF, whose page is only a preview.
_PREVIEWS = {
    "an Olympus VSI": (".vsi",),
    "a camera's raw file": (".arw", ".cr2", ".dng", ".nef", ".orf", ".pef"),
}
_UNREAD = {
    "an Olympus VSI": (".ets",),
    "an Olympus FluoView file": (".oib", ".oif", ".oir"),
    "part of a Leica project": (".lof", ".xlef", ".xlif", ".lei", ".lifext"),
    "a Zeiss AxioVision file": (".zvi",),
    "a 3i SlideBook file": (".sld", ".sldy"),
    "an ICS image": (".ics", ".ids"),
    "a Volocity library": (".mvd2",),
}


def is_one_image(folder: Path) -> bool:
    """Whether that folder is itself an image, and no collection of them."""
    return is_zarr(folder) or ndtiff_index(folder) is not None


def format_of(path: Path) -> Format:
    if path.is_dir() or path.name == INDEX:
        return ZARR if is_zarr(path) else NDTIFF
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    found = next((one for one in FORMATS if one.is_signature(start)), None)
    if found and not _named(path, _PREVIEWS) and not _has_slide_folder(path):
        return found
    if not start or (path.suffix.lower() in SUFFIXES and len(start) < SIGNATURE_BYTES):
        state = f"has only {len(start)} bytes, and is no image" if start else "is empty"
        raise InputError(f"{path.name} {state}; copy or export it again.")
    if kind := unread_format(path):
        raise InputError(f"{path.name} is {kind}, which is not read; export it as OME-TIFF.")
    raise InputError(f"{path.name} holds no {FORMAT_NAMES} image; export it as OME-TIFF.")


def unread_format(path: Path) -> str | None:
    """What to call a file of a format that is known, but has no reader."""
    kind = _named(path, _PREVIEWS) or _named(path, _UNREAD)
    return kind or ("an Olympus VSI" if _has_slide_folder(path) else None)


def _named(path: Path, kinds: dict[str, tuple[str, ...]]) -> str | None:
    return next((kind for kind, own in kinds.items() if path.suffix.lower() in own), None)


def _has_slide_folder(path: Path) -> bool:
    """A VSI's pixels lie in a folder beside it, which gives it away under any suffix."""
    has_pixels = any(path.with_name(f"_{path.stem}_").glob("stack*/*.ets"))
    return has_pixels and not path.with_suffix(".vsi").exists()  # or else this is its export
