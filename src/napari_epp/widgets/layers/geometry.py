"""Where layers lie: their placement, the pixels on show, and the region that they share."""

from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from napari_epp.common import Shape
from napari_epp.errors import InputError
from napari_epp.stacks import sliceable_lazily
from napari_epp.widgets.layers.reading import pixels_of


def placement(layer: Any, corner: Shape = ()) -> dict[str, Any]:
    """Options that put a new layer's first pixel exactly on the pixel `corner` of `layer`."""
    parts = {name: getattr(layer, name) for name in ("scale", "translate", "rotate", "shear")}
    if any(corner):
        parts["translate"] = CompositeAffine(**parts)(np.array(corner[: layer.ndim], float))
    return {
        **parts,
        "affine": layer.affine.affine_matrix.copy(),
        "units": layer.units,
        "axis_labels": layer.axis_labels,
    }


def lateral_placement(layer: Any) -> dict[str, Any]:
    """The same for a layer of y and x alone, which lies over every plane."""
    corners = np.pad([[0, 0], [1, 0], [0, 1]], [(0, 0), (layer.ndim - 2, 0)])
    origin, down, right = (np.array(layer.data_to_world(corner)[-2:]) for corner in corners)
    matrix = np.vstack([np.c_[down - origin, right - origin, origin], [0, 0, 1]])
    return {"affine": matrix, "units": layer.units[-2:]}


def shown_point(viewer: Any, layer: Any) -> Shape:
    """A pixel of the plane that the sliders are on."""
    shape = pixels_of(layer).shape
    point = np.rint(layer.world_to_data(viewer.dims.point)).astype(int)
    return tuple(
        np.clip(np.pad(point, (0, len(shape) - len(point))), 0, np.subtract(shape, 1)).tolist()
    )


def visible_box(viewer: Any, layer: Any) -> tuple[slice, slice]:
    """The rows and columns that are on the canvas."""
    ndim, camera = viewer.dims.ndim, viewer.scene.camera
    if tuple(viewer.dims.displayed) != (ndim - 2, ndim - 1):
        raise InputError("The preview needs the 2D view of y and x; switch back to that.")
    reach = np.array(viewer.canvas.size) / camera.zoom / 2
    corners = np.array(camera.center[-2:]) + reach * [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    return _covering(layer, [(*viewer.dims.point[:-2], *corner) for corner in corners], "The view")


def rectangle_box(viewer: Any, shapes: Any, layer: Any) -> tuple[slice, slice]:
    """The rows and columns under the selected rectangle, or else the latest one."""
    corners = [in_world(viewer, shapes, vertex) for vertex in chosen_shape(shapes, "rectangle")]
    return _covering(layer, corners, "The rectangle")


def chosen_shape(shapes: Any, kind: str) -> Any:
    found = [index for index, shape in enumerate(shapes.shape_type) if shape == kind]
    if not found:
        raise InputError(f"{shapes.name} holds no {kind}; draw one there.")
    return shapes.data[([index for index in found if index in shapes.selected_data] or found)[-1]]


def in_world(viewer: Any, shapes: Any, vertex: Any) -> tuple[float, ...]:
    """A vertex, moved to the plane that the sliders are on."""
    return (*viewer.dims.point[:-2], *shapes.data_to_world(vertex)[-2:])


def _covering(layer: Any, world_points: list[Any], name: str) -> tuple[slice, slice]:
    points = np.array([layer.world_to_data(point)[-2:] for point in world_points]).round(6)
    sizes = pixels_of(layer).shape[layer.ndim - 2 : layer.ndim]
    first = np.clip(np.ceil(points.min(axis=0)), 0, sizes).astype(int)
    end = np.clip(np.floor(points.max(axis=0)) + 1, 0, sizes).astype(int)
    if (end <= first).any():
        raise InputError(f"{name} lies outside {layer.name}; move it onto the image.")
    return slice(int(first[0]), int(end[0])), slice(int(first[1]), int(end[1]))


def shared_region(first: Any, second: Any) -> tuple[Any, Any, Shape]:
    """Both layers' unread pixels where they overlap, and that region's corner in `first`."""
    arrays = [sliceable_lazily(pixels_of(layer)) for layer in (first, second)]
    if arrays[0].shape == arrays[1].shape:
        return arrays[0], arrays[1], ()
    if (first.ndim, first.rgb) == (second.ndim, second.rgb) and np.allclose(
        first.scale, second.scale
    ):
        origin = first.world_to_data(second.data_to_world(np.zeros(first.ndim)))
        offset = np.pad(np.rint(origin).astype(int), (0, int(first.rgb)))
        start, end = np.maximum(offset, 0), np.minimum(arrays[0].shape, offset + arrays[1].shape)
        if (end > start).all():
            boxes = (tuple(map(slice, start - shift, end - shift)) for shift in (0, offset))
            one, other = (array[box] for array, box in zip(arrays, boxes, strict=True))
            return one, other, tuple(start)
    raise InputError(
        f"{first.name} and {second.name} do not share a pixel grid; choose layers that overlap, "
        "with the same axes and scale."
    )
