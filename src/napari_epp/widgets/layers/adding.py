"""Make layers that overlay their source: results, drawings and views of single channels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
from napari import layers

from napari_epp.common import METADATA_KEY, Progress, Shape, Steps
from napari_epp.files import OURS, RESTORED_OUTPUTS, channel_colours
from napari_epp.images import TRANSMITTED, sliceable_lazily
from napari_epp.widgets.layers.axes import align_parts
from napari_epp.widgets.layers.contrast import Contrast, Picture, limits_like
from napari_epp.widgets.layers.geometry import lateral_placement, placement
from napari_epp.widgets.layers.reading import content_of, description_of, path_of, record_of
from napari_epp.widgets.runs import Run, runs_of
from napari_epp.widgets.state import FormState

APPEARANCE = ("colormap", "gamma", "blending", "opacity", "rgb")
DIVERGING = {"name": "blue-white-red", "colors": ["#2166ac", "#f7f7f7", "#b2182b"]}

SIGNED = ("correction", "residual", "difference")  # whose colours cannot be merged
MOST_MERGED = 8  # more are a spectrum, and add up to white

_split: WeakKeyDictionary[Any, tuple[object, list[Any]]] = WeakKeyDictionary()
_parents: WeakKeyDictionary[Any, ref[Any]] = WeakKeyDictionary()


@contextmanager
def keeping_selection(viewer: Any) -> Iterator[None]:
    """Restore the selected layers afterwards, as napari selects each new layer."""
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
    """Return the metadata that links a new layer to its source."""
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
    is_hidden: bool = False,
    **record: Any,
) -> Any:
    """Add the layer "SOURCE content (part)" on top, or with `is_hidden`, at the bottom.

    It has its own contrast, or that of the layer `like`. `record` goes into its metadata. An
    `earlier` layer is refilled if it can be, which is far quicker and keeps its look.
    """
    image = FormState.of(viewer).image(source)
    inherited = {**description_of(image), "path": path_of(source)}  # for saving
    record = {**link_to(source, content), **inherited, **record}
    if picture.signed:
        record["axes"] = record["axes"].removesuffix("S")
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
            look = {name: getattr(source, name) for name in APPEARANCE}
            layer = layers.Image(
                picture.data,
                name=layer_name(source, content, part),
                multiscale=is_multiscale,
                contrast_limits=limits[0, False],
                visible=not is_hidden,
                metadata={METADATA_KEY: record},
                **({"colormap": DIVERGING, "rgb": False} if picture.signed else look),
                **placement(source, corner),
            )
            viewer.layers.insert(0 if is_hidden else len(viewer.layers), layer)
        else:
            layer = earlier
            _refill(layer, picture.data, placement(source, corner))
            if not is_hidden:
                layer.visible = True
                viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    layer.metadata[METADATA_KEY] = {**record, "given_name": layer.name}
    align_parts(viewer)
    Contrast.give(viewer, layer, limits, record["axes"])
    return layer


def add_to_run(
    viewer: Any,
    run: Run,
    sources: list[Any],
    content: str,
    pictures: list[Picture],
    replaced: Run | None = None,
) -> None:
    """Add a layer for each channel, in place of those with that content of `replaced` or the run.

    Only restored layers are visible. They take the contrast of the image's last whole result, so
    that runs look as different as they are.
    """
    alike = (other for other in runs_of(viewer, sources) if other.subjects(viewer) == sources)
    wholes = [
        other.layers(viewer, content) for other in alike if other is not run and not other.box
    ]
    earlier = (replaced or run).layers(viewer, content)
    for place in sorted(range(run.count), key=lambda n: -sources[n].opacity if run.box else n):
        like = wholes[-1].get(place) if wholes and not replaced else None
        layer = add_over(
            viewer,
            sources[place],
            pictures[place],
            content,
            run.corner,
            part=run.suffix or run.part,
            like=sources[place] if run.is_unchanged(place) and content not in SIGNED else like,
            earlier=None if place in earlier and is_renamed(earlier[place]) else earlier.get(place),
            is_hidden=content != "restored",
            axes=run.axes,
        )
        if run.box and content == "restored":  # its lowest layer must hide what is under it
            layer.blending, layer.opacity = covering(sources[place], not run.layers(viewer))
        run.adopt(layer, place)


def warm_up_shapes() -> Steps[None]:
    """Compile napari's code for shapes in a worker. At first use it would freeze the window."""
    yield Progress(0, "Getting ready to draw")
    layers.Shapes().add([np.eye(2), np.eye(2)], shape_type=["line", "rectangle"])


