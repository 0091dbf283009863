"""A short solve that tells how well a PSF can explain a crop with light that is never negative."""

from copy import copy

import numpy as np
from scipy import ndimage

from napari_epp.calibration.crop import Bench, Crop
from napari_epp.camera import measure_noise
from napari_epp.common import Array
from napari_epp.numerics import compiled, f32, filled
from napari_epp.psf import Microscope

SLACK = 1.15  # for the error in extrapolating the noise to zero
SOFTNESS = 0.6  # σ in pixels
FLOOR = f32(1e-3)  # of the mean level


class Trial:
    """Richardson-Lucy with momentum, over a scene that goes on beyond the crop on every side.

    The crop's pixels are merged `binning` by `binning`. The PSF reaches `reach` of those, and so
    does the unseen scene, so that no light wraps around.
    """

    def __init__(
        self, crop: Crop, optics: Microscope, binning: int, reach: int, iterations: int
    ) -> None:
        gaps = np.isnan(crop.pixels)
        # Before binning, as detail would pass for noise afterwards.
        noise = measure_noise([filled(crop.pixels, gaps)], [gaps])
        crop = crop.binned((1, binning, binning))
        self.bench = Bench(crop, (max(len(crop.pixels) // 2, 8), reach, reach), optics, reach)
        self.iterations, self.known = iterations, np.isfinite(crop.pixels).astype(f32)
        pixels = filled(crop.pixels, np.isnan(crop.pixels)) - noise.darkest
        # The darkest pixel may be haze. A background put too high would ask for a PSF with less
        # of it, so it goes as low as the shot noise allows.
        level = max(float(pixels.mean()), noise.dark_variance**0.5)
        below = min(SLACK * noise.dark_variance / max(noise.gain, 1e-30), 3 * level)
        self.counts = np.maximum((pixels + below) / level, 0).astype(f32)
        variance = (noise.gain * np.maximum(pixels, 0) + noise.dark_variance) / binning**2
        self.noise = float(np.mean(variance / level**2 / (self.counts + FLOOR)))
        self.contrast = float(pixels.var() / np.mean(variance))

    def softened(self) -> "Trial":
        """Points between wide pixels are narrower than any scene on them; blurred ones are not."""
        soft = copy(self)
        soft.counts = ndimage.gaussian_filter(self.counts, (0, SOFTNESS, SOFTNESS), mode="nearest")
        return soft

    def misfit(self, transfer: Array) -> float:
        """The mean squared residual, in units of the noise's variance."""
        fourier, seen, response = self.bench.fourier, self.bench.seen, self.bench.parts(transfer)
        errors = np.zeros(fourier.shape, f32)
        errors[seen] = self.known
        scale = 1 / np.maximum(fourier.filtered(errors, response, adjoint=True), f32(1e-3))
        x, ahead, spare = np.full((3, *fourier.shape), self.counts.mean(), f32)
        for iteration in range(self.iterations + 1):
            blurred = np.maximum(fourier.filtered(ahead, response, spare)[seen], 0) + FLOOR
            errors[seen] = self.known * (self.counts / blurred - 1)
            if iteration < self.iterations:
                pull = fourier.filtered(errors, response, spare, adjoint=True)
                momentum = f32(iteration / (iteration + 3))
                _step(pull.ravel(), scale.ravel(), momentum, x.ravel(), ahead.ravel())
        squares = errors[seen] ** 2 * blurred
        return float(squares.sum(dtype=float) / max(self.known.sum(), 1) / self.noise)


@compiled
def _step(pull: Array, scale: Array, momentum: np.float32, x: Array, ahead: Array) -> None:
    for i in range(len(x)):
        new = max(ahead[i] * max(f32(1) + pull[i] * scale[i], f32(0.1)), f32(1e-6))
        growth = min(max(new / x[i], f32(0.5)), f32(2))
        x[i], ahead[i] = new, new * (f32(1) + momentum * (growth - f32(1)))
