"""The transform that shows a skewed stack upright, without resampling it.

It is a layer's `affine`, so that `scale` stays the pixel size and the stage's step.
"""

import math
from typing import Any
from weakref import WeakSet

import numpy as np

from napari_epp.common import Array
from napari_epp.images import Image
from napari_epp.psf import stage_step

_watched: WeakSet[Any] = WeakSet()  # viewers


def upright_affine(image: Image) -> Array:
    """It changes nothing unless the image is a stack with a skew and a z step."""
    axes = image.axes.removesuffix("S")
    matrix = np.eye(len(axes) + 1)
    if "Z" in axes and len(image.spacing or ()) == 3:
        z, y = axes.index("Z"), axes.index("Y")
        advance, drift = stage_step(image.skew)
        matrix[z, z], matrix[y, z] = advance, -drift
    return matrix


def shown_skew(layer: Any) -> float | None:
    """The skew that the layer's affine undoes. None if it has none, or one of the user's."""
    if (axes := _sheared_axes(layer)) is None:
        return None
    (y, z), matrix = axes, layer.affine.linear_matrix
    return round(math.degrees(math.atan(matrix[z, z] / -matrix[y, z])), 6)


def is_free(layer: Any) -> bool:
    """Whether the user has not turned or sheared the layer in a way of their own."""
    is_plain = np.allclose(layer.affine.affine_matrix, np.eye(layer.ndim + 1))
    is_square = np.allclose(layer.rotate, np.eye(layer.ndim)) and not np.any(layer.shear)
    return bool(is_square and (is_plain or shown_skew(layer)))


def align_parts(viewer: Any) -> None:
    """Keep a range of planes over its stack, in 2D as in 3D.

    In 2D napari leaves out the shear between planes, but not that of a layer's first plane.
    """
    skewed = [(x, axes) for x in viewer.layers if (axes := _sheared_axes(x))]
    for layer, (y, z) in skewed:
        is_left_out = z - layer.ndim + viewer.dims.ndim not in viewer.dims.displayed
        matrix = layer.affine.affine_matrix.copy()
        matrix[y, -1] = -matrix[y, z] * layer.translate[z] * is_left_out
        if not np.array_equal(matrix, layer.affine.affine_matrix):
            layer.affine = matrix
    if skewed and viewer not in _watched:
        _watched.add(viewer)
        dims = viewer.dims.events
        for event in (dims.ndisplay, dims.order, viewer.layers.events.inserted):
            event.connect(lambda _: align_parts(viewer))


def _sheared_axes(layer: Any) -> tuple[int, int] | None:
    """Its y and z, if its affine is of the kind that `upright_affine` makes."""
    matrix = layer.affine.linear_matrix
    changed = np.argwhere(~np.isclose(matrix, np.eye(len(matrix))))
    across = [(int(y), int(z)) for y, z in changed if y != z]
    if len(across) != 1 or (changed[:, 1] != across[0][1]).any():
        return None
    return across[0] if np.isclose(np.linalg.norm(matrix[:, across[0][1]]), 1) else None
