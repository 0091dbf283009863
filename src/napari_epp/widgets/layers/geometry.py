"""Where layers lie: their placement, the pixels on show, and the region that they share."""

from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.images import sliceable_lazily
from napari_epp.widgets.layers.reading import pixels_of
from napari_epp.widgets.layers.upright import shown_skew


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
    """The same for a layer of the last two axes alone, which lies over every plane."""
    corners = np.pad([[0, 0], [1, 0], [0, 1]], [(0, 0), (layer.ndim - 2, 0)])
    origin, down, right = (np.array(layer.data_to_world(corner)[-2:]) for corner in corners)
    steps = np.c_[down - origin, right - origin]
    if np.allclose(steps, np.diag(layer.scale[-2:]), atol=1e-12):
        return {"scale": layer.scale[-2:], "translate": origin, "units": layer.units[-2:]}
    return {"affine": np.vstack([np.c_[steps, origin], [0, 0, 1]]), "units": layer.units[-2:]}


def to_data(viewer: Any, layer: Any, world: Any) -> Array:
    """A point of the viewer, in the layer's pixels."""
    origin, steps = _as_drawn(viewer, layer)
    return np.linalg.solve(steps, np.array(world[-layer.ndim :]) - origin)


def to_world(viewer: Any, layer: Any, point: Any) -> Array:
    """A point of the layer, in the viewer. On axes that the layer lacks, it is at the sliders."""
    origin, steps = _as_drawn(viewer, layer)
    own = origin + steps @ np.asarray(point)[-layer.ndim :]
    return np.r_[viewer.dims.point[: viewer.dims.ndim - layer.ndim], own]


def _as_drawn(viewer: Any, layer: Any) -> tuple[Array, Array]:
    """Where the first pixel is, and each axis's step as a column.

    napari leaves out any shear between the axes on the canvas and those on sliders.
    """
    points = np.array([layer.data_to_world(one) for one in np.eye(layer.ndim + 1, layer.ndim, -1)])
    points *= _in_viewer(viewer, layer)
    steps = (points[1:] - points[0]).T
    if shown_skew(layer):
        is_shown = np.isin(range(viewer.dims.ndim), viewer.dims.displayed)[-layer.ndim :]
        steps *= is_shown[:, None] == is_shown
    return points[0], steps


def _in_viewer(viewer: Any, layer: Any) -> Array:
    """The layer's units in the viewer's, which differ when layers in nm and in µm are mixed."""
    pairs = zip(layer.units, (viewer.layers.units or layer.units)[-layer.ndim :], strict=False)
    return np.array([1 if own == wanted else (1 * own).m_as(wanted) for own, wanted in pairs])


def shown_point(viewer: Any, layer: Any) -> Shape:
    """The pixel that the sliders are on."""
    shape = pixels_of(layer).shape
    point = np.rint(to_data(viewer, layer, viewer.dims.point)).astype(int)
    point = np.pad(point, (0, len(shape) - len(point)))
    return tuple(np.clip(point, 0, np.subtract(shape, 1)).tolist())


def shown_axes(viewer: Any, layer: Any) -> tuple[int, int]:
    """The layer's axes that run down and across the canvas."""
    down, across = (axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.displayed[-2:])
    if min(down, across) < 0:
        raise InputError(f"{layer.name} is seen edge on; turn back to a view of y and x.")
    return down, across


def visible_box(viewer: Any, layer: Any) -> tuple[slice, ...]:
    """The pixels that are on the canvas, as a slice for each axis."""
    if viewer.dims.ndisplay != 2:
        raise InputError("The preview needs a 2D view; switch back to that.")
    camera = viewer.scene.camera
    reach = np.array(viewer.canvas.size) / camera.zoom / 2
    corners = np.tile(viewer.dims.point, (4, 1))
    signs = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    corners[:, list(viewer.dims.displayed)] = np.array(camera.center[-2:]) + reach * signs
    spans = _covering(viewer, layer, corners, shown_axes(viewer, layer), "The view")
    if layer.rgb:
        spans[layer.ndim] = slice(0, pixels_of(layer).shape[-1])
    return tuple(spans.get(a, slice(i, i + 1)) for a, i in enumerate(shown_point(viewer, layer)))


def rectangle_box(viewer: Any, shapes: Any, layer: Any) -> dict[int, slice]:
    """The pixels under the selected rectangle, or else the latest one, on its two axes."""
    corners = [to_world(viewer, shapes, vertex) for vertex in _chosen_shape(shapes, "rectangle")]
    sides = np.ptp(corners, axis=0)[-layer.ndim :]
    axes = tuple(np.argsort(sides, kind="stable")[-2:].tolist())
    return _covering(viewer, layer, corners, axes, "The rectangle")


def _chosen_shape(shapes: Any, kind: str) -> Any:
    found = [index for index, shape in enumerate(shapes.shape_type) if shape == kind]
    if not found:
        raise InputError(f"{shapes.name} holds no {kind}; draw one there.")
    return shapes.data[([index for index in found if index in shapes.selected_data] or found)[-1]]


def _covering(viewer: Any, layer: Any, corners: Any, axes: Shape, name: str) -> dict[int, slice]:
    points = np.array([to_data(viewer, layer, corner)[list(axes)] for corner in corners]).round(6)
    sizes = [pixels_of(layer).shape[axis] for axis in axes]
    first = np.clip(np.ceil(points.min(axis=0)), 0, sizes).astype(int)
    end = np.clip(np.floor(points.max(axis=0)) + 1, 0, sizes).astype(int)
    if (end <= first).any():
        raise InputError(f"{name} lies outside {layer.name}; move it onto the image.")
    return dict(zip(axes, map(slice, first.tolist(), end.tolist()), strict=True))


def shared_region(layers: list[Any]) -> tuple[list[Any], Shape]:
    """The layers' unread pixels where they all overlap, and that region's corner in the first."""
    first, arrays = layers[0], [sliceable_lazily(pixels_of(layer)) for layer in layers]
    shapes = np.array([array.shape[: first.ndim] for array in arrays if array.ndim >= first.ndim])
    if all(layer.ndim == first.ndim for layer in layers):
        if (shapes == shapes[0]).all():
            return arrays, (0,) * first.ndim
        origins = [_origin_in(first, layer) for layer in layers]
        offsets = np.rint(origins).astype(int)
        start, end = offsets.max(axis=0), (offsets + shapes).min(axis=0)
        if (end > start).all() and all(np.allclose(x.scale, first.scale) for x in layers):
            boxes = (tuple(map(slice, start - offset, end - offset)) for offset in offsets)
            parts = [array[box] for array, box in zip(arrays, boxes, strict=True)]
            return parts, tuple(start.tolist())
    raise InputError(
        "These layers do not share a pixel grid; choose layers that overlap, with the same axes "
        "and scale."
    )


def _origin_in(first: Any, layer: Any) -> Array:
    skew = shown_skew(layer)
    if skew and skew == shown_skew(first):  # their affines follow the view
        return (layer.translate - first.translate) / first.scale
    return first.world_to_data(layer.data_to_world(np.zeros(first.ndim)))
