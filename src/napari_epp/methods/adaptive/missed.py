"""Put back faint spots that the image plainly shows and the solvers have not reached.

Beside a bright body, spots are far below the detail that the prior expects, and its haze holds
them against the bound. They then stay in the residual, where a matched filter finds them.
"""

from functools import reduce

import numpy as np
from scipy import ndimage

from napari_epp.camera import Fault
from napari_epp.common import Array
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import f32
from napari_epp.tuning import TUNING


def missed_spots(problem: Problem, blurred: Array) -> Array | None:
    """The spots to add to the x of which `blurred` is A x, or None if there are none."""
    grid, tuned = problem.grid, TUNING
    widths = tuned.spot_surround_widths * problem.widths * (0, 1, 1)
    surround = grid.gaussian(widths)
    detail = 1 - surround
    passed = grid.mean_response(problem.power * detail)
    spread = grid.mean_response(problem.power * detail**2) ** 0.5
    if passed < 1e-9:
        return None
    noise = problem.noise(blurred)
    residual, is_measured = problem.misfit(blurred) / noise, problem.role > 0
    # The surround is a mean over measurements alone, or a broad misfit would peak at the border.
    residual -= is_measured * grid.filtered(residual, surround) / _coverage(problem, widths)
    sigmas = grid.filtered(residual / f32(spread), problem.transfer, adjoint=True)
    places = np.nonzero(sigmas[grid.seen] > tuned.spot_sigmas[0])
    if not len(places[0]):
        return None
    height = sigmas[places]
    flux = height * noise[places] * spread / passed
    # Where the model misses the image all around, a peak of the residual is no sign of a spot.
    around = grid.gaussian(
        tuned.spot_context_widths * problem.widths * (tuned.spot_context_depth, 1, 1)
    )
    unrest = np.maximum(grid.filtered(sigmas**2, around)[places], 1)
    significance = (unrest / height**2 + problem.camera.gain / flux) ** -0.5  # with its own noise
    is_peak = height >= _highest_neighbour(sigmas, places)
    flux *= is_peak * np.interp(significance, tuned.spot_sigmas, (0, 1))
    if not flux.any():
        return None
    points = np.zeros(grid.shape, f32)
    points[places] = flux
    return np.maximum(problem.smoothed(points, tuned.spot_widths), 0)


def _coverage(problem: Problem, widths: Array) -> Array:
    """The share of each pixel's surround in its plane that is measured."""
    is_measured, fourier = problem.role > 0, problem.grid
    if (
        len(problem.faults) > 1
        and not np.isin(problem.faults[:, ::4, ::4], (Fault.UNSEEN, Fault.SATURATED)).any()
    ):
        plane = is_measured.max(axis=0, keepdims=True)  # one stands for all
        return np.maximum(ndimage.gaussian_filter(plane, widths, output=f32, mode="wrap"), 0.01)
    return np.maximum(fourier.filtered(is_measured, fourier.gaussian(widths)), f32(0.01))


def _highest_neighbour(values: Array, places: tuple[Array, ...]) -> Array:
    neighbours = (
        values[tuple((p + s - 1) % n for p, s, n in zip(places, step, values.shape, strict=True))]
        for step in np.ndindex(3, 3, 3)
    )
    return reduce(np.maximum, neighbours)
