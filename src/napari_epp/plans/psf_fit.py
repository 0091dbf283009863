"""Fit the microscopes to a few crops: one pupil for each objective, or STED's resolution."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from napari_epp.calibration import STAGE, ChannelCrops, Crop, fit_pupil, round_and_register
from napari_epp.camera import Sample, inspect, saturation_level, unseen_regions
from napari_epp.common import (
    Array,
    Shape,
    Steps,
    each_within,
    share,
    within,
)
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.measuring import Crops, evenly_spread, sample
from napari_epp.plans.plan import Plan, Source
from napari_epp.psf import COARSEST_PIXEL, USUAL_RESOLUTION, Microscope, fit_notice

VOXELS = 820_000  # that a fit looks at, after binning
MOST_PLANES = 48
MOST_SCANNED = 24
MOST_CHANNELS = 6  # that a fit looks at
COARSEST_Z = 4  # times the Nyquist limit; beyond it, most of the specimen lies between the planes
MOST_BINNING = (2, 3, 3)
UNDECIDED = Notice(
    "The image is too small, coarse, dim or featureless to show its PSF, "
    "so the nominal one was used.",
    Kind.PSF_FIT,
)

WIDEST = 160.0  # nm; the search starts here, so a soft specimen cannot ask for a confocal PSF
FINEST = 20.0
# Of the widest resolution that an image allows. The specimen's own width and the noise put that at
# 1.2 to 2.5 times the true one, and a PSF that is too narrow only leaves some blur.
CAUTION = 0.6


def fit_psfs(plan: Plan) -> Steps[Plan]:
    """Return the plan with fitted microscopes and their blurs. Only a stack can show a pupil."""
    models, spacing = [channel.model for channel in plan.channels], plan.image.spacing
    wanted = {
        channel: model
        for channel, model in enumerate(models)
        if isinstance(model, Microscope)
        and not plan.channels[channel].skipped
        and (model.lacks_resolution or _wants_pupil(plan, channel, model))
    }
    if not wanted or spacing is None:
        return plan
    unresolved = {channel: optics for channel, optics in wanted.items() if optics.lacks_resolution}
    objectives: dict[object, dict[int, Microscope]] = defaultdict(dict)
    for channel, optics in wanted.items():
        if channel not in unresolved:
            objectives[optics.objective][channel] = optics

    notices: list[list[Notice]] = [[] for _ in models]
    fits = len(unresolved) + len(objectives)
    for done, (channel, nominal) in enumerate(unresolved.items()):
        plan, notice = yield from share(_fit_resolution(plan, channel, nominal), done, fits)
        notices[channel].append(notice)
    for done, nominals in enumerate(objectives.values(), len(unresolved)):
        steps = each_within(_fit(plan, nominals, spacing), single_threaded_blas)
        pupil = yield from share(steps, done, fits)
        wavelength = float(np.mean([optics.wavelength for optics in nominals.values()]))
        for channel, optics in nominals.items():
            if pupil is not None:
                optics = round_and_register(optics.with_pupil_of(pupil), wavelength)
                plan = plan.with_microscope(channel, optics)
            notices[channel].append(fit_notice(optics) or UNDECIDED)
    return plan.with_notices(notices)


def _wants_pupil(plan: Plan, channel: int, optics: Microscope) -> bool:
    """Return whether to fit a pupil. STED's doughnut shapes its focus, and hides the pupil."""
    is_open = not optics.is_fitted and optics.model != "sted"
    return is_open and plan.settings(channel).fit_psf and len(plan.kernel(channel)) > 1


