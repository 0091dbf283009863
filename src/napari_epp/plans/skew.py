"""Settle a light sheet's skew between the recipe, the file and what the pixels show."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from napari_epp.camera import Sample, Shears
from napari_epp.common import for_channel, one_if_alike
from napari_epp.images import Image
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.axes import blurred_axes, layout_of
from napari_epp.plans.crops import Crops, evenly_spread
from napari_epp.psf import Blur, Microscope, PsfModel, Target, is_sheared, stage_step

CROP_SHAPE = (48, 128, 96)
MOST_SCANNED = 8
SMALLEST_SIDE = 8
THINNEST_SHEET = 0.6  # µm; what it blocks, any real sheet does


def with_stated_skew(model: Microscope, stated: float | None) -> Microscope:
    is_open = model.model == "light-sheet" and model.skew is None
    return replace(model, skew=stated) if is_open else model


def with_skew_of(image: Image, models: Iterable[PsfModel]) -> Image:
    """The image with the skew that these PSFs have, or its own if they say nothing of one."""
    sheets = (m for m in models if isinstance(m, Microscope) and m.model == "light-sheet")
    return replace(image, skew=next((m.skew for m in sheets if m.skew is not None), image.skew))


def settle_skew(
    image: Image, models: tuple[PsfModel, ...], checks: Sequence[bool]
) -> tuple[tuple[PsfModel, ...], tuple[Notice, ...]]:
    """Of the channels that it `checks`, the first to show a skew decides for all."""
    count = len(checks)
    each = [for_channel("PSFs", models, number, count) for number in range(count)]
    skewed = {
        number: model
        for number, model in enumerate(each)
        if isinstance(model, Microscope) and model.is_skewed and blurred_axes(image, model) == 3
    }
    checked = [number for number in skewed if checks[number]]
    if not checked or image.restored_by or len(image.spacing or ()) < 3:
        return models, ()
    stated = skewed[checked[0]].skew or 0
    found = (_shown(image, n, skewed[n].for_target(Target(3, None, n, count))) for n in checked)
    shown = next((skew for skew in found if skew is not None), None)
    if shown is not None:
        each = [replace(skewed[n], skew=shown) if n in skewed else each[n] for n in range(count)]
    return one_if_alike(each), (_notice(stated, shown),)


def as_imaged(optics: Microscope, image: Image) -> Microscope:
    """With the skew of an image of beads, which need not have been taken as the specimen was."""
    if optics.model == "light-sheet" and image.skew is not None:
        optics = replace(optics, skew=image.skew)
    (settled,), _ = settle_skew(image, (optics,), [True])
    return replace(optics, skew=with_skew_of(image, [settled]).skew) if optics.is_skewed else optics


def unused_skew_notices(
    image: Image, models: tuple[PsfModel, ...], blurs: Iterable[Blur]
) -> tuple[Notice, ...]:
    """A skew matters only where the planes are deblurred together."""
    is_upright = any(len(blur.middle) > 1 and not is_sheared(blur.middle) for blur in blurs)
    if not (image.skew and is_upright) or any(m.model == "light-sheet" for m in models):
        return ()
    finding = f"The file states a skew of {image.skew:g}°, and this PSF is not sheared."
    remedy = "If objects lean in the yz view, choose a light sheet, or beads taken the same way."
    return (Notice(finding, Kind.OPTICS, "check", remedy),)


def _shown(image: Image, channel: int, optics: Microscope) -> float | None:
    """The optics' skew, its opposite or 0; None if the channel cannot tell."""
    layout = layout_of(image, 3)
    if min(layout.frame_shape) < SMALLEST_SIDE:
        return None
    (step, *pixel), skew = image.spacing or (), optics.skew or 0
    advance, drift = step * np.array(stage_step(skew)) / (1, pixel[0])
    upright = replace(optics.nominal(), skew=0)
    # Planes that lie far apart show a direction only through a sheet that spans them.
    thin, spanning = (
        replace(upright, sheet_thickness=sheet).array((advance, *pixel))
        for sheet in (THINNEST_SHEET, max(THINNEST_SHEET, 2 * advance))
    )
    crops = Crops(image.data, layout, channel, CROP_SHAPE, evenly_spread)
    if (crop := crops.busiest(MOST_SCANNED)) is None:
        return None
    with single_threaded_blas():
        shears = Shears(Sample([crop], thin, None, hot_pixels=False))
        if shears.is_upright(thin, drift):
            return 0.0
        direction = shears.direction(spanning, drift)
    return direction and direction * skew


def _notice(stated: float, shown: float | None) -> Notice:
    if shown is None:
        finding = f"The image is too dim or coarse to confirm the skew of {stated:g}°."
        remedy = "If objects lean in the 3D view, give the other sign, or 0."
        return Notice(finding, Kind.OPTICS, remedy=remedy)
    if shown == stated:
        return Notice(f"The image confirms the skew of {stated:g}°.", Kind.OPTICS)
    if shown:
        finding = (
            f"The image leans the other way, so the skew of {stated:g}° was taken as {shown:g}°."
        )
    else:
        finding = f"The image is upright, so the skew of {stated:g}° was not applied."
    return Notice(finding, Kind.OPTICS)
