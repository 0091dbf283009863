"""Make a usable PSF from an image of one bead or many, or from a malformed array."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.errors import InputError, check_sizes
from napari_epp.notices import Kind, Notice
from napari_epp.psf._kernel import checked, normalised, reach, widths_at

MOST_PEDESTAL, MOST_FLAT_PEDESTAL = 0.1, 0.01  # of the sum
MOST_SHIFT = 1.5  # pixels, for a spot that is not symmetric
LEAST_SHIFT = 0.1  # pixels; less is not worth interpolating for
USED = "used"
CLEAR_OF_BORDER = 1.5  # the distances here are in bead widths
CLEAR_OF_NEIGHBOUR = 3.0
LARGEST_BOX = 8.0


@dataclass(frozen=True)
class Psf:
    """A PSF with notices of how it was made. It can be used wherever an array can."""

    array: Array
    notices: tuple[Notice, ...] = ()

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return np.array(self.array, dtype=dtype, copy=copy)  # type: ignore[call-overload]


def measured(
    image: ArrayLike,
    *,
    spacing: Sequence[float] | None = None,
    target_spacing: Sequence[float] | None = None,
) -> Psf:
    """Subtract the background, centre, trim and normalise a measured PSF.

    One that already sums to 1 and has no background is only centred.

    Parameters
    ----------
    image : array
        A plane or a stack that shows one bead.
    spacing, target_spacing : sequence of float, optional
        The bead's pixel size and the image's, in µm. If both are given, the PSF is resampled.

    Returns
    -------
    psf : array-like
        It also has `array`, and `notices` of what was done.

    Examples
    --------
    >>> bead = np.zeros((40, 40))
    >>> bead[12, 25] = 1e4
    >>> kernel = measured(100 + ndimage.gaussian_filter(bead, 2)).array
    >>> bool(kernel.argmax() == kernel.size // 2), round(float(kernel.sum()), 6)
    (True, 1.0)
    """
    cleaned = _cleaned(image)
    final = resampled(cleaned.array, spacing, target_spacing)
    return Psf(final.array, cleaned.notices + final.notices)


def _cleaned(image: ArrayLike) -> Psf:
    bead = _unwrapped(as_bead_image(image))
    has_background = bead.min() * bead.size > 0.05 and min(bead.shape) > 3
    if abs(bead.sum() - 1) < 1e-3 and bead.min() >= 0 and not has_background:
        notice = "The PSF was already normalised, and kept its shape."
        origin = np.array(bead.shape) // 2
        # A finished PSF has its peak on the origin or, if it is a streak, its centre of mass.
        offset = centroid(bead) - origin
        is_balanced = np.abs(ndimage.center_of_mass(bead) - origin).max() < LEAST_SHIFT
        if not is_balanced and np.abs(offset).max() > LEAST_SHIFT:
            bead, shift = _centred(bead, offset), ", ".join(f"{0 - x:+.1f}" for x in offset)
            notice = f"The PSF was already normalised, and was centred by ({shift}) pixels."
        return Psf(normalised(bead), (Notice(notice, Kind.PSF),))
    box = _surroundings(bead)
    background, noise = _background(bead[box])
    shape, bead = bead.shape, bead[box] - background
    centre = centroid(bead)
    places = zip(shape, box, centre, strict=True)
    shift = ", ".join(f"{n // 2 - part.start - c:+.1f}" for n, part, c in places)
    kernel = normalised(_without_noise(bead, noise))
    kernel = trimmed(rebin(kernel, centre, [1.0] * bead.ndim))
    size = " × ".join(map(str, kernel.shape))
    notice = (
        f"The PSF had a background of {background:.4g} subtracted, was centred by ({shift}) "
        f"pixels, trimmed to {size} and normalised."
    )
    return Psf(kernel, (Notice(notice, Kind.PSF),))


def resampled(
    kernel: Array, spacing: Sequence[float] | None, target_spacing: Sequence[float] | None
) -> Psf:
    """Resample a centred PSF to another pixel size. Sizes are matched from the last axis."""
    if spacing is None or target_spacing is None:
        unknown = "PSF's" if spacing is None else "image's"
        notice = f"The {unknown} pixel size is not known, so PSF and image are taken to share one."
        return Psf(kernel, (Notice(notice, Kind.PIXEL_SIZE),))
    source, target = check_sizes("spacing", spacing), check_sizes("target_spacing", target_spacing)
    ratios = [new / old for new, old in zip(target[::-1], source[::-1], strict=False)][
        : kernel.ndim
    ]
    ratios = [1.0] * (kernel.ndim - len(ratios)) + ratios[::-1]
    if np.allclose(ratios, 1, rtol=1e-3):
        return Psf(kernel)
    before, after = (" × ".join(f"{s:.4g}" for s in sizes) for sizes in (source, target))
    if not 1 / 12 < min(ratios) <= max(ratios) < 100:
        raise InputError(
            f"The PSF's pixels ({before} µm) and the image's ({after} µm) are too far apart to "
            "resample; check both sizes and their units."
        )
    kernel = trimmed(rebin(kernel, [n // 2 for n in kernel.shape], ratios))
    notice = f"The PSF was resampled from {before} µm to {after} µm."
    return Psf(kernel, (Notice(notice, Kind.PSF),))


def as_bead_image(image: ArrayLike) -> Array:
    """Return a checked float64 copy of a bead image, without leading axes of length 1."""
    bead = np.asarray(image)
    bead = bead.reshape([n for n in bead.shape[:-2] if n != 1] + list(bead.shape[-2:]))
    if bead.dtype.kind not in "biuf" or not 1 <= bead.ndim <= 3 or not bead.size:
        raise InputError(
            f"The PSF image has shape {bead.shape}; give one channel of a plane or a stack."
        )
    if not np.isfinite(bead).all():
        raise InputError("The PSF image holds NaN or infinite values; replace them first.")
    if bead.min() == bead.max():
        raise InputError("The PSF image is blank; give an image of a bright bead.")
    return bead.astype(np.float64)


def centroid(bead: Array) -> Array:
    """Return the centroid of the brightest spot's upper part, which noise and tails do not pull."""
    smoothed = ndimage.gaussian_filter(bead, 0.7, mode="constant")
    peak = np.unravel_index(np.argmax(smoothed), smoothed.shape)
    cap = np.maximum(smoothed - 0.4 * smoothed[peak], 0)
    if not cap.any():
        raise InputError("The PSF image has no spot above its background; give a bright bead.")
    spots, _ = ndimage.label(cap > 0)
    return np.array(ndimage.center_of_mass(cap, spots, spots[peak]))


def rebin(
    x: Array, centre: Sequence[float] | Array, steps: Sequence[float], halves: Sequence[int] = ()
) -> Array:
    """Integrate `x` over bins `steps` pixels wide, with the middle bin on `centre`."""
    from scipy.interpolate import CubicSpline  # slow to import

    for axis, (middle, step) in enumerate(zip(centre, steps, strict=True)):
        n = x.shape[axis]
        half = halves[axis] if halves else int(np.ceil(max(middle, n - 1 - middle) / step))
        edges = np.clip(middle + 0.5 + (np.arange(-half, half + 2) - 0.5) * step, 0, n)
        total = np.insert(np.cumsum(x, axis), 0, 0, axis)
        x = np.diff(CubicSpline(np.arange(n + 1), total, axis)(edges), axis=axis)
    return x


def trimmed(kernel: Array) -> Array:
    """Crop a centred PSF to 99.9% of its sum along each axis, and normalise it."""
    kernel = np.maximum(kernel, 0)
    middle = [n // 2 for n in kernel.shape]
    box = (slice(c - r, c + r + 1) for c, r in zip(middle, reach(kernel, 0.999), strict=True))
    return normalised(kernel[tuple(box)])


def _surroundings(bead: Array) -> tuple[slice, ...]:
    """Return a box around the bead, within which an uneven background is nearly flat."""
    smoothed = ndimage.gaussian_filter(bead, 1.5)
    level, unevenness = _background(smoothed)
    regions, _ = ndimage.label(smoothed >= min(level + 4 * unevenness, smoothed.max()))
    (box,) = ndimage.find_objects((regions == regions.flat[np.argmax(smoothed)]).astype(np.uint8))
    spares = [(part.stop - part.start) // 4 + 3 for part in box]
    return tuple(slice(max(p.start - s, 0), p.stop + s) for p, s in zip(box, spares, strict=True))


def _background(bead: Array) -> tuple[float, float]:
    """Return the mean and noise of the image's sides; a PSF's cones cross its top and bottom."""
    sides: Array = np.ones(bead.shape, bool)
    inside: list[Any] = [slice(w := max(1, n // 16), -w) for n in bead.shape[-2:]]
    sides[(..., *inside)] = False
    values = bead[sides]
    values = values[values <= np.quantile(values, 0.98)]
    return float(values.mean()), float(values.std())


def _without_noise(bead: Array, noise: float) -> Array:
    """Zero all but the region around the peak that stands out from the noise."""
    smoothed = ndimage.gaussian_filter(bead, 1.5)
    soft_noise = noise / (2 * np.sqrt(np.pi) * 1.5) ** (bead.ndim / 2)
    regions, _ = ndimage.label(smoothed > 4 * soft_noise)
    is_bead = regions == regions.flat[np.argmax(smoothed)]
    # Where the light is faint, its local mean is the better measurement.
    return np.where(is_bead, np.where(smoothed > 2 * noise, bead, smoothed), 0)


def repair(psf: ArrayLike) -> Psf:
    """Mend an array whose origin is at a corner, that stands on a background, or is off centre.

    Any other array is returned as it is, without notices.
    """
    given = checked(psf)
    kernel, changes = np.squeeze(given), []
    if kernel.size < 5 or kernel.ndim > 3:
        return Psf(given)
    if (unwrapped := _unwrapped(kernel)) is not kernel:
        kernel = unwrapped
        changes.append("had its origin moved from the corner to the middle")
    level, noise = _pedestal(kernel)
    # A PSF's own tails may level off too, but never to exactly one value.
    if abs(level) * kernel.size > (MOST_PEDESTAL if noise else MOST_FLAT_PEDESTAL) * kernel.sum():
        kernel = np.maximum(_without_noise(kernel - level, noise), 0)
        changes.append(f"had a background of {level:.4g} subtracted")
    if (offset := _offset(kernel)).any():
        kernel = _centred(kernel, offset)
        changes.append(f"was centred by ({', '.join(f'{0 - x:+.1f}' for x in offset)}) pixels")
    if not changes:
        return Psf(given)
    single = tuple(axis for axis, size in enumerate(given.shape) if size == 1)
    notice = Notice(f"The PSF {', and '.join(changes)}.", Kind.PSF)
    return Psf(normalised(np.expand_dims(kernel, single)), (notice,))


def array_notices(psf: Array) -> tuple[Notice, ...]:
    """Return a warning if an array that is used as it is needs to be `repair`."""
    warning = Notice("The PSF is malformed.", Kind.PSF, "poor", "Clean it with psf.measured.")
    return (warning,) if repair(psf).notices else ()


def _unwrapped(kernel: Array) -> Array:
    """Roll the peak to the middle along each axis on which it wraps around the array's ends."""
    for axis, size in enumerate(kernel.shape):
        profile = np.moveaxis(kernel, axis, 0).reshape(size, -1).max(axis=1)
        profile = np.maximum(profile - profile.min() - 0.05 * np.ptp(profile), 0)
        # Two single points at the ends are a double image.
        if size < 5 or not (profile[0] and profile[-1] and (profile[1] or profile[-2])):
            continue
        places, weights = np.arange(size), profile**2
        peak = np.angle(weights @ np.exp(2j * np.pi * places / size)) * size / (2 * np.pi)
        shift = size // 2 - round(peak)
        before, after = (
            np.cov(places, aweights=w, ddof=0) for w in (weights, np.roll(weights, shift))
        )
        if after < 0.25 * before:
            kernel = np.roll(kernel, shift, axis)
    return kernel


def _pedestal(kernel: Array) -> tuple[float, float]:
    """Return the level and noise of the focal plane's rim, or zeros if it does not level off.

    A box or a tightly cut Gaussian is bright at its rim too, but is still falling there.
    """
    plane = kernel[np.argmax(kernel.max(axis=(1, 2)))] if kernel.ndim == 3 else kernel
    if min(plane.shape) < 7:
        return 0.0, 0.0
    inset = np.min([np.minimum(i, np.flip(i)) for i in np.indices(plane.shape)], axis=0)
    rim, within = (np.median(plane[inset == n]) for n in (0, max(min(plane.shape) // 8, 1)))
    if rim < 0.9 * plane.max() and abs(within - rim) < 0.25 * abs(rim):
        return float(rim), 1.4826 * float(np.median(np.abs(plane[inset == 0] - rim)))
    return 0.0, 0.0


def _offset(kernel: Array) -> Array:
    """Return how far a spot lies from the origin, or zeros if it is near or the PSF is no spot.

    A streak, such as the track of a shaken camera, has no centre and may lie anywhere.
    """
    none, origin = np.zeros(kernel.ndim), np.array(kernel.shape) // 2
    if kernel.ndim == 1 or max(kernel.shape) < 7:
        return none
    core = np.maximum(kernel - 0.2 * kernel.max(), 0)
    places = np.argwhere(core)
    centre = np.average(places, axis=0, weights=core[core > 0])
    covariance = np.cov(places.T, aweights=core[core > 0], ddof=0)
    narrow, wide = np.linalg.eigvalsh(covariance[-2:, -2:]) + 0.25
    box = core[tuple(map(slice, places.min(axis=0), places.max(axis=0) + 1))]
    is_round = wide < 3 * narrow
    if np.abs(box - np.flip(box)).sum() < 0.01 * box.sum() and (is_round or narrow > 0.75):
        # A symmetric spot's centre is certain, but an even size alone accounts for half a pixel.
        return centre - origin if np.abs(centre - origin).max() > 0.75 else none

    skirt = np.argwhere(kernel > 0.05 * kernel.max()).mean(axis=0)
    has_tail = np.abs(skirt - centre)[-2:].max() > 0.5 * narrow**0.5 + 0.5
    is_solid = len(places) / box.size > 0.5 ** (kernel.ndim / 2) - 0.1
    is_far = np.abs(centre - origin) > np.maximum(MOST_SHIFT, 0.5 * np.diag(covariance) ** 0.5)
    # Aberrations draw the centroid away from a peak that is on the origin.
    is_on_peak = kernel[tuple(origin)] > 0.8 * kernel.max()
    if not is_round or has_tail or not is_solid or is_on_peak or not is_far.any():
        return none
    offset = centroid(kernel) - origin
    offset[:-2] = np.where(is_far[:-2], offset[:-2], 0)
    return offset


def _centred(kernel: Array, offset: Array) -> Array:
    """Move the point at `offset` from the origin onto it, padding so that nothing is cut off."""
    centre = np.array(kernel.shape) // 2 + offset
    centre = np.where(np.abs(centre - np.rint(centre)) < LEAST_SHIFT, np.rint(centre), centre)
    return np.maximum(rebin(kernel, centre, [1.0] * kernel.ndim), 0)


@dataclass(frozen=True, kw_only=True)
class BeadPsf(Psf):
    """An average of beads. The other fields have an entry for each bead found, in pixels."""

    positions: Array
    widths: Array  # at half maximum; NaN where the image ends first
    verdicts: tuple[str, ...]


def from_beads(image: ArrayLike) -> BeadPsf:
    """Find the beads, reject the unfit, align the rest to a fraction of a pixel and average them.

    Their size stays in the result; `napari_epp.fit_bead` takes it out, and the noise too.

    Parameters
    ----------
    image : array
        A plane or a stack of one channel.

    Returns
    -------
    psf : array-like
        It also has `array`, `notices`, and the `positions`, `widths` and `verdicts` of the beads.
        A verdict is "used", "saturated", "crowded", "clipped" (by the border) or "clump".

    Examples
    --------
    >>> image = np.zeros((64, 64))
    >>> image[20, 20] = image[44, 40] = image[2, 50] = 1e4
    >>> from_beads(ndimage.gaussian_filter(image, 1.5)).verdicts
    ('clipped', 'used', 'used')
    """
    from scipy import spatial  # slow to import

    beads = as_bead_image(image)
    saturated = _saturated(beads)
    beads -= np.median(beads)
    smoothed = ndimage.gaussian_filter(beads, 1)
    peaks, width = _find_beads(beads, smoothed)

    room = np.minimum(peaks, np.subtract(beads.shape, 1) - peaks) / width
    distances, _ = spatial.KDTree(peaks / width).query(peaks / width, 2)
    apart = distances[:, 1]
    # Fainter copies of one bead have its width; two beads stuck together do not.
    relative_width = np.nan_to_num(
        [widths_at(smoothed, tuple(peak)) for peak in peaks] / width
    ).max(axis=1)
    faults = {
        "saturated": ndimage.maximum_filter(saturated, 5)[tuple(peaks.T)],
        "crowded": apart < CLEAR_OF_NEIGHBOUR,
        "clipped": room.min(axis=1) < CLEAR_OF_BORDER,
        "clump": relative_width > 1.4,
    }
    verdicts = np.select(list(faults.values()), list(faults), USED)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts).most_common())
    if not (used := verdicts == USED).any():
        raise InputError(
            f"None of the beads can be used ({tally}). Image sparser beads, well inside the "
            "field and the stack, and without saturation."
        )

    box = np.minimum(room[used].min(axis=0), min(apart[used].min() - 1.2, LARGEST_BOX))
    halves = (box * width).astype(int)
    aligned, positions = [], peaks.astype(float)
    widths = np.array([widths_at(beads, tuple(peak)) for peak in peaks])
    for index in np.flatnonzero(used):
        corner = np.maximum(peaks[index] - halves - 1, 0)
        bead = beads[tuple(map(slice, corner, peaks[index] + halves + 2))]
        centre = centroid(bead)
        positions[index] = corner + centre
        aligned.append(rebin(bead, centre, [1.0] * bead.ndim, list(halves)))
        widths[index] = widths_at(aligned[-1], tuple(halves))
    psf = measured(np.mean(aligned, axis=0))
    notice = Notice(f"Beads: {tally}.", Kind.PSF)
    words = tuple(map(str, verdicts))
    return BeadPsf(psf.array, (notice,), positions=positions, widths=widths, verdicts=words)


def bead_count(pixels: Array) -> int:
    """Count the spots of at least half the brightest one's height, which rings never reach."""
    pixels = np.nan_to_num(np.squeeze(pixels).astype(np.float32))
    smoothed = ndimage.gaussian_filter(pixels - np.median(pixels), 1)
    return ndimage.label(ndimage.binary_dilation(smoothed > smoothed.max() / 2, iterations=3))[1]


def _saturated(beads: Array) -> Array:
    """Mark the pixels at the maximum, if that is a detector's full scale or a flat top."""
    top: Array = beads == beads.max()
    full_scale = beads.max() in {2**bits - 1 for bits in (8, 10, 12, 14, 16)}
    flat = ndimage.label(top)[1] * 3 <= top.sum()
    return top & (full_scale or flat)


def _find_beads(beads: Array, smoothed: Array) -> tuple[Array, Array]:
    """Return the beads' peaks, and their median FWHM along each axis."""
    noise = 1.4826 * np.median(np.abs(smoothed - np.median(smoothed)))
    despeckled = ndimage.median_filter(beads, (1,) * (beads.ndim - 2) + (3,) * min(beads.ndim, 2))
    # A hot pixel does not survive the median, so it neither counts nor sets the threshold.
    candidates = np.where(despeckled > 0.25 * smoothed, smoothed, 0)
    bright = candidates > max(8 * noise, 0.1 * candidates.max())
    peaks = _maxima(candidates, bright, np.full(beads.ndim, 3))
    widths = np.array([widths_at(smoothed, tuple(peak)) for peak in peaks]).reshape(-1, beads.ndim)
    widths = widths[np.isfinite(widths).all(axis=1)]
    if not len(widths):
        raise InputError("No whole bead stands out from the noise; give an image of bright beads.")
    width = np.median(widths, axis=0)
    return _maxima(candidates, bright, 2 * (width * 0.6).astype(int) + 3), width


def _maxima(image: Array, allowed: Array, size: Array) -> Array:
    tops, count = ndimage.label((image == ndimage.maximum_filter(image, tuple(size))) & allowed)
    centres = ndimage.center_of_mass(tops > 0, tops, range(1, count + 1))
    return np.rint(centres).astype(int).reshape(-1, image.ndim)
