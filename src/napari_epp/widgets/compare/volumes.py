"""The chosen layers as volumes on one grid, and the sections and projections through them."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from napari_epp.common import Array, Progress, Shape, Steps, share
from napari_epp.images import Excerpt
from napari_epp.widgets.compare.layer_list import LayerList, uncertainty_of
from napari_epp.widgets.layers.geometry import shared_region
from napari_epp.widgets.layers.planes import grey, shown_within
from napari_epp.widgets.plot import Pens
from napari_epp.widgets.shared import Shared

Box: TypeAlias = tuple[slice, ...]  # (z, y, x)
Cuts: TypeAlias = dict[str, Array]  # by the names of PLANES

PLANES = {"xy": (1, 2), "xz": (0, 2), "yz": (1, 0)}  # the axes that run down and across each
LARGEST_SIDE = 1024
SLAB_PIXELS = 2**22  # that a projection reads at a time


@dataclass(frozen=True)
class Volume:
    """Unread pixels (z, y, x), with any colours last."""

    pane: str  # the label of the picture that it is a channel of
    channel: str  # its name, if the picture has several
    label: str | None  # of its profile, if it gets one
    pixels: Any
    uncertainty: Any
    colours: Array  # the layer's colormap, as a table, dimmed by its opacity if it is merged
    is_signed: bool


@dataclass(frozen=True)
class Volumes:
    """At the time point and channel that the sliders are on."""

    each: list[Volume]
    steps: Array
    unit: str
    # For z, y and x: the first layer's axis, and where the shared region starts on it.
    places: dict[int, tuple[int, int]]
    shown: Shape  # the pixel (z, y, x) that the sliders are on
    pens: Pens

    @property
    def shape(self) -> Shape:
        return tuple(self.each[0].pixels.shape[:3])

    def box(self, point: Shape, side: int = LARGEST_SIDE) -> Box:
        """The part around `point` that is at most `side` pixels wide, and about as deep."""
        sides = np.minimum(np.ceil(side * self.steps[2] / self.steps).clip(8), self.shape)
        starts = np.clip(np.subtract(point, sides // 2), 0, self.shape - sides)
        return tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sides, strict=True))

    def brightest(self) -> Shape:
        """Around the middle of the plane in view, in the last picture's first channel."""
        volume = next(one for one in self.each if one.pane == self.each[-1].pane)
        _, rows, columns = self.box(self.shown, min(max(self.shape[1:]) * 2 // 3, LARGEST_SIDE))
        plane = np.nan_to_num(grey(volume.pixels[self.shown[0], rows, columns]))
        y, x = np.unravel_index(plane.argmax(), plane.shape)
        return self.shown[0], rows.start + int(y), columns.start + int(x)


def chosen_volumes(viewer: Any, layer_list: LayerList) -> Volumes:
    panes = layer_list.panes()
    layers = [layer for own in panes.values() for layer in own]
    labels = {layer: label for label, layer in layer_list.labelled().items()}
    bands = {x: band for x in layers if (band := uncertainty_of(viewer, x)) is not None}
    everything = [*layers, *bands.values()]
    parts, corner = shared_region(everything)
    image = Shared.of(viewer).image(layers[0])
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
            layer_list.channel_name(layer) * (len(own) > 1),
            labels.get(layer),
            as_zyx(layer),
            as_zyx(bands[layer]) if layer in bands else None,
            layer.colormap.map(np.linspace(0, 1, 256)) * (layer.opacity if len(own) > 1 else 1),
            is_signed=layer.contrast_limits[0] == -layer.contrast_limits[1],
        )
        for pane, own in panes.items()
        for layer in own
    ]
    is_calibrated = len(image.spacing or ()) >= len(kept)
    steps = (1.0, 1.0, 1.0, *(image.spacing or ()) * is_calibrated)[-3:]
    places = {"ZYX".index(a): (axes.index(a), corner[axes.index(a)]) for a in kept}
    shown = tuple(point[axes.index(a)] if a in kept else 0 for a in "ZYX")
    return Volumes(
        each, np.array(steps), "µm" if is_calibrated else "px", places, shown, layer_list.pens()
    )


def cut_all(pixels: list[Any], box: Box, point: Shape | None) -> Steps[list[Cuts | None]]:
    """The sections through `point`, or without one the maximum projections, of each volume."""
    cuts: list[Cuts | None] = []
    for number, volume in enumerate(pixels):
        if volume is None:
            cuts.append(None)
            continue
        steps = _projections(volume[box]) if point is None else _sections(volume, box, point)
        own = yield from share(steps, number, len(pixels))
        cuts.append(own if volume.shape[0] > 1 else {"xy": own["xy"]})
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
