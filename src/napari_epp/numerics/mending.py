"""Mend gaps and spikes, which would otherwise drown a spectrum."""

import numpy as np
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.numerics.compiling import compiled
from napari_epp.numerics.threads import over_rows

HOT_SIGMAS = 6.0
MOST_HOT = 0.02  # spikes more common than this are single photons, not faults
HIGH_PASS = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # leaves white noise its variance
LEAST_SPREAD = 0.03


def filled(volume: Array, gaps: Array) -> Array:
    """`volume` with each gap set to the nearest value that is known."""
    if not gaps.any():
        return volume
    if gaps.all():
        return np.zeros_like(volume)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return volume[tuple(nearest)]


def high_pass(crop: Array) -> Array:
    for axis in (1, 2):
        if crop.shape[axis] > 1:
            crop = ndimage.correlate1d(crop, HIGH_PASS, axis)
    return crop


def standardised(crops: list[Array], spread: float) -> tuple[list[Array], float, float]:
    """Float32 crops of unit variance without hot pixels, and the origin and unit of their scale.

    One huge spike would drown the spectrum, so those go even if the PSF's `spread` is zero.
    """
    origin, unit = float(np.median(crops[0].ravel()[::7])), float(np.ptp(crops)) or 1.0
    crops = [((crop - origin) / unit).astype(np.float32) for crop in crops]
    rough_noise = float(np.mean([np.abs(high_pass(crop)).mean() for crop in crops]))
    crops = [remove_hot(crop, max(spread, LEAST_SPREAD), 0, rough_noise)[0] for crop in crops]
    deviation = float(np.std(crops, dtype=float)) or 1.0
    return [crop / deviation for crop in crops], origin, unit * deviation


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
                total = np.float32(0)
                for value in around:
                    total += value
                sign = np.float32(1 if 8 * here[i] > total else -1)  # dead is hot, upside down
                lowest, highest = sign * around[0], sign * around[1]
                lowest, highest = min(lowest, highest), max(lowest, highest)
                second = lowest  # the second highest, as faults may come in pairs
                for k in range(2, 8):
                    value = sign * around[k]
                    lowest = min(lowest, value)
                    highest, second = max(highest, value), max(second, min(highest, value))
                excess = sign * here[i] - second
                noise = np.sqrt(read_variance + gain * max(sign * second, 0))
                own_noise = np.sqrt(read_variance + gain * max(here[i], 0))
                stands_out = excess > max(sigmas * noise, HOT_SIGMAS * own_noise)
                if stands_out and second - lowest < shoulder * excess + 2 * noise:
                    out[z, y, i] = (total - sign * highest) / 7
