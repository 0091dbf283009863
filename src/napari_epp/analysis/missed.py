"""Find the objects that are in the data but not in the result: they stay behind in the residual."""

import numpy as np
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.numerics import filled, high_pass
from napari_epp.psf import core_sigmas

LEAST_SIGMA = 0.8  # pixels
SURROUND = 2.5  # in units of the PSF's core
MARGIN = 0.5  # over the largest score that noise alone is expected to give
LEAST_LOST = 0.5  # of an object's contrast; less is an error in its shape, not its absence
NOISE_REACH = 8


def missed_objects(image: Array, residual: Array, kernel: Array) -> tuple[Array, Array]:
    """Their places (z, y, x), clearest first, and how many times the noise each one is.

    All three are volumes, and `residual` is in units of the noise.
    """
    sigmas = np.maximum(core_sigmas(kernel), LEAST_SIGMA)
    sigmas *= np.greater(kernel.shape, 1) & np.greater(image.shape, 1)
    residual = np.nan_to_num(residual.astype(np.float32))
    image = filled(image.astype(np.float32), ~np.isfinite(image))
    left = _spots(residual, sigmas)
    # Noise that is correlated, or a PSF that is a little off, scatters more than white noise.
    scatter = max(_white_scatter(sigmas), 1.4826 * float(np.median(np.abs(left))))
    threshold = scatter * (np.sqrt(2 * np.log(left.size)) + MARGIN)
    tops = left == ndimage.maximum_filter(left, 2 * np.ceil(2 * sigmas).astype(int) + 1)
    places = np.argwhere(tops & (left > threshold))
    if len(places):
        shown = _spots(image, sigmas)[tuple(places.T)]
        lost = left[tuple(places.T)] * [_noise_at(image, residual, place) for place in places]
        places = places[(lost > LEAST_LOST * shown) & (shown > LEAST_LOST * lost)]
    scores = left[tuple(places.T)] / scatter
    order = np.argsort(-scores)
    return places[order], scores[order]


def _spots(volume: Array, sigmas: Array) -> Array:
    """The light in a PSF's core over that around it, which leaves out haze."""
    return ndimage.gaussian_filter(volume, sigmas) - ndimage.gaussian_filter(
        volume, SURROUND * sigmas
    )


def _white_scatter(sigmas: Array) -> float:
    halves = np.ceil(4 * SURROUND * sigmas).astype(int)
    point = np.pad(np.ones((1, 1, 1), np.float32), np.c_[halves, halves])
    return float(np.linalg.norm(_spots(point, sigmas))) or 1.0


def _noise_at(image: Array, residual: Array, place: Array) -> float:
    """Both hold the same finest grain, one in grey levels and one in units of the noise."""
    z, y, x = place
    near = (slice(z, z + 1), *(slice(max(i - NOISE_REACH, 0), i + NOISE_REACH) for i in (y, x)))
    in_levels, in_units = (np.median(np.abs(high_pass(one[near]))) for one in (image, residual))
    return float(in_levels / max(in_units, 1e-6))
