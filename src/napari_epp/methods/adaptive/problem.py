"""What both solvers work on: the image on the grid, in units of its typical noise."""

from functools import cached_property

import numpy as np

from napari_epp.camera import Camera, Fault, spread, unseen_regions
from napari_epp.common import Array, Shape
from napari_epp.methods.grid import Grid, margin
from napari_epp.methods.settings import Settings
from napari_epp.numerics import f32, filled, local_mean, power_of, remove_hot
from napari_epp.psf import core_sigmas
from napari_epp.tuning import TUNING

ROLES = np.array([1, 0, -1, 0, 0], f32)  # for each Fault
LARGEST = 1e12  # in units of the noise; squares of more would overflow


def camera_of(settings: Settings) -> Camera:
    background, gain, read_noise = (settings[n] for n in ("background", "gain", "read_noise"))
    return Camera(background, gain, read_noise, settings.saturation, settings.hot_pixels)


def noise_unit(settings: Settings) -> float:
    """The noise's standard deviation at the typical brightness, with the model's error."""
    light = settings["brightness"]
    variance = camera_of(settings).variance(np.array(light))
    return float(np.hypot(np.sqrt(variance), settings["model_error"] * light))


def prior_weight(settings: Settings) -> float:
    """α, for intensities in units of the noise."""
    scale = (noise_unit(settings) / settings["detail"]) ** 2
    return float(settings["strength"] * 2**-settings.sharpness * scale)


def psf_widths(kernel: Array) -> Array:
    """Its σ along each axis: zero where it has no extent, and else at least half a pixel."""
    widths = np.maximum(core_sigmas(kernel), 0.5)
    return widths * (np.array(kernel.shape) > 1)


class Problem:
    """b = A x + noise, where b and x are light above the background.

    `role` is 1 where b is a measurement, −1 where it is only a lower limit, and 0 elsewhere.
    """

    def __init__(
        self, image: Array, kernel: Array, settings: Settings, psf_reach: Shape | None = None
    ) -> None:
        self.settings, self.unit, self.widths = settings, noise_unit(settings), psf_widths(kernel)
        self.tolerance = settings.tolerance or TUNING.tolerance
        self.grid = Grid(image.shape, psf_reach or margin(kernel))
        self.camera = camera_of(settings).in_units_of(self.unit)
        self.transfer = self.grid.transfer(kernel)
        self.faults, light = self._inspected(image, kernel)
        self.b = self.grid.extend(light)
        self.role = np.zeros(self.grid.shape, f32)
        self.role[self.grid.seen] = ROLES[self.faults] if self.faults.any() else 1

    def _inspected(self, image: Array, kernel: Array) -> tuple[Array, Array]:
        """Each pixel's fault, and the light with a guess in place of each faulty pixel."""
        settings, faults = self.settings, np.zeros(image.shape, np.uint8)
        exact = np.result_type(image.dtype, f32)  # an offset may be too large for float32
        light = np.subtract(image, settings["background"], dtype=exact) / self.unit
        light = light.astype(f32, order="C", copy=False)
        missing, unseen = ~np.isfinite(light), unseen_regions(image)
        light = filled(light, missing | unseen)
        np.clip(light, -LARGEST, LARGEST, out=light)
        if settings.saturation is not None:
            faults[image >= np.float64(settings.saturation)] = Fault.SATURATED
        if settings.hot_pixels:
            light, hot = remove_hot(light, spread(kernel), self.camera.gain, self.camera.read_noise)
            faults[hot] = Fault.HOT
        faults[missing] = Fault.MISSING
        faults[unseen] = Fault.UNSEEN
        return faults, light

    @cached_property
    def power(self) -> Array:
        """The spectrum of AᵀA."""
        return power_of(self.transfer)

    def blur(self, x: Array) -> Array:
        return self.grid.filtered(x, self.transfer)

    def smoothed(self, x: Array, widths: float) -> Array:
        return self.grid.filtered(x, self.grid.gaussian(widths * self.widths))

    def misfit(self, blurred: Array) -> Array:
        """b − A x, and zero wherever a pixel is no measurement."""
        return (self.b - blurred) * (self.role > 0)

    def residual(self, blurred: Array) -> Array:
        """The misfit in units of the camera's noise, over the image alone."""
        seen = self.grid.seen
        residual = 1 / self.camera.noise(blurred[seen])
        residual *= self.b[seen] - blurred[seen]
        residual *= self.role[seen] > 0
        return residual

    def mean_square(self, blurred: Array) -> float:
        """χ² for each pixel."""
        residual = self.residual(blurred)
        return float(np.einsum("ijk,ijk", residual, residual, dtype=float) / residual.size)

    @cached_property
    def dip(self) -> Array:
        """Zero, but negative wherever the image's local mean is plainly below the background."""
        return np.minimum(local_mean(self.b) + f32(self.camera.read_noise), 0)

    def in_image_units(self, x: Array, image: Array) -> Array:
        """With what the image held wherever it was never seen."""
        exact = np.result_type(image.dtype, f32)
        values = np.multiply(x[self.grid.seen], self.unit, dtype=exact)
        values += self.settings["background"]
        if self.faults.any():
            np.copyto(
                values, np.where(np.isinf(image), np.nan, image), where=self.faults == Fault.UNSEEN
            )
        return values
