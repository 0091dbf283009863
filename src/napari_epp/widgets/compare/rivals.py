"""Add what a classic method makes of the same image with the same PSF."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import SpinBox

from napari_epp.analysis import LUCY_ITERATIONS, richardson_lucy, total_variation, wiener
from napari_epp.common import Array, Steps
from napari_epp.runs import map_frames
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.results import Deblurred, chosen_result
from napari_epp.widgets.controls import Form, Section, button, row, sharpness
from napari_epp.widgets.layers.adding import add_over
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.tasks import TaskPanel

METHODS = {
    "Richardson-Lucy": (richardson_lucy, "iterations"),
    "Wiener": (wiener, "sharpness"),
    "TV": (total_variation, "sharpness"),
}


class Rivals(Section):
    def __init__(self, viewer: Any, layer_list: LayerList, tasks: TaskPanel) -> None:
        self._viewer, self._layer_list, self._tasks = viewer, layer_list, tasks
        self.buttons = {name: button(name, partial(self.add, name)) for name in METHODS}
        self.iterations = SpinBox(
            label="Iterations",
            value=LUCY_ITERATIONS,
            min=1,
            max=5000,
            tooltip="For Richardson-Lucy. More is sharper and noisier.",
        )
        self.sharpness = sharpness()
        self.sharpness.tooltip = "For Wiener and TV."
        super().__init__(
            "Other methods", row(*self.buttons.values()), Form(self.iterations, self.sharpness)
        )

    def add(self, name: str) -> None:
        method, option = METHODS[name]
        settings = {option: getattr(self, option).value}

        def show(done: tuple[Deblurred, Picture]) -> None:
            result, picture = done
            add_over(
                self._viewer,
                result.source,
                picture,
                name,
                result.corner,
                settings=settings,
            )

        self._tasks.start(
            lambda: _steps(
                chosen_result(self._viewer, self._layer_list.value), partial(method, **settings)
            ),
            show,
            self._layer_list.value,
        )


def _steps(
    result: Deblurred, method: Callable[[Array, Array], Steps[Array]]
) -> Steps[tuple[Deblurred, Picture]]:
    pixels = yield from map_frames(result.plan(), result.image.data, method)
    return result, Picture.of(pixels, result.image.axes.endswith("S"), axes=result.image.axes)
