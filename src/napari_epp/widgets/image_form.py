"""The images to work on: it follows the selected layers, and shows their axes and pixel size."""

from dataclasses import replace
from itertools import permutations
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from napari import layers
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_epp.errors import InputError, check_sizes, parse_numbers
from napari_epp.psf import Spacing
from napari_epp.stacks import Image
from napari_epp.widgets.controls import Form, Numbers, menu
from napari_epp.widgets.layers.reading import guessed_axes, image_layers, image_of, notes, source_of

# Selecting one of these layers, say to adjust its contrast, still means its source.
STAND_INS = ("smooth", "correction", "restored", "preview", "residual", "wipe", "difference")
_ONE_AXIS = {"Z": "a volume (z)", "T": "separate planes (time)", "C": "channels"}
_AXIS_WORDS = {"Z": "z", "T": "time", "C": "channels"}


class ImageForm(Form):
    """What the user changes here is remembered for each layer, and the layer is left as it is."""

    retargeted = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layers: list[Any] = []
        self.problem = ""  # why there are no layers
        self.helper_layer: Any = None  # may be selected without losing the images
        self._edits: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        self._latest: WeakSet[Any] = WeakSet()
        self._updating = False
        self.layer = menu(
            "Image", self._layer_choices, "Select several layers to run them in one go."
        )
        self.stack = menu(
            "Stack is", self._stack_choices, "What the axes before y and x stand for."
        )
        self.pixel_size = Numbers("Pixel (µm)", "unknown", "One size, or y, x.")
        self.z_step = Numbers("z step (µm)", "unknown", "The distance between planes.")
        super().__init__(self.layer, self.stack, self.pixel_size, self.z_step)
        self.layer.changed.connect(self._on_pick)
        for field in (self.stack, self.pixel_size, self.z_step):
            field.changed.connect(lambda _, field=field: self._on_edit(field))
        self._timer = QTimer(self.native, singleShot=True)
        self._timer.timeout.connect(self.follow_selection)
        for event in (viewer.layers.selection.events.changed, viewer.layers.events):
            event.connect(self._on_layers_changed)

    def first_layer(self) -> Any:
        if not self.layers:
            raise InputError(self.problem)
        return self.layers[0]

    def images(self) -> list[Image]:
        """One for each of `layers`, as the form shows it."""
        self.first_layer()
        images = []
        for layer in self.layers:
            own, typed = image_of(layer), self._edits.get(layer, {}).get("pixel")
            spacing = own.spacing if typed is None else _typed_spacing(*typed)
            images.append(replace(own, axes=self._axes(layer, own), spacing=spacing))
        return images

    def spacing(self) -> Spacing:
        """The first image's, or with no image, what the user typed."""
        if self.layers:
            return self.images()[0].spacing
        return _typed_spacing(self.pixel_size.value, self.z_step.value)

    def adopt(self, axes: str | None, spacing: Spacing) -> None:
        """Take over a recipe's axes and pixel size where they fit."""
        if axes in self.stack.choices:
            self.stack.value = axes
        if spacing is not None:
            self._put_spacing(spacing)

    def follow_selection(self) -> None:
        selection = self._viewer.layers.selection
        chosen = [layer for layer in self._viewer.layers if layer in selection]
        if chosen and all(layer is self.helper_layer for layer in chosen):
            chosen = [layer for layer in self._viewer.layers if layer in self._latest] or chosen
        images = [self._meant_by(layer) for layer in chosen if isinstance(layer, layers.Image)]
        images, before = list(dict.fromkeys(images)), (self.layers, self.problem)
        self.layers, self.problem = images, "" if images else _why_not(self._viewer, chosen)
        self._latest = WeakSet(images or self._latest)
        self._show()
        if before != (self.layers, self.problem):
            self.retargeted.emit()

    def reset_choices(self, *_: Any) -> None:
        """napari calls this in mid-change, where a menu's new value would pass for a choice."""
        self._timer.start(0)

    def _on_layers_changed(self, event: Any) -> None:
        # Wait until napari has finished, as it passes through other selections on the way.
        if event.type in ("changed", "inserted", "removed", "name", "scale", "units", "data"):
            self._timer.start(0)

    def _meant_by(self, layer: Any) -> Any:
        is_stand_in = notes(layer).get("role") in STAND_INS
        source = source_of(layer, self._viewer) if is_stand_in else None
        return layer if source is None else self._meant_by(source)

    def _layer_choices(self) -> list[tuple[str, Any]]:
        first = {0: "none", 1: None}.get(len(self.layers), f"{len(self.layers)} selected layers")
        own = [
            (layer.name, layer)
            for layer in image_layers(self._viewer)
            if self._meant_by(layer) is layer
        ]
        return [(first, ""), *own] if first else own

    def _stack_choices(self) -> list[tuple[str, str]]:
        if not self.layers:
            return []
        own = guessed_axes(image_of(self.layers[0]))
        count = self.layers[0].ndim - 2
        orders = {
            "".join(order) for order in permutations("ZC" + "T" * min(count, 3), min(count, 3))
        }
        options = sorted(
            {"T" * (count - 3) + order for order in orders} | {own[:count]}, reverse=True
        )
        return [
            (_ONE_AXIS.get(o) or ", ".join(map(_AXIS_WORDS.__getitem__, o)), o + own[count:])
            for o in options
        ]

    def _axes(self, layer: Any, own: Image) -> str:
        edited = self._edits.get(layer, {}).get("axes", "")
        return edited if len(edited) == len(own.axes) else guessed_axes(own)

    def _put_spacing(self, spacing: Spacing) -> None:
        self.pixel_size.put(spacing and tuple(dict.fromkeys(spacing[-2:])))
        self.z_step.put(spacing[0] if spacing and len(spacing) == 3 else None)

    def _show(self) -> None:
        self._updating = True
        try:
            super().reset_choices()
            self.layer.value = self.layers[0] if len(self.layers) == 1 else ""
            if self.layers:
                own, edits = image_of(self.layers[0]), self._edits.get(self.layers[0], {})
                self.stack.value = self._axes(self.layers[0], own)
                if "pixel" not in edits:
                    self._put_spacing(own.spacing)
                elif (self.pixel_size.value, self.z_step.value) != edits["pixel"]:
                    self.pixel_size.value, self.z_step.value = edits["pixel"]
        finally:
            self._updating = False
        self._show_rows()

    def _show_rows(self) -> None:
        self.stack.visible = bool(self.layers) and self.layers[0].ndim > 2
        self.z_step.visible = self.is_volume or not self.layers

    @property
    def is_volume(self) -> bool:
        return "Z" in (self.stack.value or "") if self.layers else bool(self.z_step.value)

    def _on_pick(self, layer: Any) -> None:
        if not self._updating and isinstance(layer, layers.Image):
            self._viewer.layers.selection.active = layer

    def _on_edit(self, field: Any) -> None:
        if self._updating:
            return
        for layer in self.layers:
            edits = self._edits.setdefault(layer, {})
            if field is self.stack:
                edits["axes"] = self.stack.value
            else:
                edits["pixel"] = self.pixel_size.value, self.z_step.value
        self._show_rows()


def _typed_spacing(pixel_text: str, step_text: str) -> Spacing:
    pixel = parse_numbers("The pixel size", pixel_text, most=2)
    step = parse_numbers("The z step", step_text, most=1) or ()
    return pixel and check_sizes("The pixel size", (*step, pixel[0], pixel[-1]))


def _why_not(viewer: Any, chosen: list[Any]) -> str:
    if chosen:
        kind = type(chosen[0]).__name__.lower()
        return f"{chosen[0].name} is a {kind} layer. Select an image layer."
    if image_layers(viewer):
        return "Select an image layer."
    return "Open an image, or try File > Open Sample."
