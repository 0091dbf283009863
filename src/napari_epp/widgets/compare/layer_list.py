"""The layers that Compare works on."""

from typing import Any

from magicgui.widgets import Select

from napari_epp.errors import InputError
from napari_epp.widgets.layers.labels import short_labels
from napari_epp.widgets.layers.reading import (
    content_of,
    image_layers,
    made_from,
    record_of,
    source_of,
)

TEMPORARY = ("wipe", "preview")
BY_PRODUCTS = ("smooth", "correction", "uncertainty", "residual", "difference", "PSF", *TEMPORARY)


class LayerList(Select):
    """A list of its own, as drawing a line takes over the viewer's selection.

    Each new result is chosen together with its source.
    """

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._is_emptying = viewer, False
        super().__init__(
            choices=lambda _: [] if self._is_emptying else self._entries(),
            tooltip="Click a layer to add or drop it.",
        )
        self.native.setSelectionMode(self.native.SelectionMode.MultiSelection)
        self.native.setFixedHeight(92)
        viewer.layers.events.inserted.connect(self._on_inserted)
        selected = [layer for layer in self.choices if layer in viewer.layers.selection]
        results = [x for x in self.choices if content_of(x) == "restored"]
        meant = [x for x in results if x in selected or source_of(x, viewer) in selected]
        if len(selected) > 1 and (not meant or any(x in selected for x in meant)):
            self.value = selected
        elif results:
            self.choose_with_source((meant or results)[0])
        else:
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

    def reset_choices(self, *_: Any) -> None:
        """magicgui would put new and renamed entries last, so the list is emptied first."""
        chosen = [layer for layer in self.value if layer in self._viewer.layers]
        with self.changed.blocked():
            for self._is_emptying in (True, False):
                super().reset_choices()
            self.value = [layer for layer in chosen if layer in self.choices]

    def labels(self, layers: list[Any]) -> list[str]:
        return short_labels(self._viewer, layers)

    def uncertainty_of(self, layer: Any) -> Any:
        """The uncertainty layer that belongs to a restored one, if there is one."""
        source, record = source_of(layer, self._viewer), record_of(layer)
        if source is None or record.get("content") != "restored":
            return None
        for band in made_from(source, self._viewer, "uncertainty"):
            if all(record_of(band).get(key) == record[key] for key in ("recipe", "corner")):
                return band
        return None

    def choose_with_source(self, layer: Any) -> None:
        source = source_of(layer, self._viewer)
        if {source, layer} <= set(self.choices) and content_of(layer) not in BY_PRODUCTS:
            related = [x for x in self.value if source_of(x, self._viewer) is source]
            self.value = [source, *related, layer]

    def _entries(self) -> list[tuple[str, Any]]:
        """Each image with its results; what is seldom compared comes last."""
        shown = [x for x in image_layers(self._viewer) if content_of(x) not in TEMPORARY][::-1]
        places = {layer: place for place, layer in enumerate(shown)}

        def rank(layer: Any) -> tuple[bool, int]:
            source = source_of(layer, self._viewer)
            return content_of(layer) in BY_PRODUCTS, places.get(source, places[layer])

        shown.sort(key=rank)
        return list(zip(short_labels(self._viewer, shown), shown, strict=True))

    def _on_inserted(self, event: Any) -> None:
        self.reset_choices()
        self.choose_with_source(event.value)
