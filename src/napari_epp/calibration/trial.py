"""A short solve that tells how well a PSF can explain a crop with light that is never negative."""

import numpy as np

from napari_epp.calibration.crop import Bench, Crop
from napari_epp.camera import measure_noise
from napari_epp.common import Array
from napari_epp.numerics import filled
from napari_epp.psf import Microscope

ITERATIONS = 40
MARGIN = 24  # pixels of unseen scene, between each border and its opposite
f32 = np.float32


class Trial:
    """Richardson-Lucy with momentum, over a scene that goes on beyond the crop on every side."""

    def __init__(self, crop: Crop, optics: Microscope, reach: int) -> None:
        self.bench = Bench(crop, (max(len(crop.pixels) // 2, 8), MARGIN, MARGIN), optics, reach)
        gaps = np.isnan(crop.pixels)
        pixels = filled(crop.pixels, gaps)
        noise = measure_noise([pixels], [gaps])
        # The darkest pixel may be haze. A background put too high would ask for a PSF with less
        # of it, so it goes as low as the shot noise allows.
        level = max(float(pixels.mean()) - noise.darkest, noise.dark_variance**0.5)
        below = min(noise.dark_variance / max(noise.gain, 1e-30), 3 * level)
        self.counts = np.maximum((pixels - noise.darkest + below) / level, 0).astype(f32)
        self.floor = f32(0.05 * below / level + 1e-4)
        variance = noise.gain * np.maximum(pixels - noise.darkest, 0) + noise.dark_variance
        self.noise = float(np.mean(variance / level**2 / (self.counts + self.floor)))
        self.contrast = float(pixels.var() / np.mean(variance))
        self.known = (~gaps).astype(f32)

    def misfit(self, transfer: Array) -> float:
        """The mean squared residual, in units of the noise's variance."""
        bench, adjoint = self.bench, transfer.conj()
        padded = np.zeros(bench.shape, f32)
        padded[bench.seen] = self.known
        inverse_coverage = 1 / np.maximum(bench.inverse(bench.forward(padded) * adjoint), f32(1e-3))
        x = np.full(bench.shape, self.counts.mean(), f32)
        ahead = x.copy()
        for iteration in range(ITERATIONS + 1):
            blurred = bench.inverse(bench.forward(ahead) * transfer)[bench.seen]
            blurred = np.maximum(blurred, 0) + self.floor
            padded[bench.seen] = self.known * (self.counts / blurred - 1)
            if iteration == ITERATIONS:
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
        return float(squares.sum(dtype=float) / self.known.sum() / self.noise)
