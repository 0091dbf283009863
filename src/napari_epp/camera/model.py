"""How the camera turned light into numbers."""

from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array


@dataclass(frozen=True)
class Camera:
    """In the image's units. `light` is a level above the background."""

    background: float
    gain: float
    read_noise: float
    saturation: float | None = None
    hot_pixels: bool = True  # whether to look for them

    def variance(self, light: Array) -> Array:
        """Below the background, as in a dimmed border, a pixel is trusted no more than above."""
        variance = self.gain * np.abs(light)
        variance += self.read_noise**2
        return variance

    def noise(self, light: Array) -> Array:
        variance = self.variance(light)
        return np.sqrt(variance, out=variance)

    def stabilised(self, light: Array) -> Array:
        """On a scale where the noise is 1 at any level, after Anscombe."""
        return 2 * light / (self.noise(light) + self.read_noise)

    def in_units_of(self, unit: float) -> "Camera":
        """The noise of the image's light divided by `unit`."""
        return Camera(0, self.gain / unit, self.read_noise / unit)
