"""Measure on beads where each colour lies against the first, and undo that in a run.

A point at p in the first colour lies in another at  p + shift + (magnification − 1) · (p − middle),
with the magnification along y and x alone.

A restored image is too sharp to interpolate without blur or rings. So whole pixels of the shift are
undone by indexing, and the rest by shifting the PSF, which makes the solver put each object in its
place. Only the magnification needs interpolating, and that is done to the raw pixels, which the
optics have smoothed.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_epp.camera import spread, unseen_regions
from napari_epp.common import Array, Shape, along
from napari_epp.methods import Settings
from napari_epp.numerics import f32, inpaint, remove_hot_pixels
from napari_epp.psf import Blur, PsfModel, Spacing

# Distances between beads are in their widths.
FARTHEST, FARTHEST_ALONE = 15.0, 3.0  # that colours may lie apart, by many beads and by one
MATCHING = 1.5
MOST_VOTERS = 200  # beads
FEWEST_FOR_SIZE = 5  # beads that show a magnification
LEAST_SPAN = 0.5  # of the field, that they must cover
SIGMAS = 3.0
LOBES = 5  # of the Lanczos window
LARGEST_FIELD = 1.5  # times the beads'; a larger image is a mosaic, or far from what they showed


class ColourOffset(NamedTuple):
    """One colour against the first. The shift, and the scatter that is left, are in pixels."""

    shift: Array
    magnification: float | None
    scatter: Array
    beads: int


def measure_offset(first: Array, other: Array, width: Array, shape: Shape) -> ColourOffset | None:
    """Fit the offset between two colours' bead positions, or return None if their beads differ."""
    from scipy.spatial import KDTree  # slow to import

    tree, middle = KDTree(other / width), (np.array(shape) - 1) / 2
    voters = first[:: len(first) // MOST_VOTERS + 1] / width
    near = tree.query_ball_point(voters, FARTHEST)
    steps = np.concatenate([tree.data[found] - at for at, found in zip(voters, near, strict=True)])
    if not len(steps):
        return None
    votes, lengths = (
        KDTree(steps).query_ball_point(steps, 1, return_length=True),
        np.hypot.reduce(steps, 1),
    )
    offset = ColourOffset(steps[np.lexsort((lengths, -votes))[0]] * width, None, 0 * width, 0)
    for _ in range(3):  # a magnification brings further beads within reach
        expected = first + _displacements(offset, first - middle)
        distances, partners = tree.query(expected / width, distance_upper_bound=MATCHING)
        if not (paired := np.isfinite(distances)).any():
            return None
        offset = _fitted(first[paired] - middle, other[partners[paired]] - first[paired], shape)
    is_chance = paired.sum() == 1 and np.hypot.reduce(offset.shift / width) > FARTHEST_ALONE
    return None if is_chance or 2 * paired.sum() <= min(len(first), len(other)) else offset


def _displacements(offset: ColourOffset, places: Array) -> Array:
    is_lateral = np.arange(places.shape[1]) >= places.shape[1] - 2
    return offset.shift + ((offset.magnification or 1) - 1) * places * is_lateral


def _fitted(places: Array, moves: Array, shape: Shape) -> ColourOffset:
    """Fit by least squares, and again without the beads that disagree, such as one that drifted."""
    kept = np.ones(len(places), bool)
    for _ in range(2):
        offset = _least_squares(places[kept], moves[kept], shape)
        errors = np.abs(moves - _displacements(offset, places))
        kept = (errors <= SIGMAS * 1.4826 * np.median(errors, axis=0) + 0.05).all(axis=1)
        kept |= ~kept.any()
    return offset


def _least_squares(places: Array, moves: Array, shape: Shape) -> ColourOffset:
    """Return the mean shift, and the magnification if the beads fill the field and show one."""
    growth = 0.0
    spans = np.ptp(places, axis=0)[-2:] / shape[-2:]
    if len(places) >= FEWEST_FOR_SIZE and spans.min() >= LEAST_SPAN:
        x, y = ((values - values.mean(axis=0))[:, -2:].ravel() for values in (places, moves))
        slope = x @ y / (x @ x)
        error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 3) / (x @ x))
        growth = float(slope) if abs(slope) > SIGMAS * error else 0.0
    offset = ColourOffset(np.zeros(places.shape[1]), 1 + growth if growth else None, moves[0], 0)
    rest = moves - _displacements(offset, places)
    return ColourOffset(rest.mean(axis=0), offset.magnification, rest.std(axis=0), len(places))


