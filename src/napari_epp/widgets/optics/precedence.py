"""Each channel's PSF: from what the user entered, a recipe, the image, or the last image.

They count in that order. The last image's values only serve one that has no optics of its own.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

from napari_epp.common import for_channel
from napari_epp.errors import InputError
from napari_epp.images import TRANSMITTED, Channel, Image
from napari_epp.notices import Notice
from napari_epp.plans import (
    channels_of,
    filled_from,
    psf_from_metadata,
    transmitted_notice,
    with_stated_skew,
)
from napari_epp.psf import IMMERSIONS, KIND_FIELDS, SHAPES, Gaussian, Microscope, NoBlur, PsfModel
from napari_epp.widgets.layers.reading import LAYER_METADATA, record_of
from napari_epp.widgets.state import FormState
from napari_epp.widgets.typed import read_numbers

MEASURED = ("layer", "file")
NUMBERS: dict[str, tuple[str, dict[str, Any]]] = {  # the name in messages, and how it is read
    "na": ("NA", {}),
    "immersion": ("Immersion", {"words": IMMERSIONS}),
    "emission": ("Emission", {"unit": "nm"}),
    "excitation": ("Excitation", {"unit": "nm"}),
    "pinhole": ("Pinhole", {"unit": "AU"}),
    "pinhole_spacing": ("Pinhole spacing", {}),
    "sheet_thickness": ("Sheet thickness", {"unit": "µm"}),
    "skew": ("Skew", {"unit": "°"}),
    "resolution": ("Resolution", {"unit": "nm"}),
    "specimen_thickness": ("Specimen thickness", {"unit": "µm"}),
    "sample_index": ("Sample index", {"words": IMMERSIONS}),
    "depth": ("Depth", {"unit": "µm"}),
}
_EMPTY_IF_ZERO = ("specimen_thickness", "depth")
_GUESSED = ("kind", "immersion", "emission", "excitation", "pinhole", "sheet_thickness")


@dataclass(frozen=True)
class ChannelPsf:
    """One channel's PSF, before the entries have been read as numbers."""

    kind: str
    known: PsfModel | None  # of that kind, as the recipe or the image has it
    entries: Mapping[str, Any]  # which overrule it
    sources: Mapping[str, tuple[str, str]]  # for each field, a word and an explanation
    notices: tuple[Notice, ...]
    place: tuple[int, int]  # among the layer's channels that have a PSF

    def value(self, name: str) -> Any:
        """What the field of that name shows."""
        if name in self.entries:
            return self.entries[name]
        if isinstance(self.known, Gaussian) and name in ("sigma", "sigma_z"):
            sigma = self.known.sigma
            return sigma[-1] if name == "sigma" else sigma[0] * (len(sigma) == 3)
        return getattr(self.known, name, None)

    def model(self, is_volume: bool) -> PsfModel | None:
        """None for a PSF that has yet to be estimated or read."""
        changes = {n: self._read(n) for n in parameters(self.kind) if n in self.entries}
        if self.kind == "gaussian" and changes:
            sigma, depth = self.value("sigma"), self.value("sigma_z")
            depth = is_volume * (1.0 if depth is None else depth)
            return Gaussian((depth, sigma, sigma) if depth else (sigma,)) if sigma else None
        if self.known is None or not changes:
            return self.known
        model = self.known.nominal() if isinstance(self.known, Microscope) else self.known
        return replace(model, **{n: value for n, value in changes.items() if value is not None})

    def _read(self, name: str) -> Any:
        if name not in NUMBERS:
            return self.entries[name] or (None if name == "z_direction" else 0)
        label, reading = NUMBERS[name]
        numbers = read_numbers(label, self.entries[name], **reading)
        return numbers and for_channel(f"values of {label}", numbers, *self.place)


def parameters(kind: str) -> tuple[str, ...]:
    """The fields that a kind of PSF reads."""
    if kind in SHAPES:
        own = tuple(field.name for field in fields(SHAPES[kind]) if field.name != "model")
        return own + ("sigma_z",) * (kind == "gaussian")
    return (kind, "clean") if kind in MEASURED else KIND_FIELDS.get(kind, ())


def guessed_immersion(psfs: list[ChannelPsf]) -> str:
    """What a run takes for those that have an NA and no immersion, in words."""
    words = []
    for psf in psfs:
        with suppress(InputError):  # a number is still being typed
            model = psf.model(is_volume=False)
            if isinstance(model, Microscope) and model.na and model.immersion is None:
                words.append(model.usual_immersion)
    return f"{', '.join(dict.fromkeys(words))}, from the NA" if words else ""


