"""The image to work on, its series, its axes and its pixel size."""

from collections.abc import Callable
from itertools import permutations
from typing import Any

from napari import layers

from napari_epp.images import Image
from napari_epp.psf import Spacing
from napari_epp.widgets.controls import Numbers, listed, menu, quietly
from napari_epp.widgets.layers.camera import orient
from napari_epp.widgets.layers.labels import common_part
from napari_epp.widgets.layers.reading import image_layers, image_of, series_of
from napari_epp.widgets.layout import Column, Labelled, Tagged
from napari_epp.widgets.subject import Subject

_ONE_AXIS = {"Z": "a volume (z)", "T": "a series (time)", "C": "channels"}
_AXIS_WORDS = {"Z": "z", "T": "time", "C": "channels"}


class ImageForm(Column):
    def __init__(self, subject: Subject, open_series: Callable[[Any, int], None]) -> None:
        """`open_series` gets a layer of the file, and the number of the series to open."""
        self._subject, self._viewer, self._shared = subject, subject.viewer, subject.shared
        self.series = menu("Series", self._series, "The file's other scenes, positions or wells.")
        self.series.native.activated.connect(lambda n: open_series(subject.layers[0], n))
        self.layer = menu(
            "Image", self._layer_choices, "Select several layers to run them in one go."
        )
        self.stack = menu(
            "Stack is", self._stack_choices, "The planes of a series are deblurred one by one."
        )
        self.pixel_size = Numbers("Pixel (µm)", "unknown", "At the specimen. One size, or y and x.")
        self.z_step = Numbers("z step (µm)", "unknown", "The distance between planes.")
        self._fields = {"axes": self.stack, "pixel_size": self.pixel_size, "z_step": self.z_step}
        self.rows = {name: Tagged(field) for name, field in self._fields.items()}
        self._series_row = Labelled(self.series)
        super().__init__(Labelled(self.layer), self._series_row, *self.rows.values())
        self.layer.changed.connect(self._on_pick)
        for name, field in self._fields.items():
            field.changed.connect(lambda value, name=name: self._on_edit(name, value))
        subject.followed.connect(self._show_choices)
        subject.watch(self._show_fields)

    def adopt(self, axes: str | None, spacing: Spacing) -> None:
        """Take over a recipe's axes and pixel size where they fit."""
        values = {"axes": axes} if axes in self.stack.choices else {}
        values |= {name: text for name, text in _texts(spacing).items() if text}
        self._shared.enter(self._subject.layers, values)

    def _layer_choices(self) -> list[tuple[str, Any]]:
        names = [layer.name for layer in self._subject.layers]
        own = [(x.name, x) for x in image_layers(self._viewer) if self._subject.source_of(x) is x]
        if len(names) == 1:
            return own
        return [(f"{len(names)} layers: {common_part(names)}" if names else "none", ""), *own]

    def _series(self) -> list[tuple[str, int]]:
        names = series_of(self._subject.layers[0])[1] if self._subject.layers else []
        return [(f"{n}: {name}" if name else str(n), n) for n, name in enumerate(names)]

    def _stack_choices(self) -> list[tuple[str, str]]:
        if not self._subject.layers:
            return []
        own = self._subject.images_so_far()[0].axes
        present = "".join(letter for letter in own if letter not in "YXS")
        free = min(len(present), 3)
        orders = {"".join(order) for order in permutations("ZC" + "T" * free, free)}
        options = {"T" * (len(present) - free) + order for order in orders} | {present}
        pattern = "".join(letter if letter in "YXS" else "{}" for letter in own)
        return [
            (_ONE_AXIS.get(o) or ", ".join(map(_AXIS_WORDS.__getitem__, o)), pattern.format(*o))
            for o in sorted(options, reverse=True)
        ]

    def _show_choices(self) -> None:
        chosen, menus = self._subject.layers, (self.layer, self.series, self.stack)
        with quietly(*menus):
            for one in menus:
                one.reset_choices()
            self.layer.value = chosen[0] if len(chosen) == 1 else ""
            if self.series.choices:
                self.series.value = series_of(chosen[0])[0]
        self._series_row.visible = len(self.series.choices) > 1

    def _show_fields(self) -> None:
        chosen, entered, own = self._subject.layers, dict(self._shared.latest), None
        known: dict[str, Any] = _texts(None)
        if chosen:
            entered, own = self._shared.entered_for(chosen[0]), image_of(chosen[0])
            known = {"axes": self._subject.images_so_far()[0].axes, **_texts(own.spacing)}
        if entered.get("axes") not in self.stack.choices:
            entered.pop("axes", None)
        with quietly(*self._fields.values()):
            for name, value in known.items():
                if name != "axes" or value in self.stack.choices:
                    self._fields[name].value = entered.get(name, value)
                self.rows[name].say(*_source(name, value, entered, own))
        may_be_z = own is None or ("Q" in own.axes and "axes" not in entered)
        self.rows["axes"].visible = bool(chosen) and chosen[0].ndim > 2
        self.rows["z_step"].visible = may_be_z or self._subject.is_volume
        if may_be_z and not self._subject.is_volume:
            self.rows["z_step"].say("")

    def _on_pick(self, layer: Any) -> None:
        if isinstance(layer, layers.Image):
            self._viewer.layers.selection.active = layer

    def _on_edit(self, name: str, value: Any) -> None:
        chosen = self._subject.layers
        self._shared.enter(chosen, {name: value})
        if chosen:
            orient(self._viewer, chosen[0], self._subject.images_so_far()[0])


def _texts(spacing: Spacing) -> dict[str, str]:
    sizes = spacing or ()
    return {"pixel_size": listed(tuple(dict.fromkeys(sizes[-2:]))), "z_step": listed(sizes[:-2])}


def _source(name: str, value: str, entered: dict[str, Any], own: Image | None) -> tuple[str, str]:
    """A word for where a field's value came from, and an explanation."""
    if own is None or name in entered:
        return "", ""
    if name == "axes" and "Q" in own.axes:
        return "guess", "Nothing names this axis. It counts as z if the focus changes along it."
    if not value:
        return "needed", "A microscope PSF needs it, and the layer does not give it."
    origin = own.origins.get("axes" if name == "axes" else "spacing")
    return (
        ("file", f"From {origin}.") if origin else ("layer", "From the layer's scale and labels.")
    )
