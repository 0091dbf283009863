"""Pixels that say nothing reliable about the scene: missing, saturated, hot or dead."""

from enum import IntEnum

import numpy as np
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.solver.adaptive.rows import compiled
from napari_epp.solver.threads import over_rows

HOT_SIGMAS = 6.0
MOST_HOT = 0.02  # spikes more common than this are single photons, not faults


class Fault(IntEnum):
    NONE = 0
    MISSING = 1
    SATURATED = 2
    HOT = 3  # or dead


def filled(volume: Array, gaps: Array) -> Array:
    """`volume` with each gap set to the nearest value that is known."""
    if not gaps.any():
        return volume
    if gaps.all():
        return np.zeros_like(volume)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return volume[tuple(nearest)]


def saturation_level(crops: list[Array]) -> float | None:
    """The brightest value, if pixels pile up there and the image runs into it abruptly."""
    top, span = max(c.max() for c in crops), np.ptp(crops)
    at_top = [crop == top for crop in crops]
    count = sum(map(np.count_nonzero, at_top))
    if count < 5 or span == 0:
        return None
    below = np.concatenate([crop[(crop < top) & (crop > top - 0.25 * span)] for crop in crops])
    levels = len(np.unique(below))
    if levels < 8 or count < 4 * below.size / levels:
        return None
    # A noise-free plateau also piles up, but the image levels off towards it.
    rims = [c[ndimage.binary_dilation(at) & ~at] for c, at in zip(crops, at_top, strict=True)]
    return float(top) if top - np.concatenate(rims).mean() > 0.01 * span else None


def spread(kernel: Array) -> float:
    """How bright a point's neighbours are in the plane, as a share of the point itself."""
    plane = kernel[np.argmax(kernel.max(axis=(1, 2)))]
    return float(np.sort(plane, axis=None)[-3] / plane.max()) if plane.size > 2 else 0.0


def remove_hot(volume: Array, spread: float, gain: float, read_noise: float) -> tuple[Array, Array]:
    """Replace spikes and pits too narrow to have come through the PSF; also return where they were.

    `volume` is float32 and zero at the background.
    """
    if min(volume.shape[1:]) < 3 or spread <= 0:
        return volume, np.zeros(volume.shape, bool)
    # A spike only counts if a real point that high would have shown in its neighbours.
    sigmas = max(HOT_SIGMAS, 4 / spread)
    mended = volume.copy()
    limits = np.array([0.5 * min(spread, 0.5), sigmas, gain, read_noise**2], np.float32)
    over_rows(_despike, volume, limits, mended)
    hot = mended != volume
    return (mended, hot) if hot.mean() <= MOST_HOT else (volume, np.zeros_like(hot))


@compiled
def _despike(first: int, end: int, x: Array, limits: Array, out: Array) -> None:
    shoulder, sigmas, gain, read_variance = limits
    _, rows, columns = x.shape
    around = np.empty(8, np.float32)
    for z in range(len(x)):
        for y in range(first, end):
            above, here, below = x[z, abs(y - 1)], x[z, y], x[z, y + 1 if y + 1 < rows else y - 1]
            for i in range(columns):
                jump = max(abs(here[i] - above[i]), abs(here[i] - below[i]))
                if jump * jump < sigmas**2 * (
                    read_variance + gain * max(min(above[i], below[i]), 0)
                ):
                    continue
                left, right = abs(i - 1), i + 1 if i + 1 < columns else i - 1
                around[0], around[1], around[2] = above[left], above[i], above[right]
                around[3], around[4], around[5] = below[left], below[i], below[right]
                around[6], around[7] = here[left], here[right]
                sign = np.float32(
                    1 if 8 * here[i] > around.sum() else -1
                )  # dead is hot, upside down
                around *= sign
                lowest = highest = second = around.min()
                for value in around:  # the second highest, as faults may come in pairs
                    highest, second = max(highest, value), max(second, min(highest, value))
                excess = sign * here[i] - second
                noise = np.sqrt(read_variance + gain * max(sign * second, 0))
                own_noise = np.sqrt(read_variance + gain * max(here[i], 0))
                stands_out = excess > max(sigmas * noise, HOT_SIGMAS * own_noise)
                if stands_out and second - lowest < shoulder * excess + 2 * noise:
                    out[z, y, i] = sign * (around.sum() - highest) / 7
