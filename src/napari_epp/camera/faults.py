"""Pixels that say nothing reliable about the scene: missing, saturated, hot or dead."""

from enum import IntEnum

import numpy as np
from scipy import ndimage

from napari_epp.common import Array

FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 16))


class Fault(IntEnum):
    NONE = 0
    MISSING = 1
    SATURATED = 2
    HOT = 3  # or dead
    UNSEEN = 4  # in a region or plane that was never imaged


def saturation_level(crops: list[Array]) -> float | None:
    """The brightest value, if pixels pile up there and the image runs into it abruptly."""
    top, span = max(c.max() for c in crops), np.ptp(crops)
    at_top = [crop == top for crop in crops]
    count = sum(map(np.count_nonzero, at_top))
    if count < 5 or span == 0:
        return None
    below = np.concatenate([crop[(crop < top) & (crop > top - 0.25 * span)] for crop in crops])
    levels = len(np.unique(below))
    # A single photon may be many grey levels, but a converter's full scale is known by its value.
    if top not in FULL_SCALES and (levels < 8 or count < 4 * below.size / levels):
        return None
    # A noise-free plateau also piles up, but the image levels off towards it.
    rims = [c[ndimage.binary_dilation(at) & ~at] for c, at in zip(crops, at_top, strict=True)]
    return float(top) if top - np.concatenate(rims).mean() > 0.01 * span else None


def spread(kernel: Array) -> float:
    """How bright a point's neighbours are in the plane, as a share of the point itself."""
    plane = kernel[np.argmax(kernel.max(axis=(1, 2)))]
    return float(np.sort(plane, axis=None)[-3] / plane.max()) if plane.size > 2 else 0.0
