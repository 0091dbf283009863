"""Add what a classic method makes of the same image with the same PSF."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import SpinBox

from napari_epp.analysis import LUCY_ITERATIONS, richardson_lucy, total_variation, wiener
from napari_epp.common import Array, Steps, share
from napari_epp.images import Image
from napari_epp.runs import map_frames
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.views import Views
from napari_epp.widgets.controls import Form, Section, button, row, sharpness
from napari_epp.widgets.layers.adding import add_to_run
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.record import Piece
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel

METHODS = {
    "Richardson-Lucy": (richardson_lucy, "iterations"),
    "Wiener": (wiener, "sharpness"),
    "TV": (total_variation, "sharpness"),
}


class Rivals(Section):
    def __init__(
        self, subject: Subject, layer_list: LayerList, views: Views, tasks: TaskPanel
    ) -> None:
        self._subject, self._layer_list, self._views, self._tasks = (
            subject,
            layer_list,
            views,
            tasks,
        )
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

        viewer, run = self._subject.viewer, self._subject.run
        inputs: dict[Piece, tuple[Any, Image]] = {}

        def steps() -> Steps[list[Picture]]:
            own = self._subject.needed_run()
            inputs.update({piece: own.input_of(viewer, piece) for piece in own.layers(viewer)})
            return _steps(
                {p: image for p, (_, image) in inputs.items()}, partial(method, **settings)
            )

        def show(pictures: list[Picture]) -> None:
            assert run is not None
            self._views.restore()
            for (piece, (source, _)), picture in zip(inputs.items(), pictures, strict=True):
                add_to_run(viewer, run, piece, source, picture, name, settings=settings)
            if run is self._subject.run:
                self._subject.catch_up()
                self._layer_list.add(name)
                self._views.side_by_side()

        self._tasks.start(steps, show, self._subject.layers)


def _steps(
    images: dict[Piece, Image], method: Callable[[Array, Array], Steps[Array]]
) -> Steps[list[Picture]]:
    pictures = []
    for number, (piece, whole) in enumerate(images.items()):
        image, plan = piece.cut_from(whole)
        pixels = image.data
        if piece.has_psf:
            pixels = yield from share(map_frames(plan, pixels, method), number, len(images))
        pictures.append(Picture.of(pixels, image.axes.endswith("S"), axes=image.axes))
    return pictures
