"""The power spectrum of a few crops beside a blur's, averaged over like frequencies."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_epp.common import Array, Shape, along
from napari_epp.numerics import operators

TAPERED_SHARE = 0.5
FLICKER_CONE = 0.05  # the squared slope of the cone around the z axis that is left out
NOISE_FLOOR = 0.003  # of the image's standard deviation, which is 1 here


@dataclass(frozen=True)
class Bins:
    """Frequencies that are alike, averaged. `weight` is each bin's share of them."""

    weight: Array
    power: Array
    blur: Array
    first: Array  # the power of the first difference, a row for each axis
    second: Array  # and of the second, with the diagonals shared between y and x

    def orders(self, aspect: Array) -> Array:
        return np.array([aspect**-2.0 @ self.first, aspect**-4.0 @ self.second])


def taper(shape: Shape) -> Array:
    """Weights that fade a crop out towards its borders, without reaching zero."""
    z, y, x = np.ix_(*map(_taper_along, shape))
    return (z * y * x).astype(np.float32)


def _taper_along(size: int) -> Array:
    """A Tukey window, without importing the slow scipy.signal."""
    position = np.arange(1, size + 1) / (size + 1)
    return np.sin(np.pi * np.minimum(np.minimum(position, 1 - position) / TAPERED_SHARE, 0.5)) ** 2


def binned_spectra(crops: list[Array], kernel: Array, fades: list[Array] | None = None) -> Bins:
    """`fades` weigh each crop's pixels, in place of the plain `taper`."""
    shape = crops[0].shape
    fades = fades or [taper(shape)] * len(crops)
    spectra = (
        fft.rfftn((crop - np.float32(np.average(crop, weights=fade))) * fade)
        for crop, fade in zip(crops, fades, strict=True)
    )
    power = sum(np.abs(spectrum) ** 2 for spectrum in spectra) / np.sum(
        np.square(fades), dtype=float
    )
    blur = _power_through_taper(kernel, shape)
    z, y, x = (
        np.broadcast_to(operators.difference_power(f), blur.shape)
        for f in operators.fourier_frequencies(shape)
    )
    # The lowest frequencies show the illumination and the taper more than the detail.
    # Those near the z axis show the lamp's flicker from plane to plane.
    keep = y + x > min(0.01, 400 / max(shape) ** 2) + FLICKER_CONE * z
    weights = np.broadcast_to(operators.twins(shape), keep.shape)[keep]
    z, y, x, blur, power = (a[keep] for a in (z, y, x, blur, np.asarray(power)))
    keys = 6 * np.log((y + x) / 1e-7), 4 * np.sqrt(z), -2 * np.log(np.clip(blur, 1e-8, 1))
    index = np.ravel_multi_index([k.astype(int) for k in keys], (128, 9, 40), mode="clip")
    counts = np.bincount(index, weights, minlength=1)
    used = counts > 0

    def mean(values: Array) -> Array:
        return np.bincount(index, weights * values, minlength=1)[used] / counts[used]

    return Bins(
        counts[used] / max(weights.sum(), 1),
        mean(power) + NOISE_FLOOR**2,
        mean(blur),
        np.array([mean(a) for a in (z, y, x)]),
        np.array([mean(a) for a in (z * z, 0.75 * y * (y + x), 0.75 * x * (y + x))]),
    )


def _power_through_taper(kernel: Array, shape: tuple[int, ...]) -> Array:
    """|H|² as the tapered periodogram sees it, with its zeros partly filled in."""
    # Light that lands further away than half the crop only adds to the lowest frequencies.
    spare = (max(m // 2 - n // 2, 0) for n, m in zip(shape, kernel.shape, strict=True))
    kernel = kernel[tuple(slice(s, -s or None) for s in spare)]
    lags = operators.autocorrelation(kernel)
    for axis, (n, m) in enumerate(zip(shape, kernel.shape, strict=True)):
        overlap = operators.autocorrelation(_taper_along(n))
        fade = np.interp(np.arange(1 - m, m), np.arange(1 - n, n), overlap / overlap.max(), 0, 0)
        lags = lags * fade.reshape(along(axis, 3))
    return np.maximum(operators.transfer_function(lags, shape, np.float64).real, 1e-12)
