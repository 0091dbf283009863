"""Keep the complete time points of an acquisition that was stopped, or a file that was cut."""

from dataclasses import replace

import numpy as np

from napari_epp.common import Array
from napari_epp.files.formats.damage import DamageError, GapError
from napari_epp.images import Image, sliceable_lazily
from napari_epp.notices import Kind, Notice


def complete_part(image: Image, is_there: Array, *, is_cut: bool, planned: int | None = 0) -> Image:
    """`is_there` marks the planes along the image's first axes.

    `planned` counts the time points if they were more than the image's, and is None if a cut has
    taken an unknown number.
    """
    axis = image.axes.find("T", 0, is_there.ndim)
    by_time = np.moveaxis(is_there, axis, 0) if axis >= 0 else is_there[None]
    is_complete = by_time.reshape(len(by_time), -1).all(axis=1)
    count = int(np.argmin(np.append(is_complete, False)))
    if not count or by_time[count + 1 :].any():
        raise lacking(int(is_there.sum()), is_there.size, is_cut=is_cut)
    if planned is None:
        finding = f"The file was cut short, and holds only the first {count} of its time points."
    elif count < (planned := max(planned, len(by_time))):
        finding = f"The file holds only the first {count} of its {planned} time points."
    else:
        return image
    return part_of(image, (*[slice(None)] * axis, slice(count)) if axis >= 0 else (), finding)


def lacking(held: int, wanted: int, *, is_cut: bool) -> ValueError:
    return (DamageError if is_cut else GapError)(f"it holds {held} of this image's {wanted} planes")


def part_of(image: Image, box: tuple[slice, ...], finding: str) -> Image:
    """That box on the first axes, with a notice of what is missing."""
    data, *levels = (sliceable_lazily(level)[box] for level in (image.data, *image.levels))
    along = dict(zip(image.axes, box, strict=False))
    channels = tuple(map(image.channel, range(image.size("C"))))[along.get("C", slice(None))]
    notices = (*image.notices, Notice(finding, Kind.FILE, "check"))
    return replace(image, data=data, levels=tuple(levels), channels=channels, notices=notices)
