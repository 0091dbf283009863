"""Add what a classic method makes of the same image with the same PSF."""

from collections.abc import Callable
from functools import partial

from magicgui.widgets import SpinBox

from napari_epp.analysis import LUCY_ITERATIONS, richardson_lucy, total_variation, wiener
from napari_epp.common import Array, Steps
from napari_epp.images import Image
from napari_epp.runs import map_frames
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.views import Views
from napari_epp.widgets.controls import button, sharpness
from napari_epp.widgets.layers.adding import add_to_run
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layout import Labelled, Row, Section
from napari_epp.widgets.record import Piece, Run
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
        self._subject, self._layer_list = subject, layer_list
        self._views, self._tasks = views, tasks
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
        fields = Labelled(self.iterations), Labelled(self.sharpness)
        super().__init__("Other methods", Row(*self.buttons.values()), *fields)

    def add(self, name: str) -> None:
        method, option = METHODS[name]
        settings, viewer = {option: getattr(self, option).value}, self._subject.viewer

        def show(run: Run, done: dict[Piece, Picture]) -> None:
            self._views.restore()
            for piece, picture in done.items():
                source = run.input_of(viewer, piece)[0]
                add_to_run(viewer, run, piece, source, picture, name, settings=settings)
            if run is self._subject.run:
                self._subject.catch_up()
                self._layer_list.add(name)
                self._views.side_by_side()

        work = partial(_deblurred, partial(method, **settings))
        self._tasks.for_each_piece(work, show)


def _deblurred(
    method: Callable[[Array, Array], Steps[Array]], piece: Piece, whole: Image
) -> Steps[Picture]:
    image, plan = piece.cut_from(whole)
    pixels = (yield from map_frames(plan, image.data, method)) if piece.has_psf else image.data
    return Picture.of(pixels, image.axes)