def channel_psfs(
    state: FormState, layers: list[Any], images: list[Image]
) -> list[list[ChannelPsf]]:
    """For each layer, one for each of its channels. With no layers there is still one."""
    if not layers:
        entered, models = state.latest, state.recipe_psf or [None]
        return [[_channel_psf(state, entered, Channel(), model) for model in models]]
    channels = [channels_of(image) for image in images]
    every = [channel for own in channels for channel in own]
    has_fluorescence = any(channel.kind != TRANSMITTED for channel in every)
    found: list[list[ChannelPsf]] = []
    number = 0
    for layer, image, own in zip(layers, images, channels, strict=True):
        is_skipped = [has_fluorescence and channel.kind == TRANSMITTED for channel in own]
        found.append(row := [])
        for index, (from_file, _) in enumerate(psf_from_metadata(image)):
            given, origin = record_of(layer).get("psf"), "layer"
            if state.recipe_psf:
                given, origin = _of_recipe(state.recipe_psf, number, index, len(every)), "recipe"
            place = is_skipped[:index].count(False), is_skipped.count(False)
            from_file = NoBlur() if is_skipped[index] else from_file
            entered, channel, skew = state.entered_for(layer), own[index], image.skew
            psf = _channel_psf(state, entered, channel, given, from_file, origin, place, skew)
            row.append(psf)
            number += 1
    return found


def _of_recipe(models: tuple[PsfModel, ...], number: int, index: int, count: int) -> PsfModel:
    """Several layers of one channel each count as channels."""
    model = models[(number if len(models) == count else index) % len(models)]
    if isinstance(model, Microscope):
        return model.of_channel(number if len(model.emission or ()) == count else index)
    return model


def _channel_psf(
    state: FormState,
    entered: Mapping[str, Any],
    channel: Channel,
    given: PsfModel | None,
    from_file: PsfModel | None = None,
    origin: str = "recipe",
    place: tuple[int, int] = (0, 1),
    skew: float | None = None,
) -> ChannelPsf:
    """`given` is the PSF that a recipe or a layer carries, and `origin` says which of the two."""
    own, latest = given or from_file, state.latest
    if isinstance(own, NoBlur) and entered.get("kind") not in (*SHAPES, *MEASURED):
        notices = (transmitted_notice(channel),) * (channel.kind == TRANSMITTED)
        return ChannelPsf("none", own, {}, {}, notices, place)
    if own is not None:  # the last measured PSF is only at hand, in case that kind is chosen
        latest = {name: latest[name] for name in ("clean", *MEASURED) if name in latest}
    stated = {**vars(channel), "kind": None, "skew": skew}
    carried = {name: value for name, value in latest.items() if stated.get(name) is None}
    entries = carried | dict(entered)
    kind = entries.get("kind") or (own.model if own else "gaussian")
    known, notices = _known(kind, given, channel, entries)
    known = with_stated_skew(known, skew) if isinstance(known, Microscope) else known

    def source(name: str) -> tuple[str, str]:
        if name in entries:
            return ("", "") if name in entered else ("last", "As for the image before.")
        if name in _EMPTY_IF_ZERO and not getattr(known, name, None):
            return "", ""
        if given is not None and (name == "kind" or getattr(given, name, None) is not None):
            return origin, f"From the {origin}."
        if (where := channel.origins.get(name)) and (name != "kind" or kind == channel.kind):
            if channel.is_assumed(name):
                return "guess", f"It is {where}."
            return "layer" if where == LAYER_METADATA else "file", f"From {where}."
        if name == "skew" and skew is not None:
            return "file", "From the image. Its sign is checked against the pixels."
        if name in ("na", "emission") and getattr(known, name, None) is None:
            is_optional = name == "emission" and kind == "two-photon"
            return ("", "") if is_optional else ("needed", "The image does not give it.")
        is_guess = name in _GUESSED or (name == "sigma" and known is None)
        return ("guess", "The image does not give it. Please check it.") if is_guess else ("", "")

    sources = {name: source(name) for name in ("kind", *parameters(kind))}
    return ChannelPsf(kind, known, entries, sources, notices, place)


def _known(
    kind: str, given: PsfModel | None, channel: Channel, entries: Mapping[str, Any]
) -> tuple[PsfModel | None, tuple[Notice, ...]]:
    if kind in KIND_FIELDS:
        wanted: Any = kind
        model = given if isinstance(given, Microscope) else Microscope(wanted)
        model, assumed = filled_from(model.of_kind(kind), channel)
        # An assumption that an entry has replaced needs no notice.
        return model, tuple(notice for name, notice in assumed.items() if name not in entries)
    if given is not None and given.model == kind:
        return given, ()
    is_estimated = kind == "gaussian"
    return SHAPES[kind]() if kind in SHAPES and not is_estimated else None, ()
