"""How wide a peak is."""

import numpy as np

from napari_epp.common import Array

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def _peak_width(profile: Array, peak: int, base: float = 0.0) -> float:
    """The full width at half maximum in samples, or NaN if the profile ends before it falls."""
    half = (profile[peak] + base) / 2
    width = 0.0
    for side in (profile[peak:], profile[peak::-1]):
        below = np.flatnonzero(side < half)
        if not below.size or below[0] == 0:
            return np.nan
        i = below[0]
        width += i - (half - side[i]) / (side[i - 1] - side[i])
    return float(width)


def widths_at(image: Array, peak: tuple[int, ...]) -> tuple[float, ...]:
    """The FWHM in pixels along each axis through `peak`, above a background of zero."""
    return tuple(
        _peak_width(np.moveaxis(image, axis, -1)[peak[:axis] + peak[axis + 1 :]], peak[axis])
        for axis in range(image.ndim)
    )


def fwhm(kernel: Array) -> tuple[float, ...]:
    """A PSF's FWHM in pixels along each axis."""
    padded = np.pad(kernel, 1)
    middle = tuple(n // 2 for n in padded.shape)
    peak = (
        middle
        if padded[middle] >= 0.99 * padded.max()
        else np.unravel_index(padded.argmax(), padded.shape)
    )
    return widths_at(padded, tuple(map(int, peak)))


def core_sigmas(kernel: Array) -> Array:
    """The σ of a Gaussian with a PSF's FWHM, and zero where that cannot be measured."""
    return np.nan_to_num(fwhm(kernel)) / FWHM_PER_SIGMA
