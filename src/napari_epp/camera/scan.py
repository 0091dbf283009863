"""Noise that runs along the lines of a scan.

Between one line and the next, a dye blinks, the laser flickers and the specimen trembles. Each line
so has an error of its own, which the PSF has smoothed along that line alone. It adds little to a
pixel's variance, but lies wholly at frequencies that deblurring amplifies, and turns a filament
into dashes. Across the lines it goes on beyond the PSF's band, where no specimen hides it.
"""

import numpy as np
from scipy import fft

from napari_epp.common import Array

BLOCKED = 1e-5  # of the PSF's power: from here on, an image shows only noise
SPAN = 3  # times that frequency, up to which the noise is taken to be as within the band
HIGHEST = 0.45  # cycles a pixel; odd lines that are offset from even ones show beyond it
LEAST_FREQUENCIES = 8
CHANCE = 3.0  # standard errors by which one axis may be the noisier without being a scan's
LEAST, MOST = 1.1, 4.0  # less is taken as white


def scan_noise(crops: list[Array], fades: list[Array], kernel: Array) -> float:
    """The noise's power within the PSF's band, over a pixel's variance. It is 1 or more.

    The lines may run along either axis. Only what one axis has more than the other counts, as
    detail that gets through a narrower PSF is the same along both.
    """
    shape = crops[0].shape[1:]
    frequencies = [np.abs(fft.fftfreq(n)) for n in shape]
    passed = [_profile_power(kernel, axis, n) for axis, n in enumerate(shape, 1)]
    edge = max(f[p > BLOCKED].max() for f, p in zip(frequencies, passed, strict=True))
    rows, columns = ((f > edge) & (f < min(SPAN * edge, HIGHEST)) for f in frequencies)
    if min(rows.sum(), columns.sum()) < LEAST_FREQUENCIES:
        return 1.0

    power = sum(map(_power, crops, fades), np.zeros(shape))
    weights = [own / own.sum() for own in passed]
    strips = power[rows] @ weights[1], weights[0] @ power[:, columns]
    # Medians, as a camera's pattern or a mains hum stands at a few frequencies only.
    lower, upper = sorted(np.median(strip) for strip in strips)
    # Of their ratio's logarithm. A median has π / 2 times a mean's variance, and the mirrored
    # frequencies and the fade leave a quarter of the values independent.
    error = np.sqrt(sum(np.pi / 2 * np.log(own).var() / (len(own) / 4) for own in strips))
    if np.log(upper / lower) < CHANCE * error:
        return 1.0
    everywhere = power[np.maximum.outer(*frequencies) > edge].mean()
    excess = float(upper / max(lower, everywhere))
    return min(excess, MOST) if excess > LEAST else 1.0


def _profile_power(kernel: Array, axis: int, size: int) -> Array:
    """What the PSF's planes together pass along that axis, at the frequencies of `size` pixels."""
    profiles = kernel.sum(axis=3 - axis, dtype=float)
    laps = -(-profiles.shape[1] // size)
    power = np.sum(np.abs(fft.fft(profiles, laps * size)[:, ::laps]) ** 2, axis=0)
    return power / power[0]


def _power(crop: Array, fade: Array) -> Array:
    """Summed over its planes."""
    means = np.average(crop, (1, 2), fade, keepdims=True)
    return np.sum(np.abs(fft.fft2((crop - means) * fade)) ** 2, axis=0) + 1e-30
