"""Open a file as calibrated layers, one for each channel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_epp.common import METADATA_KEY
from napari_epp.files import Source, channel_colours, contents_of, loaded_if_small
from napari_epp.images import DESCRIPTION, TRANSMITTED, Image, one_channel
from napari_epp.notices import gravest
from napari_epp.plans import with_shown_skew
from napari_epp.runs import levels_for_viewing
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.upright import upright_affine

_COLORMAPS = {
    "#FF0000": "red",
    "#00FF00": "green",
    "#0000FF": "blue",
    "#00FFFF": "cyan",
    "#FF00FF": "magenta",
    "#FFFF00": "yellow",
    "#FFFFFF": "gray",
}


@dataclass(frozen=True)
class Opened:
    """Each layer's data and the options to add it with."""

    layers: list[tuple[Any, dict[str, Any]]]
    doubt: str  # the gravest of the notices; the others wait for the details of a run


def read_channels(source: Source, series: int | None, *, lazy: bool = False) -> Opened:
    """It reads a little of each channel for the contrast, and a small file whole unless `lazy`."""
    contents = contents_of(source)
    number = contents.number(series)
    image = contents.read(number)  # with no notice of the other series, which the form offers
    if not (lazy or image.levels):
        image = loaded_if_small(image, contents.path)
    if image.axes.endswith("S") and image.data.shape[-1] not in (3, 4):
        image = replace(image, axes=image.axes.replace("S", "C"))
    if len(contents.series) > 1:
        image = replace(image, name=f"{image.name} {contents.series[number].name or number}")
    image = with_shown_skew(image)
    levels = levels_for_viewing(image)
    image = replace(image, data=levels[0], levels=tuple(levels[1:]))
    count = image.data.shape[image.axes.index("C")] if "C" in image.axes else 1
    colours, layers = channel_colours(image), []
    about_file = {
        "path": str(contents.path),
        "series": number,
        "series_names": [one.name for one in contents.series],
        "file_notices": image.notices,
    }
    for c in range(count):
        one = one_channel(image, c)
        if "C" in image.axes:
            one = replace(one, name=f"{image.name} {one.channel(0).name or f'channel {c}'}")
        data, options = _layer(one, colours[c], is_composite=count > 1)
        options["metadata"][METADATA_KEY] |= about_file
        layers.append((data, options))
    return Opened(layers, gravest(image.notices) or "")


def _layer(image: Image, colour: str, is_composite: bool) -> tuple[Any, dict[str, Any]]:
    is_rgb, axes = image.axes.endswith("S"), image.axes.removesuffix("S")
    picture = Picture.of([image.data, *image.levels], image.axes)
    known = ("axes", *DESCRIPTION)
    options = {
        "name": image.name,
        "rgb": is_rgb,
        "multiscale": bool(image.levels),
        "contrast_limits": picture.limits,
        "metadata": {METADATA_KEY: {name: getattr(image, name) for name in known}},
        **calibration(axes, image.spacing),
        "affine": upright_affine(image),
        "axis_labels": [a.lower() if a != "Q" else str(n) for n, a in enumerate(axes, -len(axes))],
    }
    if not is_rgb:
        colormap = {
            "name": colour,
            "colors": np.array([[0, 0, 0], list(bytes.fromhex(colour[1:]))]) / 255,
        }
        options["colormap"] = _COLORMAPS.get(colour, colormap)
    if is_composite:
        options["blending"] = "additive"
        if image.channel(0).kind == TRANSMITTED:  # its bright field would wash out the others
            options["opacity"] = 0.3
    return picture.data, options


def add_channels(viewer: Any, opened: Opened) -> str:
    """Add the layers, select them all, and return the doubt about the file."""
    added = [viewer.add_image(data, **options) for data, options in opened.layers]
    viewer.layers.selection.update(added)
    return opened.doubt


def calibration(axes: str, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    """A layer's scale and units."""
    steps = dict(zip("XYZ", reversed(spacing or ()), strict=False))
    return {
        "scale": [steps.get(letter, 1.0) for letter in axes],
        "units": ["µm" if letter in steps else "pixel" for letter in axes],
    }
