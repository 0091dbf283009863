"""Keep each neighbourhood's light, which clipping and smoothing would change."""

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import f32
from napari_epp.tuning import TUNING


def clipped(problem: Problem, x: Array) -> Array:
    """x ≥ 0, with the light that this adds taken from the bright pixels nearby."""
    return _with_light(problem, np.maximum(x, 0), np.minimum(x, 0), problem.power)


def matched_to_data(problem: Problem, x: Array, blurred: Array) -> Array:
    """x ≥ 0, scaled locally so that `blurred` would have the light that the image shows."""
    nearby = problem.power * problem.grid.gaussian((0, TUNING.light_pixels, TUNING.light_pixels))
    return _with_light(problem, x, problem.misfit(blurred), nearby)


def _with_light(problem: Problem, x: Array, light: Array, nearby: Array) -> Array:
    """Add `light` to the pixels of x that lie `nearby`, in proportion to their brightness."""
    light /= np.maximum(problem.grid.filtered(x, nearby), 0) + f32(TUNING.light_floor)
    return x * (1 + np.clip(problem.grid.filtered(light, nearby), -1, 1))