def _fit(
    plan: Plan, nominals: dict[int, Microscope], spacing: tuple[float, ...]
) -> Steps[Microscope | None]:
    """Fit one pupil to these channels, or to a few from across them if they are many."""
    usable = [channel for channel, optics in nominals.items() if _can_show_psf(optics, spacing)]
    if not usable:
        return None
    count, channels = min(len(usable), MOST_CHANNELS), []
    for done in range(count):
        channel = usable[done * len(usable) // count]
        binning = _binning(plan.layout.frame_shape, nominals[channel], spacing)
        reading = share(_detailed_crops(plan, channel, spacing, binning), done, count)
        channels.append(ChannelCrops(nominals[channel], (yield from within(reading, 0, 0.1))))
    return (yield from within(fit_pupil(channels), 0.1, 1))


def _can_show_psf(optics: Microscope, spacing: tuple[float, ...]) -> bool:
    axial, lateral = optics.nyquist()
    return min(spacing[1:]) <= COARSEST_PIXEL * lateral and spacing[0] <= COARSEST_Z * axial


def _binning(frame: Shape, optics: Microscope, spacing: tuple[float, ...]) -> Shape:
    """Return the binning down to the Nyquist limit, which widens the field that a crop shows."""
    axial, lateral = optics.nyquist()
    most_binning = (1, *MOST_BINNING[1:]) if optics.is_skewed else MOST_BINNING  # or it would smear
    limits = zip((axial, lateral, lateral), spacing, most_binning, frame, strict=True)
    return tuple(max(min(int(need / step), most, n // 32), 1) for need, step, most, n in limits)


def _detailed_crops(
    plan: Plan, channel: int, spacing: tuple[float, ...], binning: Shape
) -> Steps[list[Crop]]:
    """Return a small frame whole, or else the two most detailed crops, at two depths if deep."""
    frame = plan.layout.frame_shape
    shape, wanted = _crop_shape(tuple(n // f for n, f in zip(frame, binning, strict=True)))
    shape = tuple(n * f for n, f in zip(shape, binning, strict=True))
    crops = Crops.of(plan, channel, shape, evenly_spread)

    def offset(number: int) -> float:
        _, (first_plane, _, _) = crops.place(number)
        return (first_plane + (shape[0] - frame[0]) / 2) * spacing[0]

    def binned(pixels: Array, offset: float = 0.0) -> Crop:
        half_stack = (frame[0] - 1) / 2 * spacing[0]
        return Crop(_usable(pixels), spacing, offset, half_stack).binned(binning)

    detail = yield from crops.scan(lambda x: _detail(binned(x).pixels), MOST_SCANNED, STAGE)
    best, *others = sorted(detail, key=lambda n: (detail[n], offset(n), n), reverse=True)
    elsewhere = [n for n in others if offset(n) != offset(best) and detail[n] > 0.1 * detail[best]]
    return [binned(crops.read(n), offset(n)) for n in [best, *elsewhere, *others][:wanted]]


def _crop_shape(frame: Shape) -> tuple[Shape, int]:
    """Return the shape of the crops, and how many of them to take."""
    planes = min(frame[0], MOST_PLANES)
    count = 1 if math.prod(frame) <= 1.5 * VOXELS and frame[0] <= 1.25 * planes else 2
    area = VOXELS // count // planes
    rows = min(frame[1], max(math.isqrt(area), area // frame[2]))
    return (planes, rows, min(frame[2], area // rows)), count


def _usable(pixels: Array) -> Array:
    """Return the pixels with NaN wherever the camera was saturated, or nothing was imaged."""
    unusable = unseen_regions(pixels) | ~np.isfinite(pixels)
    if unusable.all():
        return np.full(pixels.shape, np.nan)
    pixels = np.where(unusable, pixels[~unusable].min(), pixels).astype(float)
    if (full := saturation_level([pixels])) is not None:
        unusable |= pixels >= full
    return np.where(unusable, np.nan, pixels)


def _detail(pixels: Array) -> float:
    """Return the contrast between neighbouring patches, which noise and hot pixels hardly raise."""
    patches = Crop(pixels, (1, 1, 1)).binned((1, *np.minimum(pixels.shape[1:], 3))).pixels
    steps = np.abs(np.diff(patches, axis=2))
    return float(np.nansum(steps) / max(steps.size, 1))


def _fit_resolution(plan: Plan, channel: int, optics: Microscope) -> Steps[tuple[Plan, Notice]]:
    """Give a STED channel its resolution, which depends on the dye and the depleting power."""
    source: Source = "measured"
    if plan.settings(channel).fit_psf:
        crops = yield from sample(plan, channel)
        widest = _widest(plan, channel, optics, crops, WIDEST)
        if widest < WIDEST / 2:  # near the end of what one inspection tries
            widest = _widest(plan, channel, optics, crops, WIDEST / 2)
        resolution = max(round(CAUTION * widest), FINEST)
        finding = f"The resolution was estimated from the image, cautiously, as {resolution:g} nm."
    else:
        resolution, source = USUAL_RESOLUTION, "assumed"
        finding = f"The resolution is not known, and was taken as {resolution:g} nm."
    plan = plan.with_microscope(channel, replace(optics, resolution=resolution), source)
    return plan, Notice(finding, Kind.PSF_FIT, remedy="Give it if you have measured it.")


def _widest(plan: Plan, channel: int, optics: Microscope, crops: list[Array], most: float) -> float:
    """Return the coarsest resolution, up to `most` nm, that the crops' detail allows."""
    kernel = plan.with_microscope(channel, replace(optics, resolution=most)).kernel(channel)
    settings = plan.settings(channel)
    with single_threaded_blas():
        found = inspect(Sample(crops, kernel, settings.saturation, settings.hot_pixels), kernel)
    return most * found.widest_psf
