"""Look at layers together: side by side, under a wipe, or as a difference."""

from typing import Any

import numpy as np
from magicgui.widgets import Container, FloatSlider
from napari.experimental import link_layers, unlink_layers
from superqt.utils import qdebounced

from napari_epp.common import Steps
from napari_epp.images import sliceable_lazily
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.controls import Form, button, row, tighten
from napari_epp.widgets.layers.adding import add_over
from napari_epp.widgets.layers.camera import look_at
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import shared_region
from napari_epp.widgets.layers.reading import content_of, source_of
from napari_epp.widgets.tasks import TaskPanel, in_one_step

LINKED = ("contrast_limits", "gamma")
LONGEST_SHOWN = 30  # letters; napari writes a layer's whole name over it, or none


class Views(Container):
    def __init__(self, viewer: Any, layer_list: LayerList, tasks: TaskPanel) -> None:
        self._viewer, self._layer_list, self._tasks = viewer, layer_list, tasks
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
        super().__init__(widgets=[buttons, Form(self.divider), self.normal_button], labels=False)
        tighten(self)
        self._restore_soon = qdebounced(self.restore, timeout=0, parent=self.native)
        self.divider.changed.connect(self._move_divider)
        viewer.layers.events.removed.connect(self._on_layer_removed)
        self.restore()

    def side_by_side(self) -> str:
        layers = self._layer_list.layers(2)
        self.restore()
        self._show_only(layers)
        grid = self._viewer.canvas.grid
        grid.stride, grid.shape = 1, (-1, -1 if len(layers) > 3 else len(layers))
        grid.enabled = True
        if all(len(layer.name) <= LONGEST_SHOWN for layer in layers):
            for layer in layers:
                layer.name_overlay.visible, layer.name_overlay.font_size = True, 9
        look_at(self._viewer, layers[0])
        return f"From the left: {', '.join(self._layer_list.labels(layers))}."

    def wipe(self) -> str:
        left, right = self._layer_list.layers(2, 2)
        self.restore()
        picture = Picture(_left_part(left, self.divider.value), tuple(left.contrast_limits))
        layer = add_over(self._viewer, left, picture, "wipe")
        layer.blending = "translucent_no_depth"
        self._show_only([layer, right])
        self.wipe_layer, self.divider.visible = layer, True
        return "Left: {}. Right: {}.".format(*self._layer_list.labels([left, right]))

    def difference(self) -> None:
        def steps() -> Steps[tuple[Any, ...]]:
            lower, upper = self._layer_list.layers(2, 2)
            (first, second), corner = shared_region([upper, lower])

            def subtract() -> tuple[Any, ...]:
                exact = np.result_type(first.dtype, second.dtype, np.float32)
                picture = Picture.of(first.astype(exact) - second, upper.rgb, signed=True)
                return upper, lower, picture, corner

            return in_one_step(subtract, "Subtracting")

        def show(done: tuple[Any, ...]) -> str:
            upper, lower, picture, corner = done
            self.restore()
            add_over(self._viewer, upper, picture, "difference", corner)
            return "Red is where {} is brighter than {}.".format(
                *self._layer_list.labels([upper, lower])
            )

        self._tasks.start(steps, show, self._layer_list.value)

    def leave_grid(self) -> None:
        """In the grid, a line would get a cell of its own, with no image to draw it on."""
        if self._linked and self._viewer.canvas.grid.enabled:
            self._tasks.attempt(self.restore)

    def restore(self) -> None:
        if self._linked:
            unlink_layers(self._linked, LINKED)
        if self._linked and self._viewer.canvas.grid.enabled:
            self._viewer.canvas.grid.enabled = False
            for layer in [x for x in self._linked if x in self._viewer.layers][:1]:
                look_at(self._viewer, layer)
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
        # Results come with contrast that suits them; napari may have given its data type's range.
        with_own_range = [x for x in linked if content_of(x) not in (None, "wipe")] or linked
        lows, highs = zip(*(layer.contrast_limits for layer in with_own_range), strict=True)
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
            self._restore_soon()  # the layer list must not change while napari goes through it


def _left_part(layer: Any, share: float) -> Any:
    """A view of the layer's first columns, so that moving the divider copies nothing."""
    x, parts = layer.ndim - 1, []
    for level in layer.data if layer.multiscale else [layer.data]:
        columns = slice(max(round(share * level.shape[x]), 1))
        parts.append(sliceable_lazily(level)[(*[slice(None)] * x, columns)])
    return parts if layer.multiscale else parts[0]
