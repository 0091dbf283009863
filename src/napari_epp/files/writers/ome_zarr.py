"""Describe a stored output as OME-Zarr 0.5, with coarser levels."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.files.formats.ome_zarr import PROVENANCE_KEY
from napari_epp.files.writers.colours import channel_colours
from napari_epp.images import Image
from napari_epp.runs import add_levels, folder_store

_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}


def zarr_order(axes: str) -> str:
    if "Y" not in axes or axes.count("T") > 1 or axes.count("C") + axes.count("S") > 1:
        raise InputError(f"OME-Zarr cannot hold the axes {axes}; write an OME-TIFF instead.")
    return "TCSZYX"


def write_zarr(folder: Path, image: Image, provenance: dict[str, str]) -> Steps[None]:
    """Turn `folder`, which holds `image.data` as the array 0, into an OME-Zarr image."""
    import zarr

    levels = yield from add_levels(folder, image.axes)
    steps = dict(zip("XYZ", reversed(image.spacing or ()), strict=False))
    unit = dict.fromkeys(steps, "micrometer")
    if image.time_step:
        steps["T"], unit["T"] = image.time_step, "second"
    axes = [
        {"name": name, "type": _TYPES[a], **({"unit": unit[a]} if a in unit else {})}
        for a, name in zip(image.axes, levels[0].metadata.dimension_names, strict=True)
    ]
    finest = np.array([steps.get(a, 1.0) for a in image.axes])
    places = dict(zip("XYZ", reversed(image.position or ()), strict=False))
    corner = np.array([places.get(a, 0.0) if a in unit else 0.0 for a in image.axes])
    datasets = []
    for level in range(len(levels)):
        scale = finest * [2**level if a in "YX" else 1 for a in image.axes]
        transformations = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": (corner + (scale - finest) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    ome = {
        "version": "0.5",
        "multiscales": [{"name": image.name, "axes": axes, "datasets": datasets}],
        "omero": {"channels": _channels(image, levels[-1])},
    }
    zarr.open_group(folder_store(folder), mode="a").attrs.put(
        {"ome": ome, PROVENANCE_KEY: provenance}
    )


def _channels(image: Image, coarsest: Any) -> list[dict[str, Any]]:
    """Names, colours, and a display range from each channel's middle plane."""
    sizes = list(zip(image.axes, coarsest.shape, strict=True))
    count = math.prod(n for a, n in sizes if a in "CS")
    colours = channel_colours(image)
    channels = []
    for c in range(count):
        plane = coarsest[
            tuple(c if a in "CS" else slice(None) if a in "YX" else n // 2 for a, n in sizes)
        ]
        values = plane[np.isfinite(plane)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        window = {"min": low, "max": high, "start": low, "end": high}
        label = {"label": image.channel_names[c]} if len(image.channel_names) == count else {}
        channels.append({"color": colours[c][1:], "window": window, **label})
    return channels
