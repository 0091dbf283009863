"""Average a frame with its neighbours in time, wherever they show the same within the noise."""

from collections.abc import Iterable, Iterator

import numpy as np

from napari_epp.camera import Fault
from napari_epp.common import Array, Progress, Shape, Steps, within
from napari_epp.methods.adaptive.model import camera_of, faults_and_light, noise_unit, psf_widths
from napari_epp.methods.adaptive.motion import Motion
from napari_epp.methods.settings import Settings
from napari_epp.numerics import Lattice, f32

NARROWEST = 1.0  # pixels, for the PSF's σ: neighbourhoods need enough of them
# Lengths are in units of that σ.
SPOT = 2.0  # σ of the neighbourhood that a difference bears on: about a point's image
LIGHT = 12.0  # σ of the neighbourhood that keeps its light
DISAGREEMENT = (1.5, 4.5)  # the χ² at which a neighbour begins to count less, and is left out
MOST_SCATTER = 2.0  # that may pass for noise; up to here, a mean errs less than one frame anyway
EVENT = 2.5  # standard deviations from which a frame differs from all its neighbours together
HALF_TRUSTED = 0.25  # the mean excess of χ² around such a place that halves the neighbours' share
EVENT_SCALES = (1, 2, 4)
FOLLOWING_SHARE = 0.6  # of the time


def merged(
    frames: Iterable[Array], own: int, corner: Shape, kernel: Array, settings: Settings
) -> Steps[tuple[Array, Array]]:
    """Number `own` of the frames, and how many exposures each of its pixels is now worth.

    With the neighbours b_k moved onto the frame b, and weights w_k from 0 to 1,

        merged = b + trust · Σ w_k (b_k − b) / (1 + Σ w_k)

    w_k falls where that neighbour differs from the frame by more than noise. A faint event can
    pass each such test, so the trust falls where the frame differs from their quieter mean. The
    exposures are one over the sum of the squared shares.
    The frames start at `corner` of the whole ones.
    """
    unit, widths = noise_unit(settings), np.maximum(psf_widths(kernel), NARROWEST)
    camera, lights, gaps = camera_of(settings).in_units_of(unit), [], []
    for time, frame in enumerate(frames):
        its_faults, its_light = faults_and_light(frame, kernel, settings)
        lights.append(its_light)
        gaps.append((its_faults == Fault.MISSING) | (its_faults == Fault.UNSEEN))
        if time == own:
            image, faults = frame, its_faults
    if len(lights) == 1 or image.size == 1:
        return image, np.ones(image.shape, f32)
    motion = Motion(Lattice(image.shape, corner), camera, widths)
    flows = yield from within(motion.flows(list(map(motion.seen, lights)), own), 0, FOLLOWING_SHARE)

    light, others = lights[own], [time for time in range(len(lights)) if time != own]
    seen = [motion.seen(light)]
    for time in others:
        yield Progress(FOLLOWING_SHARE + (1 - FOLLOWING_SHARE) * time / len(lights), "Merging")
        lights[time][gaps[time]] = np.nan
        lights[time] = motion.back(lights[time], flows[time], motion.pixels)
        gaps[time] = np.isnan(lights[time]) | gaps[own]
        np.copyto(lights[time], light, where=gaps[time])
        seen.append(motion.seen(lights[time]))

    change, weights, squares = np.zeros((3, *light.shape), f32)
    for time, weight in zip(others, _agreements(motion, seen), strict=True):
        weight[gaps[time]] = 0
        change += weight * (lights[time] - light)
        weights += weight
        squares += weight**2
    del lights

    share = 1 / (1 + weights)
    trust = _trust(motion, light, share * change, share**2 * (squares + weights**2))
    share *= trust
    change *= share
    exposures = 1 / ((1 - share * weights) ** 2 + share**2 * squares)
    change -= _added_light(motion, change, camera.variance(light + change) * share * weights)
    # Hot pixels are left for the solver to find, and a limit stays one unless it was only noise.
    is_kept = (faults == Fault.HOT) | (faults == Fault.SATURATED) & (-change < camera.noise(light))
    change[is_kept], exposures[is_kept] = 0, 1
    return image + np.multiply(change, unit, dtype=np.result_type(image, f32)), exposures


def _agreements(motion: Motion, seen: list[Array]) -> Iterator[Array]:
    """Each neighbour's weight at each pixel. `seen` holds the frame first, and then them.

    A strict test would keep the frame's own peaks of noise, and a lax one would blur what moves
    unfollowed. The scatter of all frames tells the two apart, as it is far better known.
    """
    samples, (first, last) = motion.samples, DISAGREEMENT
    chance = samples.noise(motion.widths) ** 2

    def chi2(squares: Array) -> Array:
        return samples.mean(squares / chance, samples, SPOT * motion.widths)

    scatter = chi2(np.var(seen, axis=0, ddof=1))
    # Real noise is often stronger at this scale than between pixels. Calm places nearby show it.
    calm = motion.nodes.mean(1 / np.maximum(scatter, 1), samples, LIGHT * motion.widths)
    usual = np.minimum(1 / samples.mean(calm, motion.nodes), MOST_SCATTER)
    strictness = np.maximum(scatter / usual, 1) / usual
    for other in seen[1:]:
        apart = strictness * chi2((other - seen[0]) ** 2 / 2)
        yield motion.pixels.mean(np.clip((last - apart) / (last - first), 0, 1), samples)


def _trust(motion: Motion, light: Array, change: Array, variance: Array) -> Array:
    """Near 0 around a change that is more than noise, which has this `variance` over a pixel's."""
    samples, excess = motion.samples, np.zeros(motion.samples.counts, f32)
    for scale in EVENT_SCALES:
        widths = scale * motion.widths
        chance = samples.noise(widths) ** 2 * samples.mean(variance, motion.pixels, widths)
        chi2 = (motion.seen(light + change, scale) - motion.seen(light, scale)) ** 2
        chi2 /= chance + f32(1e-12)
        excess += samples.mean(np.clip(chi2 - EVENT**2, 0, 1e6), samples, SPOT * widths)
    return motion.pixels.mean(1 / (1 + (excess / HALF_TRUSTED) ** 2), samples)


def _added_light(motion: Motion, change: Array, doubt: Array) -> Array:
    """The light that `change` adds to each neighbourhood, shared out by each pixel's `doubt`.

    Bleaching and slow signals may be too faint to show in any spot, but not in this sum.
    """
    nodes, widths = motion.nodes, LIGHT * motion.widths
    added, total = (nodes.mean(values, motion.pixels, widths) for values in (change, doubt))
    return doubt * motion.pixels.mean(added / (total + f32(1e-12)), nodes)
