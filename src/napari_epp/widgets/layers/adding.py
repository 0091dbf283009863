"""Add layers that overlay their source and look like it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from napari_epp.common import METADATA_KEY, Shape
from napari_epp.files import OURS, RESTORED_OUTPUTS
from napari_epp.images import DESCRIPTION
from napari_epp.widgets.layers.contrast import Contrast, Picture, limits_like
from napari_epp.widgets.layers.geometry import placement
from napari_epp.widgets.layers.reading import made_from, path_of, record_of
from napari_epp.widgets.shared import Shared

DIVERGING = {"name": "blue-white-red", "colors": ["#2166ac", "#f7f7f7", "#b2182b"]}


@contextmanager
def keeping_selection(viewer: Any) -> Iterator[None]:
    """napari selects each new layer, which would turn the widgets to it."""
    selection = viewer.layers.selection
    selected = set(selection)
    try:
        yield
    finally:
        still_there = {layer for layer in selected if layer in viewer.layers}
        if still_there and still_there != set(selection):
            selection.clear()
            selection.update(still_there)


def link_to(source: Any, content: str) -> dict[str, Any]:
    """What ties one of our layers to the layer that it was made from."""
    return {"content": content, "source": source.name, "source_id": str(source.unique_id)}


def add_over(
    viewer: Any,
    source: Any,
    picture: Picture,
    content: str,
    corner: Shape = (),
    *,
    earlier: Any = None,
    visible: bool = True,
    **record: Any,
) -> Any:
    """Put the layer "SOURCE content" on top. `record` goes into its metadata.

    An `earlier` layer is refilled if it can be, which is far quicker and keeps its look.
    """
    record = {**link_to(source, content), **_description(viewer, source, picture, corner), **record}
    if content in RESTORED_OUTPUTS:
        record["restored_by"] = OURS
    limits = {**picture.views, (0, False): picture.limits}
    if not picture.signed and content != "uncertainty" and "C" not in record["axes"]:
        limits[0, False] = limits_like(source, picture.limits, is_part=content == "preview")
    is_multiscale = isinstance(picture.data, list)
    with keeping_selection(viewer):
        if earlier is None or is_multiscale or earlier.multiscale or earlier.ndim != source.ndim:
            if earlier is not None:
                viewer.layers.remove(earlier)
            look = {
                n: getattr(source, n) for n in ("colormap", "gamma", "blending", "opacity", "rgb")
            }
            layer = viewer.add_image(
                picture.data,
                name=f"{source.name} {content}",
                multiscale=is_multiscale,
                contrast_limits=limits[0, False],
                visible=visible,
                metadata={METADATA_KEY: record},
                **({"colormap": DIVERGING, "rgb": False} if picture.signed else look),
                **placement(source, corner),
            )
        else:
            layer = earlier
            _refill(layer, picture.data, placement(source, corner))
            layer.visible |= visible
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    layer.metadata[METADATA_KEY] = {**record, "given_name": layer.name}
    Contrast.give(viewer, layer, limits, record["axes"])
    return layer


def replaceable(viewer: Any, source: Any, content: str) -> Any:
    """The latest such layer, unless the user has renamed it, and so wants to keep it."""
    latest = next(iter(made_from(source, viewer, content)), None)
    return latest if latest is not None and latest.name == record_of(latest)["given_name"] else None


def _description(viewer: Any, source: Any, picture: Picture, corner: Shape) -> dict[str, Any]:
    """What saving the new layer needs to know of its source."""
    image = Shared.of(viewer).image(source)
    return {
        "axes": image.axes.removesuffix("S") if picture.signed else image.axes,
        "corner": corner,
        **{name: getattr(image, name) for name in DESCRIPTION},
        "path": path_of(source),
    }


def _refill(layer: Any, data: Any, place: dict[str, Any]) -> None:
    layer.data = data
    for (name, value), old in zip(place.items(), placement(layer).values(), strict=True):
        if not np.array_equal(value, old):
            setattr(layer, name, value)
