"""What follows the solvers: even out thin structures, put back missed spots, and keep the light."""

from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive._kernels import change_along
from napari_epp.methods.adaptive.model import Model, uncertain_widths
from napari_epp.methods.adaptive.spots import SpotTuning, missed_spots
from napari_epp.numerics import f32

FILTER_SHARE = 0.8  # more suits real photographs with a measured PSF, and less a computed PSF
LIGHT_PIXELS = 2.0  # σ, beyond the blur, of the neighbourhood whose light is kept
LEAST_LIGHT = 0.02  # in units of the noise; it keeps the scaling finite


@dataclass(frozen=True)
class FollowTuning:
    """Widths are in units of the PSF's σ."""

    slope_widths: float = 0.5
    direction_widths: float = 2.0
    along_widths: float = 2.0
    visible_chi2: float = 10.0  # the change, over the fitted noise, that is half refused
    coherence_power: float = 2.5  # only clear lines are followed


def along_structures(model: Model, x: Array, signal: Array, tuning: FollowTuning) -> Array:
    """The change d / (1 + (χ² / κ)²), with d = coherence^power · (mean along the structure − x).

    Deblurring turns the noise on a filament into beads, which could be counted. A real bead shows
    in the blurred image, so the data refuse its removal: χ² is the local mean of (A d)² / variance,
    in units of what fitted noise alone would give. Directions lie within the plane.
    `signal` is the data's share in each frequency.

    References
    ----------
    J. Weickert, Int. J. Comput. Vis. 31, 111 (1999), for the structure tensor's coherence.
    """
    dy, dx, coherence = _directions(model, x, tuning)
    change = change_along(x, dy, dx, tuning.along_widths * model.widths[1:])
    del dy, dx
    change *= coherence ** f32(tuning.coherence_power)
    seen = model.grid.filtered(change, model.blur) ** 2 / model.variance(model.b)
    fitted_noise = model.grid.mean_response(signal**2)
    allowed = f32(tuning.visible_chi2 * fitted_noise * 2**-model.settings.sharpness)
    change /= 1 + (model.smoothed(seen, tuning.direction_widths) / allowed) ** 2
    return change


def _directions(model: Model, x: Array, tuning: FollowTuning) -> tuple[Array, Array, Array]:
    """The unit vector along which x changes least, and from 0 to 1 how clearly it does."""
    soft = model.smoothed(x, tuning.slope_widths)
    gy, gx = (np.roll(soft, -1, axis) - np.roll(soft, 1, axis) for axis in (1, 2))
    around = model.grid.gaussian(tuning.direction_widths * model.widths)
    yy, xx, xy = (model.grid.filtered(a * b, around) for a, b in ((gy, gy), (gx, gx), (gx, gy)))
    del soft, gy, gx
    angle = np.arctan2(2 * xy, xx - yy) / 2  # of the gradient, from the x axis
    # Far from any structure, the transforms' rounding errors would pass for one.
    total = np.maximum(xx + yy, f32(1e-5) * (xx + yy).max() + f32(1e-20))
    coherence = np.minimum(np.sqrt((xx - yy) ** 2 + 4 * xy**2) / total, 1)
    return np.cos(angle), -np.sin(angle), coherence


def with_all_light(model: Model, x: Array, lower: Array, tuning: SpotTuning) -> Array:
    """With the spots that were missed, and, above a bound, with each neighbourhood's light."""
    bounded = model.settings.bounded
    x = np.maximum(x, lower) if bounded else x
    blurred = model.blurred(x)
    spots = missed_spots(model, blurred, tuning)
    if not bounded:
        return x if spots is None else x + spots
    if spots is not None:
        x += np.maximum(spots, 0)
        blurred = model.blurred(x)
    nearby = model.power * model.grid.gaussian((0, LIGHT_PIXELS, LIGHT_PIXELS))
    return lower + _with_light(model, x - lower, (model.b - blurred) * model.is_measured, nearby)


def softened(model: Model, x: Array) -> Array:
    """With the blur that the image may never have had, and that undoing would make into rims.

    That is the uncertain part of the PSF. And a filter that coloured the noise may be part of the
    PSF already, as of a measured one, so some of it goes back too.
    """
    if widths := uncertain_widths(model.settings):
        x = model.smoothed(x, widths)
    return model.colour.softened(x, FILTER_SHARE)


def clipped(model: Model, x: Array) -> Array:
    """x ≥ 0, with the light that this adds taken from the bright pixels nearby."""
    return _with_light(model, np.maximum(x, 0), np.minimum(x, 0), model.power)


def _with_light(model: Model, x: Array, light: Array, nearby: Array) -> Array:
    """Add `light` to the pixels of x that lie `nearby`, in proportion to their brightness."""
    light /= np.maximum(model.grid.filtered(x, nearby), 0) + f32(LEAST_LIGHT) * model.share**2
    return x * (1 + np.clip(model.grid.filtered(light, nearby), -1, 1))
