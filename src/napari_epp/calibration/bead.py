"""Fit a microscope's pupil to the picture of a bead."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_epp.calibration.crop import STAGE, Crop, CropGrid
from napari_epp.calibration.fit import finalised
from napari_epp.common import Array, Progress, Steps, each_within
from napari_epp.errors import InputError, check_number
from napari_epp.numerics import single_threaded_blas
from napari_epp.psf import USUAL_RESOLUTION, Microscope, as_bead_image, centroid, check_spacing

LARGEST = (41, 65, 65)  # voxels around the bead
STARTS = (-0.8, -0.4, 0.0, 0.4, 0.8)  # spherical aberrations, as that one has local minima
ROUNDS = 6
MOST_UNEXPLAINED = 0.25  # of the picture's variance
# The share of the NA, the dimming, six aberrations, and the bead's place in voxels; and for STED,
# the logarithm of its resolution over the usual one, if that is not given.
LOWER = np.array([0.5, -0.5, *[-3.0] * 6, *[-8.0] * 3, -1.2])
UPPER = np.array([1.0, 6.0, *[3.0] * 6, *[8.0] * 3, 1.5])


def fit_bead(
    bead: ArrayLike, optics: Microscope, *, spacing: Sequence[float], diameter: float = 0.0
) -> Steps[Microscope]:
    """The optics whose image of a sphere `diameter` µm across is most like `bead`, a z-stack."""
    return each_within(_fit(bead, optics, spacing, diameter), single_threaded_blas)


def _fit(
    bead: ArrayLike, optics: Microscope, spacing: Sequence[float], diameter: float
) -> Steps[Microscope]:
    from scipy import optimize  # slow to import

    if not isinstance(optics, Microscope):
        raise InputError("A bead is fitted with a microscope's optics; give a psf.Microscope.")
    pixels, steps = as_bead_image(bead), check_spacing(spacing)
    if pixels.ndim != 3 or len(steps) != 3 or min(pixels.shape) < 5:
        raise InputError(
            "Aberrations only show in a z-stack of a bead; give one of at least five planes, "
            "and its spacing as (z, y, x)."
        )
    if len(optics.emission or ()) > 1:
        raise InputError("A bead shows one channel; give the optics with its wavelength alone.")
    check_number("diameter", diameter, 0, 2, unit="of µm, such as 0.1")
    model = _BeadModel(pixels, optics.nominal(), steps, diameter)
    yield Progress(0, STAGE)
    count = len(LOWER) - (not optics.lacks_resolution)
    starts = [np.array([0.98, 0.3, spherical, *[0.0] * (count - 3)]) for spherical in STARTS]
    bounds = LOWER[:count], UPPER[:count]
    values = min(starts, key=lambda start: np.sum(model.residuals(start) ** 2))
    for done in range(ROUNDS):
        yield Progress((done + 1) / (ROUNDS + 1), STAGE)
        found = optimize.least_squares(
            model.residuals, values, model.jacobian, bounds, x_scale="jac", ftol=1e-3,
            max_nfev=4,
        )  # fmt: skip
        values = found.x
        if found.success:
            break
    if (unexplained := 2 * found.cost) > MOST_UNEXPLAINED:
        raise InputError(
            f"These optics explain only {1 - unexplained:.0%} of the bead. Check the kind of "
            "microscope, the NA, the pixel size and the bead's diameter."
        )
    return finalised(model.optics(values), optics.wavelength)


class _BeadModel:
    """A bead's picture is gain · (PSF ∗ sphere) + background."""

    def __init__(
        self, pixels: Array, optics: Microscope, spacing: tuple[float, ...], diameter: float
    ) -> None:
        centre = centroid(pixels - np.median(pixels))
        corner = np.maximum(np.rint(centre).astype(int) - np.array(LARGEST) // 2, 0)
        pixels = pixels[tuple(map(slice, corner, corner + LARGEST))]
        self.nominal, self.centre = optics, centre - corner
        margins = (len(pixels) // 2 + 8, 24, 24)
        reach = math.ceil(max(pixels.shape[1:]) * 0.71) + 2
        self.grid = CropGrid(Crop(pixels, spacing), margins, optics, reach)
        # The derivatives by the bead's place come last, and find their pupil still here.
        self._otf = lru_cache(len(LOWER))(self.grid.otf)
        self.frequencies = self.grid.frequencies()
        squares = sum((f / step) ** 2 for f, step in zip(self.frequencies, spacing, strict=True))
        u = np.maximum(np.sqrt(squares, dtype=float) * diameter / 2, 1e-2)
        self.sphere = (3 * (np.sin(u) - u * np.cos(u)) / u**3).astype(np.float32)
        # Distilling sets the voxels that drown in noise to zero, which is no measurement.
        self.known = pixels != 0
        light = np.maximum(pixels - np.median(pixels), 0)[self.known]
        self.weights = (light / light.max() + 0.05) ** -0.5
        self.data = pixels[self.known] * self.weights
        self.data /= np.linalg.norm(self._beyond(self.weights[:, None], self.data)) + 1e-300

    def optics(self, values: Array) -> Microscope:
        resolution = self.nominal.resolution
        if self.nominal.lacks_resolution:
            resolution = round(USUAL_RESOLUTION * math.exp(values[11]), 2)
        return replace(
            self.nominal,
            resolution=resolution,
            effective_na=values[0] * (self.nominal.na or 0),
            dimming=values[1],
            spherical=tuple(values[2:4]),
            coma=tuple(values[4:6]),
            astigmatism=tuple(values[6:8]),
        )

    def residuals(self, values: Array) -> Array:
        """At the best gain and background."""
        places = zip(self.frequencies, self.centre + values[8:11], strict=True)
        spectrum = self._otf(self.optics(values)) * self.sphere
        for frequency, place in places:
            spectrum = spectrum * np.exp(-1j * frequency * float(place))
        picture = self.grid.picture(spectrum)[self.known]
        return self._beyond(np.column_stack([picture * self.weights, self.weights]), self.data)

    def jacobian(self, values: Array) -> Array:
        """By steps large enough for the PSF's single precision, and within the bounds."""
        here = self.residuals(values)
        steps = np.where(values + 0.02 < UPPER[: len(values)], 0.02, -0.02)
        return (
            np.transpose([self.residuals(values + step) - here for step in np.diag(steps)]) / steps
        )

    @staticmethod
    def _beyond(columns: Array, data: Array) -> Array:
        return data - columns @ np.linalg.lstsq(columns, data)[0]
