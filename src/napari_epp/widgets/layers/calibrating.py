"""Give a layer the pixel size that the form knows, so that napari's scale bar is right."""

from typing import Any

import numpy as np
from napari import layers

from napari_epp.stacks import Image
from napari_epp.widgets.layers.axes import layer_spacing, steps_of
from napari_epp.widgets.layers.reading import path_of, pixels_of, source_of


def calibrate(viewer: Any, layer: Any, image: Image) -> None:
    """Whatever was made from the layer or drawn over it goes along, and so stays in place."""
    steps, own = steps_of(image), layer_spacing(layer, image.axes)
    wanted = [step for step in steps if step]
    has_units = all(str(unit) != "pixel" for unit, s in zip(layer.units, steps, strict=True) if s)
    if not wanted or (has_units and own and _same(own, (image.spacing or ())[-len(wanted) :])):
        return
    factors = np.array(
        [s / abs(old) if s else 1 for s, old in zip(steps, layer.scale, strict=True)]
    )
    units = ["µm" if step else unit for step, unit in zip(steps, layer.units, strict=True)]
    shown = viewer.dims.current_step
    for one in [other for other in viewer.layers if _belongs_with(other, layer, viewer)]:
        one.scale, one.translate = (v * factors[-one.ndim :] for v in (one.scale, one.translate))
        one.units = units[-one.ndim :]
    if (factors != 1).any():
        viewer.dims.current_step = shown
        viewer.reset_view()


def _same(one: Any, other: Any) -> bool:
    return len(one) == len(other) and np.allclose(one, other, rtol=1e-4)


def _belongs_with(other: Any, layer: Any, viewer: Any) -> bool:
    if other.ndim > layer.ndim or not _same(other.scale, layer.scale[-other.ndim :]):
        return False
    if other is layer or not isinstance(other, layers.Image):
        return True
    if (source := source_of(other, viewer)) is not None:
        return _belongs_with(source, layer, viewer)
    mine, theirs = pixels_of(layer), pixels_of(other)
    whole = getattr(mine, "base", None)  # the stack that both were split from
    is_split = whole is not None and whole is getattr(theirs, "base", None)
    is_filed = path_of(layer) is not None and path_of(layer) == path_of(other)
    return mine.shape == theirs.shape and (is_split or is_filed)
