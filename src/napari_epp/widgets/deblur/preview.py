"""The live preview: a layer over each selected one, which follows the settings and the view."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from superqt.utils import qdebounced

from napari_epp.common import Progress, Steps, named
from napari_epp.notices import gravest
from napari_epp.runs import Previewer, PreviewPatch
from napari_epp.widgets.controls import button
from napari_epp.widgets.deblur.jobs import Job
from napari_epp.widgets.dock import TaskPanel, in_sequence
from napari_epp.widgets.layers.adding import add_over, covering, keeping_selection
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import shown_axes, visible_box
from napari_epp.widgets.layers.reading import made_from
from napari_epp.widgets.optics.models import remember_fit, resolve_with_earlier_fit
from napari_epp.widgets.selection import Selection

DEBOUNCE_MS = 40
ROUGH = "A rough first look. Refining"

Shown: TypeAlias = list[tuple[PreviewPatch, Picture]]


class Preview:
    """The Preview button and its layers.

    A volume takes seconds, so a new view starts with a rough preview, unless a finished result lies
    under it.
    """

    def __init__(self, selection: Selection, jobs: Callable[[], list[Job]]) -> None:
        self._selection, self._jobs = selection, jobs
        self._viewer = viewer = selection.viewer
        self.layers: dict[Any, Any] = {}  # by their source
        self._previewers: dict[Any, Previewer] = {}
        self._views: list[Any] = []  # that are on show
        self.tasks = TaskPanel(selection, quiet=True)
        self.tasks.cancel_button.changed.connect(self._stop)
        self.button = button(
            "Preview", lambda: self.set_on(not self.is_on), "Deblur what is in view, live."
        )
        self.button.native.setCheckable(True)
        self.is_on = False
        self._start_soon = qdebounced(self._start, timeout=DEBOUNCE_MS, parent=self.button.native)
        self._stop_soon = qdebounced(self._stop, timeout=0, parent=self.button.native)
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        for event in (camera.center, camera.zoom, dims.point, dims.ndisplay, dims.order):
            event.connect(self.refresh)
        viewer.layers.events.connect(self._on_layers_changed)
        selection.target_changed.connect(self.refresh)

    def set_on(self, is_on: bool) -> None:
        self.is_on = is_on
        self.button.native.setChecked(is_on)
        if is_on:
            self._selection.state.about_to_add_layers.emit()
            self.refresh()
            return
        self._start_soon.cancel()
        self.tasks.cancel("")
        self.tasks.status.set_text("")
        self._keep_only([])

    def refresh(self, _event: Any = None) -> None:
        """Cancel the running preview, and start a new one after a short delay."""
        if self.is_on:
            self.tasks.cancel(self.tasks.status.value)
            self._start_soon()

    def _stop(self) -> None:
        self.set_on(False)

    def _start(self, is_refining: bool = False) -> None:
        def steps() -> Steps[tuple[list[Job], list[Any], Shown]]:
            jobs = sorted(self._jobs(), key=lambda job: -job.layer.opacity)
            self._keep_only([job.layer for job in jobs])
            views = [visible_box(self._viewer, job.layer) for job in jobs]
            run = self._selection.run
            is_rough = not (is_refining or views == self._views or (run and not run.part))
            for job in jobs:
                self._previewers.setdefault(job.layer, Previewer(resolve_with_earlier_fit))
            previewers = [self._previewers[job.layer] for job in jobs]
            return _steps(previewers, jobs, views, is_rough, is_refining)

        self.tasks.start(steps, lambda done: self._show(*done))

    def _show(self, jobs: list[Job], views: list[Any], shown: Shown) -> str:
        for number, (job, (patch, picture)) in enumerate(zip(jobs, shown, strict=True)):
            source = job.layer
            restored = made_from(source, self._viewer, "restored")
            how = {"like": next(iter(restored), source), "earlier": self.layers.get(source)}
            layer = add_over(self._viewer, source, picture, "preview", patch.corner, **how)
            self.layers[source] = layer
            layer.blending, layer.opacity = covering(source, is_lowest=not number)
        self._views = views
        if any(patch.is_rough for patch, _ in shown):
            self._start(is_refining=True)
            return f"{ROUGH}…"
        height, width = np.take(shown[0][0].pixels.shape, shown_axes(self._viewer, jobs[0].layer))
        warning = gravest(notice for patch, _ in shown for notice in patch.plan.notices)
        return f"Preview of {width} × {height} pixels. {warning or ''}".strip()

    def _keep_only(self, sources: list[Any]) -> None:
        """Remove other sources' preview layers, and their previewers, which hold on to images."""
        self._previewers = {
            s: previewer for s, previewer in self._previewers.items() if s in sources
        }
        for source in [source for source in self.layers if source not in sources]:
            layer, self._views = self.layers.pop(source), []
            if layer in self._viewer.layers:
                with keeping_selection(self._viewer):
                    self._viewer.layers.remove(layer)

    def _on_layers_changed(self, event: Any) -> None:
        if event.type == "removed" and event.value in self.layers.values():
            self._stop_soon()  # the layer list must not change while napari goes through it
        elif event.type == "removed" or (event.type == "data" and event.sources[0] in self.layers):
            self.refresh()


def _steps(
    previewers: list[Previewer],
    jobs: list[Job],
    views: list[Any],
    is_rough: bool,
    is_refining: bool,
) -> Steps[tuple[list[Job], list[Any], Shown]]:
    def preview_layer(
        previewer: Previewer, job: Job, view: Any
    ) -> Steps[tuple[PreviewPatch, Picture]]:
        yield Progress(0, "Finding the PSF")
        image, overrides = job.request.image, job.request.overrides()
        patch = yield from previewer.steps(image, overrides, view, rough=is_rough)
        remember_fit(image, patch.plan)
        return patch, Picture.of(patch.pixels, patch.plan.axes.value)

    steps = in_sequence(list(map(preview_layer, previewers, jobs, views)))
    return jobs, views, (yield from named(steps, ROUGH) if is_refining else steps)
