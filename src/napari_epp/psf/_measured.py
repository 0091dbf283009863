"""Make a usable PSF out of the picture of one bead."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.errors import InputError, check_sizes
from napari_epp.notices import Kind, Notice
from napari_epp.psf._kernel import normalised, reach


@dataclass(frozen=True)
class Psf:
    """A PSF with an account of how it was made. It can be used wherever an array can."""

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

    One that already sums to 1 and has no background needs none of that.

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
    bead = as_bead_image(image)
    has_background = bead.min() * bead.size > 0.05 and min(bead.shape) > 3
    if abs(bead.sum() - 1) < 1e-3 and bead.min() >= 0 and not has_background:
        notice = "The PSF was already normalised, and was used as it is."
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
    """A centred PSF at another pixel size. Sizes are matched from the last axis."""
    if spacing is None or target_spacing is None:
        unknown = "PSF's" if spacing is None else "image's"
        notice = f"The {unknown} pixel size is not known, so PSF and image are taken to share one."
        return Psf(kernel, (Notice(notice, Kind.PIXEL_SIZE),))
    own, wanted = check_sizes("spacing", spacing), check_sizes("target_spacing", target_spacing)
    ratios = [new / old for new, old in zip(wanted[::-1], own[::-1], strict=False)][: kernel.ndim]
    ratios = [1.0] * (kernel.ndim - len(ratios)) + ratios[::-1]
    if np.allclose(ratios, 1, rtol=1e-3):
        return Psf(kernel)
    before, after = (" × ".join(f"{s:.4g}" for s in sizes) for sizes in (own, wanted))
    if not 1 / 12 < min(ratios) <= max(ratios) < 100:
        raise InputError(
            f"The PSF's pixels ({before} µm) and the image's ({after} µm) are too far apart to "
            "resample; check both sizes and their units."
        )
    kernel = trimmed(rebin(kernel, [n // 2 for n in kernel.shape], ratios))
    notice = f"The PSF was resampled from {before} µm to {after} µm."
    return Psf(kernel, (Notice(notice, Kind.PSF),))


def as_bead_image(image: ArrayLike) -> Array:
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
    """The centre of the brightest spot's upper half, which noise and tails do not pull."""
    soft = ndimage.gaussian_filter(bead, 0.7, mode="constant")
    peak = np.unravel_index(np.argmax(soft), soft.shape)
    cap = np.maximum(soft - 0.4 * soft[peak], 0)
    if not cap.any():
        raise InputError("The PSF image has no spot above its background; give a bright bead.")
    spots, _ = ndimage.label(cap > 0)
    return np.array(ndimage.center_of_mass(cap, spots, spots[peak]))


def rebin(
    x: Array, centre: Sequence[float] | Array, steps: Sequence[float], halves: Sequence[int] = ()
) -> Array:
    """The light of `x` in bins `steps` pixels wide, with the middle bin on `centre`."""
    from scipy.interpolate import CubicSpline  # slow to import

    for axis, (middle, step) in enumerate(zip(centre, steps, strict=True)):
        n = x.shape[axis]
        half = halves[axis] if halves else int(np.ceil(max(middle, n - 1 - middle) / step))
        edges = np.clip(middle + 0.5 + (np.arange(-half, half + 2) - 0.5) * step, 0, n)
        total = np.insert(np.cumsum(x, axis), 0, 0, axis)
        x = np.diff(CubicSpline(np.arange(n + 1), total, axis)(edges), axis=axis)
    return x


def trimmed(kernel: Array) -> Array:
    kernel = np.maximum(kernel, 0)
    middle = [n // 2 for n in kernel.shape]
    box = (slice(c - r, c + r + 1) for c, r in zip(middle, reach(kernel, 0.999), strict=True))
    return normalised(kernel[tuple(box)])


def _surroundings(bead: Array) -> tuple[slice, ...]:
    """A box around the bead's light, within which an uneven background is nearly flat."""
    soft = ndimage.gaussian_filter(bead, 1.5)
    level, unevenness = _background(soft)
    regions, _ = ndimage.label(soft >= min(level + 4 * unevenness, soft.max()))
    (box,) = ndimage.find_objects((regions == regions.flat[np.argmax(soft)]).astype(np.uint8))
    spares = [(part.stop - part.start) // 4 + 3 for part in box]
    return tuple(slice(max(p.start - s, 0), p.stop + s) for p, s in zip(box, spares, strict=True))


def _background(bead: Array) -> tuple[float, float]:
    """Level and noise of the sides of the image; a PSF's cones pass through its top and bottom."""
    sides: Array = np.ones(bead.shape, bool)
    inside: list[Any] = [slice(w := max(1, n // 16), -w) for n in bead.shape[-2:]]
    sides[(..., *inside)] = False
    values = bead[sides]
    values = values[values <= np.quantile(values, 0.98)]
    return float(values.mean()), float(values.std())


def _without_noise(bead: Array, noise: float) -> Array:
    """Zero outside the region, joined to the peak, where the light stands out from the noise."""
    soft = ndimage.gaussian_filter(bead, 1.5)
    soft_noise = noise / (2 * np.sqrt(np.pi) * 1.5) ** (bead.ndim / 2)
    regions, _ = ndimage.label(soft > 4 * soft_noise)
    own = regions == regions.flat[np.argmax(soft)]
    # Where the light is faint, its local mean is the better measurement.
    return np.where(own, np.where(soft > 2 * noise, bead, soft), 0)
