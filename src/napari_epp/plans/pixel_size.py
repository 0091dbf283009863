"""Settle the pixel size between an image and a recipe."""

from dataclasses import replace

import numpy as np

from napari_epp.images import GIVEN, Image
from napari_epp.notices import Kind, Notice
from napari_epp.psf import Spacing


def settle_pixel_size(image: Image, wanted: Spacing) -> tuple[Image, tuple[Notice, ...]]:
    """The image with the recipe's pixel size. It keeps its own z step if the recipe has none."""
    if wanted is None:
        return image, ()
    own = image.spacing or ()
    spacing = own[: max(len(own) - len(wanted), 0)] + wanted
    image = replace(image, spacing=spacing, origins={**image.origins, "spacing": GIVEN})
    if not own or np.allclose(spacing[-len(own) :], own, rtol=1e-3):
        return image, ()
    used, found = (" × ".join(f"{s:.4g}" for s in sizes) for sizes in (spacing, own))
    change = f"The pixel size was taken as {used} µm, although the image says {found} µm."
    return image, (Notice(change, Kind.PIXEL_SIZE),)
