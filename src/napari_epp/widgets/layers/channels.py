"""Stand-ins for the channels of a layer that has them on an axis, where napari shows only one.

They are views of its pixels, and in the viewer only while Compare shows them merged.
"""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
from napari import layers

from napari_epp.common import METADATA_KEY
from napari_epp.files import channel_colours
from napari_epp.images import DESCRIPTION, TRANSMITTED, sliceable_lazily
from napari_epp.widgets.layers.adding import link_to
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import placement
from napari_epp.widgets.layers.reading import record_of
from napari_epp.widgets.shared import Shared

MOST_MERGED = 8  # more are a spectrum, and add up to white

_split: WeakKeyDictionary[Any, tuple[object, list[Any]]] = WeakKeyDictionary()
_wholes: WeakKeyDictionary[Any, ref[Any]] = WeakKeyDictionary()


def channel_count(viewer: Any, layer: Any) -> int:
    """How many it has on an axis, or 1 if they cannot be merged."""
    image = Shared.of(viewer).image(layer, typed_size=False)
    can_merge = image.axes.count("C") == 1 and not layer.rgb and image.size("C") <= MOST_MERGED
    return image.size("C") if can_merge else 1


def split(viewer: Any, layer: Any) -> list[Any]:
    """Each shows its channel wherever the slider of that axis stands."""
    if (count := channel_count(viewer, layer)) == 1:
        return [layer]
    image = Shared.of(viewer).image(layer)
    state = id(layer.data), image.axes, image.spacing, repr(placement(layer))
    if layer in _split and _split[layer][0] == state:
        return _split[layer][1]
    levels = list(map(sliceable_lazily, layer.data if layer.multiscale else [layer.data]))
    before, made = (slice(None),) * image.axes.index("C"), []
    for number, colour in zip(range(count), channel_colours(image), strict=True):
        own = [level[(*before, slice(number, number + 1))] for level in levels]
        spread = [np.broadcast_to(one, level.shape) for one, level in zip(own, levels, strict=True)]
        channel = image.channel(number)
        channel = replace(channel, name=channel.name or f"channel {number}")
        record = {name: getattr(image, name) for name in ("axes", *DESCRIPTION)}
        record |= {**link_to(layer, "channel"), "channels": (channel,), "number": number}
        one = layers.Image(
            spread if layer.multiscale else spread[0],
            name=f"{layer.name} {channel.name}",
            rgb=False,
            multiscale=layer.multiscale,
            contrast_limits=Picture.of(own, image.axes).limits,
            colormap=colour,
            blending="additive",
            opacity=0.3 if channel.kind == TRANSMITTED else 1,
            metadata={METADATA_KEY: record},
            **placement(layer),
        )
        _wholes[one] = ref(layer)
        made.append(one)
    _split[layer] = state, made
    return made


def whole_of(layer: Any) -> Any:
    """The layer that a stand-in is a channel of. Any other is its own."""
    return _wholes[layer]() if layer in _wholes else layer


def stand_in_name(layer: Any) -> str:
    """Of its channel; empty for any other layer."""
    return record_of(layer)["channels"][0].name if layer in _wholes else ""


def same_channel(viewer: Any, layer: Any, other: Any) -> Any:
    """What shows of `other` the channel that `layer` does."""
    if layer not in _wholes:
        return other
    each = split(viewer, other)
    return each[min(record_of(layer)["number"], len(each) - 1)]
