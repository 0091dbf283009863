"""Settle the PSF's description and the pixel size between an image and a recipe."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_epp.common import for_channel, one_if_alike
from napari_epp.errors import InputError
from napari_epp.images import ASSUMED, OPTICS_NAMES, TRANSMITTED, Channel, Image, Layout
from napari_epp.plans.recipe import Recipe
from napari_epp.psf import KIND_FIELDS, STOKES_RATIO, Microscope, NoBlur, PsfModel, Spacing, Target

_EMISSIONS = {  # nm, by the words in a channel's name
    "dapi|hoechst": 460.0,
    "e?cfp": 475.0,
    "m?e?gfp|fitc": 515.0,
    "e?yfp": 527.0,
    "tritc|cy3|m?rfp|dsred|tdtomato": 580.0,
    "mcherry|texas ?red|txred": 610.0,
    "cy5": 670.0,
}


def settle_models(
    image: Image, wanted: tuple[PsfModel, ...]
) -> tuple[tuple[PsfModel, ...], tuple[str, ...]]:
    """One model, or one for each channel, with the gaps filled from the image; and notices."""
    if not image.channels or not any(isinstance(model, Microscope) for model in wanted):
        return wanted, ()
    channels, models, remarks = channels_of(image), [], []
    for number, channel in enumerate(channels):
        model = for_channel("PSFs", wanted, number, len(channels))
        notes: list[str] = []
        if isinstance(model, Microscope):
            own = model.for_target(Target(2, channel=number, channels=len(channels)))
            model, notes = _filled(own, channel)
            if len(channels) > 1 and isinstance(model, Microscope):
                _check_complete(model, channel.label(number))
        models.append(model)
        remarks.append(notes)
    return one_if_alike(models), by_channel(channels, remarks)


def channels_of(image: Image) -> list[Channel]:
    """An entry for each channel that is deblurred, where each colour counts as one."""
    layout = Layout(tuple(image.data.shape), image.axes, "X")
    axis = image.axes.find("C")
    return [
        image.channel(layout.index(number, 0)[axis] if axis >= 0 else 0)  # type: ignore[arg-type]
        for number in range(layout.channels)
    ]


def by_channel(channels: list[Channel], remarks: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """Each remark once, with the channels that it applies to unless it applies to all."""
    labels = defaultdict(list)
    for number, notes in enumerate(remarks):
        for note in notes:
            labels[note].append(channels[number].label(number))
    return tuple(
        f"{note[0].upper()}{note[1:]}"
        if len(named) == len(channels)
        else f"In {', '.join(named)}, {note[0].lower()}{note[1:]}"
        for note, named in labels.items()
    )


def _filled(model: Microscope, channel: Channel) -> tuple[PsfModel, list[str]]:
    if channel.kind == TRANSMITTED and model.emission is None:
        return NoBlur(), [passed_through(channel)]
    notes = []
    for name in ("na", "emission"):
        used, found = getattr(model, name), getattr(channel, name)
        if used and found and not np.allclose(used, found, rtol=1e-3):
            notes.append(
                f"the {OPTICS_NAMES[name]} was taken as {np.ravel(used)[0]:g}, although the image "
                f"says {found:g}."
            )
    model, assumptions = filled_from(model, channel)
    return model, notes + assumptions


def _check_complete(model: Microscope, label: str) -> None:
    if missing := missing_optics(model):
        raise InputError(
            f"A microscope PSF needs what the metadata of {label} lack; "
            f"set {' and '.join(missing)}."
        )


def passed_through(channel: Channel) -> str:
    origin = channel.origins.get("kind", "its metadata")
    reason = origin if origin.startswith(ASSUMED) else f"by {origin}"
    return f"the light is transmitted ({reason}), so it was passed through unchanged."


def microscope_of(channel: Channel) -> tuple[Microscope, list[str]]:
    """A channel's optics as far as they are known, and what was assumed."""
    kind, notes = _kind(channel)
    model, assumptions = filled_from(Microscope(kind), channel)
    return model, notes + assumptions


def with_optics(image: Image, recipe: Recipe, optics: Mapping[str, Any]) -> tuple[Image, Recipe]:
    """Describe each channel as its own kind of microscope, with fields that the user gave."""
    channels = channels_of(image)
    kinds, remarks = zip(*map(_kind, channels), strict=True)
    models = [Microscope(kind, **optics) for kind in kinds]
    notices = image.notices + by_channel(channels, remarks)
    return replace(image, notices=notices), replace(recipe, psf=tuple(models))


def _kind(channel: Channel) -> tuple[Any, list[str]]:
    if channel.kind in KIND_FIELDS:
        return channel.kind, []
    kind = "confocal" if channel.pinhole else "widefield"
    guess = f"the kind of microscope is {channel.kind or 'not known'}, and was taken as {kind}."
    return kind, [] if channel.kind == TRANSMITTED else [guess]


def filled_from(model: Microscope, channel: Channel) -> tuple[Microscope, list[str]]:
    """`model` with its gaps filled from the channel, and what had to be assumed."""
    notes = []
    read = KIND_FIELDS[model.model]
    found: dict[str, Any] = {name: getattr(channel, name) for name in OPTICS_NAMES if name in read}
    if model.emission is None and channel.emission is None and (guess := _emission(channel)):
        found["emission"], reason = guess
        notes.append(
            f"the emission wavelength is not known, and was taken as {guess[0]:g} nm from {reason}."
        )
    na = model.na or channel.na
    if model.immersion is None and na and channel.immersion and channel.immersion <= na:
        found["immersion"] = None
        notes.append(f"the stated immersion of {channel.immersion:g} cannot give an NA of {na:g}.")
    if "pinhole" in read and model.pinhole is None and channel.pinhole is None:
        notes.append("the pinhole is not known, and was taken as 1 Airy unit.")
    if "pinhole" in read and model.excitation is None and channel.excitation is None:
        notes.append(
            f"the excitation is not known, and was taken as {STOKES_RATIO:.0%} of the emission."
        )
    gaps = {n: v for n, v in found.items() if v is not None and getattr(model, n) is None}
    for name in gaps:
        if (origin := channel.origins.get(name, "")).startswith(ASSUMED):
            notes.append(f"the {OPTICS_NAMES[name]} of {gaps[name]:.4g} is {origin}.")
    return replace(model, **gaps), notes


def missing_optics(model: Microscope) -> list[str]:
    needed = ("na",) if model.model == "two-photon" and model.excitation else ("na", "emission")
    return [f"the {OPTICS_NAMES[name]}" for name in needed if getattr(model, name) is None]


def _emission(channel: Channel) -> tuple[float, str] | None:
    for dyes, emission in _EMISSIONS.items():
        if re.search(f"(?<![a-z])({dyes})(?![a-z])", channel.name.lower()):
            return emission, "the dye in its name"
    if channel.excitation and channel.kind != "two-photon":
        return round(channel.excitation / STOKES_RATIO), "the excitation"
    return None


def settle_spacing(own: Spacing, wanted: Spacing) -> tuple[Spacing, tuple[str, ...]]:
    if own is None or wanted is None:
        return wanted or own, ()
    spacing = own[: max(len(own) - len(wanted), 0)] + wanted
    if np.allclose(spacing[-len(own) :], own, rtol=1e-3):
        return spacing, ()
    used, found = (" × ".join(f"{s:.4g}" for s in sizes) for sizes in (spacing, own))
    return spacing, (f"The pixel size was taken as {used} µm, although the image says {found} µm.",)
