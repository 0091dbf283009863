"""Recognise, from its pixels, an image that has been sharpened before."""

import numpy as np
from scipy import fft

from napari_epp.camera.colour import LEAST_FLOOR, Colour
from napari_epp.camera.sample import Sample
from napari_epp.common import Array
from napari_epp.numerics import transfer_function

BLOCKED = 1e-3  # the power with which the PSF passes frequencies that should hold only noise
PASSED = (0.05, 0.3)  # and those that say how much detail the specimen has
LEAST_EXCESS = 2.5  # of the first kind's power, over what the second kind's allows
LEAST_HARMONY = 0.4  # noise gave up to 0.28, and iterative restorations 0.46 to 0.83
LEAST_ROUNDNESS = 0.15  # a filter's `xy`; interpolation gave up to 0.07, and Airyscan 0.2 to 0.7


def seems_restored(sample: Sample, kernel: Array, colour: Colour) -> bool:
    """For an image without white noise: whether it holds detail that the PSF blocks.

    Noise that was only interpolated or filtered in the camera is also like that. But an iterative
    method leaves that detail in step with the coarser structure, whose peaks it has raised; and a
    linear one, such as Airyscan's, cuts everything off at a round rim, where interpolation works
    along y and x.
    """
    focus, shape = kernel[np.argmax(kernel.max(axis=(1, 2)))], sample.crops[0].shape[1:]
    blur = np.abs(transfer_function(focus / focus.sum(), shape)) ** 2
    is_blocked, is_passed = blur < BLOCKED, (blur > PASSED[0]) & (blur < PASSED[1])
    if is_blocked.mean() < 0.02 or not is_passed.any():
        return False
    pairs = zip(sample.crops, sample.fades, strict=True)
    spectra = fft.rfft2(np.concatenate([(x - np.average(x, weights=w)) * w for x, w in pairs]))
    power = np.sum(np.abs(spectra) ** 2, axis=0, dtype=float)
    power -= sample.grey_level**2 / 12 * np.sum(np.square(sample.fades), dtype=float)
    allowed = power[is_passed].sum() / blur[is_passed].sum() * blur[is_blocked].sum()
    if power[is_blocked].sum() < LEAST_EXCESS * allowed:
        return False
    peaks = np.maximum(fft.irfft2(spectra * (~is_blocked & (blur < 0.5)), shape), 0)
    found, harmonics = spectra[:, is_blocked], fft.rfft2(peaks**2)[:, is_blocked]
    harmony = np.vdot(found, harmonics).real / (
        np.linalg.norm(found) * np.linalg.norm(harmonics) + 1e-30
    )
    has_round_rim = colour.xy > LEAST_ROUNDNESS and colour.floor <= LEAST_FLOOR
    return bool(harmony > LEAST_HARMONY or has_round_rim)
