"""TIFF of any kind. The tags of OME, ImageJ, LSM and MetaSeries have modules of their own."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Array
from napari_epp.files.formats.imagej import imagej_fields
from napari_epp.files.formats.lsm import lsm_fields
from napari_epp.files.formats.metaseries import metaseries_fields, stk_fields
from napari_epp.files.formats.micro_manager import (
    micro_manager_fields,
    micro_manager_files,
    own_positions,
    with_objective,
)
from napari_epp.files.formats.ome_tiff import ome_series
from napari_epp.files.formats.series import Series, at_position, position_name, positions
from napari_epp.files.formats.tiff_pixels import (
    POSITION_AXES,
    axes_of,
    check_whole,
    levels_of,
    refusing_damage,
)
from napari_epp.images import GUESSED, Image, sliceable_lazily
from napari_epp.notices import Kind, Notice

_ALONE = Notice(
    "The file's OME description is missing, damaged or about other files, so only its own planes "
    "were read.",
    Kind.FILE,
    "check",
)


def tiff_series(path: Path) -> list[Series]:
    with refusing_damage(), tifffile.TiffFile(path) as tiff:
        found = ome_series(path, tiff.ome_metadata) if tiff.is_ome else []
        notices = (_ALONE,) if tiff.is_ome and not found else ()
    if found:
        return found
    with refusing_damage(), _open(path) as tiff:
        files, own = micro_manager_files(path, tiff), own_positions(tiff)
        stacks = tiff.series[:1] if tiff.is_lsm else tiff.series  # LSM adds a thumbnail
        return [
            Series(
                position_name(stack.name or "", place),
                partial(_read, path, number, place, notices),
                files,
                len(files) == 1 or not own or place.get("R", min(own)) in own,
            )
            for number, stack in enumerate(stacks)
            for place in positions(stack.axes, stack.shape, POSITION_AXES)
        ]


def _open(path: Path) -> Any:
    return tifffile.TiffFile(path, is_ome=False)


def _read(path: Path, number: int, place: dict[str, int], notices: tuple[str, ...]) -> Image:
    with refusing_damage(), _open(path) as tiff:
        stack = tiff.series[number]
        check_whole(stack)
        letters, page = axes_of(stack), stack.keyframe
        levels = levels_of(stack, partial(_open, path), number)
        if (palette := _palette(tiff, page)) is not None:
            levels, letters = [palette[stack.asarray()]], letters + "S"
        cuts = [at_position(level, letters, place) for level in levels]
        (data, *coarser), axes = (cut for cut, _ in cuts), cuts[0][1]
        image = Image(data, axes, levels=tuple(coarser), notices=notices)
        image = with_objective(replace(image, **_fields(tiff, stack, image, place)), page)
        if stack.kind == "shaped" and "C" in axes and "axes" not in tiff.shaped_metadata[number]:
            # tifffile stores any array with 3 or 4 planes as colours.
            image = replace(image, origins={**image.origins, "axes": GUESSED})
        # In ImageJ's own files, that tag is only a way to show intensities.
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not tiff.is_imagej:
            image = _inverted(image, page.bitspersample)
    return image


def _fields(tiff: Any, stack: Any, image: Image, place: dict[str, int]) -> dict[str, Any]:
    if tiff.is_lsm:
        return lsm_fields(tiff.lsm_metadata, place)
    if tiff.is_metaseries:
        pages = tiff.pages[:2] if image.axes == "QYX" else [tiff.pages.first]
        texts = (page.aspage().description for page in pages)
        return metaseries_fields(*map(tifffile.tifffile.metaseries_description_metadata, texts))
    if tiff.is_stk:
        return stk_fields(tiff.stk_metadata or {})
    fields = imagej_fields(tiff.imagej_metadata or {}, stack.keyframe, image)
    if stack.kind in ("mmstack", "ndtiff"):
        fields |= micro_manager_fields(tiff.micromanager_metadata.get("Summary", {}), fields)
    return fields


def _palette(tiff: Any, page: Any) -> Array | None:
    """The colours of a picture stored by palette. A ramp is only a way to show intensities."""
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or tiff.is_imagej or tiff.is_lsm:
        return None
    colours = page.colormap.T
    if (np.diff(colours.astype(int), axis=0) >= 0).all():
        return None
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _inverted(image: Image, bits: int) -> Image:
    if image.data.dtype.kind not in "bu":
        return image
    white = image.data.dtype.type(2**bits - 1)
    data, *levels = (sliceable_lazily(one) ^ white for one in (image.data, *image.levels))
    notice = "The file stores white as 0, so its values were inverted to make light bright."
    return replace(
        image, data=data, levels=tuple(levels), notices=(*image.notices, Notice(notice, Kind.FILE))
    )
