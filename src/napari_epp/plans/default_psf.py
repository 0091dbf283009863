"""Choose the PSF when none is given: from the image's optics, or else a Gaussian by estimate."""

from dataclasses import replace

import numpy as np

from napari_epp.common import Array, one_if_alike
from napari_epp.errors import InputError
from napari_epp.images import GIVEN, TRANSMITTED, Channel, Excerpt, Image, Layout
from napari_epp.plans.axes import planes_of, settle_axes
from napari_epp.plans.optics import (
    by_channel,
    channels_of,
    microscope_of,
    missing_optics,
    passed_through,
    settle_spacing,
)
from napari_epp.plans.recipe import Recipe
from napari_epp.psf import KIND_FIELDS, Gaussian, Microscope, NoBlur, PsfModel, starting_gaussian

CROP_SIDE = 384
MOST_SCANNED = 24  # crops of a channel, of which the busiest shows the blur


def with_psf(image: Image, recipe: Recipe) -> tuple[Image, Recipe]:
    """Both as they are if the recipe has a PSF. Otherwise it gains one, and the image notices."""
    needs_size = any(isinstance(model, Microscope) for model in recipe.psf)
    if needs_size and image.spacing and not (image.has_pixel_size or recipe.spacing):
        raise InputError(
            "A microscope PSF needs the pixel size, and the image's 1 µm may be a placeholder; "
            "give the spacing in µm."
        )
    if recipe.psf:
        return image, recipe
    models, notices = choose_psf(_as_in_recipe(image, recipe))
    return replace(image, notices=image.notices + notices), replace(recipe, psf=models)


def _as_in_recipe(image: Image, recipe: Recipe) -> Image:
    """With the recipe's axes and pixel size where it has them."""
    return replace(
        image,
        axes=settle_axes(image, recipe.axes)[0],
        spacing=settle_spacing(image.spacing, recipe.spacing)[0],
        origins={**image.origins, **({"spacing": GIVEN} if recipe.spacing else {})},
    )


def choose_psf(image: Image) -> tuple[tuple[PsfModel, ...], tuple[str, ...]]:
    """One model, or one for each channel, and notices that say which and why.

    Only channels that get a Gaussian are read, a few small crops of each.
    """
    models, remarks = map(list, zip(*psf_from_metadata(image), strict=True))
    unknown = [number for number, model in enumerate(models) if model is None]
    # An RGB picture's colours were blurred alike; other channels each have their own wavelength.
    for group in [unknown] if "C" not in image.axes and unknown else [[n] for n in unknown]:
        gaussian = _estimated(image, group)
        for number in group:
            models[number] = gaussian or NoBlur()
            remarks[number].append(_account(gaussian))
    return one_if_alike(models), by_channel(channels_of(image), remarks)


def psf_from_metadata(image: Image) -> list[tuple[PsfModel | None, list[str]]]:
    """Each channel's model, or None where it needs an estimate, with remarks. No pixel is read."""
    channels = channels_of(image)
    has_fluorescence = any(channel.kind != TRANSMITTED for channel in channels)
    return [
        (NoBlur(), [passed_through(channel)])
        if channel.kind == TRANSMITTED and has_fluorescence
        else _from_optics(image, channel)
        for channel in channels
    ]


def _from_optics(image: Image, channel: Channel) -> tuple[Microscope | None, list[str]]:
    if channel.kind and channel.kind not in KIND_FIELDS:
        technique = "transmitted light" if channel.kind == TRANSMITTED else channel.kind
        return None, [f"the image was taken with {technique}, for which there is no PSF model."]
    model, assumptions = microscope_of(channel)
    missing = missing_optics(model)
    if not image.has_pixel_size:
        missing.append("the pixel size")
    elif image.size("Z") > 1 and len(image.spacing or ()) < 3:
        missing.append("the z step")
    if missing:
        listed = " and ".join(filter(None, (", ".join(missing[:-1]), missing[-1])))
        return None, [f"the metadata lack {listed} for a microscope PSF."]
    light = np.ravel(model.emission or model.excitation or ())[0]
    account = f"the PSF is from the metadata: {model.model}, NA {model.na:g}, {light:.0f} nm."
    return model, [account, *assumptions]


def _account(gaussian: Gaussian | None) -> str:
    if gaussian is None:
        return "the image is blank, so it was passed through unchanged."
    sigma = " × ".join(f"{s:g}" for s in gaussian.sigma)
    return f"the PSF is a Gaussian estimated from the image, with σ = {sigma} pixels."


def _estimated(image: Image, channels: list[int]) -> Gaussian | None:
    if "Y" not in image.axes or min(image.size("Y"), image.size("X")) < 16:
        raise InputError(
            "The image has no optics, and its planes are too small to estimate the blur from; "
            "give a PSF."
        )
    crops = [crop for c in channels if (crop := _busiest_crop(image, c)) is not None]
    has_z = "Z" in image.axes or len(image.spacing or ()) == 3
    is_volume = has_z and planes_of(tuple(image.data.shape), image.axes) > 1
    return starting_gaussian(crops, image.spacing, is_volume) if crops else None


def _busiest_crop(image: Image, channel: int) -> Array | None:
    layout = Layout(tuple(image.data.shape), image.axes, "YX")
    _, *sides = layout.frame_shape
    counts = (layout.frames, *(-(-side // CROP_SIDE) for side in sides))
    total = int(np.prod(counts))
    best, most = None, 0.0
    for number in np.random.default_rng(0).choice(total, min(total, MOST_SCANNED), replace=False):
        frame, *places = np.unravel_index(number, counts)
        starts = (
            min(i * CROP_SIDE, max(n - CROP_SIDE, 0)) for i, n in zip(places, sides, strict=True)
        )
        box = (slice(None), *(slice(int(start), int(start) + CROP_SIDE) for start in starts))
        crop = layout.as_volume(
            np.asarray(Excerpt(image.data, layout.index(channel, int(frame), box)))
        )
        values = crop[np.isfinite(crop)].astype(float)
        if values.size and (spread := values.std()) > most:
            best, most = crop[0], spread
    return best
