"""Open a file as calibrated layers, one for each channel."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import METADATA_KEY
from napari_epp.files import open_image
from napari_epp.stacks import Image, sliceable_lazily
from napari_epp.widgets.layers.adding import Picture

CHANNEL_COLOURS = ("cyan", "magenta", "yellow", "green", "red", "blue")


def read_channels(path: Path, series: int | None) -> list[tuple[Image, Picture]]:
    # A file dialog cannot pick a folder, so an OME-Zarr is picked by the description in it.
    image = open_image(path.parent if path.name in ("zarr.json", ".zattrs") else path, series)
    data, axes = sliceable_lazily(image.data), image.axes
    if axes.endswith("S") and data.shape[-1] < 3:
        axes = axes.replace("S", "C")
    channels = [replace(image, data=data)]
    if (axis := axes.find("C")) >= 0:
        count = data.shape[axis]
        names = image.channel_names if len(image.channel_names) == count else [""] * count
        channels = [
            replace(
                image,
                data=np.moveaxis(data, axis, 0)[c],
                axes=axes.replace("C", "", 1),
                optics=image.optics.of_channel(c),
                name=f"{image.name} {names[c] or f'channel {c}'}",
            )
            for c in range(count)
        ]
    return [(one, Picture.of(one.data, one.axes.endswith("S"))) for one in channels]


def add_channels(viewer: Any, channels: list[tuple[Image, Picture]]) -> str:
    """Add the layers, select them all, and return the file's notices."""
    added = []
    for number, (image, picture) in enumerate(channels):
        options = calibration(image.axes.removesuffix("S"), image.spacing)
        if len(channels) > 1:
            options |= {
                "colormap": CHANNEL_COLOURS[number % len(CHANNEL_COLOURS)],
                "blending": "additive",
            }
        layer = viewer.add_image(
            picture.data,
            name=image.name,
            rgb=image.axes.endswith("S"),
            contrast_limits=picture.limits,
            metadata={METADATA_KEY: {"axes": image.axes, "optics": image.optics}},
            **options,
        )
        added.append(layer)
    viewer.layers.selection.update(added)
    return " ".join(channels[0][0].notices)


def calibration(axes: str, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    """A layer's scale and units."""
    steps = dict(zip("XYZ", reversed(spacing or ()), strict=False))
    return {
        "scale": [steps.get(letter, 1.0) for letter in axes],
        "units": ["µm" if letter in steps else "pixel" for letter in axes],
    }
