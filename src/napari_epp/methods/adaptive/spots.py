"""Put back faint spots that the image plainly shows and the solvers have not reached.

A spot may be far below the detail that the prior expects, or be held against the bound by the haze
of a bright body. It then stays in the residual, where a matched filter finds it. Pits serve as
the control for peaks, as in P. Serra, R. Jurek and L. Flöer, PASA 29, 296 (2012).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_epp.camera import Camera
from napari_epp.common import Array
from napari_epp.methods.adaptive.model import Model
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.numerics import f32

RAMP = 1.0  # standard deviations each side of the threshold, over which a spot comes back
COUNTED = (3.0, 3.6)  # standard deviations from which pits are counted as noise, and peaks as spots
CHANCE = 1.5  # standard deviations by which peaks may outnumber pits without any spot
FLANK = 3.0  # PSF σ from a spot, where its own response has ended
LINES = 8  # directions in the plane
RIDGE = (0.5, 1.5)  # standard deviations on both flanks, from which a peak lies on a line


@dataclass(frozen=True)
class SpotTuning:
    """Widths are in units of the PSF's σ."""

    thresholds: tuple[float, float] = (3.7, 4.7)  # with many spots, and with none
    spread: float = 2.0  # of the faint spots' significances
    least_variance: float = 0.6  # of the filtered residual; a fit takes up some of the noise
    surround_widths: float = 5.0
    context_widths: float = 10.0
    widths: float = 0.7  # of a spot that is put back


class Peaks(NamedTuple):
    """Of a residual. Pits count too, with a negative flux."""

    places: tuple[Array, ...]
    flux: Array  # of the points that would explain them
    significance: Array  # in standard deviations


def missed_spots(model: Model, blurred: Array, tuning: SpotTuning) -> Array | None:
    """The spots to add to the x of which `blurred` is A x, or None if there are none."""
    threshold = model.settings["spot_threshold"]
    finder = _MatchedFilter(model, model.camera, tuning, model.exposures)
    peaks = finder.peaks(model.b, blurred, model.is_measured, threshold - RAMP)
    # Dark specks are objects too, unless the image is light on a dark ground.
    dark = np.inf if model.settings.bounded else max(threshold, tuning.thresholds[1])
    excess = peaks.significance - np.where(peaks.flux > 0, threshold, dark)
    # Squared, as a false spot is worse than a dim one.
    flux = peaks.flux * np.interp(excess, (-RAMP, RAMP), (0, 1)) ** 2
    if not flux.any():
        return None
    points = np.zeros(model.grid.shape, f32)
    points[peaks.places] = flux
    return model.smoothed(points, tuning.widths)


def spot_threshold(
    pilot: Pilot, camera: Camera, unusable: list[Array], tuning: SpotTuning
) -> float:
    """The significance from which a peak of the residual is more likely a spot than noise.

    Noise gives as many pits as peaks, and spots give only peaks. If N pits pass t₀, noise has
    N t₀ exp((t₀² − t²) / 2) peaks for each standard deviation at t. The threshold is where that
    falls to the density of the peaks in excess. Without a clear excess it is the highest allowed.
    """
    lowest, highest = tuning.thresholds
    finder, found = _MatchedFilter(pilot, camera, tuning), []
    for (b, blurred), faulty in zip(pilot.fits(), unusable, strict=True):
        is_measured = np.zeros(b.shape, bool)
        is_measured[pilot.grid.seen] = ~faulty
        peaks = finder.peaks(b, blurred, is_measured, COUNTED[0])
        found.append(np.copysign(peaks.significance, peaks.flux))
    heights = np.concatenate(found)
    tops, pits = (np.count_nonzero(side > COUNTED[1]) for side in (heights, -heights))
    excess = tops - pits - CHANCE * np.sqrt(tops + pits)
    noise_density = COUNTED[0] * max(int(np.count_nonzero(heights < -COUNTED[0])), 1)
    odds = noise_density / max(excess / tuning.spread, 1e-9)
    return float(np.clip(COUNTED[0] ** 2 + 2 * np.log(odds), lowest**2, highest**2) ** 0.5)


