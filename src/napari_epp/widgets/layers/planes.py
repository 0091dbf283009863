"""Read the plane that a measurement is made on."""

from typing import Any

import numpy as np

from napari_epp.common import Array
from napari_epp.stacks.window import Window
from napari_epp.widgets.layers.reading import image_of

LARGEST_SIDE = 2048  # of the middle part that spectra and noise are measured on


def grey(plane: Any) -> Array:
    """Read a plane from `shown_plane`, averaging its colours."""
    pixels = np.asarray(Window(plane), float)
    return pixels[..., :3].mean(axis=-1) if pixels.ndim == 3 else pixels


def lateral_spacing(layers: list[Any]) -> tuple[list[tuple[float, ...]], str]:
    """Each layer's (y, x) pixel size, and their unit: µm if all are calibrated, else pixels."""
    found = [image_of(layer).spacing for layer in layers]
    if all(found):
        return [spacing[-2:] for spacing in found if spacing], "µm"
    return [(1.0, 1.0)] * len(layers), "px"
