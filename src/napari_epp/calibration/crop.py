"""The parts of a stack that a fit looks at, and the periodic grid on which it does so."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_epp.common import Array, Shape
from napari_epp.numerics import Fourier, fast_shape
from napari_epp.psf import Microscope

STAGE = "Fitting the PSF"


@dataclass(frozen=True)
class Crop:
    """A volume, with NaN where nothing is known. Lengths are in µm."""

    pixels: Array
    spacing: tuple[float, ...]
    offset: float = 0.0  # of its middle from the stack's, along z
    half_stack: float = 0.0

    def part(self, rows: int, columns: int) -> "Crop":
        """The part of at most this size that has the most contrast."""
        known = np.nan_to_num(self.pixels)
        detail = ndimage.gaussian_gradient_magnitude(known.max(axis=0), 1.5)
        size = np.minimum((rows, columns), detail.shape)
        # Weighted to the middle, so that the detail's surroundings are seen too.
        sums = sliding_window_view(detail, size[0], 0) @ np.hanning(size[0])
        sums = sliding_window_view(sums, size[1], 1) @ np.hanning(size[1])
        y, x = np.unravel_index(sums.argmax(), sums.shape)
        return replace(self, pixels=self.pixels[:, y : y + size[0], x : x + size[1]])

    def halves(self) -> list["Crop"]:
        """Along z."""
        count = len(self.pixels) // 2
        shift = (len(self.pixels) - count) / 2 * self.spacing[0]
        return [
            replace(self, pixels=self.pixels[:count], offset=self.offset - shift),
            replace(self, pixels=self.pixels[-count:], offset=self.offset + shift),
        ]

    def binned(self, factors: Shape) -> "Crop":
        counts = [n // f for n, f in zip(self.pixels.shape, factors, strict=True)]
        whole = self.pixels[tuple(slice(n * f) for n, f in zip(counts, factors, strict=True))]
        blocks = whole.reshape(np.column_stack([counts, factors]).ravel())
        spacing = tuple(step * f for step, f in zip(self.spacing, factors, strict=True))
        return replace(self, pixels=blocks.mean(axis=(1, 3, 5)), spacing=spacing)


class CropGrid(Fourier):
    """A crop's grid, which is `margins` larger, and the transfer functions of optics on it."""

    def __init__(self, crop: Crop, margins: Shape, optics: Microscope, reach: int) -> None:
        sides = zip(crop.pixels.shape, margins, strict=True)
        super().__init__(fast_shape(tuple(n + margin for n, margin in sides)))
        self.seen = tuple(map(slice, crop.pixels.shape))
        self.crop = crop
        # Every candidate is drawn on the same pixels, so that none gains by being cut short.
        widest = replace(optics.nominal(), spherical=(1.0, 0.0)).instrument(0, crop.half_stack)
        self._z = widest.planes(crop.spacing, (self.shape[0] - 1) // 2)
        self._sensor = widest.sensor(crop.spacing, self._z.max(), reach)

    def otf(self, optics: Microscope, offset: float = 0.0) -> Array:
        """Its complex values, for a point `offset` µm along z from the crop's middle."""
        instrument = optics.instrument(self.crop.offset + offset, self.crop.half_stack)
        kernel = self._sensor.record(instrument.pattern(self._z, self._sensor.radii))
        return self.transfer(kernel / kernel.sum()).values()

    def picture(self, spectrum: Array) -> Array:
        """The crop's part of the volume whose spectrum has these complex values."""
        return self.inverse(self.spectrum(spectrum))[self.seen]
