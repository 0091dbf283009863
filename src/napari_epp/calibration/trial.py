"""A short solve that tells how well a PSF can explain a crop with light that is never negative."""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy import ndimage

from napari_epp.calibration.crop import Crop, CropGrid
from napari_epp.camera import measure_noise
from napari_epp.common import Array, finish
from napari_epp.methods import RichardsonLucy
from napari_epp.numerics import f32, filled
from napari_epp.psf import Microscope

SLACK = 1.15  # for the error in extrapolating the noise to zero
SOFTNESS = 0.6  # σ in pixels
FLOOR = 1e-3  # of the mean level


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
        self.grid = CropGrid(crop, (max(len(crop.pixels) // 2, 8), reach, reach), optics, reach)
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

    def misfits(self, otf: Array) -> Iterator[float]:
        """Solve with this OTF, and yield the misfit after `iterations` and after each doubling.

        The misfit is the mean squared residual, in units of the noise's variance.
        """
        blur = self.grid.spectrum(otf)
        solver = RichardsonLucy(self.grid, blur, self.counts, self.known, FLOOR, accelerated=True)
        while True:
            finish(solver.run(max(self.iterations, 2 * solver.iterations)))
            expected = solver.expected(solver.x)
            squares = self.known * (self.counts - expected) ** 2 / expected
            yield float(squares.sum(dtype=float) / max(self.known.sum(), 1) / self.noise)
