"""Keep empty areas from coming out noisier than they went in.

A PSF of about a pixel hides no frequency, so noise that compression or resampling has correlated
passes for detail. Where the image has far less detail than is typical of it, that is all it is.
"""

import numpy as np

from napari_epp.camera import ramp
from napari_epp.common import Array
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import f32
from napari_epp.psf import haze
from napari_epp.tuning import TUNING


def without_added_grain(problem: Problem, x: Array, kernel: Array) -> Array:
    grid, tuned = problem.grid, TUNING
    # The σ of the Gaussian that averages as many pixels; a shaken PSF is thin but not small.
    width = (4 * np.pi * np.sum(kernel.sum(axis=0) ** 2)) ** -0.5
    # Clearing haze rightly raises the contrast of everything, so that is left alone.
    weight = ramp(width, *tuned.narrow_psf) * ramp(haze(kernel), *tuned.clear_psf)
    if not weight:
        return x
    coarse, around = (grid.gaussian((0, sigma, sigma)) for sigma in tuned.grain_pixels)
    given, restored = (image - grid.filtered(image, coarse) for image in (problem.b, x))
    before, after = (
        np.sqrt(np.maximum(grid.filtered(grain**2, around), f32(1e-12)))
        for grain in (given, restored)
    )
    busy, empty = np.multiply(
        tuned.empty_detail, problem.settings["detail"] / problem.unit, dtype=f32
    )
    emptiness = np.clip((busy - before) / (busy - empty), 0, 1)
    return x - f32(weight) * emptiness * np.maximum(1 - before / after, 0) * restored
