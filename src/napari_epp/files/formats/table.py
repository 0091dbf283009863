"""Every format that can be read. A reader imports its library only when it is used."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_epp.files.formats.czi import czi_series
from napari_epp.files.formats.imaris import imaris_series
from napari_epp.files.formats.lif import lif_series
from napari_epp.files.formats.mrc import dv_series, is_dv, is_mrc, mrc_series
from napari_epp.files.formats.nd2 import nd2_series
from napari_epp.files.formats.ome_tiff import companion_series
from napari_epp.files.formats.ome_zarr import is_zarr, zarr_series
from napari_epp.files.formats.pictures import npy_series, picture_series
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


def _starts(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk")
ZARR = Format("OME-Zarr", (".zarr",), lambda start: False, zarr_series)
FORMATS = (
    Format("TIFF", TIFF_SUFFIXES, _starts(rb"II[*+]\0|MM\0[*+]"), tiff_series),
    ZARR,
    Format("CZI", (".czi",), _starts(rb"ZISRAWFILE"), czi_series),
    Format("ND2", (".nd2",), _starts(rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP"), nd2_series),
    Format("LIF", (".lif",), _starts(rb"p\0\0\0....\*....<\0"), lif_series),
    Format("IMS", (".ims",), _starts(rb"\x89HDF"), imaris_series),
    Format("PNG", (".png",), _starts(rb"\x89PNG"), picture_series),
    Format("JPEG", (".jpg", ".jpeg"), _starts(rb"\xff\xd8"), picture_series),
    Format("NPY", (".npy",), _starts(rb"\x93NUMPY"), npy_series),
    Format("OME companion", (".ome",), _starts(rb".*<(\w+:)?OME\b"), companion_series),
    Format("DV", (".dv", ".r3d"), is_dv, dv_series),
    Format("MRC", (".mrc",), is_mrc, mrc_series),
)
SUFFIXES = tuple(suffix for one in FORMATS for suffix in one.suffixes)
FORMAT_NAMES = f"{', '.join(one.name for one in FORMATS[:-1])} or {FORMATS[-1].name}"


def format_of(path: Path) -> Format | None:
    if path.is_dir():
        return ZARR if is_zarr(path) else None
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    return next((one for one in FORMATS if one.is_signature(start)), None)
