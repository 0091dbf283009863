"""Settle each channel's PSF: the user's, or else that of its optics, or else a Gaussian."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from napari_epp.common import for_channel, one_if_alike
from napari_epp.errors import InputError
from napari_epp.images import TRANSMITTED, Channel, Image
from napari_epp.notices import Kind, Notice
from napari_epp.plans.channels import by_channel, channels_of
from napari_epp.plans.gaussians import estimate_gaussians
from napari_epp.plans.optics import contradictions, filled_from, microscope_kind, missing_optics
from napari_epp.plans.skew import settle_skew, with_skew_of, with_stated_skew
from napari_epp.psf import (
    IMPLIED_KINDS,
    KIND_FIELDS,
    Gaussian,
    Microscope,
    NoBlur,
    PsfModel,
    Target,
)

Psfs: TypeAlias = tuple[tuple[PsfModel, ...], tuple[Notice, ...]]  # one, or one for each channel


def microscopes_with(image: Image, optics: Mapping[str, Any]) -> Psfs:
    """Each channel's own kind of microscope, with the fields that the user gave."""
    channels = channels_of(image)
    implied = next((kind for name, kind in IMPLIED_KINDS.items() if optics.get(name)), None)
    kinds, notices = zip(*(microscope_kind(one, implied) for one in channels), strict=True)
    return tuple(Microscope(kind, **optics) for kind in kinds), by_channel(channels, notices)


def settle_psfs(image: Image, given: tuple[PsfModel, ...]) -> Psfs:
    """Pixels are read only for channels that have neither a given PSF nor optics."""
    if not given:
        return _defaults(image)
    if not any(isinstance(model, Microscope) for model in given):
        return given, ()
    if image.spacing and not image.has_pixel_size:
        raise InputError(
            "A microscope PSF needs the pixel size, and the image's 1 µm may be a placeholder; "
            "give the spacing in µm."
        )
    given = tuple(
        with_stated_skew(m, image.skew) if isinstance(m, Microscope) else m for m in given
    )
    if not image.channels:
        return given, ()
    channels = channels_of(image)
    completed = (_completed(given, channels, number) for number in range(len(channels)))
    models, notices = zip(*completed, strict=True)
    return one_if_alike(models), by_channel(channels, notices)


def is_unaided(image: Image, given: tuple[PsfModel, ...]) -> bool:
    """Whether the image would get these PSFs by itself, as when a form or a recipe repeats them."""
    if not given:
        return True
    nominal = (model.nominal() if isinstance(model, Microscope) else model for model in given)
    try:
        needs_estimate = any(model is None for model, _ in psf_from_metadata(image))
        if needs_estimate and not any(isinstance(model, Gaussian | NoBlur) for model in given):
            return False  # an estimate gives nothing else, so no pixel need be read
        return one_if_alike(nominal) == _defaults(image)[0]
    except InputError:  # it is too small to estimate a PSF from
        return False


def _completed(
    given: tuple[PsfModel, ...], channels: list[Channel], number: int
) -> tuple[PsfModel, list[Notice]]:
    """One channel's given PSF. A microscope has its gaps filled from the channel's optics."""
    model, channel = for_channel("PSFs", given, number, len(channels)), channels[number]
    if not isinstance(model, Microscope):
        return model, []
    model = model.for_target(Target(2, channel=number, channels=len(channels)))
    if channel.kind == TRANSMITTED and model.emission is None:
        return NoBlur(), [transmitted_notice(channel)]
    filled, assumptions = filled_from(model, channel)
    if len(channels) > 1 and (missing := missing_optics(filled)):
        raise InputError(
            f"A microscope PSF needs what the metadata of {channel.label(number)} lack; "
            f"set {' and '.join(missing)}."
        )
    return filled, [*contradictions(model, channel), *assumptions.values()]


def _defaults(image: Image) -> Psfs:
    models, notices = map(list, zip(*psf_from_metadata(image), strict=True))
    unknown = [number for number, model in enumerate(models) if model is None]
    for number, model in zip(unknown, estimate_gaussians(image, unknown), strict=True):
        models[number] = model
        notices[number].append(_estimate_notice(model))
    return one_if_alike(models), by_channel(channels_of(image), notices)


def psf_from_metadata(image: Image) -> list[tuple[PsfModel | None, list[Notice]]]:
    """Each channel's model, or None where it needs an estimate, and why. No pixel is read."""
    channels = channels_of(image)
    has_fluorescence = any(channel.kind != TRANSMITTED for channel in channels)
    return [
        (NoBlur(), [transmitted_notice(channel)])
        if channel.kind == TRANSMITTED and has_fluorescence
        else _from_optics(image, channel)
        for channel in channels
    ]


def with_shown_skew(image: Image) -> Image:
    """The image with the skew that its pixels show, and a notice if that is not the stated one."""
    if not image.skew:
        return image
    models = tuple(model or NoBlur() for model, _ in psf_from_metadata(image))
    try:
        models, notices = settle_skew(image, models, [True] * len(models))
    except InputError:  # optics that make no sense must not keep a file from opening
        return image
    shown = with_skew_of(image, models)
    return image if shown.skew == image.skew else replace(shown, notices=image.notices + notices)


def _from_optics(image: Image, channel: Channel) -> tuple[Microscope | None, list[Notice]]:
    if channel.kind and channel.kind not in KIND_FIELDS:
        technique = "transmitted light" if channel.kind == TRANSMITTED else channel.kind
        reason = f"The image was taken with {technique}, for which there is no PSF model."
        return None, [Notice(reason, Kind.OPTICS)]
    kind, guesses = microscope_kind(channel)
    model, assumptions = filled_from(with_stated_skew(Microscope(kind), image.skew), channel)
    missing = missing_optics(model)
    if not image.has_pixel_size:
        missing.append("the pixel size")
    elif image.size("Z") > 1 and len(image.spacing or ()) < 3:
        missing.append("the z step")
    if missing:
        listed = " and ".join(filter(None, (", ".join(missing[:-1]), missing[-1])))
        return None, [Notice(f"The metadata lack {listed} for a microscope PSF.", Kind.OPTICS)]
    light = np.ravel(model.emission or model.excitation or ())[0]
    source = f"The PSF is from the metadata: {model.model}, NA {model.na:g}, {light:.0f} nm."
    return model, [Notice(source, Kind.PSF), *guesses, *assumptions.values()]


def transmitted_notice(channel: Channel) -> Notice:
    origin = channel.origins.get("kind", "its metadata")
    reason = origin if channel.is_assumed("kind") else f"by {origin}"
    finding = f"The light is transmitted ({reason}), so it was passed through unchanged."
    return Notice(finding, Kind.PSF)


def _estimate_notice(model: Gaussian | NoBlur) -> Notice:
    if isinstance(model, NoBlur):
        return Notice("The image is blank, so it was passed through unchanged.", Kind.PSF)
    sigma = " × ".join(f"{s:g}" for s in model.sigma)
    finding = f"The PSF is a Gaussian estimated from the image, with σ = {sigma} pixels."
    return Notice(finding, Kind.PSF)
