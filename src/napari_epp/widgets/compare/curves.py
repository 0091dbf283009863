"""Line profiles and power spectra of the plane that is in view."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
from napari import layers as layer_types
from superqt.utils import qdebounced

from napari_epp.analysis import Profile, radial_spectrum
from napari_epp.common import Array, Steps
from napari_epp.errors import InputError
from napari_epp.widgets.compare.layer_list import LayerList, uncertainty_of
from napari_epp.widgets.compare.profiles import ProfilePlot, is_along_z, measure
from napari_epp.widgets.compare.views import Views
from napari_epp.widgets.controls import button
from napari_epp.widgets.layers.adding import add_drawing, ready_to_draw
from napari_epp.widgets.layers.geometry import shown_axes, to_data, to_world
from napari_epp.widgets.layers.planes import grey, middle, shown_plane, shown_spacing
from napari_epp.widgets.layout import Row, Section, scroll_to
from napari_epp.widgets.plot import Pens, curve, load_matplotlib
from napari_epp.widgets.shared import Shared
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel, in_one_step

SETTLING_MS = 50
DRAW_A_LINE = "Drag across the image to draw a line."

Measured: TypeAlias = tuple[Pens, list[Profile], str, bool]  # the unit, and whether along z


class Curves(Section):
    def __init__(self, subject: Subject, layer_list: LayerList, views: Views) -> None:
        self._subject, viewer = subject, subject.viewer
        self._viewer, self._layer_list, self._views = viewer, layer_list, views
        self._lines: Any = None  # the shapes layer that the profile follows
        self.tasks, self.profile = TaskPanel(subject, quiet=True), ProfilePlot(viewer, "plot", 200)
        self.profile_button = button(
            "Line profile", self.follow_line, "Along a line that you draw, in xy, xz or yz."
        )
        self.spectra_button = button(
            "Power spectra", self.spectra, "How much detail there is at each scale."
        )
        buttons = Row(self.profile_button, self.spectra_button)
        super().__init__("Profiles and spectra", buttons, self.tasks, self.profile)
        self._measure_soon = qdebounced(self._measure_line, timeout=SETTLING_MS, parent=self.native)
        for event in (viewer.dims.events.point, viewer.dims.events.order, viewer.layers.events):
            event.connect(self._on_viewer_changed)
        for field in (self.profile.normalise, self.profile.line_width):
            field.changed.connect(self.refresh)
        layer_list.chosen.connect(self._start_over)

    def follow_line(self) -> None:
        self.tasks.start(ready_to_draw, lambda _: self._take_line())

    def _take_line(self) -> str:
        """Use the top layer that holds a line in this view, or add one to draw in."""
        viewer = self._viewer
        self._views.leave_grid()
        shapes = (x for x in reversed(viewer.layers) if isinstance(x, layer_types.Shapes))
        shown = [x for x in shapes if min(viewer.dims.displayed) >= viewer.dims.ndim - x.ndim]
        lines = next((x for x in shown if self._line_in(x) is not None or x is self._lines), None)
        if lines is None and (chosen := self._layer_list.in_use):
            lines = add_drawing(viewer, chosen[0], "line")
        self._lines = lines
        if lines is not None and self._line_in(lines) is None:
            viewer.layers.selection.active, lines.visible, lines.mode = lines, True, "add_line"
            return DRAW_A_LINE
        self._subject.catch_up()
        self._measure_line()
        return self.tasks.status.value

    def spectra(self) -> None:
        self._lines = None

        def steps() -> Steps[Any]:
            pens, layers = self._layer_list.pens(), list(self._layer_list.labelled().values())
            spacings, unit = shown_spacing(self._viewer, layers)
            planes = [middle(shown_plane(self._viewer, layer)) for layer in layers]

            def drawing() -> Any:
                load_matplotlib()
                spectra = list(map(radial_spectrum, map(grey, planes), spacings))
                return partial(_draw_spectra, pens, spectra, unit)

            return in_one_step(drawing, "Measuring")

        self.profile.widths.say("")
        self.tasks.start(steps, self.profile.plot.draw)

    def refresh(self) -> None:
        if self._lines in self._viewer.layers:
            self._measure_soon()

    def _start_over(self) -> None:
        """What is drawn belongs to the layers that were chosen before."""
        self.tasks.cancel("")
        self.profile.empty()
        self.refresh()

    def _on_viewer_changed(self, event: Any) -> None:
        if event.type in ("point", "order", "data", "inserted", "removed"):
            self.refresh()

    def _line_in(self, shapes: Any) -> Array | None:
        """The ends of the selected or latest line that lies in the plane in view."""
        dims = self._viewer.dims
        lines = [i for i, kind in enumerate(shapes.shape_type) if kind == "line"]
        for index in sorted(lines, key=lambda i: (i in shapes.selected_data, i), reverse=True):
            ends = np.array([to_world(self._viewer, shapes, end) for end in shapes.data[index]])
            hidden = list(dims.not_displayed)
            if np.allclose(ends[0, hidden], ends[1, hidden]) and not np.allclose(*ends):
                ends[:, hidden] = np.array(dims.point)[hidden]
                return ends
        return None

    def _measure_line(self) -> None:
        viewer = self._viewer
        line = self._line_in(self._lines) if self._lines in viewer.layers else None
        if line is None and self._layer_list.in_use:
            self.tasks.cancel("")
            self.tasks.status.say(DRAW_A_LINE)
            self.profile.empty()
            return

        def steps() -> Steps[Measured]:
            pens, layers = self._layer_list.pens(), list(self._layer_list.labelled().values())
            if line is None or viewer.dims.ndisplay != 2:
                raise InputError("A profile needs a 2D view; switch back to that.")
            spacings, unit = shown_spacing(viewer, layers)
            views = [list(shown_axes(viewer, layer)) for layer in layers]
            ends = [
                np.array([to_data(viewer, layer, end)[axes] for end in line])
                for layer, axes in zip(layers, views, strict=True)
            ]
            planes = [shown_plane(viewer, layer) for layer in layers]
            spreads = (uncertainty_of(viewer, layer) for layer in layers)
            bands = [None if x is None else shown_plane(viewer, x) for x in spreads]
            letters = "".join(Shared.of(viewer).image(layers[0]).axes[axis] for axis in views[0])
            is_axial = is_along_z(letters, ends[0], spacings[0])
            each = partial(measure, width=self.profile.line_width.value)

            def measured() -> Measured:
                load_matplotlib()
                return pens, list(map(each, planes, bands, ends, spacings)), unit, is_axial

            return in_one_step(measured, "Measuring")

        self.tasks.start(steps, lambda done: self._show(*done))
        if not self.tasks.busy:  # it failed, and the last profile would pass for this one
            self.profile.empty()

    def _show(self, pens: Pens, profiles: list[Profile], unit: str, is_axial: bool) -> None:
        is_first = not self.profile.widths.value
        self.profile.show(pens, profiles, "Distance", unit, is_axial)
        if is_first:
            scroll_to(self.profile)


def _draw_spectra(pens: Pens, spectra: list[tuple[Array, Array]], unit: str, figure: Any) -> None:
    axes = figure.subplots()
    for label, (frequency, power) in zip(pens, spectra, strict=True):
        curve(
            axes, frequency, np.maximum(power, 1e-12 * power.max() or 1e-30), label, **pens[label]
        )
    axes.set(xlabel=f"Frequency (1/{unit})", ylabel="Power", yscale="log")