@dataclass(frozen=True)
class Alignment:
    """Undoes one channel's offset in frames of one shape. The shift is in pixels (z, y, x)."""

    frame: Shape
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    magnification: float = 1.0

    @classmethod
    def of(cls, model: PsfModel, spacing: Spacing, frame: Shape) -> "Alignment":
        """Return what a PSF's description asks for, as far as it applies to such a frame."""
        fields = vars(model)
        if not fields.get("shift") and not fields.get("magnification"):
            return cls(frame)
        # A measured PSF's lengths are in pixels on the axes for which it has no spacing.
        stated, sizes = (_three(s) for s in (fields.get("spacing", spacing), spacing))
        pixel = np.where(np.isnan(stated), 1, np.where(np.isnan(sizes), stated, sizes))
        shift = np.where(np.greater(frame, 1), np.divide(fields["shift"] or 0, pixel), 0)
        field = np.divide(fields["field_of_view"] or np.inf, pixel[1:])
        applies = np.all(frame[1:] <= LARGEST_FIELD * field)
        return cls(frame, tuple(shift.tolist()), (applies and fields["magnification"]) or 1.0)

    def source(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        """Return the box of the raw frame in which that box of the result lies."""
        return tuple(slice(int(at[0]), int(at[-1]) + 1) for at in self._places(box))

    def index(self, box: tuple[slice, ...], solved: tuple[slice, ...]) -> tuple[Any, ...]:
        """Return the index of `box` in the volume that was `solved`. Its edge fills any gap."""
        places = [at - part.start for at, part in zip(self._places(box), solved, strict=True)]
        if all(at[-1] - at[0] + 1 == len(at) for at in places):
            return tuple(slice(at[0], at[-1] + 1) for at in places)
        return np.ix_(*places)

    def _places(self, box: tuple[slice, ...]) -> list[Array]:
        sides = zip(box, self.shift, self.frame, strict=True)
        return [np.clip(np.arange(b.start, b.stop) + round(s), 0, n - 1) for b, s, n in sides]

    def shifted(self, blur: Blur) -> Blur:
        """Return the blur, moved by what whole pixels leave of the shift."""
        kernels, taps = list(blur.kernels), np.arange(-LOBES, LOBES + 1)
        for axis, shift in enumerate(self.shift):
            if (rest := shift - round(shift)) and kernels[0].shape[axis] > 1:
                padding = [(int(axis == other),) * 2 for other in range(3)]
                for number, kernel in enumerate(kernels):
                    padded, weights = np.pad(kernel, padding), _lanczos(taps + rest)
                    moved = ndimage.correlate1d(padded, weights, axis, mode="constant").clip(0)
                    kernels[number] = moved / moved.sum()
        return replace(blur, kernels=tuple(kernels))

    def resized(self, volume: Array, corner: Shape, kernel: Array, settings: Settings) -> Array:
        """Undo the magnification in a raw tile that starts at `corner`, and keep its flux.

        A hot, saturated or missing pixel is moved whole, so that the solver still knows it.
        """
        if self.magnification == 1:
            return volume
        raw = volume.astype(np.result_type(volume, f32)) - (background := settings.background or 0)
        faults = unseen_regions(volume) | ~np.isfinite(volume)
        smooth = inpaint(raw, faults).astype(f32)
        if settings.hot_pixels and settings.gain is not None and settings.read_noise:
            smooth, hot = remove_hot_pixels(
                smooth, spread(kernel), settings.gain, settings.read_noise
            )
            faults |= hot
        if settings.saturation is not None:
            faults |= volume >= np.float64(settings.saturation)
        for axis in (1, 2):
            length, middle = volume.shape[axis], (self.frame[axis] - 1) / 2 + self.shift[axis]
            places = np.arange(length) + corner[axis] - middle
            places = places * self.magnification + middle - corner[axis]
            nearest = np.rint(places).astype(int)
            taps = nearest + np.arange(-LOBES, LOBES + 1)[:, None]
            weights = (self.magnification * _lanczos(taps - places)).astype(f32)
            before, smooth = smooth, np.zeros_like(smooth)
            for tap, weight in zip(taps, weights, strict=True):
                smooth += weight.reshape(along(axis, 3)) * before.take(tap, axis, mode="clip")
            volume, faults = (x.take(nearest, axis, mode="clip") for x in (volume, faults))
        return np.where(faults, volume, smooth + raw.dtype.type(background))


def _three(spacing: Spacing) -> Array:
    return np.array([np.nan] * 3 + list(spacing or ()))[-3:]


def _lanczos(distances: Array) -> Array:
    """Return the weights of samples at those distances, which sum to 1 along the first axis."""
    weights = np.sinc(distances) * np.sinc(distances / LOBES) * (np.abs(distances) < LOBES)
    return weights / weights.sum(axis=0)
