"""Linked xy, xz and yz views of the chosen layers, in a window or saved as a figure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from magicgui.widgets import CheckBox, FloatSlider
from superqt.utils import qdebounced

from napari_epp.common import Array, Progress, Shape, Steps, share
from napari_epp.errors import InputError
from napari_epp.images import Excerpt
from napari_epp.widgets.compare.layer_list import LayerList, uncertainty_of
from napari_epp.widgets.compare.profiles import ProfilePlot, is_along_z, measure
from napari_epp.widgets.controls import GREY, Column, Labelled, Row, Text, ask_to_save, button, menu
from napari_epp.widgets.dock import TaskPanel
from napari_epp.widgets.layers.adding import parent_layer
from napari_epp.widgets.layers.contrast import QUANTILES
from napari_epp.widgets.layers.geometry import (
    grey,
    shared_region,
    shown_point,
    shown_within,
    to_world,
)
from napari_epp.widgets.layers.reading import content_of
from napari_epp.widgets.plot import PICTURES, Canvas, CurveStyles, load_matplotlib, save_drawing
from napari_epp.widgets.report import methods_paragraph
from napari_epp.widgets.selection import Selection
from napari_epp.widgets.state import FormState, layer_result_of, run_of

Box: TypeAlias = tuple[slice, ...]  # (z, y, x)
Cuts: TypeAlias = dict[str, Array]  # by the names of PLANES

PLANES = {"xy": (1, 2), "xz": (0, 2), "yz": (1, 0)}  # the axes that run down and across each
LARGEST_SIDE = 1024
SLAB_PIXELS = 2**22  # that a projection reads at a time

GAP, SPACE, HEADING = 0.015, 0.05, 0.07  # as shares of the xy view's longer side
MARK = "#ffd84a"

SIDE_WIDTH = 320
DEBOUNCE_MS = 30
SMALLEST_SIDE = 24
CLICK = 4  # screen pixels; a longer drag draws a line
HELP = "Click to move the crosshair, drag to draw a profile, and scroll to zoom."

WIDTH, MOST_HEIGHT = 7.0, 8.0  # inches, which fit a journal's page


@dataclass(frozen=True)
class Volume:
    """One layer's lazy pixels as (z, y, x), with any RGB axis last, and how to draw them."""

    pane: str  # the label of the picture that it is a channel of
    channel: str  # its name, if the picture has several
    label: str | None  # of its profile, if it gets one
    pixels: Any
    uncertainty: Any
    colours: Array  # the layer's colormap, as a table, dimmed by its opacity if it is merged
    is_signed: bool


