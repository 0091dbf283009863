"""Point napari's camera at one layer, whatever the size of the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from napari_epp.widgets.layers.geometry import to_data, to_world
from napari_epp.widgets.layers.reading import pixels_of

FILLED = 0.95  # of the canvas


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
