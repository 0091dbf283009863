"""The images to work on: it follows the selected layers, and shows their axes and pixel size."""

from itertools import permutations
from typing import Any
from weakref import WeakSet

from napari import layers
from psygnal import Signal
from superqt.utils import qdebounced

from napari_epp.errors import InputError
from napari_epp.images import Image
from napari_epp.psf import Spacing
from napari_epp.widgets.controls import Form, Numbers, Tagged, listed, menu
from napari_epp.widgets.layers.axes import guessed_axes
from napari_epp.widgets.layers.calibrating import calibrate_opened
from napari_epp.widgets.layers.reading import (
    channels_beside,
    content_of,
    image_layers,
    image_of,
    source_of,
)
from napari_epp.widgets.shared import Shared, typed_spacing

OWN_IMAGES = (None, "blurred", "PSF")  # any other of our layers stands for its source
_ONE_AXIS = {"Z": "a volume (z)", "T": "time or loose planes", "C": "channels"}
_AXIS_WORDS = {"Z": "z", "T": "time", "C": "channels"}


class ImageForm(Form):
    """Selecting a result, say to adjust its contrast, still means the image that it came from."""

    followed = Signal()  # the layers or their properties may have changed
    retargeted = Signal()  # the form now means other layers

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._shared = viewer, Shared.of(viewer)
        self.layers: list[Any] = []
        self.problem = ""  # why there are no layers
        self.helper_layer: Any = None  # may be selected without losing the images
        self._latest: WeakSet[Any] = WeakSet()
        self._updating = False
        self.layer = menu(
            "Image", self._layer_choices, "Select several layers to run them in one go."
        )
        self.stack = menu(
            "Stack is", self._stack_choices, "What the axes other than y and x stand for."
        )
        self.pixel_size = Numbers("Pixel (µm)", "unknown", "At the specimen. One size, or y and x.")
        self.z_step = Numbers("z step (µm)", "unknown", "The distance between planes.")
        self._fields = {"axes": self.stack, "pixel_size": self.pixel_size, "z_step": self.z_step}
        self.rows = {name: Tagged(field) for name, field in self._fields.items()}
        super().__init__(self.layer, *self.rows.values())
        self.layer.changed.connect(self._on_pick)
        for name, field in self._fields.items():
            field.changed.connect(lambda value, name=name: self._on_edit(name, value))
        self._just_added: list[Any] = []
        self._follow_soon = qdebounced(self.follow_selection, timeout=0, parent=self.native)
        for event in (viewer.layers.selection.events.changed, viewer.layers.events):
            event.connect(self._on_layers_changed)
        self._shared.watch(self.native, self._show_fields)

    def select_all_channels(self) -> None:
        """For a widget that opens while napari still has a file's last channel selected."""
        if self._viewer.layers and self._viewer.layers.selection.active is self._viewer.layers[-1]:
            self._just_added = channels_beside(self._viewer.layers[-1], self._viewer.layers)
        self.follow_selection()

    def first_layer(self) -> Any:
        if not self.layers:
            raise InputError(self.problem)
        return self.layers[0]

    def images(self) -> list[Image]:
        """One for each of `layers`, as the form shows it."""
        self.first_layer()
        return [self._shared.image(layer) for layer in self.layers]

    def spacing(self) -> Spacing:
        """The first image's, or with no image, what the user typed."""
        return self.images()[0].spacing if self.layers else typed_spacing(self._shared.latest)

    @property
    def is_volume(self) -> bool:
        return "Z" in (self.stack.value or "") if self.layers else bool(self.z_step.value)

    @property
    def is_edited(self) -> bool:
        entered = self._shared.entered_for(self.layers[0]) if self.layers else self._shared.latest
        return any(name in entered for name in self._fields)

    def adopt(self, axes: str | None, spacing: Spacing) -> None:
        """Take over a recipe's axes and pixel size where they fit."""
        values = {"axes": axes} if axes in self.stack.choices else {}
        self._shared.enter(self.layers, values | {n: v for n, v in _texts(spacing).items() if v})

    def follow_selection(self) -> None:
        self._adopt_opened([layer for layer in self._viewer.layers if layer in self._just_added])
        selection = self._viewer.layers.selection
        chosen = [layer for layer in self._viewer.layers if layer in selection]
        if chosen and all(layer is self.helper_layer or _is_our_mark(layer) for layer in chosen):
            on_top = [layer for layer in image_layers(self._viewer) if layer.visible][:1]
            chosen = [x for x in self._viewer.layers if x in self._latest] or on_top or chosen
        images = [self._meant_by(layer) for layer in chosen if isinstance(layer, layers.Image)]
        images, before = list(dict.fromkeys(images)), (self.layers, self.problem)
        self.layers, self.problem = images, "" if images else _why_not(self._viewer, chosen)
        self._latest = WeakSet(images or self._latest)
        self._show_fields(new_choices=True)
        self.followed.emit()
        if before != (self.layers, self.problem):
            self.retargeted.emit()

    def reset_choices(self, *_: Any) -> None:
        """napari calls this in mid-change, where a menu's new value would pass for a choice."""
        self._follow_soon()

    def _on_layers_changed(self, event: Any) -> None:
        if event.type == "inserted":
            self._just_added.append(event.value)
        # Wait until napari has finished, as it passes through other selections on the way.
        if event.type in ("changed", "inserted", "removed", "name", "scale", "units", "data"):
            self._follow_soon()

    def _adopt_opened(self, added: list[Any]) -> None:
        """napari selects only the last channel of a file, but all were opened to be deblurred."""
        self._just_added = []
        opened = [layer for layer in added if isinstance(layer, layers.Image) and layer.source.path]
        for layer in opened:
            calibrate_opened(self._viewer, layer)
        if opened and self._viewer.layers.selection.active is opened[-1]:
            self._viewer.layers.selection.update(channels_beside(opened[-1], opened))

    def _meant_by(self, layer: Any) -> Any:
        is_stand_in = content_of(layer) not in OWN_IMAGES
        source = source_of(layer, self._viewer) if is_stand_in else None
        return layer if source is None else self._meant_by(source)

    def _layer_choices(self) -> list[tuple[str, Any]]:
        first = {0: "none", 1: None}.get(len(self.layers), f"{len(self.layers)} selected layers")
        own = [(x.name, x) for x in image_layers(self._viewer) if self._meant_by(x) is x]
        return [(first, ""), *own] if first else own

    def _stack_choices(self) -> list[tuple[str, str]]:
        if not self.layers:
            return []
        own = guessed_axes(image_of(self.layers[0]))
        present = "".join(letter for letter in own if letter not in "YXS")
        free = min(len(present), 3)
        orders = {"".join(order) for order in permutations("ZC" + "T" * free, free)}
        options = {"T" * (len(present) - free) + order for order in orders} | {present}
        pattern = "".join(letter if letter in "YXS" else "{}" for letter in own)
        return [
            (_ONE_AXIS.get(o) or ", ".join(map(_AXIS_WORDS.__getitem__, o)), pattern.format(*o))
            for o in sorted(options, reverse=True)
        ]

    def _show_fields(self, *, new_choices: bool = False) -> None:
        entered, own = dict(self._shared.latest), None
        known: dict[str, Any] = _texts(None)
        if self.layers:
            entered, own = self._shared.entered_for(self.layers[0]), image_of(self.layers[0])
            known = {"axes": guessed_axes(own), **_texts(own.spacing)}
        self._updating = True
        try:
            if new_choices:
                super().reset_choices()
                self.layer.value = self.layers[0] if len(self.layers) == 1 else ""
            if entered.get("axes") not in self.stack.choices:
                entered.pop("axes", None)
            for name, value in known.items():
                if name != "axes" or value in self.stack.choices:
                    self._fields[name].value = entered.get(name, value)
                self.rows[name].say(*_source(name, value, entered, own))
        finally:
            self._updating = False
        self.rows["axes"].visible = bool(self.layers) and self.layers[0].ndim > 2
        self.rows["z_step"].visible = self.is_volume or not self.layers

    def _on_pick(self, layer: Any) -> None:
        if not self._updating and isinstance(layer, layers.Image):
            self._viewer.layers.selection.active = layer

    def _on_edit(self, name: str, value: Any) -> None:
        if not self._updating:
            self._shared.enter(self.layers, {name: value})


def _texts(spacing: Spacing) -> dict[str, str]:
    sizes = spacing or ()
    return {"pixel_size": listed(tuple(dict.fromkeys(sizes[-2:]))), "z_step": listed(sizes[:-2])}


def _source(name: str, value: str, entered: dict[str, Any], own: Image | None) -> tuple[str, str]:
    """A word for where a field's value came from, and an explanation."""
    if own is None or name in entered:
        return "", ""
    if name == "axes" and "Q" in own.axes:
        return "guess", "Neither the layer nor a file names this axis. Please check it."
    if not value:
        return "needed", "A microscope PSF needs it, and the layer does not give it."
    origin = own.origins.get("axes" if name == "axes" else "spacing")
    return (
        ("file", f"From {origin}.") if origin else ("layer", "From the layer's scale and labels.")
    )


def _is_our_mark(layer: Any) -> bool:
    return content_of(layer) is not None and not isinstance(layer, layers.Image)


def _why_not(viewer: Any, chosen: list[Any]) -> str:
    if chosen:
        kind = type(chosen[0]).__name__.lower()
        return f"{chosen[0].name} is a {kind} layer. Select an image layer."
    if image_layers(viewer):
        return "Select an image layer."
    return "Open an image, or try File > Open Sample."
