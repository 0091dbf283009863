"""Blur a sharp image and add noise, to get a problem with a known answer."""

import numpy as np

from napari_epp.common import Array
from napari_epp.numerics import ReflexiveBlur, filled


def blurred(sharp: Array, kernel: Array) -> Array:
    """`kernel` has as many axes as `sharp`, which continues as its mirror image."""
    known = filled(sharp.astype(float), ~np.isfinite(sharp))
    return ReflexiveBlur(kernel, sharp.shape).forward(known)


def with_white_noise(image: Array, share: float, rng: np.random.Generator) -> Array:
    """Gaussian noise whose RMS is `share` of the image's, as in the paper."""
    return image + rng.normal(0, share * np.sqrt(np.mean(image**2)), image.shape)


def with_shot_noise(image: Array, photons: float, rng: np.random.Generator) -> Array:
    """Poisson noise, with `photons` in the brightest pixel. The units stay the image's."""
    floor = min(image.min(), 0)
    gain = (image.max() - floor) / photons or 1.0
    return rng.poisson((image - floor) / gain) * gain + floor
