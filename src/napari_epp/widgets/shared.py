"""What the user has said about their images and optics, which all of a viewer's widgets share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from psygnal import Signal

from napari_epp.errors import check_sizes
from napari_epp.images import GIVEN, Image
from napari_epp.psf import PsfModel, Spacing
from napari_epp.widgets.layers.axes import guessed_axes
from napari_epp.widgets.layers.reading import image_of
from napari_epp.widgets.typed import read_numbers

_OF_VIEWER: WeakKeyDictionary[Any, "Shared"] = WeakKeyDictionary()


class Shared:
    """Fields' values by name, as they were entered. The forms only show and edit them."""

    edited = Signal()
    making_room = Signal()  # layers are about to be added or drawn in, which needs the normal view

    def __init__(self) -> None:
        self._of_layer: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        self.latest: dict[str, Any] = {}  # for whichever layer; it fills the next one's gaps
        self.recipe_psf: tuple[PsfModel, ...] = ()  # a loaded recipe's, which overrules the images
        self.selected: WeakSet[Any] = WeakSet()  # the image layers that last were
        self.helpers: WeakSet[Any] = WeakSet()  # may be selected without losing those

    @staticmethod
    def of(viewer: Any) -> "Shared":
        if viewer not in _OF_VIEWER:
            _OF_VIEWER[viewer] = shared = Shared()
            viewer.layers.events.removed.connect(shared._forget_psf_layer)
        return _OF_VIEWER[viewer]

    def entered_for(self, layer: Any) -> dict[str, Any]:
        return dict(self._of_layer.get(layer, {}))

    def enter(
        self, layers: Sequence[Any], values: Mapping[str, Any], *, carry: bool = True
    ) -> None:
        """A value of None takes an entry back. With `carry`, they are also the latest."""
        for entries in [self.latest] * carry + [self._of_layer.setdefault(x, {}) for x in layers]:
            entries.update(values)
            for name in [name for name, value in values.items() if value is None]:
                del entries[name]
        self.edited.emit()

    def forget(self, names: Iterable[str], but: Any = None) -> None:
        self.enter([layer for layer in self._of_layer if layer is not but], dict.fromkeys(names))

    def _forget_psf_layer(self, event: Any) -> None:
        for entries in (self.latest, *self._of_layer.values()):
            if entries.get("layer") is event.value:
                del entries["layer"]
                if entries.get("kind") == "layer":
                    del entries["kind"]

    def image(self, layer: Any, *, typed_size: bool = True) -> Image:
        """The layer's image, with the axes and pixel size that the forms show for it."""
        own, entered = image_of(layer), self.entered_for(layer)
        axes = entered.get("axes", "")
        has_step = bool(entered.get("z_step", "").strip())
        is_typed = typed_size and "pixel_size" in entered
        return replace(
            own,
            origins={**own.origins, "spacing": GIVEN} if is_typed else own.origins,
            axes=axes if len(axes) == len(own.axes) else guessed_axes(layer, own, has_step),
            spacing=typed_spacing(entered, own.spacing) if typed_size else own.spacing,
        )


def typed_spacing(entered: Mapping[str, Any], own: Spacing = None) -> Spacing:
    pixel, step = own and own[-2:], own and own[:-2]
    if "pixel_size" in entered:
        pixel = read_numbers("The pixel size", entered["pixel_size"], most=2, unit="µm")
    if "z_step" in entered:
        step = read_numbers("The z step", entered["z_step"], most=1, unit="µm")
    return pixel and check_sizes("The pixel size", (*(step or ()), pixel[0], pixel[-1]))
