"""Point napari's camera at one layer, whatever the size of the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import numpy as np

from napari_epp.images import Image
from napari_epp.widgets.layers.geometry import shown_point, to_data, to_world
from napari_epp.widgets.layers.reading import pixels_of

FILLED = 0.95  # of the canvas

_turned: WeakSet[Any] = WeakSet()  # the viewers that `orient` has turned to xz


def look_at(viewer: Any, layer: Any, *, at_its_middle: bool = False) -> None:
    """Fill the canvas, or each cell of its grid, with the layer."""
    ends = np.array([np.zeros(layer.ndim), pixels_of(layer).shape[: layer.ndim]]) - 0.5
    corners = np.array([to_world(viewer, layer, end) for end in ends])
    if at_its_middle:
        viewer.dims.point = tuple(to_world(viewer, layer, np.floor(ends.mean(axis=0) + 0.5)))
    sides = np.ptp(corners[:, list(viewer.dims.displayed)], axis=0)
    is_turned = not np.allclose(layer.rotate, np.eye(layer.ndim))
    if viewer.dims.ndisplay == 3 or is_turned or not sides.all():
        viewer.reset_view()
        return
    room = np.divide(viewer.canvas.size, viewer.canvas.grid.actual_shape(viewer.layers))
    viewer.scene.camera.center = tuple(corners.mean(axis=0)[list(viewer.dims.displayed)])
    viewer.scene.camera.zoom = FILLED * float(np.min(room / sides))


def slide_into(viewer: Any, layer: Any) -> None:
    """Move the sliders as little as brings the layer into view."""
    nearest = to_world(viewer, layer, shown_point(viewer, layer)[: layer.ndim])
    hidden = list(viewer.dims.not_displayed)
    viewer.dims.set_point(hidden, nearest[hidden].tolist())


def orient(viewer: Any, layer: Any, image: Image) -> None:
    """Name the sliders that have no name of the user's, and turn an xz scan to face the screen."""
    dims, axes = viewer.dims, image.axes.removesuffix("S").lower()
    first, labels = dims.ndim - len(axes), list(dims.axis_labels)
    for axis, letter in enumerate(axes, first):
        if labels[axis].lstrip("-").isdigit() or labels[axis] in set("tczyx"):
            labels[axis] = letter
    dims.axis_labels = tuple(labels)
    is_xz = image.size("Y") == 1 < image.size("Z")
    if is_xz != (viewer in _turned):
        (_turned.add if is_xz else _turned.discard)(viewer)
        last = [first + axes.index(letter) for letter in "zx"] if is_xz else []
        dims.order = (*(axis for axis in range(dims.ndim) if axis not in last), *last)
        look_at(viewer, layer, at_its_middle=is_xz)


@contextmanager
def keeping_view(viewer: Any, layer: Any) -> Iterator[None]:
    """Show the same pixels of the layer after its scale has changed."""
    dims, camera = viewer.dims, viewer.scene.camera
    shown = list(dims.displayed)
    middle, aside = np.array([dims.point, dims.point])
    middle[shown] = aside[shown] = camera.center[-len(shown) :]
    aside[shown[-1]] += 1 / camera.zoom
    pixels = [to_data(viewer, layer, point) for point in (dims.point, middle, aside)]
    yield
    point, middle, aside = (to_world(viewer, layer, pixel) for pixel in pixels)
    dims.point = tuple(point)
    camera.center = tuple(middle[shown])
    camera.zoom = 1 / (float(np.linalg.norm(aside - middle)) or 1 / camera.zoom)
