"""Read the plane that a measurement is made on."""

from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.stacks import Excerpt, sliceable_lazily
from napari_epp.widgets.layers.geometry import shown_point
from napari_epp.widgets.layers.reading import image_of, pixels_of

LARGEST_SIDE = 2048  # of the middle part that spectra and noise are measured on


def shown_plane(viewer: Any, layer: Any, most: int | None = None) -> Any:
    """The unread plane (y, x) or (y, x, colour), cut to its middle `most` pixels a side."""
    return _plane(layer, shown_point(viewer, layer), most)


def middle_plane(layer: Any) -> Any:
    return _plane(layer, tuple(n // 2 for n in pixels_of(layer).shape), 512)


def _plane(layer: Any, point: Shape, most: int | None) -> Any:
    plane = sliceable_lazily(pixels_of(layer))[point[: layer.ndim - 2]]
    starts = (max(n - (most or n), 0) // 2 for n in plane.shape[:2])
    return plane[tuple(slice(start, most and start + most) for start in starts)]


def grey(plane: Any) -> Array:
    """Read such a plane, averaging its colours."""
    pixels = np.asarray(Excerpt(plane), float)
    return pixels[..., :3].mean(axis=-1) if pixels.ndim == 3 else pixels


def lateral_spacing(layers: list[Any]) -> tuple[list[tuple[float, ...]], str]:
    """Each layer's (y, x) pixel size, and their unit: µm if all are calibrated, else pixels."""
    found = [image_of(layer).spacing for layer in layers]
    if all(found):
        return [spacing[-2:] for spacing in found if spacing], "µm"
    return [(1.0, 1.0)] * len(layers), "px"
