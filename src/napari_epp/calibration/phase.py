"""Read the pupil's phase from the image.

Fluorescence is bright detail on a darker ground, so once its spectrum is whitened it is skewed.
An aberration turns the phases of the transfer function, which mixes each point with its
surroundings and lowers the skew. The estimate is the aberration whose undoing restores most of it:

    maximise over θ   Σ w y³,   y = F⁻¹[exp(−i arg H(θ)) · whitened spectrum].

Only phases change, so neither a sharp nor a blunt PSF is favoured. A specimen's own shape can pass
for an aberration in one place but not in all, so the error is taken from the scatter between
blocks of the image (Huber's sandwich estimate).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_epp.calibration.crop import STAGE, Crop, CropGrid
from napari_epp.common import Array, Progress, Steps, along
from napari_epp.numerics import extended, filled
from napari_epp.psf import Microscope

MODES = {"spherical": slice(0, 2), "coma": slice(2, 4), "astigmatism": slice(4, 6)}
GROWTH = 6  # the index of the spherical aberration's growth, in radians over half the stack
NUDGE = 0.1  # radians, for derivatives
LARGEST_STEP = 1.0  # radians, for which the phase is taken as linear in the aberration
DAMPING = 0.15  # of the unaberrated transfer function
LARGEST_ERROR = 0.2  # radians
ROUNDS = 3
STARTS = [(0.0, 0.0)] + [(s, r * s) for s in (-1.3, -0.65, 0.65, 1.3) for r in (0, 0.35)]
MARGIN = 12
REACH = 40  # pixels of the PSF; its far cones bear only on frequencies that are left out
LOWEST_FREQUENCY = 0.1  # radians per pixel
BLOCKS = 4  # along y and x
EVENNESS = 0.75  # 0 weighs all places alike, and 1.5 makes dim ones count as much as bright ones


@dataclass(frozen=True)
class Estimate:
    """The modes in the order of `MODES`, then the growth."""

    values: Array
    errors: Array
    skew: float


def with_phase(optics: Microscope, values: Array, half_stack: float) -> Microscope:
    # What grows with depth is an index mismatch, whose second order has the sign of its first.
    ratio = np.clip(values[1] * values[0] / (values[0] ** 2 + NUDGE**2), 0.1, 0.4)
    growth = values[GROWTH] / half_stack
    modes = {name: tuple(values[part]) for name, part in MODES.items()}
    return replace(optics, spherical_growth=(growth, growth * ratio), **modes)  # type: ignore[arg-type]


class Whitened:
    """A crop's spectrum with the same power wherever there is signal, and none elsewhere."""

    def __init__(self, crop: Crop, optics: Microscope) -> None:
        self.crop, self.grid = crop, CropGrid(crop, (MARGIN,) * 3, optics, REACH)
        gaps = np.isnan(crop.pixels)
        whole = extended(filled(crop.pixels, gaps), np.empty(self.grid.shape, np.float32))
        spectrum = self.grid.forward(whole).values()
        axial, *lateral = self.grid.frequencies()
        frequency = np.hypot(*lateral)[0]
        rings = np.rint(frequency * max(self.grid.shape[1:]) / (2 * np.pi)).astype(int)
        twins = self.grid.twins()
        power = _ring_means(np.abs(spectrum) ** 2, axial.ravel(), rings, twins[0])
        self.passed = passed = np.abs(self.grid.otf(optics))
        noise = np.median(power[(passed <= np.quantile(passed, 0.3)) & (twins > 0)])
        # Outside its cone the transfer function is zero, and has no phase.
        gate = np.clip(10 * passed / (passed.max(axis=0) + 1e-4) - 0.3, 0, 1)
        gate *= (frequency > LOWEST_FREQUENCY) * (twins > 0) * np.maximum(1 - noise / power, 0)
        self.spectrum = (spectrum * gate / np.sqrt(power)).astype(np.complex64)

        energy = self.grid.picture(self.spectrum) ** 2
        weights = _inside(gaps)
        self.spectrum /= np.sqrt(np.sum(weights * energy) / (weights.sum() + 1e-9)) + 1e-30
        # One bright object must not decide for the whole field.
        local = ndimage.gaussian_filter((weights * energy).mean(axis=0), 8)
        weights *= (local / (local.mean() + 1e-30) + 0.5) ** -EVENNESS
        self.weights = weights / (weights.sum() + 1e-9)


