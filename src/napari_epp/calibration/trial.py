"""A short solve that tells how well a PSF can explain a crop with light that is never negative."""

import numpy as np

from napari_epp.calibration.crop import Bench, Crop
from napari_epp.camera import measure_noise
from napari_epp.common import Array
from napari_epp.numerics import filled
from napari_epp.psf import Microscope

SLACK = 1.25  # for the error in extrapolating the noise to zero
f32 = np.float32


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
        self.floor = f32(1e-3)
        variance = (noise.gain * np.maximum(pixels, 0) + noise.dark_variance) / binning**2
        self.noise = float(np.mean(variance / level**2 / (self.counts + self.floor)))
        self.contrast = float(pixels.var() / np.mean(variance))

    def misfit(self, transfer: Array) -> float:
        """The mean squared residual, in units of the noise's variance."""
        bench, adjoint = self.bench, transfer.conj()
        padded = np.zeros(bench.shape, f32)
        padded[bench.seen] = self.known
        inverse_coverage = 1 / np.maximum(bench.inverse(bench.forward(padded) * adjoint), f32(1e-3))
        x = np.full(bench.shape, self.counts.mean(), f32)
        ahead = x.copy()
        for iteration in range(self.iterations + 1):
            blurred = bench.inverse(bench.forward(ahead) * transfer)[bench.seen]
            blurred = np.maximum(blurred, 0) + self.floor
            padded[bench.seen] = self.known * (self.counts / blurred - 1)
            if iteration == self.iterations:
                break
            new = bench.inverse(bench.forward(padded) * adjoint)
            new *= inverse_coverage
            new += 1
            np.maximum(new, f32(0.1), out=new)
            new *= ahead
            np.maximum(new, f32(1e-6), out=new)
            ahead = np.clip(new / x, f32(0.5), f32(2)) ** f32(iteration / (iteration + 3)) * new
            x = new
        squares = padded[bench.seen] ** 2 * blurred
        return float(squares.sum(dtype=float) / max(self.known.sum(), 1) / self.noise)
