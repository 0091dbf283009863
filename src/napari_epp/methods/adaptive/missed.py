"""Put back faint spots that the image plainly shows and the solvers have not reached.

A spot may be far below the detail that the prior expects, or be held against the bound by the haze
of a bright body. It then stays in the residual, where a matched filter finds it.
"""

from typing import NamedTuple

import numpy as np

from napari_epp.camera import Camera
from napari_epp.common import Array
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import f32
from napari_epp.tuning import TUNING


class Peaks(NamedTuple):
    """Of a residual. Pits count too, with a negative flux."""

    places: tuple[Array, ...]
    flux: Array  # of the points that would explain them
    significance: Array  # in standard deviations


def missed_spots(problem: Problem, blurred: Array) -> Array | None:
    """The spots to add to the x of which `blurred` is A x, or None if there are none."""
    threshold, half_ramp = problem.settings["spot_threshold"], TUNING.spot_ramp / 2
    finder = _MatchedFilter(problem, problem.camera)
    peaks = finder.peaks(problem.b, blurred, problem.role > 0, threshold - half_ramp)
    # Dark specks are objects too, unless the image is light on a dark ground.
    dark = np.inf if problem.settings.bounded else max(threshold, TUNING.spot_thresholds[1])
    excess = peaks.significance - np.where(peaks.flux > 0, threshold, dark)
    flux = peaks.flux * np.interp(excess, (-half_ramp, half_ramp), (0, 1)) ** TUNING.spot_caution
    if not flux.any():
        return None
    points = np.zeros(problem.grid.shape, f32)
    points[peaks.places] = flux
    return problem.smoothed(points, TUNING.spot_widths)


def spot_threshold(pilot: Pilot, camera: Camera, unusable: list[Array]) -> float:
    """The significance from which a peak of the residual is more likely a spot than noise.

    Noise gives as many pits as peaks, and spots give only peaks. If N pits pass t₀, noise has
    N t₀ exp((t₀² − t²) / 2) peaks for each standard deviation at t. The threshold is where that
    falls to the density of the peaks in excess. Without a clear excess it is the highest allowed.
    """
    (lowest, highest), counted = TUNING.spot_thresholds, TUNING.counted_sigmas
    finder, found = _MatchedFilter(pilot, camera), []
    for (b, blurred), faulty in zip(pilot.fits(), unusable, strict=True):
        is_measured = np.zeros(b.shape, bool)
        is_measured[pilot.grid.seen] = ~faulty
        peaks = finder.peaks(b, blurred, is_measured, counted[0])
        found.append(np.copysign(peaks.significance, peaks.flux))
    heights = np.concatenate(found)
    tops, pits = (np.count_nonzero(side > counted[1]) for side in (heights, -heights))
    excess = tops - pits - TUNING.chance_excess * np.sqrt(tops + pits)
    noise_density = counted[0] * max(int(np.count_nonzero(heights < -counted[0])), 1)
    odds = noise_density / max(excess / TUNING.spot_spread, 1e-9)
    return float(np.clip(counted[0] ** 2 + 2 * np.log(odds), lowest**2, highest**2) ** 0.5)


class _MatchedFilter:
    """It answers to the image of a point, over its surround in the plane."""

    def __init__(self, blur: Problem | Pilot, camera: Camera) -> None:
        grid, widths, tuned = blur.grid, blur.widths, TUNING
        self._grid, self._transfer, self._camera = grid, blur.transfer, camera
        self._surround = grid.gaussian(tuned.spot_surround_widths * widths * (0, 1, 1))
        self._context = tuned.spot_context_widths * widths * (tuned.spot_context_depth, 1, 1)
        passed = blur.power * (1 - self._surround)
        self._of_point = grid.mean_response(passed)
        self._of_noise = grid.mean_response(passed * (1 - self._surround)) ** 0.5

    def peaks(self, b: Array, blurred: Array, is_measured: Array, least: float) -> Peaks:
        """All those of b − `blurred` with at least this significance, and some with less."""
        grid, noise, quietest = self._grid, self._camera.noise(blurred), TUNING.least_unrest
        if self._of_point < 1e-9:
            return Peaks((np.empty(0, int),) * 3, np.empty(0), np.empty(0))
        sigmas = self._response((b - blurred) / noise * is_measured, is_measured)
        sizes = np.abs(sigmas)
        high = np.flatnonzero((sizes > least * quietest**0.5) & is_measured)
        places = np.unravel_index(_tops(sizes, high), sizes.shape)
        flux = sigmas[places] * noise[places] * self._of_noise / self._of_point
        # Where the model misses the image all around, a peak of the residual is no sign of a spot.
        squares = np.square(sigmas, out=sizes)
        squares[~is_measured] = 1
        unrest = np.maximum(grid.filtered(squares, grid.gaussian(self._context))[places], quietest)
        own_noise = self._camera.gain / np.abs(flux)
        return Peaks(places, flux, (unrest / squares[places] + own_noise) ** -0.5)

    def _response(self, residual: Array, is_measured: Array) -> Array:
        """The surround is a mean over measurements, or a broad misfit would peak at the border."""
        total, count = (self._grid.filtered(x, self._surround) for x in (residual, is_measured))
        residual -= is_measured * total / np.maximum(count, f32(0.01))
        residual /= f32(self._of_noise)
        return self._grid.filtered(residual, self._transfer, adjoint=True)


def _tops(values: Array, places: Array) -> Array:
    """Those of the flat indices whose value none of its neighbours exceeds."""
    strides = np.array(values.strides) // values.itemsize * (np.array(values.shape) > 1)
    for step in np.unique((np.indices((3, 3, 3)).T - 1) @ strides):
        places = places[values.take(places) >= values.take(places + step, mode="wrap")]
    return places
