"""Compute PSFs by diffraction: a `Pupil`, a `Sensor`'s pixels, and each kind of microscope.

Intensity patterns have the axes (defocus, radius, angle), and lengths are in µm.

The model is Richards and Wolf's vector diffraction for unpolarised light, with Gibson and Lanni's
path difference and Fresnel's transmission at the sample (Török et al., JOSA A 12, 325, 1995). Each
angular harmonic m of the pupil sends the field ∫ P_m(θ) exp(−i k n z cos θ) J_m(k n r sin θ) dθ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage, sparse, special

from napari_epp.common import Array
from napari_epp.errors import InputError, check_number, check_sizes
from napari_epp.numerics import shear_slopes

ANGLES = 32  # around the axis, where the pupil is not round
FAINTEST_HARMONIC = 1e-4  # of the light
CORE_PIXELS = 4  # pixels on each side of the axis, which are integrated more finely
MOST_DRIFT = 384  # pixels by which a sheared PSF's planes may lie off its middle
LEAST_SKEW = 5.0  # degrees; less would hardly move the focus, and is likely to be in radians
FOCAL_DEPTHS = 24  # that a widefield PSF spans on each side of the focus
MOST_PLANES = 32  # on each side of the focus
MOST_PIXELS = 96  # on each side of the axis
# Of STED's depleting wavelength to the emission: 592 nm serves dyes near 520, and 775 near 680.
DEPLETION_RATIO = 1.14
CORRELATION_PEAK = 0.75  # of its height, above which a cross-correlation's centroid is taken


@dataclass(frozen=True)
class Pupil:
    """An objective and its sample. Aberrations are RMS path differences in µm."""

    na: float
    immersion: float
    sample_index: float
    depth: float = 0.0
    is_reversed: bool = False  # z runs towards the coverslip
    dimming: float = 0.0
    spherical: tuple[float, ...] = (0.0, 0.0)
    coma: tuple[float, ...] = (0.0, 0.0)
    astigmatism: tuple[float, ...] = (0.0, 0.0)
    tilt: tuple[float, ...] = (0.0, 0.0)  # it moves the image's point (y, x) onto the axis

    def airy_radius(self, wavelength: float) -> float:
        return 0.61 * wavelength / self.na

    def axial_width(self, wavelength: float) -> float:
        return 0.88 * wavelength / self.sagitta

    @property
    def sagitta(self) -> float:
        """n (1 − cos α), which is to the axis what the NA is to the plane."""
        return self.immersion - math.sqrt(self.immersion**2 - self.na**2)

    def intensity(self, wavelength: float, z: Array, r: Array) -> Array:
        """Return the intensity near the focus. A round pupil gives only one angle."""
        k, rho, defocused, polarised, v = self._waves(wavelength, z, r)
        if any((*self.coma, *self.astigmatism, *self.tilt)):
            return self._asymmetric_intensity(k, rho, defocused, polarised, v)
        return _round_intensity(defocused, polarised, _bessels(v, 2))

    def doughnut(self, wavelength: float, z: Array, r: Array) -> Array:
        """Return the intensity behind a vortex plate that turns with the circular polarisation.

        The plate raises each harmonic by one, which leaves the axis dark. Coma and astigmatism are
        left out.
        """
        _, _, defocused, polarised, v = self._waves(wavelength, z, r)
        return _round_intensity(defocused, polarised, _bessels(v, 3)[1:])

    def _waves(
        self, wavelength: float, z: Array, r: Array
    ) -> tuple[float, Array, Array, Array, Array]:
        """Return k, and for each ring ρ, its wave at each z, its polarisation and k n r sin θ."""
        k = 2 * np.pi / wavelength
        # Enough rays to follow the phase at the largest radius, defocus and depth.
        path = self.na * r.max() + self.sagitta * (np.abs(z).max() + self._focal_spread)
        nodes, weights = _quadrature(16 * min(3 + int(k * path / 40), 200))
        aperture = math.asin(self.na / self.immersion)
        sin, cos = np.sin(aperture * nodes), np.cos(aperture * nodes)
        wave, polarised = self._rays(k, sin, cos)
        defocused = np.exp(-1j * k * self.immersion * np.outer(z, cos)) * (wave * weights)
        v = np.outer(k * self.immersion * sin, r)
        return k, sin * self.immersion / self.na, defocused, polarised, v

    def focus(self, wavelength: float) -> float:
        """Return the defocus at which the axis is brightest."""
        if not self._focal_spread:
            return 0.0
        round_pupil = replace(self, coma=(0.0, 0.0), astigmatism=(0.0, 0.0), tilt=(0.0, 0.0))
        centre, span = 0.0, self._focal_spread + self.axial_width(wavelength)
        for count in (int(np.clip(16 * span / self.axial_width(wavelength), 41, 801)), 41, 41):
            z = centre + np.linspace(-span, span, count)
            centre = z[np.argmax(round_pupil.intensity(wavelength, z, np.zeros(1)))]
            span = z[1] - z[0]
        return float(centre)

    @property
    def smear(self) -> float:
        """Roughly how far along z spherical aberration draws the focus out."""
        return self._focal_spread / 4

    @property
    def _focal_spread(self) -> float:
        """A bound on how far from the nominal focus any ray crosses the axis."""
        mismatch = 3 * self.depth * abs(self.immersion / self.sample_index - 1)
        return mismatch + (14 * abs(self.spherical[0]) + 32 * abs(self.spherical[1])) / self.sagitta

    def _rays(self, k: float, sin: Array, cos: Array) -> tuple[Array, Array]:
        """Return each ring's wave, and its amplitudes in polarisation's harmonics 0, 1 and 2."""
        n, sample = self.immersion, self.sample_index
        sin_sample = n * sin / sample
        # Imaginary beyond the critical angle, where the light dies away within the sample.
        cos_sample = np.emath.sqrt(1 - sin_sample**2)
        s = 2 * n * cos / (n * cos + sample * cos_sample)
        p = 2 * n * cos / (sample * cos + n * cos_sample)
        u = 2 * (n * sin / self.na) ** 2 - 1
        zernikes = 5**0.5 * (3 * u**2 - 1) / 2, 7**0.5 * (5 * u**3 - 3 * u) / 2
        shares = np.array([s + p * cos_sample, 2**0.5 * p * sin_sample, s - p * cos_sample])
        shares = shares * np.exp(1j * k * self.depth * (sample * cos_sample - n * cos))
        wave = np.exp(1j * k * np.dot(self.spherical, zernikes) - self.dimming * (u + 1) / 2)
        return wave * np.sqrt(cos) * sin, shares.conj() if self.is_reversed else shares

    def _asymmetric_intensity(
        self, k: float, rho: Array, defocused: Array, polarised: Array, v: Array
    ) -> Array:
        phi, rho = 2 * np.pi * np.arange(ANGLES) / ANGLES, rho[:, None]
        coma = np.dot(self.coma, [np.sin(phi), np.cos(phi)]) * 8**0.5 * (3 * rho**3 - 2 * rho)
        astigmatism = np.dot(self.astigmatism, [np.cos(2 * phi), np.sin(2 * phi)]) * 6**0.5 * rho**2
        tilt = np.dot(self.tilt, [np.sin(phi), np.cos(phi)]) * self.na * rho
        harmonics = np.fft.fft(np.exp(1j * k * (coma + astigmatism + tilt))).T / ANGLES
        orders = np.fft.fftfreq(ANGLES, 1 / ANGLES).astype(int)
        shares = np.average(np.abs(harmonics) ** 2, axis=1, weights=rho[:, 0])
        bessels = _bessels(v, np.abs(orders[shares > FAINTEST_HARMONIC]).max() + 2)
        total = np.zeros((len(defocused) * v.shape[1], ANGLES), np.float32)
        defocused = defocused.astype(np.complex64)
        energy = np.abs(polarised) ** 2 @ rho[:, 0]
        for spin in (0, 1, -1, 2, -2):
            amplitude = polarised[abs(spin)] / (2**0.5 if spin else 1)
            kept = np.flatnonzero(shares * energy[abs(spin)] / energy[0] > FAINTEST_HARMONIC)
            if not kept.size:
                continue
            turns = orders[kept] + spin
            fields = [
                _complex_times_real(
                    defocused * (amplitude * harmonics[i]).astype(np.complex64), bessels[abs(m)]
                )
                for i, m in zip(kept, turns, strict=True)
            ]
            around = 1j ** np.abs(turns[:, None]) * np.exp(1j * np.outer(turns, phi))
            field = np.reshape(fields, (len(kept), -1)).T @ around.astype(np.complex64)
            total += field.real**2
            total += field.imag**2
        return total.reshape(len(defocused), -1, ANGLES)


def _round_intensity(defocused: Array, polarised: Array, bessels: list[Array]) -> Array:
    fields = (
        _complex_times_real(defocused * a, j) for a, j in zip(polarised, bessels, strict=True)
    )
    return np.sum([field.real**2 + field.imag**2 for field in fields], axis=0)[..., None]


@lru_cache(maxsize=32)
def _quadrature(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def _complex_times_real(waves: Array, real: Array) -> Array:
    """Multiply a complex matrix by a real one, in half the work of two complex ones."""
    parts = np.concatenate([waves.real, waves.imag]) @ real.astype(waves.real.dtype, copy=False)
    product = np.empty((len(waves), real.shape[1]), waves.dtype)
    product.real, product.imag = parts[: len(waves)], parts[len(waves) :]
    return product


def _bessels(v: Array, highest: int) -> list[Array]:
    """Return J_0 to J_highest, by recurrence wherever that is stable, as `jv` is slow."""
    table, inverse = [special.j0(v), special.j1(v)], 2 / np.maximum(v, 1e-9)
    for m in range(2, highest + 1):
        following = (m - 1) * inverse * table[-1] - table[-2]
        small = v < m / 3
        following[small] = special.jv(m, v[small])
        table.append(following)
    return table


def radii(extent: float, resolution: float) -> Array:
    """Return radii from 0 to `extent`, fine enough to interpolate, and finest in the core."""
    fine = np.linspace(0, extent, 2048)
    density = 7 + 33 / (1 + (fine / resolution) ** 2)
    count = np.concatenate([[0], np.cumsum(density[1:])]) * fine[1] / resolution
    return np.interp(np.linspace(0, count[-1], int(np.clip(count[-1], 64, 2000))), count, fine)


def _through_pinhole(pattern: Array, rings: Array, offsets: Array, radius: float) -> Array:
    """Integrate a pattern, sampled on `rings`, over a disk centred at each of `offsets`."""
    edges = np.concatenate([[0], (rings[1:] + rings[:-1]) / 2, rings[-1:]])
    # A pinhole may be smaller than the gaps between rings, so the areas are exact.
    areas = np.diff(_overlap(edges[:, None], offsets, radius), axis=0)
    angles = pattern.shape[2]
    if angles == 1:
        return (pattern[..., 0] @ areas)[..., None]
    arcs = areas / np.diff(np.pi * edges**2)[:, None]
    harmonics = np.fft.rfft(pattern).transpose(2, 0, 1)
    passed = [h @ (areas * np.sinc(m * arcs)).astype(np.float32) for m, h in enumerate(harmonics)]
    return np.fft.irfft(np.stack(passed, axis=2), angles)


def _total_flux(pattern: Array, rings: Array) -> Array:
    """Integrate a pattern over each plane."""
    return np.trapezoid(pattern.mean(axis=2) * 2 * np.pi * rings, rings)


def _overlap(a: Array, distance: Array, b: float) -> Array:
    """Return the area that two disks of radii a and b share."""
    d = np.maximum(distance, 1e-9)
    first = np.arccos(np.clip((d**2 + a**2 - b**2) / np.maximum(2 * d * a, 1e-30), -1, 1))
    second = np.arccos(np.clip((d**2 + b**2 - a**2) / (2 * d * b), -1, 1))
    return a**2 * (first - np.sin(2 * first) / 2) + b**2 * (second - np.sin(2 * second) / 2)


@dataclass(frozen=True)
class Sensor:
    """The camera pixels that lie within `extent` of the axis."""

    steps: tuple[float, ...]  # (y, x)
    extent: float
    resolution: float

    @cached_property
    def radii(self) -> Array:
        return radii(self.extent, self.resolution)

    def record(self, pattern: Array) -> Array:
        """Integrate a pattern that is known at `radii` over each pixel."""
        matrix = (
            self._radial_weights if pattern.shape[2] == 1 else self._polar_weights(pattern.shape[2])
        )
        pixels = matrix @ np.ascontiguousarray(pattern.reshape(len(pattern), -1).T)
        return pixels.T.reshape(len(pattern), *(2 * half + 1 for half in self._halves))

    @property
    def _halves(self) -> list[int]:
        return [int(self.extent / step + 1e-6) for step in self.steps]

    @cached_property
    def _radial_weights(self) -> sparse.csr_array:
        """Each pixel's weights on the radii, from one quadrant."""
        rows, columns = (np.abs(np.arange(-half, half + 1)) for half in self._halves)
        y, x = np.indices([half + 1 for half in self._halves]).reshape(2, -1)
        is_core = np.maximum(y, x) <= CORE_PIXELS
        count = int(np.clip(16 * max(self.steps) / self.resolution, 3, 48))
        quadrant = self._weights(y, x, is_core, count)
        quadrant += self._weights(y, x, ~is_core, min(count, 6))
        return quadrant[(rows[:, None] * (self._halves[1] + 1) + columns).ravel()]

    def _weights(self, y: Array, x: Array, chosen: Array, count: int) -> sparse.csr_array:
        within = (np.indices((count, count)).reshape(2, -1) + 0.5) / count - 0.5
        places = zip((y, x), within, self.steps, strict=True)
        radius = np.hypot(*((p[chosen, None] + w) * step for p, w, step in places)).ravel()
        place = np.interp(radius, self.radii, np.arange(len(self.radii)))
        below = np.minimum(place.astype(int), len(self.radii) - 2)
        weights = np.array([below + 1 - place, place - below]) * (radius <= self.extent) / count**2
        pixels = np.tile(np.repeat(np.flatnonzero(chosen), count**2), 2)
        entries = weights.ravel(), (pixels, np.concatenate([below, below + 1]))
        return sparse.csr_array(entries, shape=(len(y), len(self.radii)))

    def _polar_weights(self, angles: int) -> sparse.csr_array:
        if angles not in self._polar_weights_cache:
            self._polar_weights_cache[angles] = self._angular_weights(angles)
        return self._polar_weights_cache[angles]

    @cached_property
    def _polar_weights_cache(self) -> dict[int, sparse.csr_array]:
        return {}

    def _angular_weights(self, angles: int) -> sparse.csr_array:
        """Return each pixel's weights on (radius, angle). The one on the axis takes all angles."""
        sides = zip(self._halves, self.steps, strict=True)
        y, x = np.ix_(*(np.arange(-half, half + 1) * step for half, step in sides))
        place = (np.arctan2(y, x) * angles / (2 * np.pi)).ravel()
        gaps = (place[:, None] - np.arange(angles) + angles / 2) % angles - angles / 2
        shares = np.maximum(1 - np.abs(gaps), 0)
        shares[len(shares) // 2] = 1 / angles
        radial = self._radial_weights.tocoo()
        spread = sparse.csr_array(shares)[radial.row].tocoo()
        weights = (spread.data * radial.data[spread.row]).astype(np.float32)
        places = radial.row[spread.row], radial.col[spread.row] * angles + spread.col
        return sparse.csr_array((weights, places), shape=(len(shares), len(self.radii) * angles))


@dataclass(frozen=True)
class ShearedSensor(Sensor):
    """A sensor on which each plane's pattern lies `drift` pixels further along y than the last."""

    drift: float

    def record(self, pattern: Array) -> Array:
        """Sum thin strips into pixels, as shifting a coarse image would blur it or make it ring."""
        strips = self._strips.record(pattern)
        shifts = (np.arange(len(strips)) - len(strips) // 2) * self.drift
        half = self._halves[0] + min(math.ceil(abs(shifts[0])), MOST_DRIFT)
        count, width = strips.shape[1], self._strips.steps[0] / self.steps[0]
        edges = (np.arange(count + 1) - count / 2) * width
        rows = np.arange(-half, half + 1)[:, None]
        planes = []
        for plane, shift in zip(strips, shifts, strict=True):
            shares = np.diff(np.clip(edges + shift - rows, -0.5, 0.5))
            planes.append(shares.astype(plane.dtype) @ plane)
        return np.array(planes)

    @cached_property
    def _strips(self) -> Sensor:
        count = min(math.ceil(12 * self.steps[0] / self.resolution), 7)
        return Sensor((self.steps[0] / count, self.steps[1]), self.extent, self.resolution)


def stage_step(skew: float | None) -> tuple[float, float]:
    """Return how far the focus advances, and the image moves along y, for 1 µm of the stage."""
    if not skew:
        return 1.0, 0.0
    angle = math.radians(abs(skew))
    return math.sin(angle), round(math.cos(angle), 12) * math.copysign(1, skew)


def check_skew(skew: float) -> float:
    skew = check_number("skew", skew, LEAST_SKEW - 180, 180 - LEAST_SKEW, unit="of degrees")
    if 0 < abs(skew) < LEAST_SKEW:
        raise InputError(
            f"skew is {skew:g}; give the angle between the sheet and the stage's travel in "
            "degrees, such as 30, or 0 for none."
        )
    return skew


def is_sheared(kernel: Array) -> bool:
    """Return whether the bright part of a PSF (z, y, x) is tilted from the z axis."""
    return bool(shear_slopes(kernel).any())


@dataclass(frozen=True)
class Widefield:
    """A microscope with even illumination. The other kinds use the fields that they need."""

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
        """The wavelength that sets the resolution."""
        return self.emission

    @cached_property
    def focus(self) -> float:
        """The defocus at which the axis is brightest."""
        return self.pupil.focus(self.wavelength)

    def pattern(self, z: Array, r: Array) -> Array:
        """Return the PSF on a polar grid, with its focus at z = 0."""
        return self.pupil.intensity(self.emission, z + self.focus, r)

    def axial_extent(self) -> float:
        return FOCAL_DEPTHS * self.pupil.axial_width(self.emission)

    def lateral_extent(self, defocus: float) -> float:
        """Return the radius that holds the cones of light at this defocus."""
        slope = min(math.tan(math.asin(self.pupil.na / self.pupil.immersion)), 2.0)
        return 6 * self.pupil.airy_radius(self.emission) + slope * defocus

    def band(self) -> tuple[float, float]:
        """Return the axial and the lateral cut-off frequency."""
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
        first, second = (sensor.record(optics.pattern(z, sensor.radii)) for optics in (self, other))
        spectrum = fft.rfftn(first) * fft.rfftn(second).conj()
        correlation = fft.fftshift(fft.irfftn(spectrum, first.shape))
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
        detected = _through_pinhole(emitted, rings, r, self.pinhole)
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
        """The saturation factor s, which is 0 if the confocal focus is as narrow already."""
        z, r = np.zeros(1), np.array([0, self.resolution / 2])
        peak, flank = super().pattern(z, r)[0].mean(axis=1)
        return float(max(2 * flank / peak - 1, 0) / self._doughnut(z, r)[0, 1, 0])

    def _doughnut(self, z: Array, r: Array) -> Array:
        return self.pupil.doughnut(DEPLETION_RATIO * self.emission, z + self.focus, r)

    def offset_from(self, other: Widefield, pixel_size: float) -> tuple[float, ...]:
        """Return no offset, as the doughnut's dark axis fixes the point's place."""
        return 0.0, 0.0, 0.0

    def band(self) -> tuple[float, float]:
        """Return the cut-offs. STED has no sharp one, so ask for 2.5 pixels across the FWHM."""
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
            _through_pinhole(even, rings, r, radius)
            for radius in (self.pitch - self.pinhole, self.pitch + self.pinhole, beyond)
        )
        far = np.maximum(_total_flux(even, rings).max() - near, 0) * np.pi * self.pinhole**2 / cell
        crosstalk = (outer - inner) * 1.5 * self.pinhole / self.pitch + far
        lit = _through_pinhole(exciting, rings, r, self.pinhole) + crosstalk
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
    """Check a wavelength in nm, and return it in µm."""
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
