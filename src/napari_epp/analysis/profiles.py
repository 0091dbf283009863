"""Measure widths: of the peaks along a line, and of one object along each axis."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads its slow signal module when that is first used
from scipy import ndimage

from napari_epp.common import Array, Shape
from napari_epp.numerics import high_pass, inpaint
from napari_epp.psf import FWHM_PER_SIGMA

SAMPLES_PER_PIXEL = 4
LEAST_PROMINENCE = 0.2  # of the profile's range
NOISE_PROMINENCE = 6.0  # in standard deviations; pure noise reaches about 5
BAND_PROMINENCE = 3.0  # in units of the uncertainty
TARGET_NOISE = 0.03  # the noise, as a share of the range, at which widths are steady
SMOOTHING = (0.0, 0.6, 0.85, 1.2, 1.7, 2.4, 3.4, 4.8)  # σ in pixels, tried in turn
WIDEST = 0.06  # of the line's length; more smoothing would flatten a peak into a slope
NOISE_REACH = (5, 15)  # the pixels across and along the line from which its noise is judged
UPPER_QUARTILE = 1.15  # of the magnitude of a standard normal variable


@dataclass(frozen=True)
class Profile:
    """Intensity along a line, with each peak's width at half its height above its lower valley.

    A width is NaN if a neighbour, or the line's end, comes before the peak has fallen that far.
    """

    distance: Array
    values: Array
    peaks: Array  # indices
    widths: Array
    uncertainty: Array | None = None


def line_profile(
    plane: Array,
    ends: Array,
    spacing: tuple[float, ...],
    *,
    width: int = 1,
    uncertainty: Array | None = None,
) -> Profile:
    """Average `width` pixels across the line between `ends`, two (row, column) points.

    Distances are in the unit of `spacing`. Peaks are found and measured after just enough
    smoothing to quiet the noise, whose width is then taken out again. With a plane of
    `uncertainty`, a peak must also rise above that.
    """
    span = ends[1] - ends[0]
    count = max(int(SAMPLES_PER_PIXEL * np.linalg.norm(span)), 1) + 1
    points, across = np.linspace(ends[0], ends[1], count), _across(span, spacing)
    distance = np.linspace(0, np.linalg.norm(span * spacing), count)
    values = _finite_mean(_strip(plane, points, across, width))
    # Neighbours' errors go together, so averaging across the line is not taken to narrow them.
    band = None if uncertainty is None else _finite_mean(_strip(uncertainty, points, across, width))
    known = np.flatnonzero(np.isfinite(values))
    if not len(known) or not np.ptp(values[known]):
        return Profile(distance, values, np.empty(0, int), np.empty(0), band)

    bridged = np.interp(np.arange(count), known, values[known])
    smooth, noise, sigma = _smoothed(bridged, _pixel_noise(plane, points, across) / width**0.5)
    least = np.maximum(LEAST_PROMINENCE * np.ptp(smooth), NOISE_PROMINENCE * noise)
    if band is not None:
        least = np.fmax(least, BAND_PROMINENCE * band)
    peaks, shapes = scipy.signal.find_peaks(smooth, prominence=least)
    squares = (
        _widths(smooth, peaks, shapes) ** 2 - (FWHM_PER_SIGMA * sigma * SAMPLES_PER_PIXEL) ** 2
    )
    widths = np.sqrt(np.maximum(squares, SAMPLES_PER_PIXEL**2)) * distance[1]
    return Profile(distance, values, peaks, widths, band)


def _widths(values: Array, peaks: Array, shapes: dict[str, Array]) -> Array:
    """Measure each FWHM from the lower valley; from the higher, a merged peak would seem narrow."""
    bases = shapes["left_bases"], shapes["right_bases"]
    heights = values[peaks] - np.minimum(values[bases[0]], values[bases[1]])
    widths = scipy.signal.peak_widths(values, peaks, prominence_data=(heights, *bases))[0]
    return np.where(shapes["prominences"] > heights / 2, widths, np.nan)


def _across(span: Array, spacing: tuple[float, ...]) -> Array:
    """Return a step of one pixel at a right angle to the line, in physical space."""
    step = (span * spacing)[::-1] * (-1, 1) / spacing
    return step / (np.linalg.norm(step) or 1)


def _strip(plane: Array, points: Array, across: Array, width: int, order: int = 1) -> Array:
    offsets = np.arange(width) - (width - 1) / 2
    places = np.moveaxis(points + offsets[:, None, None] * across, -1, 0).round(9)
    return ndimage.map_coordinates(plane.astype(float), places, order=order, cval=np.nan)


def _finite_mean(strip: Array) -> Array:
    counts = np.isfinite(strip).sum(axis=0)
    return np.where(counts, np.nansum(strip, axis=0) / np.maximum(counts, 1), np.nan)


def _pixel_noise(plane: Array, points: Array, across: Array) -> Array:
    """Estimate the noise at each point, as shot noise varies. Straight ridges do not count."""
    grain = np.abs(high_pass(inpaint(plane.astype(float), ~np.isfinite(plane))[None])[0])
    near = _strip(grain, points[::SAMPLES_PER_PIXEL], across, NOISE_REACH[0], order=0)
    near = np.where(np.isfinite(near), near, np.median(grain))
    local = ndimage.percentile_filter(near, 75, NOISE_REACH)[NOISE_REACH[0] // 2]
    steady = np.maximum(local, np.quantile(near, 0.75)) / UPPER_QUARTILE
    return np.repeat(steady, SAMPLES_PER_PIXEL)[: len(points)]


def _smoothed(values: Array, noise: Array) -> tuple[Array, Array, float]:
    """Smooth just enough to quiet the noise; return the result, its noise and the σ used."""
    tried = []
    for sigma in (s for s in SMOOTHING if s * SAMPLES_PER_PIXEL <= WIDEST * len(values)):
        smooth = ndimage.gaussian_filter(values, sigma * SAMPLES_PER_PIXEL)
        remaining = noise / max(2 * np.sqrt(np.pi) * sigma, 1) ** 0.5
        roughness = max(remaining[smooth.argmax()] / (np.ptp(smooth) or 1), TARGET_NOISE)
        tried.append((roughness, smooth, remaining, sigma))
    return min(tried, key=lambda candidate: candidate[0])[1:]


def brightest_object(volume: Array) -> Shape:
    """Return the brightest voxel (z, y, x), after a little smoothing against noise."""
    smooth = ndimage.gaussian_filter(inpaint(volume, ~np.isfinite(volume)), (0, 1, 1))
    return tuple(map(int, np.unravel_index(smooth.argmax(), smooth.shape)))


def widths_at(volume: Array, place: Shape, spacing: tuple[float, ...]) -> dict[str, float]:
    """Return the FWHM along x, y and any z of the peak that covers `place`, or NaN if none does."""
    z, y, x = place
    lines = {"x": (volume[z], y, 1, 2), "y": (volume[z].T, x, 2, 1), "z": (volume[:, y].T, x, 2, 0)}
    widths = {}
    for name, (plane, row, across, along) in list(lines.items())[: 3 if len(volume) > 1 else 2]:
        ends = np.array([[row, 0], [row, plane.shape[1] - 1]])
        profile = line_profile(plane, ends, (spacing[across], spacing[along]), width=3)
        offsets = np.abs(profile.distance[profile.peaks] - place[along] * spacing[along])
        nearest = min(zip(offsets, profile.widths, strict=True), default=(0, np.nan))
        widths[name] = float(nearest[1]) if nearest[0] <= nearest[1] else np.nan
    return widths
