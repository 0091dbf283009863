"""Add layers that overlay their source and look like it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari import layers

from napari_epp.common import METADATA_KEY, Progress, Shape, Steps
from napari_epp.files import OURS, RESTORED_OUTPUTS
from napari_epp.images import DESCRIPTION
from napari_epp.widgets.layers.contrast import Contrast, Picture, limits_like
from napari_epp.widgets.layers.geometry import lateral_placement, placement
from napari_epp.widgets.layers.reading import made_from, path_of, record_of
from napari_epp.widgets.layers.upright import align_parts
from napari_epp.widgets.record import Piece, Run, piece_of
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
    part: str = "",
    like: Any = None,
    earlier: Any = None,
    is_aside: bool = False,
    **record: Any,
) -> Any:
    """Put the layer "SOURCE content (part)" on top, or if it `is_aside`, hidden at the bottom.

    It has its own contrast, or that of the layer `like`. `record` goes into its metadata. An
    `earlier` layer is refilled if it can be, which is far quicker and keeps its look.
    """
    record = {**link_to(source, content), **_description(viewer, source, picture), **record}
    if content in RESTORED_OUTPUTS:
        record["restored_by"] = OURS
    limits = {**picture.views, (0, False): picture.limits}
    like = source if source.rgb and not picture.signed and content != "uncertainty" else like
    if like is not None and "C" not in record["axes"]:
        limits[0, False] = limits_like(like, picture.limits)
    is_multiscale = isinstance(picture.data, list)
    with keeping_selection(viewer):
        if earlier is None or is_multiscale or earlier.multiscale or earlier.ndim != source.ndim:
            if earlier is not None:
                viewer.layers.remove(earlier)
            look = {
                n: getattr(source, n) for n in ("colormap", "gamma", "blending", "opacity", "rgb")
            }
            layer = layers.Image(
                picture.data,
                name=layer_name(source, content, part),
                multiscale=is_multiscale,
                contrast_limits=limits[0, False],
                visible=not is_aside,
                metadata={METADATA_KEY: record},
                **({"colormap": DIVERGING, "rgb": False} if picture.signed else look),
                **placement(source, corner),
            )
            viewer.layers.insert(0 if is_aside else len(viewer.layers), layer)
        else:
            layer = earlier
            _refill(layer, picture.data, placement(source, corner))
            if not is_aside:
                layer.visible = True
                viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    layer.metadata[METADATA_KEY] = {**record, "given_name": layer.name}
    align_parts(viewer)
    Contrast.give(viewer, layer, limits, record["axes"])
    return layer


def add_to_run(
    viewer: Any,
    run: Run,
    piece: Piece,
    source: Any,
    picture: Picture,
    content: str,
    earlier: Any = None,
    **record: Any,
) -> Any:
    """Only the result itself is on show. It replaces the run's own such layer, or `earlier`."""
    own = run.layers(viewer, content).get(piece)
    wholes = (x for x in made_from(source, viewer, content) if (p := piece_of(x)) and not p.box)
    like = next(wholes, None) if piece.box else None
    layer = add_over(
        viewer,
        source,
        picture,
        content,
        piece.corner,
        part=run.part,
        like=source if piece.is_unchanged and not picture.signed else like,
        earlier=earlier if own is None or is_renamed(own) else own,
        is_aside=content != "restored",
        **record,
    )
    run.adopt(layer, piece)
    return layer


def ready_to_draw() -> Steps[None]:
    """napari compiles code for its first shapes of each kind, which would freeze the window."""
    yield Progress(0, "Getting ready to draw")
    layers.Shapes().add([np.eye(2), np.eye(2)], shape_type=["line", "rectangle"])


def add_drawing(viewer: Any, over: Any, content: str) -> Any:
    """A shapes layer. In xy it lies over every plane, so that it serves all through a stack."""
    is_flat = min(viewer.dims.displayed) >= viewer.dims.ndim - 2
    return viewer.add_shapes(
        name={"line": "profile line"}.get(content, content),
        ndim=2 if is_flat else over.ndim,
        edge_color="yellow",
        face_color="transparent",
        opacity=0.7,
        metadata={METADATA_KEY: {"content": content}},
        **(lateral_placement(over) if is_flat else placement(over)),
    )


def layer_name(source: Any, content: str, part: str = "") -> str:
    return f"{source.name} {content}" + f" ({part})" * bool(part)


def covering(source: Any, is_lowest: bool) -> tuple[str, float]:
    """Blending and opacity for channels that hide what is under them: the others add to it."""
    return ("translucent_no_depth", 1.0) if is_lowest else (source.blending, source.opacity)


def is_renamed(layer: Any) -> bool:
    """Then the user wants to keep it."""
    return record_of(layer).get("given_name", layer.name) != layer.name


def _description(viewer: Any, source: Any, picture: Picture) -> dict[str, Any]:
    """What saving the new layer needs to know of its source."""
    image = Shared.of(viewer).image(source)
    return {
        "axes": image.axes.removesuffix("S") if picture.signed else image.axes,
        **{name: getattr(image, name) for name in DESCRIPTION},
        "path": path_of(source),
    }


def _refill(layer: Any, data: Any, place: dict[str, Any]) -> None:
    layer.data = data
    for (name, value), old in zip(place.items(), placement(layer).values(), strict=True):
        if not np.array_equal(value, old):
            setattr(layer, name, value)
