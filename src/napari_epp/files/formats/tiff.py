"""TIFF of any kind. What each program adds to it has a module of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Array
from napari_epp.files.formats.damage import (
    BAD_PAGE,
    BEST_COMPRESSION,
    check_claim,
    damage_in,
    listening,
)
from napari_epp.files.formats.imagej import imagej_fields
from napari_epp.files.formats.lsm import lsm_fields
from napari_epp.files.formats.metaseries import metaseries_fields, stk_fields
from napari_epp.files.formats.micro_manager import (
    NDTIFF_MARK,
    STACK_MARK,
    mark_of,
    ndtiff_series,
    stack_series,
)
from napari_epp.files.formats.micro_manager_notes import METADATA_TAG, with_objective
from napari_epp.files.formats.ome_tiff import ome_series
from napari_epp.files.formats.scanimage import UNKNOWN_ORDER, read_scanimage, scanimage_header
from napari_epp.files.formats.series import Series, at_position, position_name, positions
from napari_epp.files.formats.tiff_pixels import (
    POSITION_AXES,
    axes_of,
    check_whole,
    levels_of,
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
    if (mark := mark_of(path)) == NDTIFF_MARK:
        return ndtiff_series(path)
    if mark == STACK_MARK:
        with listening() as heard, suppress(*BAD_PAGE), _open(path) as tiff:
            if (found := _as_ome(path, tiff)) and not damage_in(heard):
                return found
        return stack_series(path)
    with _open(path) as tiff:
        if found := _as_ome(path, tiff):
            return found
        notices: tuple[Notice, ...] = (_ALONE,) * tiff.pages.first.is_ome
        if header := scanimage_header(tiff):
            return [Series("", partial(read_scanimage, path, header), (path,))]
        notices += (UNKNOWN_ORDER,) * (tiff.pages.first.is_scanimage and not tiff.is_imagej)
        stacks = tiff.series[:1] if tiff.is_lsm else tiff.series  # LSM adds a thumbnail
        largest = max(stack.keyframe.size for stack in stacks)
        for stack in stacks:  # before its positions are listed
            check_claim(stack.shape, 1 / 8, tiff.filehandle.size, BEST_COMPRESSION)
        return [
            Series(
                position_name(stack.name or "", place),
                partial(_read, path, number, place, notices),
                (path,),
                not stack.keyframe.is_reduced or stack.keyframe.size == largest,
            )
            for number, stack in enumerate(stacks)
            for place in positions(stack.axes, stack.shape, POSITION_AXES)
        ]


def _as_ome(path: Path, tiff: Any) -> list[Series]:
    page = tiff.pages.first
    return ome_series(path, page.description) if page.is_ome else []


def _open(path: Path) -> Any:
    """tifffile would guess at the pages of those kinds, which have readers of their own here."""
    return tifffile.TiffFile(
        path, is_ome=False, is_mmstack=False, is_ndtiff=False, is_scanimage=False
    )


def _read(path: Path, number: int, place: dict[str, int], notices: tuple[str, ...]) -> Image:
    with _open(path) as tiff:
        stack = tiff.series[number]
        check_whole(stack)
        letters, page = axes_of(stack), stack.keyframe
        levels = levels_of(stack, partial(_open, path), number)
        if (palette := _palette(tiff, page)) is not None:
            levels, letters = [palette[stack.asarray()]], letters + "S"
        cuts = [at_position(level, letters, place) for level in levels]
        (data, *coarser), axes = (cut for cut, _ in cuts), cuts[0][1]
        image = Image(data, axes, levels=tuple(coarser), notices=notices)
        image = with_objective(
            replace(image, **_fields(tiff, stack, image, place)), page.tags.valueof(METADATA_TAG)
        )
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
    return imagej_fields(tiff.imagej_metadata or {}, stack.keyframe, image)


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
