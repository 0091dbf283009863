"""Microscope PSFs: Richards and Wolf's vector diffraction with Gibson and Lanni's aberration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_epp.common import Array
from napari_epp.errors import InputError, check_number, check_sizes
from napari_epp.psf._kernel import normalised

FOCAL_DEPTHS = 24  # that a widefield PSF spans on each side of the focus
MOST_PLANES = 32  # on each side of the focus
MOST_PIXELS = 96  # on each side of the axis


@dataclass(frozen=True)
class _Objective:
    """Lengths are in µm."""

    na: float
    immersion: float
    sample_index: float
    depth: float

    def airy_radius(self, wavelength: float) -> float:
        return 0.61 * wavelength / self.na

    def axial_width(self, wavelength: float) -> float:
        return 0.88 * wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def intensity(self, wavelength: float, z: Array, r: Array) -> Array:
        """The image of a point, with a row for each defocus `z` and a column for each radius."""
        k, aperture = 2 * np.pi / wavelength, math.asin(self.na / self.immersion)
        # Enough angles to follow the phase at the largest radius, defocus and depth.
        count = int(min(64 + k * self.na * (r.max() + np.abs(z).max() + self._mismatch), 4000))
        theta = (np.arange(count) + 0.5) / count * aperture
        sin, cos = np.sin(theta), np.cos(theta)
        # Imaginary beyond the critical angle, where the light dies away within the sample.
        in_sample = np.emath.sqrt(self.sample_index**2 - (self.immersion * sin) ** 2)
        path = self.depth * in_sample - np.outer(self.depth + z, self.immersion * cos)
        pupil = np.exp(1j * k * path) * np.sqrt(cos) * sin / count
        v = np.outer(k * self.immersion * sin, r)
        j0, j1 = special.j0(v), special.j1(v)
        j2 = np.divide(2 * j1, v, out=np.ones_like(v), where=v > 0) - j0
        fields = (pupil * (1 + cos)) @ j0, (pupil * sin) @ j1 * 2**0.5, (pupil * (1 - cos)) @ j2
        return np.sum(np.abs(fields) ** 2, axis=0)

    @property
    def _mismatch(self) -> float:
        return self.depth * abs(self.immersion / self.sample_index - 1)

    def focus(self, wavelength: float) -> float:
        """The defocus at which the point is brightest."""
        if not self._mismatch:
            return 0.0
        centre, span = 0.0, 3 * self._mismatch + self.axial_width(wavelength)
        for _ in range(2):
            z = centre + np.linspace(-span, span, 801)
            centre, span = z[np.argmax(self.intensity(wavelength, z, np.zeros(1)))], span / 200
        return float(centre)


def widefield(
    *,
    spacing: Sequence[float],
    na: float,
    emission: float,
    immersion: float,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Array:
    """A widefield fluorescence microscope's PSF, integrated over each pixel.

    `spacing` is the pixel size in µm: (y, x) for the focal plane, or (z, y, x) for a volume whose
    later planes lie deeper in the sample. `emission` is in nm, and `immersion` is a refractive
    index. A different `sample_index` gives the aberration `depth` µm under the coverslip.
    """
    lens = _objective(na, immersion, sample_index, depth)
    steps, wavelength = check_spacing(spacing), check_wavelength("emission", emission)
    z = _planes(steps, FOCAL_DEPTHS * lens.axial_width(wavelength))
    # Most of the light lies in the cones above and below the focus.
    slope = min(math.tan(math.asin(na / immersion)), 2.0)
    r = _radii(steps, 6 * lens.airy_radius(wavelength) + slope * z.max(), wavelength / na)
    return _pixels(lens.intensity(wavelength, z + lens.focus(wavelength), r), r, steps)


def confocal(
    *,
    spacing: Sequence[float],
    na: float,
    emission: float,
    immersion: float,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Array:
    """A confocal microscope's PSF. `pinhole` is its diameter in Airy units of the emission.

    `excitation` is in nm, and 92% of `emission` if not given. The rest is as in `widefield`.
    """
    lens = _objective(na, immersion, sample_index, depth)
    steps, emitted = check_spacing(spacing), check_wavelength("emission", emission)
    exciting = 0.92 * emitted if excitation is None else check_wavelength("excitation", excitation)
    check_number("pinhole", pinhole, 0, 50, above=True, unit="of Airy units")
    opening = pinhole * lens.airy_radius(emitted)
    z = _planes(steps, min(2 + 1.5 * pinhole, 16) * lens.axial_width(emitted))
    r = _radii(steps, 3 * lens.airy_radius(emitted) + z.max(), exciting / na)
    z = z + lens.focus(exciting)
    ring = min(r[1] / 2, opening / 4)
    rings = np.arange(ring / 2, r[-1] + opening, max(ring, (r[-1] + opening) / 4000))
    detected = lens.intensity(emitted, z, rings) @ _within_pinhole(rings, r, opening)
    return _pixels(lens.intensity(exciting, z, r) * detected, r, steps)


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


def _objective(na: float, immersion: float, sample_index: float | None, depth: float) -> _Objective:
    index = "(a refractive index: air is 1.0, water 1.33, oil 1.515)"
    check_number("immersion", immersion, 1, 2, unit=index)
    check_number("na", na, 0.01, 2)
    if na >= immersion:
        raise InputError(
            f"NA {na:g} is not below the immersion's refractive index {immersion:g}, which no "
            "objective can do. Check both: air is 1.0, water 1.33, oil 1.515."
        )
    sample = immersion if sample_index is None else sample_index
    check_number("sample_index", sample, 1, 2, unit=index)
    return _Objective(na, immersion, sample, check_number("depth", depth, 0, 1000, unit="of µm"))


def _planes(steps: tuple[float, ...], extent: float) -> Array:
    half = min(math.ceil(extent / steps[0]), MOST_PLANES) if len(steps) == 3 else 0
    return np.arange(-half, half + 1) * steps[0]


def _radii(steps: tuple[float, ...], extent: float, resolution: float) -> Array:
    """Radii, fine enough to interpolate between, out to the edge of the PSF's array."""
    pixel = max(steps[-2:])
    extent = min(max(extent, 2 * pixel), MOST_PIXELS * pixel)
    return np.linspace(0, extent, int(np.clip(32 * extent / resolution, 64, 3000)))


def _within_pinhole(rings: Array, offsets: Array, radius: float) -> Array:
    """The length of each ring that lies within a pinhole centred at each offset."""
    ring = rings[:, None]
    cosine = (ring**2 + offsets**2 - radius**2) / np.maximum(2 * ring * offsets, 1e-30)
    return 2 * ring * np.arccos(np.clip(cosine, -1, 1))


def _pixels(profiles: Array, r: Array, steps: tuple[float, ...]) -> Array:
    """Integrate radial profiles over square pixels, by sampling one quadrant finely."""
    counts = [int(np.clip(step / r[1] / 2, 3, 48)) for step in steps[-2:]]
    halves = [min(int(r[-1] / step), MOST_PIXELS) for step in steps[-2:]]
    y, x = (
        ((np.arange((half + 1) * count) + 0.5) / count - 0.5) * step
        for half, count, step in zip(halves, counts, steps[-2:], strict=True)
    )
    radius = np.hypot(y[:, None], x)
    blocks = (halves[0] + 1, counts[0], halves[1] + 1, counts[1])
    quadrant = [np.interp(radius, r, row, right=0).reshape(blocks).sum((1, 3)) for row in profiles]
    whole = np.pad(quadrant, [(0, 0), (halves[0], 0), (halves[1], 0)], "reflect")
    return normalised(whole if len(steps) == 3 else whole[0])