class _MatchedFilter:
    """It answers to the image of a point, over its surround in the plane."""

    def __init__(
        self,
        model: Model | Pilot,
        camera: Camera,
        tuning: SpotTuning,
        exposures: Array | None = None,
    ) -> None:
        self._exposures = exposures
        grid, widths, self._least_variance = model.grid, model.widths, tuning.least_variance
        self._grid, self._blur, self._camera = grid, model.blur, camera
        self._surround = grid.gaussian(tuning.surround_widths * widths * (0, 1, 1))
        self._flank = FLANK * widths[1:]
        self._context = tuning.context_widths * widths
        passed = model.power * (1 - self._surround)
        self._of_point = grid.mean_response(passed)
        self._of_noise = grid.mean_response(passed * (1 - self._surround)) ** 0.5

    def peaks(self, b: Array, blurred: Array, is_measured: Array, least: float) -> Peaks:
        """All those of b − `blurred` with at least this significance, and some with less."""
        grid, noise, quietest = self._grid, self._camera.noise(blurred), self._least_variance
        if self._of_point < 1e-9:
            return Peaks((np.empty(0, int),) * 3, np.empty(0), np.empty(0))
        if self._exposures is not None:
            noise /= np.sqrt(self._exposures)
        sigmas = self._response((b - blurred) / noise * is_measured, is_measured)
        sizes = np.abs(sigmas)
        high = np.flatnonzero((sizes > least * quietest**0.5) & is_measured)
        places = np.unravel_index(_tops(sizes, high), sizes.shape)
        heights = sigmas[places] - self._ridge(sigmas, places)
        flux = heights * noise[places] * self._of_noise / self._of_point
        # Where the model misses the image all around, a peak of the residual is no sign of a spot.
        squares = np.square(sigmas, out=sizes)
        squares[~is_measured] = 1
        variance = np.maximum(
            grid.filtered(squares, grid.gaussian(self._context))[places], quietest
        )
        own_noise = self._camera.gain / (np.abs(flux) + 1e-30)
        if self._exposures is not None:
            own_noise /= self._exposures[places]
        return Peaks(places, flux, (variance / (heights**2 + 1e-30) + own_noise) ** -0.5)

    def _ridge(self, sigmas: Array, places: tuple[Array, ...]) -> Array:
        """What of each peak goes on to both sides of it, along some line in its plane.

        A membrane or an edge that the solvers have left too soft would else come back as beads.
        """
        z, y, x = places
        own, (_, rows, columns) = sigmas[places], sigmas.shape
        level = np.zeros(len(own), f32)
        for angle in np.pi * np.arange(LINES) / LINES:
            dy, dx = np.rint(self._flank * (np.sin(angle), np.cos(angle))).astype(int)
            if dy % rows or dx % columns:
                sides = (sigmas[z, (y + n * dy) % rows, (x + n * dx) % columns] for n in (1, -1))
                level = np.maximum(level, np.minimum(*(np.sign(own) * side for side in sides)))
        return np.sign(own) * np.minimum(np.abs(own), level * np.interp(level, RIDGE, (0, 1)))

    def _response(self, residual: Array, is_measured: Array) -> Array:
        """The surround is a mean over measurements, or a broad misfit would peak at the border."""
        total, count = (self._grid.filtered(x, self._surround) for x in (residual, is_measured))
        residual -= is_measured * total / np.maximum(count, f32(0.01))
        residual /= f32(self._of_noise)
        return self._grid.filtered(residual, self._blur.adjoint)


def _tops(values: Array, places: Array) -> Array:
    """Those of the flat indices whose value none of its neighbours exceeds."""
    strides = np.array(values.strides) // values.itemsize * (np.array(values.shape) > 1)
    for step in np.unique((np.indices((3, 3, 3)).T - 1) @ strides):
        places = places[values.take(places) >= values.take(places + step, mode="wrap")]
    return places
