"""Give layers the pixel size that the forms know, so that napari's scale bar is right."""

from typing import Any

import numpy as np
from napari import layers

from napari_epp.images import Image
from napari_epp.widgets.layers.axes import (
    align_parts,
    can_be_deskewed,
    deskew_affine,
    layer_spacing,
    steps_of,
)
from napari_epp.widgets.layers.geometry import keeping_view, shown_axes
from napari_epp.widgets.layers.reading import image_layers, path_of, pixels_of, source_of
from napari_epp.widgets.state import FormState


def calibrate(viewer: Any, layer: Any, image: Image) -> None:
    """Give the layer the image's pixel size.

    Other images of known size are calibrated too, as napari cannot show µm beside pixels.
    """
    if _is_calibrated(layer, image):
        return
    with keeping_view(viewer, layer):
        _rescale(viewer, layer, image)
        for other in image_layers(viewer):
            if other is not layer and source_of(other, viewer) is None:
                _rescale(viewer, other, FormState.of(viewer).image(other, with_recipe=False))


def show_deskewed(viewer: Any, layer: Any, image: Image) -> None:
    """Undo the image's skew in a calibrated layer, and in the stacks that belong with it."""
    affine = deskew_affine(image)
    if not can_be_deskewed(layer) or np.allclose(affine[:-1, :-1], layer.affine.linear_matrix):
        return
    with keeping_view(viewer, layer):
        for target in [
            x for x in viewer.layers if _belongs_with(x, layer, viewer) and can_be_deskewed(x)
        ]:
            target.affine = affine[-target.ndim - 1 :, -target.ndim - 1 :]
        align_parts(viewer)


def calibrate_opened(viewer: Any, layer: Any) -> None:
    """Calibrate a layer that napari opened in pixels, if the other layers are in µm."""
    others = (other for other in viewer.layers if other is not layer)
    is_among_microns = any(str(other.units[-1]) != "pixel" for other in others)
    if isinstance(layer, layers.Image) and is_among_microns and layer.source.path:
        _rescale(viewer, layer, FormState.of(viewer).image(layer, with_recipe=False), alone=True)


def _is_calibrated(layer: Any, image: Image) -> bool:
    steps, current = steps_of(image), layer_spacing(layer, image.axes)
    units = [str(unit) for unit, step in zip(layer.units, steps, strict=True) if step]
    wanted = (image.spacing or ())[-len(units) :]
    return not units or ("pixel" not in units and _same(current or (), wanted))


def _rescale(viewer: Any, layer: Any, image: Image, *, alone: bool = False) -> None:
    """Set the layer's scale and units, and unless `alone`, those of the layers tied to it."""
    if _is_calibrated(layer, image):
        return
    steps = steps_of(image)
    factors = np.array(
        [s / abs(old) if s else 1 for s, old in zip(steps, layer.scale, strict=True)]
    )
    units = ["µm" if step else unit for step, unit in zip(steps, layer.units, strict=True)]
    for target in (
        [layer] if alone else [x for x in viewer.layers if _belongs_with(x, layer, viewer)]
    ):
        target.scale, target.translate = (
            v * factors[-target.ndim :] for v in (target.scale, target.translate)
        )
        target.units = units[-target.ndim :]


def _same(first: Any, second: Any) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-4)


def _belongs_with(other: Any, layer: Any, viewer: Any) -> bool:
    """Return whether `other` is the layer, made from it, drawn over it, or a sibling channel."""
    if other.ndim > layer.ndim or not _same(other.scale, layer.scale[-other.ndim :]):
        return False
    if (source := source_of(other, viewer)) is not None:
        return _belongs_with(source, layer, viewer)
    if other is layer or not isinstance(other, layers.Image):
        return True
    mine, theirs = pixels_of(layer), pixels_of(other)
    whole = getattr(mine, "base", None)  # the stack that both were split from
    is_split = whole is not None and whole is getattr(theirs, "base", None)
    shares_file = path_of(layer) is not None and path_of(layer) == path_of(other)
    return mine.shape == theirs.shape and (is_split or shares_file)


def shown_spacing(viewer: Any, layers: list[Any]) -> tuple[list[tuple[float, ...]], str]:
    """Return each layer's steps down and across the view, and their unit: µm if all are known."""
    found = []
    for layer in layers:
        steps = steps_of(FormState.of(viewer).image(layer, with_recipe=False))
        found.append(tuple(steps[axis] or 0.0 for axis in shown_axes(viewer, layer)))
    return (found, "µm") if np.all(found) else ([(1.0, 1.0)] * len(layers), "px")
