"""The form for the PSF. It shows each value with its source, and edits what the widgets share."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.plans import psf_from_metadata
from napari_epp.psf import KIND_FIELDS, Disk, Gaussian, Microscope, PsfModel, estimate_size
from napari_epp.widgets.controls import AMBER, Numbers, Text, button, listed, menu, put, quietly
from napari_epp.widgets.layers.planes import grey, middle, shown_plane
from napari_epp.widgets.layers.reading import image_of
from napari_epp.widgets.layout import Column, Labelled, Section, Tagged
from napari_epp.widgets.optics.deferred import (
    estimate_notice,
    estimated_gaussians,
    psfs_of,
    shown_psfs,
)
from napari_epp.widgets.optics.fields import KINDS, RARE, is_finished_psf, psf_fields, psf_layers
from napari_epp.widgets.optics.microscopes import Microscopes, Values
from napari_epp.widgets.optics.precedence import NUMBERS, guessed_immersion, parameters
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel, in_one_step
from napari_epp.widgets.typed import read_numbers

AS_GIVEN = "as given"  # the kind that is shown for channels that differ, or for a recipe's array
DOES_BETTER = "A microscope PSF would do better than this guess: choose the kind under PSF."


class PsfForm(Column):
    """`more` holds the rarer fields, for the widget to place further down."""

    updated = Signal()  # the fields were filled anew

    def __init__(self, subject: Subject, tasks: TaskPanel) -> None:
        self._subject, self._tasks = subject, tasks
        self._shared, self._kinds = subject.shared, dict(KINDS)
        self._editing: str | None = None  # the field being typed in, which is left as it is
        self.kind = menu("PSF", self._kinds.items, "The point-spread function: what blurred it.")
        self.fields = {"kind": self.kind, **psf_fields(subject)}
        self._defaults = {name: field.value for name, field in self.fields.items()}
        self.estimate_buttons = {n: button("Estimate", self.estimate) for n in ("sigma", "radius")}
        self.rows = {name: self._row(name) for name in self.fields}
        self.microscopes = Microscopes(tasks, self._as_microscope, self._use_microscope)
        self.advice = Text(colour=AMBER)
        self.reset_button = button("Back to the image's own values", self.load)
        rare = (self.rows[name] for name in RARE)
        self.more = Section("More optics", *rare, self.microscopes.editor, self.reset_button)
        usual = (own for name, own in self.rows.items() if name not in RARE)
        super().__init__(self.microscopes.menu_row, *usual, self.advice)
        for name, field in self.fields.items():
            field.changed.connect(lambda value, name=name: self._on_edit(name, value))
        subject.watch(self.show_psfs)

    @property
    def is_microscope(self) -> bool:
        return any(psf.kind in KIND_FIELDS for psf in shown_psfs(self._subject))

    def load(self, models: tuple[PsfModel, ...] = ()) -> None:
        """Start afresh from a recipe's PSF, which is used exactly until a field is changed."""
        self._shared.recipe_psf = models
        self._shared.forget(self.fields)

    def drop_fit(self) -> None:
        """Drop the loaded PSF's fitted values, so that each image is fitted again."""
        models = self._shared.recipe_psf
        self._shared.recipe_psf = tuple(
            m.nominal() if isinstance(m, Microscope) else m for m in models
        )
        self._shared.enter([], {})

    def estimate(self) -> None:
        layers = self._subject.layers

        def steps() -> Steps[PsfModel]:
            image = self._subject.images()[0]
            if self.kind.value == "gaussian":
                return in_one_step(lambda: estimated_gaussians(image)[0], "Estimating the blur")
            plane = middle(shown_plane(self._subject.viewer, layers[0]))
            return in_one_step(lambda: Disk(estimate_size(grey(plane), "disk")), "Estimating")

        def show(model: PsfModel) -> str:
            if isinstance(model, Disk):
                self._shared.enter(layers, {"radius": model.radius})
                return estimate_notice("The radius")
            if not isinstance(model, Gaussian):
                raise InputError("The image is blank, so it shows no blur; give its size.")
            depth = model.sigma[0] if len(model.sigma) == 3 else None
            self._shared.enter(layers, {"sigma": model.sigma[-1], "sigma_z": depth})
            return estimate_notice("σ")

        self._tasks.start(steps, show, layers)

    def show_psfs(self) -> None:
        shown = shown_psfs(self._subject)
        kinds = {psf.kind for psf in shown}
        wanted = {name for kind in kinds for name in ("kind", *parameters(kind))}
        with quietly(*self.fields.values()):
            self._show_kind(kinds)
            self.fields["layer"].reset_choices()
            self.microscopes.refresh()
            for name in wanted - {"kind", self._editing}:
                self._show_value(name, [psf.value(name) for psf in shown])
        self.fields["immersion"].suggest(guessed_immersion(shown))
        wanted -= set(self._unused_fields())
        for name, own in self.rows.items():
            own.visible = name in wanted
            if isinstance(own, Tagged) and name in wanted:
                sources = [psf.sources[name] for psf in shown if name in psf.sources]
                own.say(*max(sources, key=lambda s: s[0] in ("guess", "needed"), default=("", "")))
        is_guessed = any(c.kind == "gaussian" and not c.value("sigma") for c in shown)
        self.advice.say(self._advice() if is_guessed and self._subject.layers else "")
        self.updated.emit()

    def _row(self, name: str) -> Any:
        field = self.fields[name]
        if name in self.estimate_buttons:
            return Labelled(field, self.estimate_buttons[name])
        if name == "file":
            return Labelled(field)
        return field if name == "clean" else Tagged(field)

    def _unused_fields(self) -> Iterator[str]:
        """The fields that mean nothing for this image."""
        yield "specimen_thickness" if self._subject.is_volume else "z_direction"
        if not self._subject.is_volume:
            yield "skew"
        if not (self._subject.is_volume and self.fields["sigma"].value):
            yield "sigma_z"
        if self.kind.value == "layer" and is_finished_psf(self.fields["layer"].value):
            yield "clean"

    def _advice(self) -> str:
        image = self._subject.images_so_far()[0]
        if image.axes.endswith("S"):
            return ""
        reasons = [notices[0] for model, notices in psf_from_metadata(image) if model is None]
        if reasons and any(channel.na or channel.kind for channel in image.channels):
            return f"{reasons[0]} {DOES_BETTER}"
        return DOES_BETTER

    def _show_kind(self, kinds: set[str]) -> None:
        is_plain = len(kinds) == 1 and kinds <= set(KINDS.values())
        self._kinds.clear()
        label = "As in the recipe" if self._shared.recipe_psf else "Each channel's own"
        self._kinds.update(KINDS if is_plain else {label: AS_GIVEN, **KINDS})
        self.kind.reset_choices()
        self.kind.value = next(iter(kinds)) if is_plain else AS_GIVEN

    def _show_value(self, name: str, values: list[Any]) -> None:
        field = self.fields[name]
        if isinstance(field, Numbers):
            texts = [v if isinstance(v, str) else listed(v or None) for v in values]
            field.value = texts[0] if len(set(texts)) == 1 else ", ".join(t or "?" for t in texts)
        elif name == "layer":
            if field.choices:
                field.value = values[0] if values[0] in field.choices else field.choices[0]
        else:
            put(field, next((v for v in values if v is not None), self._defaults[name]))

    def _on_edit(self, name: str, value: Any) -> None:
        value = None if value in ("", AS_GIVEN, Path()) else value
        entries = {name: value}
        if name != "kind" and self.kind.value != AS_GIVEN:  # the next image is to get both
            entries["kind"] = self.kind.value
        if value == "layer" and (candidates := psf_layers(self._subject)):
            entries["layer"] = shown_psfs(self._subject)[0].value("layer") or candidates[0][1]
        self._editing = name
        try:
            self._shared.enter(self._subject.layers, entries)
            for layer, part in self._split_by_layer(name, value):
                self._shared.enter([layer], {name: part}, carry=False)
        finally:
            self._editing = None

    def _split_by_layer(self, name: str, text: Any) -> Iterator[tuple[Any, str]]:
        """With a value for each channel of several layers, each layer keeps its own."""
        if name not in NUMBERS or not text or len(self._subject.layers) < 2:
            return
        counts = [sum(psf.kind != "none" for psf in own) for own in psfs_of(self._subject)]
        with suppress(InputError):
            numbers = list(read_numbers(name, text, **NUMBERS[name][1]) or ())
            if len(numbers) == sum(counts):
                for layer, count in zip(self._subject.layers, counts, strict=True):
                    yield layer, listed([numbers.pop(0) for _ in range(count)])

    def _as_microscope(self) -> Values:
        if self.kind.value not in KIND_FIELDS:
            raise InputError("Choose the kind of microscope under PSF, and fill in its values.")
        values = {name: self.fields[name].value for name in ("kind", *parameters(self.kind.value))}
        return {**values, "pixel_size": self._pixel_size()}

    def _pixel_size(self) -> str:
        return listed(tuple(dict.fromkeys((self._subject.spacing() or ())[-2:])))

    def _use_microscope(self, values: Values) -> None:
        """A file knows better which dye and which zoom were used on the day."""
        own = [image_of(layer) for layer in self._subject.layers]
        skipped = {"pixel_size"} if any(image.spacing for image in own) else set()
        if any(channel.emission for image in own for channel in image.channels):
            skipped |= {"emission", "excitation"}
        if any(image.skew is not None for image in own):
            skipped.add("skew")
        wanted = {*NUMBERS, "kind", "z_direction", "pixel_size"} - skipped
        self._shared.recipe_psf = ()
        self._shared.enter(
            self._subject.layers, {name: values.get(name) or None for name in wanted}
        )
