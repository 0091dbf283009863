"""Read the plane that a measurement is made on."""

from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.images import Excerpt, sliceable_lazily
from napari_epp.widgets.layers.axes import steps_of
from napari_epp.widgets.layers.geometry import shared_region, shown_axes, shown_point, to_data
from napari_epp.widgets.layers.reading import pixels_of
from napari_epp.widgets.shared import Shared

LARGEST_SIDE = 1024  # of the middle part that spectra, noise and widths are measured on


def shown_plane(viewer: Any, layer: Any) -> Any:
    """The unread plane that is in view, be it xy, xz or yz, with any colours last."""
    point, axes = shown_point(viewer, layer)[: layer.ndim], shown_axes(viewer, layer)
    if (np.delete(np.abs(to_data(viewer, layer, viewer.dims.point) - point), axes) > 0.51).any():
        raise InputError(f"{layer.name} has no plane here; move the sliders into it.")
    return _plane(sliceable_lazily(pixels_of(layer)), point, axes)


def shown_middles(viewer: Any, layers: list[Any]) -> list[Any]:
    """The middle of the plane in view, at the same place in all of the layers."""
    parts, corner = shared_region(layers)
    point = shown_within(viewer, layers[0], corner, parts[0].shape)
    return [middle(_plane(part, point, shown_axes(viewer, layers[0]))) for part in parts]


def shown_within(viewer: Any, layer: Any, corner: Shape, shape: Shape) -> Shape:
    """The pixel of that region of the layer which is nearest to the sliders."""
    point = np.subtract(shown_point(viewer, layer)[: len(corner)], corner)
    return tuple(np.clip(point, 0, np.subtract(shape[: len(corner)], 1)).tolist())


def middle(plane: Any, most: int = LARGEST_SIDE) -> Any:
    starts = (max(n - most, 0) // 2 for n in plane.shape[:2])
    return plane[tuple(slice(start, start + most) for start in starts)]


def _plane(data: Any, point: Shape, axes: tuple[int, int]) -> Any:
    plane = data[tuple(slice(None) if axis in axes else i for axis, i in enumerate(point))]
    return plane if axes[0] < axes[1] else plane.swapaxes(0, 1)


def grey(plane: Any) -> Array:
    """Read such a plane, averaging its colours."""
    pixels = np.asarray(Excerpt(plane), float)
    return pixels[..., :3].mean(axis=-1) if pixels.ndim == 3 else pixels


def shown_spacing(viewer: Any, layers: list[Any]) -> tuple[list[tuple[float, ...]], str]:
    """Each layer's steps down and across the view, and their unit: µm if all are known."""
    found = []
    for layer in layers:
        steps = steps_of(Shared.of(viewer).image(layer))
        found.append(tuple(steps[axis] or 0.0 for axis in shown_axes(viewer, layer)))
    return (found, "µm") if np.all(found) else ([(1.0, 1.0)] * len(layers), "px")
