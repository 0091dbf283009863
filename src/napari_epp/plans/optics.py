"""Complete a microscope's description from what is known of one channel."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_epp.images import OPTICS_NAMES, TRANSMITTED, Channel
from napari_epp.notices import Kind, Notice
from napari_epp.psf import KIND_FIELDS, STOKES_RATIO, Microscope

_EMISSIONS = {  # nm, by the words in a channel's name
    "dapi|hoechst": 460.0,
    "e?cfp": 475.0,
    "m?e?gfp|fitc": 515.0,
    "e?yfp": 527.0,
    "tritc|cy3|m?rfp|dsred|tdtomato": 580.0,
    "mcherry|texas ?red|txred": 610.0,
    "cy5": 670.0,
}


def microscope_kind(channel: Channel, implied: str | None = None) -> tuple[Any, list[Notice]]:
    """The channel's own kind if there is a model of it, and otherwise the likeliest.

    A kind that the user's optics have `implied` goes before both.
    """
    if implied:
        return implied, []
    if channel.kind in KIND_FIELDS:
        return channel.kind, []
    kind = "confocal" if channel.pinhole else "widefield"
    guess = f"The kind of microscope is {channel.kind or 'not known'}, and was taken as {kind}."
    return kind, [] if channel.kind == TRANSMITTED else [Notice(guess, Kind.OPTICS)]


def filled_from(model: Microscope, channel: Channel) -> tuple[Microscope, dict[str, Notice]]:
    """`model` with its gaps filled from the channel, and what had to be assumed, by field."""
    open_fields = [
        name
        for name in OPTICS_NAMES
        if name in KIND_FIELDS[model.model] and getattr(model, name) is None
    ]
    found: dict[str, Any] = {name: getattr(channel, name) for name in open_fields}
    assumed = {}
    if "emission" in found and channel.emission is None and (guess := _guess_emission(channel)):
        found["emission"], clue = guess
        assumed["emission"] = (
            f"The emission wavelength is not known, and was taken as {guess[0]:g} nm from {clue}."
        )
    na, immersion = model.na or channel.na, found.get("immersion")
    if na and immersion and immersion <= na:
        found["immersion"] = None
        assumed["immersion"] = f"The stated immersion of {immersion:g} cannot give an NA of {na:g}."
    if "pinhole" in KIND_FIELDS[model.model]:
        usual = {"pinhole": "1 Airy unit", "excitation": f"{STOKES_RATIO:.0%} of the emission"}
        for name, value in usual.items():
            if name in found and found[name] is None:
                assumed[name] = f"The {name} is not known, and was taken as {value}."
    found = {name: value for name, value in found.items() if value is not None}
    for name, value in found.items():
        if channel.is_assumed(name):
            assumed[name] = f"The {OPTICS_NAMES[name]} of {value:.4g} is {channel.origins[name]}."
    notices = {name: Notice(text, Kind.OPTICS) for name, text in assumed.items()}
    return replace(model, **found), notices


def contradictions(model: Microscope, channel: Channel) -> list[Notice]:
    """Where the user's optics overrule the channel's."""
    notices = []
    for name in ("na", "emission"):
        used, found = getattr(model, name), getattr(channel, name)
        if used and found and not np.allclose(used, found, rtol=1e-3):
            taken = f"The {OPTICS_NAMES[name]} was taken as {np.ravel(used)[0]:g}"
            notices.append(Notice(f"{taken}, although the image says {found:g}.", Kind.OPTICS))
    return notices


def missing_optics(model: Microscope) -> list[str]:
    needed = ("na",) if model.model == "two-photon" and model.excitation else ("na", "emission")
    return [f"the {OPTICS_NAMES[name]}" for name in needed if getattr(model, name) is None]


def _guess_emission(channel: Channel) -> tuple[float, str] | None:
    """In nm, with what it was guessed from."""
    for dyes, emission in _EMISSIONS.items():
        if re.search(f"(?<![a-z])({dyes})(?![a-z])", channel.name.lower()):
            return emission, "the dye in its name"
    if channel.excitation and channel.kind != "two-photon":
        return round(channel.excitation / STOKES_RATIO), "the excitation"
    return None
