"""Recognise arrays that were given as a PSF, but are not yet one."""

import numpy as np
from scipy import ndimage

from napari_epp.common import Array
from napari_epp.notices import Kind, Notice

MOST_PEDESTAL = 0.1  # of the light
MOST_SHIFT = 1.5  # pixels; an even size alone accounts for half of one
HOW_TO_CLEAN = "with psf.measured, or with the Measured PSF of the widget and the command"


def array_notices(psf: Array) -> tuple[Notice, ...]:
    """The array is used as it is all the same, since only its owner knows what was meant."""
    kernel = np.squeeze(np.asarray(psf, float))
    if kernel.size < 5:
        return ()
    if _is_wrapped(kernel):
        flaw = "The PSF seems to have its origin at the corner, which splits and shifts the result."
        return (Notice(flaw, Kind.PSF, "poor", "Centre the PSF with numpy.fft.fftshift."),)
    notices = []
    floor = _pedestal(kernel)
    if (share := floor * kernel.size / kernel.sum()) > MOST_PEDESTAL:
        flaw = (
            f"The PSF seems to stand on a background, which holds {min(share, 0.99):.0%} of its "
            "light and spoils the result."
        )
        notices.append(Notice(flaw, Kind.PSF, "poor", f"Subtract the background {HOW_TO_CLEAN}."))
    if kernel.ndim > 1 and (shift := _shift(kernel - floor)) is not None:
        pixels = ", ".join(f"{s:+.0f}" for s in shift)
        flaw = f"The PSF is off centre by ({pixels}) pixels, which shifts the result."
        notices.append(Notice(flaw, Kind.PSF, "check", f"Centre the PSF {HOW_TO_CLEAN}."))
    return tuple(notices)


def _is_wrapped(kernel: Array) -> bool:
    """Its peak is at index 0, the light goes on at the far ends, and the middle is dark."""
    peak = np.array(np.unravel_index(kernel.argmax(), kernel.shape))
    at_edge = (np.minimum(peak, kernel.shape - peak) <= 1) & (np.array(kernel.shape) > 4)
    light = kernel - kernel.min()
    if not at_edge[-2:].all() or light[tuple(n // 2 for n in kernel.shape)] > 0.05 * light.max():
        return False
    unwrapped = np.fft.fftshift(light)
    return bool(_spread(unwrapped) < 0.5 * _spread(light))


def _spread(light: Array) -> float:
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in light.shape))
    return float(sum(np.sum(light**2 * offset**2) for offset in offsets))


def _pedestal(kernel: Array) -> float:
    """The level of the brightest plane's rim, if that is flat and far below the peak.

    A box or a tightly cut Gaussian is bright at its rim too, but does not level off there.
    """
    plane = kernel[np.argmax(kernel.max(axis=(1, 2)))] if kernel.ndim == 3 else kernel
    if min(plane.shape) < 7:
        return 0.0
    inset = np.min([np.minimum(i, np.flip(i)) for i in np.indices(plane.shape)], axis=0)
    rim, within = (np.median(plane[inset == n]) for n in (0, max(min(plane.shape) // 8, 1)))
    return float(rim) if 0 < rim < 0.9 * plane.max() and within < 1.25 * rim else 0.0


def _shift(light: Array) -> Array | None:
    """How far a compact spot lies from the origin. The track of a shaken camera is no spot."""
    bright = np.maximum(light - 0.2 * light.max(), 0)
    places = np.argwhere(bright)
    centre = np.array(ndimage.center_of_mass(bright))
    shift = centre - np.array(light.shape) // 2
    scatter = np.atleast_2d(np.cov(places.T, aweights=bright[bright > 0], ddof=0))
    lateral = np.linalg.eigvalsh(scatter[-2:, -2:]) + 0.25
    fill = len(places) / np.prod(np.ptp(places, axis=0) + 1)
    faint = np.argwhere(light > 0.05 * light.max())
    is_even = np.abs(faint.mean(axis=0) - centre)[-2:].max() < 0.5 * lateral[0] ** 0.5 + 0.5
    is_spot = lateral[-1] < 3 * lateral[0] and fill > 0.5 ** (light.ndim / 2) - 0.1 and is_even
    allowed = np.maximum(MOST_SHIFT, 0.5 * np.diag(scatter) ** 0.5)
    return shift if is_spot and (np.abs(shift) > allowed).any() else None