def _ring_means(power: Array, axial: Array, rings: Array, weights: Array) -> Array:
    """The power, smoothed around the z axis and a little across it."""
    counts = np.maximum(np.bincount(rings.ravel(), weights.ravel()), 1)
    means = np.array([np.bincount(rings.ravel(), (p * weights).ravel()) / counts for p in power])
    places = np.rint(axial * len(axial) / (2 * np.pi)).astype(int) % len(axial)
    means = means[np.argsort(places)]
    means += np.roll(means[::-1], 1, axis=0) + 1e-12 * means.mean() + 1e-30
    smooth = ndimage.gaussian_filter(np.log(means / 2), 1, mode=("wrap", "nearest"))
    return np.exp(smooth[places]).astype(np.float32)[:, rings]


def _inside(gaps: Array) -> Array:
    """Weights that fall to zero towards the borders, and around gaps."""
    weights = np.ones(gaps.shape, np.float32)
    for axis, (n, ramp) in enumerate(zip(gaps.shape, (3, 6, 6), strict=True)):
        distance = np.minimum(np.arange(n), np.arange(n)[::-1])
        weights *= np.minimum(distance / ramp, 1).reshape(along(axis, 3))
    return weights * ~ndimage.maximum_filter(gaps, (3, 7, 7)) if gaps.any() else weights


