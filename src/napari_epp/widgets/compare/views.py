"""Look at layers together: side by side, under a wipe, or as a difference."""

from typing import Any

import numpy as np
from magicgui.widgets import FloatSlider
from napari.experimental import link_layers, unlink_layers
from qtpy.QtCore import QTimer

from napari_epp.common import Steps
from napari_epp.stacks import sliceable_lazily
from napari_epp.widgets.compare.choice import LayerChoice
from napari_epp.widgets.controls import Form, Section, button, row
from napari_epp.widgets.layers.adding import Picture, add_over
from napari_epp.widgets.layers.geometry import shared_region
from napari_epp.widgets.layers.reading import source_of
from napari_epp.widgets.tasks import TaskPanel, in_one_step

LINKED = ("contrast_limits", "gamma")


class Views(Section):
    def __init__(self, viewer: Any, choice: LayerChoice, tasks: TaskPanel) -> None:
        self._viewer, self._choice, self._tasks = viewer, choice, tasks
        self._looks: dict[Any, dict[str, Any]] = {}  # what to put back
        self._linked: list[Any] = []
        self.wipe_layer: Any = None
        self.side_button = button(
            "Side by side", lambda: tasks.attempt(self.side_by_side), "With linked contrast."
        )
        self.wipe_button = button(
            "Wipe", lambda: tasks.attempt(self.wipe), "One layer on each side of a divider."
        )
        self.difference_button = button(
            "Difference", self.difference, "The upper layer minus the lower."
        )
        self.normal_button = button("Back to the normal view", lambda: tasks.attempt(self.restore))
        self.divider = FloatSlider(
            label="Divider", min=0, max=1, value=0.5, step=0.005, readout=False
        )
        buttons = row(self.side_button, self.wipe_button, self.difference_button)
        super().__init__("View", buttons, Form(self.divider), self.normal_button)
        self._later = QTimer(self.native, singleShot=True)
        self._later.timeout.connect(self.restore)
        self.divider.changed.connect(self._move_divider)
        viewer.layers.events.removed.connect(self._on_layer_removed)
        self.restore()

    def side_by_side(self) -> str:
        layers = self._choice.layers(2)
        self.restore()
        self._show_only(layers)
        grid = self._viewer.canvas.grid
        grid.stride, grid.shape, grid.enabled = (
            1,
            (-1, -1 if len(layers) > 3 else len(layers)),
            True,
        )
        for layer in layers:
            layer.name_overlay.visible, layer.name_overlay.font_size = True, 9
        self._viewer.reset_view()
        return ""

    def wipe(self) -> str:
        left, right = self._choice.layers(2, 2)
        self.restore()
        picture = Picture(_left_part(left, self.divider.value), tuple(left.contrast_limits))
        layer = add_over(self._viewer, left, picture, "wipe")
        layer.blending = "translucent_no_depth"
        self._show_only([layer, right])
        self.wipe_layer, self.divider.visible = layer, True
        return f"Left: {left.name}. Right: {right.name}."

    def difference(self) -> None:
        def steps() -> Steps[tuple[Any, ...]]:
            lower, upper = self._choice.layers(2, 2)
            first, second, corner = shared_region(upper, lower)

            def subtract() -> tuple[Any, ...]:
                exact = np.result_type(first.dtype, second.dtype, np.float32)
                picture = Picture.of(first.astype(exact) - second, upper.rgb, signed=True)
                return upper, lower, picture, corner

            return in_one_step(subtract, "Subtracting")

        def show(done: tuple[Any, ...]) -> str:
            upper, lower, picture, corner = done
            self.restore()
            add_over(self._viewer, upper, picture, "difference", corner)
            return f"Red is where {upper.name} is brighter than {lower.name}."

        self._tasks.start(steps, show, self._choice.value)

    def restore(self) -> None:
        if self._linked:
            unlink_layers(self._linked, LINKED)
        if self._linked and self._viewer.canvas.grid.enabled:
            self._viewer.canvas.grid.enabled = False
            self._viewer.reset_view()
        for layer in self._linked:
            layer.name_overlay.visible = False
        for layer, look in self._looks.items():
            for name, value in look.items():
                setattr(layer, name, value)
        layer, self.wipe_layer = self.wipe_layer, None
        self._looks, self._linked = {}, []
        self.divider.visible = self.normal_button.visible = False
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _show_only(self, linked: list[Any]) -> None:
        for layer in self._viewer.layers:
            changed = ("visible", *LINKED) if layer in linked else ("visible",)
            self._looks[layer] = {name: getattr(layer, name) for name in changed}
            layer.visible = layer in linked
        lows, highs = zip(*(layer.contrast_limits for layer in linked), strict=True)
        for layer in linked:
            layer.contrast_limits, layer.gamma = (min(lows), max(highs)), linked[0].gamma
        link_layers(linked, LINKED)
        self._linked, self.normal_button.visible = linked, True

    def _move_divider(self) -> None:
        if self.wipe_layer is not None and (left := source_of(self.wipe_layer, self._viewer)):
            self.wipe_layer.data = _left_part(left, self.divider.value)

    def _on_layer_removed(self, event: Any) -> None:
        self._looks.pop(event.value, None)
        if event.value in self._linked:
            self._later.start(0)  # the layer list must not change while napari goes through it


def _left_part(layer: Any, share: float) -> Any:
    """A view of the layer's first columns, so that moving the divider copies nothing."""
    x, parts = layer.ndim - 1, []
    for level in layer.data if layer.multiscale else [layer.data]:
        columns = slice(max(round(share * level.shape[x]), 1))
        parts.append(sliceable_lazily(level)[(*[slice(None)] * x, columns)])
    return parts if layer.multiscale else parts[0]
