"""Find the Deblur result among the chosen layers, with the image and recipe that made it."""

from dataclasses import dataclass
from typing import Any

from napari_epp.common import Shape
from napari_epp.errors import InputError
from napari_epp.images import Image, sliceable_lazily
from napari_epp.plans import Plan, Recipe, prepare
from napari_epp.widgets.layers.reading import (
    content_of,
    image_layers,
    pixels_of,
    record_of,
    source_of,
)


@dataclass(frozen=True)
class Deblurred:
    source: Any
    image: Image  # the part of the source that was deblurred
    corner: Shape
    recipe: Recipe

    def plan(self) -> Plan:
        return prepare(self.image, self.recipe)


def chosen_result(viewer: Any, chosen: list[Any]) -> Deblurred:
    """The top restored layer of those chosen, or else of all."""
    restored = [layer for layer in image_layers(viewer) if content_of(layer) == "restored"]
    if not restored:
        raise InputError("This uses the PSF of a restored layer; run Deblur first.")
    layer = next((layer for layer in restored if layer in chosen), restored[0])
    if (source := source_of(layer, viewer)) is None:
        raise InputError(
            f"The image that {layer.name} came from is gone; open and deblur it again."
        )
    record = record_of(layer)
    sides = zip(record["corner"], pixels_of(layer).shape, strict=False)
    data = sliceable_lazily(pixels_of(source))[tuple(slice(c, c + n) for c, n in sides)]
    return Deblurred(source, Image(data, record["axes"]), record["corner"], record["recipe"])
