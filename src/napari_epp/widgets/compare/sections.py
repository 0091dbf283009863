"""A window of linked xy, xz and yz views of the chosen layers, with a profile beside them."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from magicgui.widgets import CheckBox, FloatSlider
from superqt.utils import qdebounced

from napari_epp.common import Array, Shape, Steps
from napari_epp.widgets.compare.figure import save_figure
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.montage import Montage
from napari_epp.widgets.compare.profiles import ProfilePlot, is_along_z, measure
from napari_epp.widgets.compare.volumes import (
    LARGEST_SIDE,
    PLANES,
    Cuts,
    Volumes,
    chosen_volumes,
    cut_all,
)
from napari_epp.widgets.controls import GREY, Text, button, menu
from napari_epp.widgets.layers.channels import whole_of
from napari_epp.widgets.layers.geometry import shown_point, to_world
from napari_epp.widgets.layout import Column, Labelled, Row
from napari_epp.widgets.plot import PICTURES, Canvas, load_matplotlib
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel
from napari_epp.widgets.windows import ask_to_save

SIDE_WIDTH = 320
SETTLING_MS = 30
SMALLEST_SIDE = 24
CLICK = 4  # screen pixels; a longer drag draws a line
HELP = "Click to move the crosshair, drag to draw a profile, and scroll to zoom."

Cut: TypeAlias = tuple[Montage, list[Cuts | None], Shape]  # with the bands, and the crosshair


class Sections(Row):
    """Its z is napari's slider, and it shows the time point and channel that napari does."""

    def __init__(self, subject: Subject, layer_list: LayerList) -> None:
        viewer = subject.viewer
        self._viewer, self._layer_list = viewer, layer_list
        self.montage: Montage | None = None
        self.point: Shape | None = None
        self._shape: Shape = ()  # of the volumes that the crosshair and the zoom are for
        self._bands: list[Cuts | None] = []
        self._line: tuple[str, Array] | None = None  # the view, and the ends in the volume's pixels
        self._side, self._centre = LARGEST_SIDE, ()
        self._pressed: tuple[Any, str, Array] | None = None
        self.tasks, self.canvas = TaskPanel(subject, quiet=True), Canvas(viewer, font=10)
        self.mode = menu("Show", {"Sections": False, "Maximum projections": True})
        self.gamma = FloatSlider(label="Gamma", value=1, min=0.2, max=1, step=0.05, readout=False)
        self.gamma.tooltip = "Go left to bring out the dim range."
        self.same_contrast = CheckBox(text="Same contrast for all")
        self.profile = ProfilePlot(viewer, "profile", 230)
        self.save_button = button(
            "Save figure…", lambda: ask_to_save(self, "figure", PICTURES, self.save)
        )
        side = Column(
            Labelled(self.mode), Labelled(self.gamma), Row(self.same_contrast, self.save_button),
            Text(HELP, GREY), self.profile, self.tasks,
        )  # fmt: skip
        side.layout.addStretch()
        side.native.setFixedWidth(SIDE_WIDTH)
        super().__init__(self.canvas, side)
        self.layout.setStretch(0, 1)
        self._read_soon = qdebounced(self.read, timeout=SETTLING_MS, parent=self.native)
        self._draw_soon = qdebounced(self._draw, timeout=SETTLING_MS, parent=self.native)
        self.mode.changed.connect(self.refresh)
        layer_list.chosen.connect(self._start_over)
        for field in (
            self.gamma,
            self.same_contrast,
            self.profile.line_width,
            self.profile.normalise,
        ):
            field.changed.connect(lambda: self._draw_soon())
        viewer.dims.events.point.connect(self._on_viewer_changed)
        viewer.layers.events.connect(self._on_viewer_changed)

    def refresh(self) -> None:
        if self.visible:
            self._read_soon()

    def read(self) -> None:
        self.tasks.start(self.steps, self.take, self._layer_list.in_use)

    def steps(self) -> Steps[Cut]:
        volumes = chosen_volumes(self._viewer, self._layer_list)
        if self._shape != volumes.shape:
            self._shape = volumes.shape
            self.point, self._line, self._side, self._centre = None, None, LARGEST_SIDE, ()
        return _cut(volumes, self.point, self._centre, self._side, self.mode.value)

    def take(self, done: Cut) -> None:
        montage, self._bands, point = done
        self.point = point[0], *(self.point or point)[1:]  # it may have been moved meanwhile
        self.montage, self.save_button.enabled = self._styled(montage), True
        if self.visible:
            self._draw()

    def save(self, path: Path) -> None:
        self.tasks.attempt(partial(self.write, path))

    def write(self, path: Path) -> str:
        assert self.montage is not None
        point = None if self.mode.value else self.point
        layers = [whole_of(layer) for own in self._layer_list.panes().values() for layer in own]
        return save_figure(self.montage, point, layers, path)

    def _start_over(self) -> None:
        """What is drawn belongs to the layers that were chosen before."""
        self.tasks.cancel("")
        self.montage, self.save_button.enabled = None, False
        self.canvas.clear()
        self.profile.empty()
        self.refresh()

    def _styled(self, montage: Montage) -> Montage:
        aspect = self.canvas.native.width() / max(self.canvas.native.height(), 1)
        gamma = round(self.gamma.value, 2)
        return replace(montage, same_contrast=self.same_contrast.value, gamma=gamma, aspect=aspect)

    def _draw(self) -> None:
        if self.montage is None:
            return
        self.montage, is_first = self._styled(self.montage), self.canvas.figure is None
        self.canvas.draw(self.montage.draw)
        if is_first:
            connect = self.canvas.figure.canvas.mpl_connect
            connect("button_press_event", self._on_press)
            connect("motion_notify_event", self._on_drag)
            connect("button_release_event", self._on_release)
            connect("scroll_event", self._on_scroll)
        self._mark()
        self._draw_profile(self.montage)

    def _mark(self) -> None:
        assert self.montage is not None
        is_volume = self.montage.volumes.shape[0] > 1
        self.montage.mark(self.canvas.figure, self.point if is_volume else None, self._line)

    def _draw_profile(self, montage: Montage) -> None:
        """Along the line that was drawn, or else along z through the crosshair."""
        assert self.point is not None
        depth, x = montage.box[0], self.point[2]
        name, ends = self._line or ("xz", np.array([[depth.start, x], [depth.stop - 1, x]], float))
        if name not in montage.cuts[0]:
            self.profile.empty()
            return
        spacing, unit = tuple(montage.volumes.steps[list(PLANES[name])]), montage.volumes.unit
        wanted = {v.label: n for n, v in enumerate(montage.volumes.each) if v.label}
        pens = montage.volumes.pens
        is_axial = is_along_z("".join("ZYX"[axis] for axis in PLANES[name]), ends, spacing)

        def draw() -> None:
            inner, width = ends - montage.starts(name), self.profile.line_width.value
            profiles = [
                measure(
                    montage.cuts[n][name], (self._bands[n] or {}).get(name), inner, spacing, width
                )
                for n in wanted.values()
            ]
            along = "z" if self._line is None else f"Distance in {name}"
            self.profile.show(pens, profiles, along, unit, is_axial)

        self.tasks.attempt(draw)

    def _under(self, event: Any) -> tuple[str, Array] | None:
        return (
            self.montage.locate(event.xdata, event.ydata) if self.montage and event.inaxes else None
        )

    def _on_press(self, event: Any) -> None:
        under = self._under(event)
        self._pressed = under and (event, *under)

    def _on_drag(self, event: Any) -> None:
        if self._pressed is not None and (under := self._under(event)) is not None:
            start, name, first = self._pressed
            if under[0] == name and np.hypot(event.x - start.x, event.y - start.y) > CLICK:
                self._line = name, np.array([first, under[1]])
                self._mark()

    def _on_release(self, event: Any) -> None:
        self._on_drag(event)
        pressed, self._pressed = self._pressed, None
        if pressed is None or self.montage is None:
            return
        start, name, pixel = pressed
        if np.hypot(event.x - start.x, event.y - start.y) > CLICK:
            self._draw_profile(self.montage)
            return
        self._line = None
        self._move_to(self._in_volume(name, pixel))

    def _on_scroll(self, event: Any) -> None:
        if self.montage is not None and (under := self._under(event)) is not None:
            shown = max(part.stop - part.start for part in self.montage.box[1:])
            side = shown // 2 if event.step > 0 else 2 * shown
            self._side, self._line = int(np.clip(side, SMALLEST_SIDE, LARGEST_SIDE)), None
            self._centre = self._in_volume(*under)
            self._move_to(self._centre)

    def _in_volume(self, name: str, pixel: Array) -> Any:
        point = np.array(self.point)
        point[list(PLANES[name])] = np.rint(pixel)
        return tuple(point.tolist())

    def _move_to(self, point: Shape) -> None:
        assert self.montage is not None
        self.point, layer, dims = point, self._layer_list.in_use[0], self._viewer.dims
        pixel = list(shown_point(self._viewer, layer)[: layer.ndim])
        for own, (axis, start) in self.montage.volumes.places.items():
            pixel[axis] = start + point[own]
        dims.point = tuple(to_world(self._viewer, layer, pixel))
        self.refresh()

    def _on_viewer_changed(self, event: Any) -> None:
        if event.type in ("point", "data", "inserted", "removed", "colormap"):
            self.refresh()


def _cut(
    volumes: Volumes, point: Shape | None, centre: Shape, side: int, is_projection: bool
) -> Steps[Cut]:
    """A projection's pixels come from many depths, so no uncertainty is drawn for it."""
    point = volumes.shown[0], *(point or volumes.brightest())[1:]
    box = volumes.box(centre or point, side)
    if not box[0].start <= point[0] < box[0].stop:
        box = volumes.box(point, side)[0], *box[1:]
    through = None if is_projection else point
    cuts = yield from cut_all([volume.pixels for volume in volumes.each], box, through)
    load_matplotlib()
    spreads = [volume.uncertainty if through else None for volume in volumes.each]
    bands = yield from cut_all(spreads, box, through)
    return Montage(volumes, box, [own for own in cuts if own]), bands, point
