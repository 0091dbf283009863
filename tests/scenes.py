"""Deblurring problems with a known answer, made without the package's own operators."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from napari_epp import psf
from napari_epp.samples import phantom

BLUR = psf.gaussian(1.5)
OFFSET = 100
READ_NOISE = 3  # of `fluorescence`, whose noise is nowhere less
BRIEF = {"iterations": 3}  # for tests that need no good picture


class Problem(NamedTuple):
    image: np.ndarray
    truth: np.ndarray

    def gain(self, restored):
        """How many dB nearer to the truth than the image."""
        return 20 * np.log10(rms(self.image - self.truth) / rms(restored - self.truth))


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x, float))))


def blocks(shape, seed=0):
    """Flat regions with sharp edges, from 20 to 220."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 6)
    return 20.0 + 100 * np.digitize(smooth, np.quantile(smooth, [0.4, 0.75]))


def observe(scene, kernel):
    """The part of the blurred scene that saw only real neighbours, and the truth there."""
    inside = tuple(
        slice(m // 2, n - m // 2) for n, m in zip(scene.shape, kernel.shape, strict=True)
    )
    return signal.fftconvolve(scene, kernel, "valid"), scene[inside]


def _padded(shape, kernel):
    return tuple(n + m - 1 for n, m in zip(shape, kernel.shape, strict=True))


def brightfield(shape=(64, 80), kernel=BLUR, noise=2.0, seed=0):
    blurred, truth = observe(blocks(_padded(shape, kernel), seed), kernel)
    return Problem(blurred + np.random.default_rng(seed).normal(0, noise, shape), truth)


def fluorescence(shape=(96, 112), kernel=BLUR, seed=0):
    """A 16-bit camera with a gain of 2, a read noise of 3 and an offset."""
    scene = np.maximum(phantom(_padded(shape, kernel), seed) - 0.01, 0) * 1000
    light, truth = observe(scene, kernel)
    rng = np.random.default_rng(seed)
    counts = 2 * rng.poisson(np.maximum(light, 0)) + rng.normal(OFFSET, READ_NOISE, shape)
    return Problem(np.rint(counts).astype(np.uint16), 2 * truth + OFFSET)


def beads(shape, positions, sigmas, heights=1000):
    """Gaussian spots at sub-pixel positions on a noisy background."""
    image = np.random.default_rng(0).normal(OFFSET, 2, shape)
    for position, height in zip(positions, np.broadcast_to(heights, len(positions)), strict=True):
        offsets = zip(np.indices(shape), position, sigmas, strict=True)
        image += height * np.exp(-sum(((i - p) / s) ** 2 for i, p, s in offsets) / 2)
    return image


def spots_through(kernel, shape, peak=600, where=1.0):
    """Photon counts of spots, `where` they may lie; and the truth."""
    rng, padded = np.random.default_rng(0), _padded(shape, kernel)
    scene = ndimage.gaussian_filter(1.0 * (rng.random(padded) < 0.003), 0.6)
    scene *= np.pad(where * np.ones(shape), np.array(kernel.shape)[:, None] // 2, "edge")
    light, truth = observe(scene, kernel)
    gain = peak / light.max()
    return Problem(rng.poisson(gain * light + 5).astype(np.uint16), gain * truth + 5)


def through_focus(shape=(11, 40, 48)):
    """A thin layer of spots, which is sharp in the middle plane."""
    rng = np.random.default_rng(0)
    spots = 4000.0 * (rng.random(shape[1:]) < 0.01)
    widths = 1.5 + np.abs(np.arange(shape[0]) - shape[0] // 2)
    light = [ndimage.gaussian_filter(spots, width) for width in widths]
    return rng.poisson(np.add(light, OFFSET)).astype(np.uint16)