def add_drawing(viewer: Any, over: Any, content: str) -> Any:
    """Add a shapes layer. In an xy view it is 2D, so that it shows on every plane of a stack."""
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
    return f"{source.name} {content} ({part})" if part else f"{source.name} {content}"


def covering(source: Any, is_lowest: bool) -> tuple[str, float]:
    """Return blending and opacity for a channel of an overlay, whose lowest layer is opaque."""
    return ("translucent_no_depth", 1.0) if is_lowest else (source.blending, source.opacity)


def is_renamed(layer: Any) -> bool:
    """Return whether the user has renamed the layer, which keeps it from being replaced."""
    return record_of(layer).get("given_name", layer.name) != layer.name


def _refill(layer: Any, data: Any, place: dict[str, Any]) -> None:
    layer.data = data
    for (name, value), old in zip(place.items(), placement(layer).values(), strict=True):
        if not np.array_equal(value, old):
            setattr(layer, name, value)


def split(viewer: Any, layer: Any) -> list[Any]:
    """Return a layer for each channel of the layer's channel axis, for Compare to merge.

    They are views of its pixels, and show their channel wherever that axis's slider stands.
    """
    image, is_signed = FormState.of(viewer).image(layer), content_of(layer) in SIGNED
    count = image.size("C")
    if image.axes.count("C") != 1 or layer.rgb or not 1 < count <= MOST_MERGED:
        return [layer]
    state = id(layer.data), image.axes, image.spacing, repr(placement(layer))
    if layer in _split and _split[layer][0] == state:
        return _split[layer][1]
    levels = list(map(sliceable_lazily, layer.data if layer.multiscale else [layer.data]))
    before, made = (slice(None),) * image.axes.index("C"), []
    for number, colour in zip(range(count), channel_colours(image), strict=True):
        sliced = [level[(*before, slice(number, number + 1))] for level in levels]
        spread = [
            np.broadcast_to(view, level.shape) for view, level in zip(sliced, levels, strict=True)
        ]
        channel = image.channel(number)
        channel = replace(channel, name=channel.name or f"channel {number}")
        record = description_of(image) | link_to(layer, "channel")
        record |= {"channels": (channel,), "number": number}
        view = layers.Image(
            spread if layer.multiscale else spread[0],
            name=f"{layer.name} {channel.name}",
            rgb=False,
            multiscale=layer.multiscale,
            contrast_limits=Picture.of(sliced, image.axes, signed=is_signed).limits,
            colormap=layer.colormap if is_signed else colour,
            blending="additive",
            opacity=0.3 if channel.kind == TRANSMITTED else 1,
            metadata={METADATA_KEY: record},
            **placement(layer),
        )
        _parents[view] = ref(layer)
        made.append(view)
    _split[layer] = state, made
    return made


def parent_layer(layer: Any) -> Any:
    """Return the layer that `split` made this one from, or else the layer itself."""
    return _parents[layer]() if layer in _parents else layer


def same_channel(viewer: Any, layer: Any, other: Any) -> Any:
    """Return the matching channel of `other` if `layer` is from `split`, or else `other`."""
    if layer not in _parents:
        return other
    each = split(viewer, other)
    return each[min(record_of(layer)["number"], len(each) - 1)]
