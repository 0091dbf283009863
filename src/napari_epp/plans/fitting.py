"""Fit the microscopes to a few crops: one pupil for each objective, or STED's resolution."""

import math
from collections import defaultdict

import numpy as np

from napari_epp.calibration import STAGE, ChannelCrops, Crop, finalised, fit_pupil
from napari_epp.camera import saturation_level, unseen_regions
from napari_epp.common import (
    Array,
    Shape,
    Sliceable,
    Steps,
    each_within,
    for_channel,
    share,
    within,
)
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.crops import Crops, evenly_spread
from napari_epp.plans.plan import Plan
from napari_epp.plans.resolution import fit_resolution
from napari_epp.psf import COARSEST_PIXEL, Microscope, Target, fit_notice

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


def fit_psfs(plan: Plan, data: Sliceable) -> Steps[Plan]:
    """The plan with fitted microscopes and their blurs. Only a stack can show a pupil."""
    layout, spacing = plan.layout, plan.recipe.spacing
    count, planes = layout.channels, layout.frame_shape[0]
    models = [for_channel("PSFs", plan.recipe.psf, channel, count) for channel in range(count)]
    targets = [Target(3, spacing, channel, count, planes) for channel in range(count)]
    wanted = {
        channel: model.for_target(targets[channel])
        for channel, model in enumerate(models)
        if isinstance(model, Microscope)
        and channel not in plan.left_as_is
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
        plan, notice = yield from share(fit_resolution(plan, data, channel, nominal), done, fits)
        notices[channel].append(notice)
    for done, nominals in enumerate(objectives.values(), len(unresolved)):
        steps = each_within(_fit(plan, data, nominals, spacing), single_threaded_blas)
        pupil = yield from share(steps, done, fits)
        wavelength = float(np.mean([optics.wavelength for optics in nominals.values()]))
        for channel, optics in nominals.items():
            if pupil is not None:
                optics = finalised(optics.with_pupil_of(pupil), wavelength)
                plan = plan.with_microscope(channel, optics)
            notices[channel].append(fit_notice(optics) or UNDECIDED)
    return plan.with_notices(notices)


def _wants_pupil(plan: Plan, channel: int, optics: Microscope) -> bool:
    """STED's focus is shaped by its doughnut, and says too little of the pupil."""
    is_open = not optics.is_fitted and optics.model != "sted"
    return is_open and plan.recipe.settings[channel].fit_psf and len(plan.blurs[channel].middle) > 1


def _fit(
    plan: Plan, data: Sliceable, nominals: dict[int, Microscope], spacing: tuple[float, ...]
) -> Steps[Microscope | None]:
    """Fit one pupil to these channels, or to a few from across them if they are many."""
    usable = [channel for channel, optics in nominals.items() if _can_show_psf(optics, spacing)]
    if not usable:
        return None
    count, channels = min(len(usable), MOST_CHANNELS), []
    for done in range(count):
        channel = usable[done * len(usable) // count]
        binning = _binning(plan.layout.frame_shape, nominals[channel], spacing)
        reading = share(_detailed_crops(plan, data, channel, spacing, binning), done, count)
        channels.append(ChannelCrops(nominals[channel], (yield from within(reading, 0, 0.1))))
    return (yield from within(fit_pupil(channels), 0.1, 1))


def _can_show_psf(optics: Microscope, spacing: tuple[float, ...]) -> bool:
    axial, lateral = optics.nyquist()
    return min(spacing[1:]) <= COARSEST_PIXEL * lateral and spacing[0] <= COARSEST_Z * axial


def _binning(frame: Shape, optics: Microscope, spacing: tuple[float, ...]) -> Shape:
    """Down to the Nyquist limit: finer pixels would only narrow the field that a crop shows."""
    axial, lateral = optics.nyquist()
    most_binning = (1, *MOST_BINNING[1:]) if optics.is_skewed else MOST_BINNING  # or it would smear
    limits = zip((axial, lateral, lateral), spacing, most_binning, frame, strict=True)
    return tuple(max(min(int(need / step), most, n // 32), 1) for need, step, most, n in limits)


def _detailed_crops(
    plan: Plan, data: Sliceable, channel: int, spacing: tuple[float, ...], binning: Shape
) -> Steps[list[Crop]]:
    """A small frame whole; otherwise the two crops with the most detail, at two depths if deep."""
    frame = plan.layout.frame_shape
    shape, wanted = _crop_shape(tuple(n // f for n, f in zip(frame, binning, strict=True)))
    shape = tuple(n * f for n, f in zip(shape, binning, strict=True))
    crops = Crops(data, plan.layout, channel, shape, evenly_spread, plan.flicker)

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
    """The shape of the crops, and how many of them to take."""
    planes = min(frame[0], MOST_PLANES)
    count = 1 if math.prod(frame) <= 1.5 * VOXELS and frame[0] <= 1.25 * planes else 2
    area = VOXELS // count // planes
    rows = min(frame[1], max(math.isqrt(area), area // frame[2]))
    return (planes, rows, min(frame[2], area // rows)), count


def _usable(pixels: Array) -> Array:
    """With NaN wherever the camera was saturated, or nothing was imaged."""
    unusable = unseen_regions(pixels) | ~np.isfinite(pixels)
    if unusable.all():
        return np.full(pixels.shape, np.nan)
    pixels = np.where(unusable, pixels[~unusable].min(), pixels).astype(float)
    if (full := saturation_level([pixels])) is not None:
        unusable |= pixels >= full
    return np.where(unusable, np.nan, pixels)


def _detail(pixels: Array) -> float:
    """The contrast between neighbouring patches, which noise and hot pixels hardly raise."""
    patches = Crop(pixels, (1, 1, 1)).binned((1, *np.minimum(pixels.shape[1:], 3))).pixels
    steps = np.abs(np.diff(patches, axis=2))
    return float(np.nansum(steps) / max(steps.size, 1))
