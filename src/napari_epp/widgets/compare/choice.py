"""The layers that Compare works on."""

from typing import Any

from magicgui.widgets import Select

from napari_epp.errors import InputError
from napari_epp.widgets.layers.reading import image_layers, notes, source_of

BY_PRODUCTS = ("smooth", "correction", "preview", "residual", "wipe", "difference", "PSF")


class LayerChoice(Select):
    """A list of its own, as drawing a line takes over the viewer's selection.

    Each new result is chosen together with its source.
    """

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        super().__init__(
            choices=lambda _: self._entries(), tooltip="Click a layer to add or drop it."
        )
        self.native.setSelectionMode(self.native.SelectionMode.MultiSelection)
        self.native.setFixedHeight(110)
        viewer.layers.events.inserted.connect(self._on_inserted)
        for layer in viewer.layers:
            self._take_up(layer)
        if (
            len(selected := [layer for layer in self.choices if layer in viewer.layers.selection])
            > 1
        ):
            self.value = selected

    def layers(self, least: int = 1, most: int | None = None) -> list[Any]:
        """From the bottom of the layer list up."""
        chosen = [layer for layer in self._viewer.layers if layer in self.value]
        if not least <= len(chosen) <= (most or len(chosen)):
            amount = "exactly" if most == least else "at least"
            raise InputError(
                f"Choose {amount} {least} layer{'s' * (least > 1)} in the list at the top."
            )
        return chosen

    def _entries(self) -> list[tuple[str, Any]]:
        shown = (
            x for x in image_layers(self._viewer) if notes(x).get("role") not in ("wipe", "preview")
        )
        return [(layer.name, layer) for layer in shown][::-1]

    def _on_inserted(self, event: Any) -> None:
        self.reset_choices()
        self._take_up(event.value)

    def _take_up(self, layer: Any) -> None:
        source = source_of(layer, self._viewer)
        if source in self.choices and notes(layer).get("role") not in BY_PRODUCTS:
            related = [x for x in self.value if source_of(x, self._viewer) is source]
            self.value = [source, *related, layer]