class _Slab:
    """The planes of a crop that lie around one depth, with the phase linear about `optics`."""

    def __init__(
        self, crop: Whitened, optics: Microscope, offset: float, share: Array, turns: Array
    ) -> None:
        self.grid, self.turns = crop.grid, turns
        self.spectrum = crop.spectrum * phasor(self.grid.otf(optics, offset)).conj()
        self.weights = crop.weights * share.reshape(along(0, 3)).astype(np.float32)
        # How each of the seven values moves the six modes at this depth.
        self.modes = np.eye(GROWTH, GROWTH + 1)
        self.modes[0, GROWTH] = (crop.crop.offset + offset) / crop.crop.half_stack

    def skew(self, step: Array) -> tuple[float, Array]:
        """And its gradient."""
        spectrum, y = self._undone(step)
        pull = np.zeros(self.grid.shape, np.float32)
        pull[self.grid.seen] = self.weights * y * y
        torque = (self.grid.forward(pull).adjoint.values() * spectrum).imag
        gradient = np.tensordot(self.turns, torque * self.grid.twins(), 2) * 3 / pull.size
        return float(np.sum(pull[self.grid.seen] * y, dtype=float)), gradient @ self.modes

    def gradients_by_block(self, step: Array, basis: Array) -> Array:
        spectrum, y = self._undone(step)
        pull = 3 * self.weights * y * y
        rows, columns = (np.arange(BLOCKS) * n // BLOCKS for n in y.shape[1:])
        blocks = []
        for turn in np.tensordot((basis @ self.modes.T).astype(np.float32), self.turns, 1):
            change = (pull * self.grid.picture(-1j * turn * spectrum)).sum(axis=0)
            blocks.append(np.add.reduceat(np.add.reduceat(change, rows), columns, axis=1).ravel())
        return np.transpose(blocks)

    def _undone(self, step: Array) -> tuple[Array, Array]:
        angle = np.tensordot((self.modes @ step).astype(np.float32), self.turns, 1)
        spectrum = np.empty_like(self.spectrum)
        spectrum.real, spectrum.imag = np.cos(angle), -np.sin(angle)
        spectrum *= self.spectrum
        return spectrum, self.grid.picture(spectrum)


def phasor(transfer: Array) -> Array:
    return transfer / (np.abs(transfer) + np.float32(1e-20))


def _slabs(
    crops: list[Whitened], optics: Microscope, values: Array, count: int
) -> list[list[_Slab]]:
    """For each crop, `count` slabs that blend into each other."""
    grid, half_stack = crops[0].grid, crops[0].crop.half_stack
    current = with_phase(optics, values, half_stack)
    before = grid.otf(current).conj()
    nudged = (
        with_phase(optics, values + NUDGE * e, half_stack) for e in np.eye(GROWTH, GROWTH + 1)
    )
    # Near its zeros the transfer function's phase swings wildly, and is held back.
    damping = np.abs(before) ** 2 + (DAMPING * crops[0].passed) ** 2 + np.float32(1e-20)
    turns = np.array([(grid.otf(one) * before).imag / damping / NUDGE for one in nudged])
    turns = _without_shifts(turns, np.abs(crops[0].spectrum), grid)
    z = np.arange(len(crops[0].weights)) * grid.crop.spacing[0]
    z -= z.mean()
    middles = (2 * np.arange(count) + 1 - count) / (count + 1) * z[-1]
    shares = [np.interp(z, middles, own) for own in np.eye(count)]
    return [
        [_Slab(crop, current, *slab, turns) for slab in zip(middles, shares, strict=True)]
        for crop in crops
    ]


def _without_shifts(turns: Array, weights: Array, grid: CropGrid) -> Array:
    """A shift would raise the skew merely by moving bright things to where they count most."""
    for ramp in grid.frequencies():
        slopes = np.tensordot(turns, weights * ramp, 2) / (np.sum(weights * ramp**2) + 1e-30)
        turns -= slopes[:, None, None] * ramp
    return turns


def skew_of(crops: list[Whitened], optics: Microscope) -> float:
    """With the phase of `optics` undone, as it is in each crop's middle."""
    total = 0.0
    for crop in crops:
        y = crop.grid.picture(crop.spectrum * phasor(crop.grid.otf(optics)).conj())
        total += float(np.sum(crop.weights * y**3, dtype=float))
    return total / len(crops)


def coarse_phase(crop: Whitened, optics: Microscope) -> tuple[Array, float]:
    """Where to start, as strong spherical aberration has local optima; and the skew there."""
    starts = [np.array([*spherical, 0, 0, 0, 0, 0]) for spherical in STARTS]
    skews = [skew_of([crop], with_phase(optics, one, crop.crop.half_stack)) for one in starts]
    return starts[np.argmax(skews)], max(skews)


def estimate_phase(crops: list[Whitened], optics: Microscope, start: Array) -> Steps[Estimate]:
    """The aberrations that `optics` lacks, taken to be the same at every depth."""
    values, free = start.copy(), list(range(GROWTH))
    for done in range(ROUNDS):
        yield Progress(done / ROUNDS, STAGE)
        slabs = _slabs(crops, optics, values, 1)
        step = _best_step(slabs, free)
        estimate = _estimate(slabs, step, values + step, free)
        # A mode that the image does not determine runs wild, and drags the others along.
        if wild := [mode for mode in free[2:] if estimate.errors[mode] > LARGEST_ERROR]:
            free = [mode for mode in free if mode not in wild]
            step = _best_step(slabs, free)
            estimate = _estimate(slabs, step, values + step, free)
        values = estimate.values
        if np.abs(step).max() < 0.4:
            break
    return estimate


def estimate_growth(crops: list[Whitened], optics: Microscope, values: Array) -> Estimate:
    """`values`, with the spherical aberration free to change along z."""
    slabs, free = _slabs(crops, optics, values, 2), (0, GROWTH)
    step = _best_step(slabs, free)
    return _estimate(slabs, step, values + step, free)


def _estimate(
    slabs: list[list[_Slab]], step: Array, values: Array, free: Sequence[int]
) -> Estimate:
    skew, gradient = _skew(slabs, step)
    basis = np.eye(len(step))[list(free)]
    curvature = [basis @ (gradient - _skew(slabs, step + NUDGE * e)[1]) / NUDGE for e in basis]
    # A direction in which the skew does not peak is not determined at all.
    bends, directions = np.linalg.eigh((curvature + np.transpose(curvature)) / 2)
    inverse = directions / np.maximum(bends, 1e-3) @ directions.T
    blocks = np.concatenate([sum(s.gradients_by_block(step, basis) for s in own) for own in slabs])
    return Estimate(values, np.linalg.norm(blocks / len(slabs) @ inverse, axis=0) @ basis, skew)


def _skew(slabs: list[list[_Slab]], step: Array) -> tuple[float, Array]:
    values, gradients = zip(*(slab.skew(step) for own in slabs for slab in own), strict=True)
    return sum(values) / len(slabs), np.sum(gradients, axis=0) / len(slabs)


def _best_step(slabs: list[list[_Slab]], free: Sequence[int]) -> Array:
    from scipy import optimize  # slow to import

    def cost(step: Array) -> tuple[float, Array]:
        skew, gradient = _skew(slabs, step)
        return -skew, -gradient

    bounds = [(-LARGEST_STEP, LARGEST_STEP) if i in free else (0, 0) for i in range(GROWTH + 1)]
    options = {"maxfun": 12, "ftol": 2e-4}
    start = np.zeros(GROWTH + 1)
    return optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
