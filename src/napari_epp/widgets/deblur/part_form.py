"""Which time points, planes and region to deblur."""

import re
from typing import Any

from magicgui.widgets import Label
from napari import layers

from napari_epp.errors import InputError
from napari_epp.images import Box, Image
from napari_epp.widgets.controls import menu
from napari_epp.widgets.layers.adding import add_drawing, keeping_selection, ready_to_draw
from napari_epp.widgets.layers.geometry import rectangle_box, shown_point
from napari_epp.widgets.layers.reading import content_of
from napari_epp.widgets.layout import Column, Labelled
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel

ALL, THIS = "all", "this"
DRAW = "draw"
_RANGE = re.compile(r"(\d+)(?:\s*(?:[-–]|to)\s*(\d+))?")
_HOW = "Or type a range, such as 2-5, counting from 0."


class PartForm(Column):
    """It goes back to the whole when other layers are meant."""

    def __init__(self, subject: Subject, tasks: TaskPanel) -> None:
        self._subject, self._viewer, self._tasks = subject, subject.viewer, tasks
        self._ids: list[Any] = []  # of the layers that the choices were made for
        self.times = menu("Time points", {ALL: ALL, THIS: THIS}, _HOW)
        self.planes = menu("Planes", {ALL: ALL, THIS: THIS}, _HOW)
        self.region = menu("Region", self._regions, "A part comes out as it would in the whole.")
        self._ranges = {"T": self.times, "Z": self.planes}
        for field in self._ranges.values():
            field.native.setEditable(True)
            field.native.setInsertPolicy(field.native.InsertPolicy.NoInsert)
        self._between = Label(value=self.planes.label)  # one row leaves room for the verdict
        self._both = Labelled(self.times, self._between, self.planes)
        super().__init__(self._both, Labelled(self.region))
        self.region.native.activated.connect(self._on_region)
        subject.watch(self._show_rows)

    def box(self, layer: Any, image: Image) -> Box:
        """A slice for each of the image's axes, or nothing if all of it is meant."""
        whole = [slice(0, length) for length in image.data.shape]
        box = list(whole)
        if isinstance(shapes := self.region.value, layers.Shapes):
            for axis, span in rectangle_box(self._viewer, shapes, layer).items():
                box[axis] = whole[axis] if image.axes[axis] == "C" else span
        for letter, field in self._ranges.items():
            text, axis = field.native.currentText().strip().lower(), image.axes.find(letter)
            if text not in ("", ALL) and image.size(letter) > 1:
                text = str(shown_point(self._viewer, layer)[axis]) if text == THIS else text
                box[axis] = _span(field.label, text, whole[axis].stop)
        return () if box == whole else tuple(box)

    def raise_region(self) -> None:
        """A result that is laid over it would hide its outline."""
        every = self._viewer.layers
        if isinstance(self.region.value, layers.Shapes):
            with keeping_selection(self._viewer):
                every.move(every.index(self.region.value), len(every))

    def _regions(self) -> list[tuple[str, Any]]:
        shapes = (x for x in self._viewer.layers if isinstance(x, layers.Shapes))
        drawn = (
            ("the rectangle" if content_of(x) else f"rectangle in {x.name}", x)
            for x in shapes
            if content_of(x) != "line"
        )
        return [("the whole field", ""), *drawn, ("draw a rectangle…", DRAW)]

    def _on_region(self) -> None:
        if (chosen := self.region.value) == DRAW:
            self.region.value = ""
            self._tasks.start(ready_to_draw, lambda _: self._draw())
        elif isinstance(chosen, layers.Shapes):
            self._subject.shared.helpers.add(chosen)
            self._subject.follow()

    def _draw(self) -> str:
        image = self._subject.first_layer()
        self._subject.shared.making_room.emit()
        own = (layer for layer in self._viewer.layers if content_of(layer) == "region")
        shapes = next(own, None) or add_drawing(self._viewer, image, "region")
        self._viewer.layers.selection.active = shapes
        shapes.visible, shapes.mode = True, "add_rectangle"
        self.region.reset_choices()
        self.region.value = shapes
        self.raise_region()
        return "Drag across the image to draw the region."

    def _show_rows(self) -> None:
        ids, images = [x.unique_id for x in self._subject.layers], self._subject.images_so_far()
        self.region.reset_choices()
        if self.region.value == DRAW:  # it has taken the place of a layer that was removed
            self.region.value = ""
        if ids and set(ids).isdisjoint(self._ids):
            self.region.value = ""
            for field in self._ranges.values():
                field.native.setCurrentText(ALL)
        self._ids = ids or self._ids
        shown = [f for a, f in self._ranges.items() if any(one.size(a) > 1 for one in images)]
        self._both.visible, self._between.visible = bool(shown), len(shown) > 1
        self._both.label.setText(shown[0].label if shown else "")
        for field in self._ranges.values():
            field.visible = field in shown


def in_words(box: Box, image: Image) -> str:
    """Such as "t 2, z 3–5, region"."""
    words = []
    for part, letter, length in zip(box, image.axes, image.data.shape, strict=False):
        if part != slice(0, length):
            span = "–".join(map(str, dict.fromkeys((part.start, part.stop - 1))))
            words.append("region" if letter in "YX" else f"{letter.lower()} {span}")
    return ", ".join(dict.fromkeys(words))


def _span(name: str, text: str, count: int) -> slice:
    found = _RANGE.fullmatch(text)
    if not found or not int(found[1]) <= int(found[2] or found[1]) < count:
        raise InputError(f"{name} is {text!r}; give one number or a range within 0-{count - 1}.")
    return slice(int(found[1]), int(found[2] or found[1]) + 1)
