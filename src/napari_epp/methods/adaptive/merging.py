"""Average a frame with its neighbours in time, wherever they show the same within the noise."""

from collections.abc import Callable

import numpy as np

from napari_epp.camera import Fault
from napari_epp.common import Array, Progress, Steps, within
from napari_epp.methods.adaptive.model import camera_of, faults_and_light, noise_unit, psf_widths
from napari_epp.methods.adaptive.motion import Motion
from napari_epp.methods.settings import Settings
from napari_epp.numerics import f32

# Lengths are in units of the PSF's σ.
SPOT = 1.5  # σ of the neighbourhood that a difference bears on: about a point's image
DISAGREEMENT = (1.2, 3.5)  # the χ² at which a neighbour begins to count less, and is left out
EVENT = 3.0  # standard deviations from which a frame differs from all its neighbours together
EVENT_SCALES = (1, 2, 4)
LIGHT = 8.0  # σ of the neighbourhood that keeps its light
FOLLOWING_SHARE = 0.6  # of the time


def merged(
    frame_at: Callable[[int], Array], own: int, count: int, kernel: Array, settings: Settings
) -> Steps[tuple[Array, Array]]:
    """Frame number `own` of `count`, and how many exposures each of its pixels is now worth.

    With the neighbours b_k moved onto the frame b, and weights w_k from 0 to 1,

        merged = b + trust · Σ w_k (b_k − b) / (1 + Σ w_k)

    w_k falls where that neighbour differs from the frame by more than noise. A faint event can
    pass each such test, so the trust falls where the frame differs from their quieter mean. The
    exposures are one over the sum of the squared shares. Faulty pixels are left as they are.
    """
    unit, widths = noise_unit(settings), np.maximum(psf_widths(kernel), 0.5)
    camera, image = camera_of(settings).in_units_of(unit), frame_at(own)

    def inspected(time: int) -> tuple[Array, Array]:
        return faults_and_light(frame_at(time), kernel, settings)

    faults, light = inspected(own)
    motion = Motion(light, camera, widths)
    following = motion.flows(lambda time: inspected(time)[1], own, count)
    flows = yield from within(following, 0, FOLLOWING_SHARE)
    change, weights, squares = np.zeros((3, *light.shape), f32)
    seen = motion.seen(light)
    for time in (time for time in range(count) if time != own):
        yield Progress(FOLLOWING_SHARE + (1 - FOLLOWING_SHARE) * time / count, "Merging")
        its_faults, other = inspected(time)
        other[(its_faults != Fault.NONE) & (its_faults != Fault.HOT)] = np.nan
        other = motion.back(other, flows[time], motion.pixels)
        is_unknown = np.isnan(other) | (faults != Fault.NONE)
        np.copyto(other, light, where=is_unknown)
        weight = _agreement(motion, motion.seen(other) - seen)
        weight[is_unknown] = 0
        change += weight * (other - light)
        weights += weight
        squares += weight**2

    share = 1 / (1 + weights)
    trust = _trust(motion, light, share * change, share**2 * (squares + weights**2))
    share *= trust
    change *= share
    exposures = 1 / ((1 - share * weights) ** 2 + share**2 * squares)
    change -= _added_light(motion, change, camera.variance(light + change) * share * weights)
    return image + np.multiply(change, unit, dtype=np.result_type(image, f32)), exposures


def _agreement(motion: Motion, difference: Array) -> Array:
    """From 0 to 1 at each pixel, for the difference of two frames as `motion` sees them."""
    samples, (first, last) = motion.samples, DISAGREEMENT
    chi2 = (difference / samples.noise(motion.widths)) ** 2 / 2
    chi2 = samples.mean(chi2, samples, SPOT * motion.widths)
    return motion.pixels.mean(np.clip((last - chi2) / (last - first), 0, 1), samples)


def _trust(motion: Motion, light: Array, change: Array, variance: Array) -> Array:
    """Near 0 around a change that is more than noise, which has this `variance` over a pixel's."""
    samples, excess = motion.samples, np.zeros(motion.samples.counts, f32)
    for scale in EVENT_SCALES:
        widths = scale * motion.widths
        chance = samples.noise(widths) ** 2 * samples.mean(variance, motion.pixels, widths)
        chi2 = (motion.seen(light + change, scale) - motion.seen(light, scale)) ** 2
        chi2 /= chance + f32(1e-12)
        excess += samples.mean(np.clip(chi2 - EVENT**2, 0, 1e6), samples, SPOT * widths)
    return motion.pixels.mean(1 / (1 + excess**2), samples)


def _added_light(motion: Motion, change: Array, doubt: Array) -> Array:
    """The light that `change` adds to each neighbourhood, shared out by each pixel's `doubt`.

    Bleaching and slow signals may be too faint to show in any spot, but not in this sum.
    """
    nodes, widths = motion.nodes, LIGHT * motion.widths
    added, total = (nodes.mean(values, motion.pixels, widths) for values in (change, doubt))
    return doubt * motion.pixels.mean(added / (total + f32(1e-12)), nodes)
