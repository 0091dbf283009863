"""How each kind of microscope makes its PSF out of its objective's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from napari_epp.common import Array
from napari_epp.errors import InputError, check_number, check_sizes
from napari_epp.psf._polar import Sensor, ShearedSensor, radii, through_pinhole, total_light
from napari_epp.psf._pupil import Pupil
from napari_epp.psf._skew import stage_step

FOCAL_DEPTHS = 24  # that a widefield PSF spans on each side of the focus
MOST_PLANES = 32  # on each side of the focus
MOST_PIXELS = 96  # on each side of the axis
# Of STED's depleting wavelength to the emission: 592 nm serves dyes near 520, and 775 near 680.
DEPLETION_RATIO = 1.14
CORRELATION_PEAK = 0.75  # of its height, above which a cross-correlation's centroid is taken


@dataclass(frozen=True)
class Widefield:
    """Even illumination. Lengths are in µm; the other kinds use those that they need."""

    pupil: Pupil
    emission: float
    excitation: float
    pinhole: float  # its radius in the sample
    pitch: float  # between pinholes
    sheet: float  # its FWHM
    skew: float  # degrees, or 0
    resolution: float  # the FWHM that depletion leaves

    @property
    def wavelength(self) -> float:
        """The one that decides the resolution."""
        return self.emission

    @cached_property
    def focus(self) -> float:
        """The defocus at which the axis is brightest."""
        return self.pupil.focus(self.wavelength)

    def pattern(self, z: Array, r: Array) -> Array:
        """With the axes (defocus, radius, angle), and its focus at z = 0."""
        return self.pupil.intensity(self.emission, z + self.focus, r)

    def axial_extent(self) -> float:
        return FOCAL_DEPTHS * self.pupil.axial_width(self.emission)

    def lateral_extent(self, defocus: float) -> float:
        """Most of the light lies in the cones above and below the focus."""
        slope = min(math.tan(math.asin(self.pupil.na / self.pupil.immersion)), 2.0)
        return 6 * self.pupil.airy_radius(self.emission) + slope * defocus

    def band(self) -> tuple[float, float]:
        """The highest frequencies that pass, along z and in the plane."""
        return self._band(1 / self.emission)

    def _band(self, wavenumber: float) -> tuple[float, float]:
        return self.pupil.sagitta * wavenumber, 2 * self.pupil.na * wavenumber

    def planes(self, steps: tuple[float, ...], most: int = MOST_PLANES) -> Array:
        half = min(math.ceil(self.axial_extent() / steps[0]), most) if len(steps) == 3 else 0
        return np.arange(-half, half + 1) * steps[0]

    def sensor(self, steps: tuple[float, ...], defocus: float, most: int = MOST_PIXELS) -> Sensor:
        pixel = max(steps[-2:])
        extent = min(max(self.lateral_extent(defocus), 2 * pixel), most * pixel)
        return Sensor(steps[-2:], extent, self.wavelength / self.pupil.na)

    def offset_from(self, other: "Widefield", pixel_size: float) -> tuple[float, ...]:
        """Return the place (z, y, x) in this PSF at which deconvolving with `other` puts the point.

        That is the peak of their cross-correlation, as pixels of this size record them. It is taken
        as a centroid, which does not jump where the focus has two maxima.
        """
        step = self.pupil.axial_width(self.wavelength) / 6
        airy = self.pupil.airy_radius(self.wavelength)
        pixel = max(pixel_size, airy / 4)  # finer ones would only take longer
        z = step * np.arange(-31, 32)
        sensor = Sensor((pixel, pixel), 3 * (airy + pixel), self.wavelength / self.pupil.na)
        ours, theirs = (sensor.record(optics.pattern(z, sensor.radii)) for optics in (self, other))
        spectrum = fft.rfftn(ours) * fft.rfftn(theirs).conj()
        correlation = fft.fftshift(fft.irfftn(spectrum, ours.shape))
        half = correlation.shape[1] // 2
        quarters = np.sinc(
            np.arange(-4 * half, 4 * half + 1)[:, None] / 4 - np.arange(-half, half + 1)
        )
        correlation = quarters @ correlation @ quarters.T
        peak = np.maximum(correlation - CORRELATION_PEAK * correlation.max(), 0)
        place = np.subtract(ndimage.center_of_mass(peak), np.array(peak.shape) // 2)
        # To the nanometre, so that a round pupil gets no tilt.
        return tuple(np.round(place * (step, pixel / 4, pixel / 4), 3).tolist())


class Confocal(Widefield):
    """The focused excitation, times the emission that passes the pinhole."""

    @property
    def wavelength(self) -> float:
        return self.excitation

    def pattern(self, z: Array, r: Array) -> Array:
        z = z + self.focus
        rings = radii(r[-1] + self.pinhole, self.emission / self.pupil.na)
        emitted = self.pupil.intensity(self.emission, z, rings)
        detected = through_pinhole(emitted, rings, r, self.pinhole)
        return self.pupil.intensity(self.excitation, z, r) * detected

    def axial_extent(self) -> float:
        widths = min(2 + 1.5 * self._airy_units, 16)
        return widths * self.pupil.axial_width(self.emission) + self.pupil.smear

    def lateral_extent(self, defocus: float) -> float:
        return 3 * self.pupil.airy_radius(self.emission) + defocus

    def band(self) -> tuple[float, float]:
        return self._band(1 / self.excitation + self._pinhole_band / self.emission)

    @property
    def _airy_units(self) -> float:
        return self.pinhole / self.pupil.airy_radius(self.emission)

    @property
    def _pinhole_band(self) -> float:
        """The share of the objective's band that lies below the pinhole's first zero."""
        return min(0.5 / self._airy_units, 1)


class Sted(Confocal):
    """The confocal focus, of which depletion leaves 1 / (1 + s · doughnut).

    That is the law for a continuous or gated beam, and s follows from the `resolution`.
    """

    def pattern(self, z: Array, r: Array) -> Array:
        return super().pattern(z, r) / (1 + self.saturation * self._doughnut(z, r))

    @property
    def saturation(self) -> float:
        """It is 0 if the confocal focus is as narrow already."""
        z, r = np.zeros(1), np.array([0, self.resolution / 2])
        peak, flank = super().pattern(z, r)[0].mean(axis=1)
        return float(max(2 * flank / peak - 1, 0) / self._doughnut(z, r)[0, 1, 0])

    def _doughnut(self, z: Array, r: Array) -> Array:
        return self.pupil.doughnut(DEPLETION_RATIO * self.emission, z + self.focus, r)

    def offset_from(self, other: Widefield, pixel_size: float) -> tuple[float, ...]:
        """The doughnut's dark axis fixes the point's place, whatever the aberrations."""
        return 0.0, 0.0, 0.0

    def band(self) -> tuple[float, float]:
        """Depletion leaves no sharp limit, so 2.5 pixels across the half maximum stand for one."""
        axial, lateral = super().band()
        return axial, max(lateral, 1.25 / self.resolution)

    def sensor(self, steps: tuple[float, ...], defocus: float, most: int = MOST_PIXELS) -> Sensor:
        confocal = super().sensor(steps, defocus, most)
        return replace(confocal, resolution=min(confocal.resolution, 2 * self.resolution))


class SpinningDisk(Confocal):
    """The camera's image of a point, times the excitation summed over the pinholes that show it.

    The pinholes lie on a hexagonal lattice. As it turns, the six nearest smear into a ring, and
    the rest into an even grey.
    """

    def pattern(self, z: Array, r: Array) -> Array:
        z = z + self.focus
        cell = self.pitch**2 * 3**0.5 / 2
        beyond = math.sqrt(7 * cell / np.pi)
        rings = radii(r[-1] + beyond, self.excitation / self.pupil.na)
        exciting = self.pupil.intensity(self.excitation, z, rings)
        even = exciting.mean(axis=2, keepdims=True)
        inner, outer, near = (
            through_pinhole(even, rings, r, radius)
            for radius in (self.pitch - self.pinhole, self.pitch + self.pinhole, beyond)
        )
        far = np.maximum(total_light(even, rings).max() - near, 0) * np.pi * self.pinhole**2 / cell
        crosstalk = (outer - inner) * 1.5 * self.pinhole / self.pitch + far
        lit = through_pinhole(exciting, rings, r, self.pinhole) + crosstalk
        return self.pupil.intensity(self.emission, z, r) * lit

    def axial_extent(self) -> float:
        return max(Widefield.axial_extent(self) / 2, super().axial_extent())

    def lateral_extent(self, defocus: float) -> float:
        return Widefield.lateral_extent(self, defocus)

    def band(self) -> tuple[float, float]:
        return self._band(1 / self.emission + self._pinhole_band / self.excitation)


class TwoPhoton(Widefield):
    """The square of the focused excitation; all the emission is collected."""

    @property
    def wavelength(self) -> float:
        return self.excitation

    def pattern(self, z: Array, r: Array) -> Array:
        return self.pupil.intensity(self.excitation, z + self.focus, r) ** 2

    def axial_extent(self) -> float:
        return 3 * self.pupil.axial_width(self.excitation) + self.pupil.smear

    def lateral_extent(self, defocus: float) -> float:
        return 2 * self.pupil.airy_radius(self.excitation) + defocus / 2

    def band(self) -> tuple[float, float]:
        return self._band(2 / self.excitation)


class LightSheet(Widefield):
    """The widefield PSF, times a Gaussian sheet that lies in the focal plane.

    With a `skew`, steps along z are the stage's, which moves at that angle to the sheet.
    """

    def pattern(self, z: Array, r: Array) -> Array:
        return super().pattern(z, r) * (0.5 ** (2 * z / self.sheet) ** 2)[:, None, None]

    def axial_extent(self) -> float:
        return min(1.5 * self.sheet, super().axial_extent())

    def band(self) -> tuple[float, float]:
        axial, lateral = super().band()
        axial += 0.8 / self.sheet  # where the sheet's spectrum falls to a tenth
        return axial * stage_step(self.skew)[0], lateral

    def planes(self, steps: tuple[float, ...], most: int = MOST_PLANES) -> Array:
        return super().planes((steps[0] * stage_step(self.skew)[0], *steps[1:]), most)

    def sensor(self, steps: tuple[float, ...], defocus: float, most: int = MOST_PIXELS) -> Sensor:
        upright = super().sensor(steps, defocus, most)
        if len(steps) == 2 or not (along_y := stage_step(self.skew)[1]):
            return upright
        drift = steps[0] * along_y / steps[1]
        return ShearedSensor(upright.steps, upright.extent, upright.resolution, drift)


KINDS: dict[str, type[Widefield]] = {
    "widefield": Widefield,
    "confocal": Confocal,
    "spinning-disk": SpinningDisk,
    "two-photon": TwoPhoton,
    "light-sheet": LightSheet,
    "sted": Sted,
}


def check_wavelength(name: str, nanometres: float) -> float:
    """The wavelength in µm."""
    return check_number(name, nanometres, 200, 2000, unit="of nanometres, such as 520") / 1000


def check_spacing(spacing: Sequence[float]) -> tuple[float, ...]:
    steps = check_sizes("spacing", spacing)
    if len(steps) == 1:
        raise InputError(f"spacing is {spacing!r}; give it in µm as (y, x) or (z, y, x).")
    for step in steps[-2:]:
        check_number("The pixel size", step, 0.001, 30, unit="of µm")
    check_number("The z step", steps[0], 0.001, 200, unit="of µm")
    return steps


def check_objective(na: float, immersion: float, sample_index: float) -> None:
    index = "(a refractive index: air is 1.0, water 1.33, oil 1.515)"
    check_number("immersion", immersion, 1, 2, unit=index)
    check_number("na", na, 0.01, 2)
    if na >= immersion:
        raise InputError(
            f"NA {na:g} is not below the immersion's refractive index {immersion:g}, which no "
            "objective can do. Check both: air is 1.0, water 1.33, oil 1.515."
        )
    check_number("sample_index", sample_index, 1, 2, unit=index)
