"""The live preview: one layer that follows the settings and the view."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QTimer

from napari_epp.common import Steps
from napari_epp.stacks import Glimpse, Previewer
from napari_epp.widgets.controls import button
from napari_epp.widgets.deblur.jobs import Job
from napari_epp.widgets.layers.adding import Picture, add_over, keeping_selection
from napari_epp.widgets.layers.geometry import shown_point, visible_box
from napari_epp.widgets.layers.reading import source_of
from napari_epp.widgets.tasks import TaskPanel

SETTLING_MS = 40


class Preview:
    def __init__(self, viewer: Any, job: Callable[[], Job]) -> None:
        self._viewer, self._job = viewer, job
        self.layer: Any = None
        self.tasks = TaskPanel(viewer, quiet=True)
        self.button = button(
            "Preview", lambda: self.set_on(not self.is_on), "Deblur what is in view, live."
        )
        self.button.native.setCheckable(True)
        self.is_on, self._previewer = False, Previewer()
        self._timer = QTimer(self.button.native, singleShot=True, interval=SETTLING_MS)
        self._timer.timeout.connect(self._start)
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        for event in (camera.center, camera.zoom, dims.point, dims.ndisplay, dims.order):
            event.connect(self.refresh)
        viewer.layers.events.removed.connect(self._on_layer_removed)

    def set_on(self, is_on: bool) -> None:
        self.is_on = is_on
        self.button.native.setChecked(is_on)
        if is_on:
            self.refresh()
            return
        self._timer.stop()
        self.tasks.cancel("")
        self.tasks.status.say("")
        self._previewer = Previewer()  # its estimates hold on to the image
        self._remove_layer()

    def refresh(self, _event: Any = None) -> None:
        """Drop the run in hand, and start a new one once things have settled."""
        if self.is_on:
            self.tasks.cancel(self.tasks.status.value)
            self._timer.start()

    def _start(self) -> None:
        def steps() -> Steps[tuple[Job, Glimpse, Picture]]:
            job = self._job()
            view = shown_point(self._viewer, job.layer), *visible_box(self._viewer, job.layer)
            return _steps(self._previewer, job, view)

        self.tasks.start(steps, lambda done: self._show(*done))

    def _show(self, job: Job, glimpse: Glimpse, picture: Picture) -> str:
        source = job.layer
        if self.layer is not None and source_of(self.layer, self._viewer) is not source:
            self._remove_layer()
        self.layer = add_over(
            self._viewer, source, picture, "preview", glimpse.corner, earlier=self.layer
        )
        self.layer.blending = "translucent_no_depth"  # it has to hide what it stands in for
        height, width = glimpse.pixels.shape[source.ndim - 2 : source.ndim]
        return " ".join((f"Preview of {width} × {height} pixels.", *glimpse.notices))

    def _remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None:
            with keeping_selection(self._viewer):
                self._viewer.layers.remove(layer)

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.set_on(False)
        else:
            self.refresh()


def _steps(
    previewer: Previewer, job: Job, view: tuple[Any, ...]
) -> Steps[tuple[Job, Glimpse, Picture]]:
    glimpse = yield from previewer.steps(job.image, job.recipe(), *view)
    return job, glimpse, Picture.of(glimpse.pixels, job.image.axes.endswith("S"))
