"""Radial power spectra."""

import numpy as np
from scipy import fft

from napari_epp.common import Array, Shape
from napari_epp.numerics import filled, taper


def tapered(plane: Array) -> Array:
    """Without its mean and faded at the borders, keeping the power of white noise."""
    values, fade = filled(plane.astype(float), ~np.isfinite(plane)), taper((1, *plane.shape))[0]
    return (values - np.average(values, weights=fade)) * fade / np.sqrt(np.mean(fade**2))


def _radial_frequency(shape: Shape, spacing: tuple[float, ...] = (1, 1)) -> Array:
    return np.hypot(*np.ix_(*map(fft.fftfreq, shape, spacing)))


def radial_spectrum(plane: Array, spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """Frequencies in cycles per unit of `spacing`, and the mean power at each."""
    power = np.abs(fft.fft2(tapered(plane), norm="ortho")) ** 2
    count = int(np.clip(min(plane.shape) // 2, 2, 128))
    step = 0.5 / max(spacing) / count
    rings = np.rint(_radial_frequency(plane.shape, spacing) / step).astype(int).ravel()
    totals, sizes = (np.bincount(rings, w, count + 1)[1 : count + 1] for w in (power.ravel(), None))
    return step * np.arange(1, count + 1), totals / np.maximum(sizes, 1)
