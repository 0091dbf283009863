"""How wide the clearest spots and lines of a plane are, in a way that noise cannot improve."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads its slow signal module when that is first used
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.numerics import filled, high_pass

SCALES = (1.0, 1.4, 2.0, 2.8, 4.0, 5.6)  # σ in pixels, at which objects are looked for
MOST_CUTS = 2000
CLEAR = 8.0  # how far an object must stand out, in units of the noise at its scale
REACH = 4.0  # of a cut through an object, in units of the scale
NOISE_REACH = 4.0  # σ in pixels, over which the noise is judged, as it grows with the light
STEP = 0.25  # pixels


@dataclass(frozen=True)
class Objects:
    """Where to cut: `places[object, sample]` is a (row, column) across its narrowest direction."""

    places: Array
    scale: float

    def width_in(self, plane: Array, spacing: tuple[float, ...]) -> float:
        """The FWHM of the objects' mean cut, in which noise averages out. NaN if there is none."""
        if not len(self.places):
            return np.nan
        values = filled(plane.astype(float), ~np.isfinite(plane))
        cuts = ndimage.map_coordinates(values, np.moveaxis(self.places, -1, 0), mode="nearest")
        mean = cuts.mean(axis=0)
        peaks, shapes = scipy.signal.find_peaks(mean, width=0)
        if not len(peaks):
            return np.nan
        steps = (self.places[:, 1] - self.places[:, 0]) * spacing
        step = np.linalg.norm(steps, axis=1).mean()
        return float(shapes["widths"][np.argmax(shapes["prominences"])] * step)


def clearest_objects(plane: Array) -> Objects:
    """The bright spots and lines that stand out most. Find them once, in the raw image."""
    values = filled(plane.astype(float), ~np.isfinite(plane))
    noise = np.sqrt(ndimage.gaussian_filter(high_pass(values[None])[0] ** 2, NOISE_REACH))
    found = [(*_ridges(values, scale, noise), scale) for scale in SCALES]
    _, centres, normals, scale = max(found, key=lambda one: one[0])
    offsets = np.arange(-REACH * scale, REACH * scale + STEP, STEP)
    return Objects(centres[:, None] + offsets[:, None] * normals[:, None], scale)


def _ridges(plane: Array, scale: float, noise: Array) -> tuple[float, Array, Array]:
    """How well this scale suits the objects, their centres, and the directions across them."""
    slope_y, slope_x, yy, xy, xx = (
        ndimage.gaussian_filter(plane, scale, order, truncate=6)
        for order in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    )
    bend = np.hypot((yy - xx) / 2, xy) - (yy + xx) / 2  # the steepest downward curvature
    bend_noise = noise * np.sqrt(3 / (16 * np.pi)) / scale**3
    angles = np.arctan2(-2 * xy, xx - yy) / 2
    shifts = (slope_y * np.cos(angles) + slope_x * np.sin(angles)) / np.maximum(bend, 1e-30)
    # The bright side of an edge bends too, but goes on rising.
    is_crest = (np.abs(shifts) < 0.5) & (bend > CLEAR * bend_noise + 1e-6 * np.ptp(plane))
    for axis in (0, 1):
        np.moveaxis(is_crest, axis, 0)[: int(2 * scale)] = False
        np.moveaxis(is_crest, axis, 0)[-int(2 * scale) :] = False
    strongest = float(np.quantile(bend[is_crest], 0.9)) if is_crest.any() else 0.0
    # Whole crests count, since their highest points are those that the noise has sharpened.
    centres = np.argwhere(is_crest & (bend > strongest / 2))
    centres = centres[:: len(centres) // MOST_CUTS + 1]
    at = tuple(centres.T)
    normals = np.c_[np.cos(angles[at]), np.sin(angles[at])]
    return strongest * scale**1.5, centres + shifts[at][:, None] * normals, normals