@dataclass(frozen=True)
class Volumes:
    """The chosen layers on one grid, at the time point and channel of napari's sliders."""

    each: list[Volume]
    steps: Array
    unit: str
    # For z, y and x: the first layer's axis, and where the shared region starts on it.
    places: dict[int, tuple[int, int]]
    shown: Shape  # the pixel (z, y, x) that the sliders are on
    styles: CurveStyles

    @property
    def shape(self) -> Shape:
        return tuple(self.each[0].pixels.shape[:3])

    def box(self, point: Shape, side: int = LARGEST_SIDE) -> Box:
        """Return the box around `point` that is at most `side` pixels wide, and about as deep."""
        sides = np.minimum(np.ceil(side * self.steps[2] / self.steps).clip(8), self.shape)
        starts = np.clip(np.subtract(point, sides // 2), 0, self.shape - sides)
        return tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sides, strict=True))

    def brightest(self) -> Shape:
        """Return the brightest pixel near the middle of the plane in view, in the last pane."""
        volume = next(v for v in self.each if v.pane == self.each[-1].pane)
        _, rows, columns = self.box(self.shown, min(max(self.shape[1:]) * 2 // 3, LARGEST_SIDE))
        plane = np.nan_to_num(grey(volume.pixels[self.shown[0], rows, columns]))
        y, x = np.unravel_index(plane.argmax(), plane.shape)
        return self.shown[0], rows.start + int(y), columns.start + int(x)


def chosen_volumes(viewer: Any, layer_list: LayerList) -> Volumes:
    panes = layer_list.panes()
    layers = [layer for pane_layers in panes.values() for layer in pane_layers]
    labels = {layer: label for label, layer in layer_list.labelled().items()}
    bands = {x: band for x in layers if (band := uncertainty_of(viewer, x)) is not None}
    everything = [*layers, *bands.values()]
    parts, corner = shared_region(everything)
    image = FormState.of(viewer).image(layers[0])
    axes = image.axes.removesuffix("S")
    point = shown_within(viewer, layers[0], corner, parts[0].shape)
    index = tuple(slice(None) if a in "ZYX" else i for a, i in zip(axes, point, strict=True))
    kept = [letter for letter in axes if letter in "ZYX"]
    order = [kept.index(letter) for letter in "ZYX" if letter in kept]

    def as_zyx(layer: Any) -> Any:
        part = parts[everything.index(layer)][index]
        return part.transpose(*order, *range(len(order), part.ndim))[(None,) * (3 - len(order))]

    each = [
        Volume(
            pane,
            layer_list.channel_name(layer) if len(pane_layers) > 1 else "",
            labels.get(layer),
            as_zyx(layer),
            as_zyx(bands[layer]) if layer in bands else None,
            layer.colormap.map(np.linspace(0, 1, 256))
            * (layer.opacity if len(pane_layers) > 1 else 1),
            is_signed=layer.contrast_limits[0] == -layer.contrast_limits[1],
        )
        for pane, pane_layers in panes.items()
        for layer in pane_layers
    ]
    is_calibrated = len(image.spacing or ()) >= len(kept)
    steps = (1.0, 1.0, 1.0, *(image.spacing or ()))[-3:] if is_calibrated else (1.0, 1.0, 1.0)
    places = {"ZYX".index(a): (axes.index(a), corner[axes.index(a)]) for a in kept}
    shown = tuple(point[axes.index(a)] if a in kept else 0 for a in "ZYX")
    return Volumes(
        each, np.array(steps), "µm" if is_calibrated else "px", places, shown, layer_list.styles()
    )


def cut_all(pixels: list[Any], box: Box, point: Shape | None) -> Steps[list[Cuts | None]]:
    """Return each volume's sections through `point`, or without one its maximum projections."""
    cuts: list[Cuts | None] = []
    for number, volume in enumerate(pixels):
        if volume is None:
            cuts.append(None)
            continue
        steps = _projections(volume[box]) if point is None else _sections(volume, box, point)
        views = yield from share(steps, number, len(pixels))
        cuts.append(views if volume.shape[0] > 1 else {"xy": views["xy"]})
    return cuts


def _sections(volume: Any, box: Box, point: Shape) -> Steps[Cuts]:
    cuts = {}
    for done, (name, (down, across)) in enumerate(PLANES.items()):
        yield Progress(done / len(PLANES), "Cutting sections")
        index = tuple(box[axis] if axis in (down, across) else point[axis] for axis in range(3))
        plane = np.asarray(Excerpt(volume, index), float)
        cuts[name] = plane if down < across else plane.swapaxes(0, 1)
    return cuts


def _projections(volume: Any) -> Steps[Cuts]:
    planes = max(SLAB_PIXELS // (volume.shape[1] * volume.shape[2]), 1)
    slabs = []
    for first in range(0, len(volume), planes):
        yield Progress(first / len(volume), "Projecting")
        slab = np.asarray(Excerpt(volume, (slice(first, first + planes),)))
        slabs.append([np.fmax.reduce(slab, axis).astype(float) for axis in range(3)])
    from_top, from_front, from_side = zip(*slabs, strict=True)
    return {
        "xy": np.fmax.reduce(from_top),
        "xz": np.concatenate(from_front),
        "yz": np.concatenate(from_side).swapaxes(0, 1),
    }


@dataclass(frozen=True)
class Montage:
    """A layout of several volumes' xy, xz and yz views to one scale, with a scale bar.

    Its coordinates are in the volumes' unit, from the top left of the first xy view.
    """

    volumes: Volumes
    box: Box
    cuts: list[Cuts]
    same_contrast: bool = False
    gamma: float = 1.0
    aspect: float = 1.5  # of the room that it is drawn in

    @cached_property
    def panes(self) -> dict[str, list[int]]:
        """The numbers of the volumes that each pane merges, by its label."""
        found: dict[str, list[int]] = {}
        for number, volume in enumerate(self.volumes.each):
            found.setdefault(volume.pane, []).append(number)
        return found

    @cached_property
    def limits(self) -> list[tuple[float, float]]:
        """Each volume's contrast limits. `same_contrast` makes a channel's equal in all panes."""
        each = self.volumes.each
        limits = [_limits(cuts, v.is_signed) for v, cuts in zip(each, self.cuts, strict=True)]
        for channel in zip(*self.panes.values(), strict=True) if self.same_contrast else ():
            alike = [number for number in channel if not each[number].is_signed]
            ranges = [limits[number] for number in alike]
            for number in alike:
                limits[number] = min(low for low, _ in ranges), max(high for _, high in ranges)
        return limits

    def range_of(self, number: int) -> str:
        low, high = self.limits[number]
        digits = 2 - math.floor(math.log10(high - low))
        return " to ".join(f"{round(value, max(digits, 0)) + 0:.9g}" for value in (low, high))

    @property
    def size(self) -> Array:
        """The height and width of the whole montage."""
        return self._cell * (math.ceil(len(self.panes) / self._columns), self._columns)

    def draw(self, figure: Any) -> None:
        figure.set_layout_engine("none")
        axes = figure.add_axes((0, 0, 1, 1))
        for label, name, (top, left) in self._panels():
            numbers, each = self.panes[label], self.volumes.each
            height, width = self._sides[list(PLANES[name])]
            lights = [
                _coloured(self.cuts[n][name], each[n], self.limits[n], self.gamma) for n in numbers
            ]
            picture = np.minimum(np.sum(lights, axis=0), 255).astype(np.uint8)
            axes.imshow(picture, extent=(left, left + width, top + height, top))
            if name == "xy":
                heading = label if numbers[1:] else f"{label}  ({self.range_of(numbers[0])})"
                axes.annotate(heading, (left, top), (0, 3), textcoords="offset points", va="bottom")
                self._draw_scale_bar(axes, left + width, top + height)
                for line, number in enumerate(numbers[::-1] if numbers[1:] else ()):
                    text = f"{each[number].channel} ({self.range_of(number)})"
                    colour = _legible(each[number].colours[-1, :3])
                    _caption(axes, text, (left, top + height), (3, 4 + 10 * line), color=colour)
            if len(self.cuts[0]) > 1:
                _caption(axes, name, (left, top), (3, -3), va="top")
        (height, width), above = self.size - SPACE * self._span, HEADING * self._span
        axes.set(xlim=(0, width), ylim=(height - above, -above), aspect="equal")
        axes.set_axis_off()

    def mark(self, figure: Any, point: Shape | None, line: tuple[str, Array] | None) -> None:
        """Draw the crosshair and the profile's line in every volume, in place of earlier ones."""
        axes = figure.axes[0]
        for old in [*axes.lines]:
            old.remove()
        for _, name, corner in self._panels():
            sides = self._sides[list(PLANES[name])]
            if point is not None:
                y, x = corner + self._offset(name, np.take(point, PLANES[name]))
                gap = 0.025 * self._span  # leaves the object itself in sight
                (top, left), (bottom, right) = corner, corner + sides
                xs = [left, max(x - gap, left), np.nan, min(x + gap, right), right]
                ys = [top, max(y - gap, top), np.nan, min(y + gap, bottom), bottom]
                axes.plot(xs, [y] * 5, [x] * 5, ys, color="white", linewidth=0.6, alpha=0.45)
            if line is not None and line[0] == name:
                ends = corner + np.clip(self._offset(name, line[1]), 0, sides)
                axes.plot(ends[:, 1], ends[:, 0], color=MARK, linewidth=1.2)
        figure.canvas.draw_idle()

    def locate(self, x: float, y: float) -> tuple[str, Array] | None:
        """Return the view under a point of the montage, and the row and column in its volume."""
        for _, name, corner in self._panels():
            axes = list(PLANES[name])
            offset = np.array([y, x]) - corner
            if (offset >= 0).all() and (offset < self._sides[axes]).all():
                return name, offset / self.volumes.steps[axes] - 0.5 + self.starts(name)
        return None

    def starts(self, name: str) -> Array:
        """Return the row and column, in its volume, of a view's first pixel."""
        return np.array([self.box[axis].start for axis in PLANES[name]])

    def _offset(self, name: str, pixel: Array) -> Array:
        return (pixel - self.starts(name) + 0.5) * self.volumes.steps[list(PLANES[name])]

    @cached_property
    def _sides(self) -> Array:
        return np.array([part.stop - part.start for part in self.box]) * self.volumes.steps

    @property
    def _span(self) -> float:
        return float(self._sides[1:].max())

    @property
    def _cell(self) -> Array:
        depth = self._sides[0] + GAP * self._span if len(self.cuts[0]) > 1 else 0
        return self._sides[1:] + depth + np.array([HEADING + SPACE, SPACE]) * self._span

    @cached_property
    def _columns(self) -> int:
        """The number of columns that makes the panes largest. A pair stays side by side."""
        count = len(self.panes)

        def extent(columns: int) -> float:
            height, width = self._cell * (math.ceil(count / columns), columns)
            return max(height, width / self.aspect)

        return min(range(min(count, 2), count + 1), key=extent)

    def _panels(self) -> Iterator[tuple[str, str, Array]]:
        height, width = self._sides[1:] + GAP * self._span
        offsets = {"xy": (0, 0), "xz": (height, 0), "yz": (0, width)}
        for number, label in enumerate(self.panes):
            for name in self.cuts[0]:
                yield label, name, self._cell * divmod(number, self._columns) + offsets[name]

    def _draw_scale_bar(self, axes: Any, right: float, bottom: float) -> None:
        decade = 10 ** math.floor(math.log10(self._sides[2] / 3))
        length = max(n * decade for n in (1, 2, 5) if n * decade <= self._sides[2] / 3 * 1.001)
        x, y = right - 0.04 * self._sides[2], bottom - 0.04 * self._sides[1]
        bar = (x - length, x), y - 0.012 * self._span, y
        axes.fill_between(*bar, facecolor="white", edgecolor="black", linewidth=0.3, zorder=3)
        text = f"{length:g} {self.volumes.unit}"
        _caption(axes, text, (x - length / 2, bar[1]), (0, 2), ha="center", va="bottom")


def _caption(axes: Any, text: str, place: tuple[float, float], shift: Shape, **how: Any) -> None:
    from matplotlib.patheffects import withStroke

    outline = [withStroke(linewidth=1.5, foreground="black")]
    look = {"color": "white", "fontsize": 8, "path_effects": outline, "gid": "on picture"}
    axes.annotate(text, place, shift, textcoords="offset points", **look | how)


def _legible(colour: Array) -> tuple[float, ...]:
    """Return the colour lightened, as pure blue is too dark to read on black."""
    return tuple(0.35 + 0.65 * colour / max(colour.max(), 1e-6))


def _limits(cuts: Cuts, is_signed: bool) -> tuple[float, float]:
    values = np.concatenate([(c[..., :3] if c.ndim == 3 else c).ravel() for c in cuts.values()])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, QUANTILES).tolist() if values.size else (0.0, 0.0)
    if is_signed:
        low, high = -max(-low, high), max(-low, high)
    return low, high if high > low else low + 1


def _coloured(cut: Array, volume: Volume, limits: tuple[float, float], gamma: float) -> Array:
    shares = np.clip(np.nan_to_num((cut - limits[0]) / (limits[1] - limits[0])), 0, 1)
    levels = np.rint(255 * shares ** (1 if volume.is_signed else gamma)).astype(np.uint8)
    return levels[..., :3] if cut.ndim == 3 else (255 * volume.colours).astype(np.uint8)[levels, :3]


Cut: TypeAlias = tuple[Montage, list[Cuts | None], Shape]  # with the bands, and the crosshair


class Sections(Row):
    """The window of linked sections. It follows napari's sliders, and moves that of z."""

    def __init__(self, selection: Selection, layer_list: LayerList) -> None:
        viewer = selection.viewer
        self._viewer, self._layer_list = viewer, layer_list
        self.montage: Montage | None = None
        self.point: Shape | None = None
        self._shape: Shape = ()  # of the volumes that the crosshair and the zoom are for
        self._bands: list[Cuts | None] = []
        self._line: tuple[str, Array] | None = None  # the view, and the ends in the volume's pixels
        self._side, self._centre = LARGEST_SIDE, ()
        self._pressed: tuple[Any, str, Array] | None = None
        self.tasks, self.canvas = TaskPanel(selection, quiet=True), Canvas(viewer, font=10)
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
        self._read_soon = qdebounced(self.read, timeout=DEBOUNCE_MS, parent=self.native)
        self._draw_soon = qdebounced(self._draw, timeout=DEBOUNCE_MS, parent=self.native)
        self.mode.changed.connect(self.refresh)
        layer_list.chosen.connect(self._start_over)
        profile = self.profile
        for field in (self.gamma, self.same_contrast, profile.line_width, profile.normalise):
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
        layers = [
            parent_layer(layer) for pane in self._layer_list.panes().values() for layer in pane
        ]
        return save_figure(self.montage, point, layers, path)

    def _start_over(self) -> None:
        """Clear the canvas and read again, after other layers were chosen."""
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
        """Plot the profile along the drawn line, or else along z through the crosshair."""
        assert self.point is not None
        depth, x = montage.box[0], self.point[2]
        name, ends = self._line or ("xz", np.array([[depth.start, x], [depth.stop - 1, x]], float))
        if name not in montage.cuts[0]:
            self.profile.empty()
            return
        spacing, unit = tuple(montage.volumes.steps[list(PLANES[name])]), montage.volumes.unit
        wanted = [n for n, volume in enumerate(montage.volumes.each) if volume.label]
        styles = montage.volumes.styles
        is_axial = is_along_z("".join("ZYX"[axis] for axis in PLANES[name]), ends, spacing)

        def draw() -> None:
            inner, width = ends - montage.starts(name), self.profile.line_width.value
            planes = [(montage.cuts[n][name], (self._bands[n] or {}).get(name)) for n in wanted]
            profiles = [measure(plane, band, inner, spacing, width) for plane, band in planes]
            along = "z" if self._line is None else f"Distance in {name}"
            self.profile.show(styles, profiles, along, unit, is_axial)

        self.tasks.attempt(draw)

    def _under(self, event: Any) -> tuple[str, Array] | None:
        if self.montage is None or not event.inaxes:
            return None
        return self.montage.locate(event.xdata, event.ydata)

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
        for volume_axis, (axis, start) in self.montage.volumes.places.items():
            pixel[axis] = start + point[volume_axis]
        dims.point = tuple(to_world(self._viewer, layer, pixel))
        self.refresh()

    def _on_viewer_changed(self, event: Any) -> None:
        if event.type in ("point", "data", "inserted", "removed", "colormap"):
            self.refresh()


def _cut(
    volumes: Volumes, point: Shape | None, centre: Shape, side: int, is_projection: bool
) -> Steps[Cut]:
    """Return the montage, its uncertainty bands and the crosshair.

    A projection's pixels come from many depths, so it has no bands.
    """
    point = volumes.shown[0], *(point or volumes.brightest())[1:]
    box = volumes.box(centre or point, side)
    if not box[0].start <= point[0] < box[0].stop:
        box = volumes.box(point, side)[0], *box[1:]
    through = None if is_projection else point
    cuts = yield from cut_all([volume.pixels for volume in volumes.each], box, through)
    load_matplotlib()
    spreads = [volume.uncertainty if through else None for volume in volumes.each]
    bands = yield from cut_all(spreads, box, through)
    return Montage(volumes, box, [views for views in cuts if views]), bands, point


def save_figure(montage: Montage, point: Shape | None, layers: list[Any], path: Path) -> str:
    """Save the montage, and beside it a text file with the methods paragraph and a legend.

    `point` is the pixel that the sections pass through, or None for projections.
    """
    text_path = path.with_name(f"{path.name}.txt")
    if text_path.exists() and not path.exists():  # the dialog only asks about the figure
        raise InputError(f"{text_path.name} exists, and would be replaced; choose another name.")
    montage = replace(montage, aspect=WIDTH / MOST_HEIGHT)
    height, width = montage.size * min((MOST_HEIGHT, WIDTH) / montage.size)
    save_drawing(montage.draw, path, (width, height))
    results = [layer for layer in layers if content_of(layer) == "restored"]
    runs = dict.fromkeys(filter(None, map(run_of, results)))
    shown = set(map(layer_result_of, results))
    methods = dict.fromkeys(methods_paragraph([p for p in r.results if p in shown]) for r in runs)
    text_path.write_text("\n\n".join((*methods, _legend(montage, point))) + "\n", encoding="utf-8")
    return f"Saved {path.name}, and the methods paragraph in {text_path.name}."


def _legend(montage: Montage, point: Shape | None) -> str:
    views = "A single plane"
    if montage.volumes.shape[0] > 1:
        views = "Maximum projections along z, y and x"
        if point is not None:
            in_layer = (i + montage.volumes.places[axis][1] for axis, i in enumerate(point))
            views = "Sections through the voxel z = {}, y = {}, x = {}".format(*in_layer)
    labels = ", ".join(montage.panes)
    channels = dict.fromkeys(volume.channel for volume in montage.volumes.each if volume.channel)
    merged = f", each merged from {', '.join(channels)}" if channels else ""
    scale = "on a linear scale" if montage.gamma == 1 else f"with a gamma of {montage.gamma:.2g}"
    return (
        f"Figure. {views}: {labels}{merged}. Each is shown {scale}, "
        "over the range of grey levels that is written with it."
    )
