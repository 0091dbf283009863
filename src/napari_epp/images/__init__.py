"""An array with what is known of it, and lazy views of it."""

from napari_epp.images.channel import OPTICS_NAMES, TRANSMITTED, Assumption, Channel, Origin
from napari_epp.images.excerpt import Excerpt, active_client, sliceable_lazily
from napari_epp.images.image import (
    AXIS_NAMES,
    DESCRIPTION,
    GIVEN,
    GUESSED,
    Image,
    as_image,
    check_axes,
    unnamed_axes,
)
from napari_epp.images.layout import WHOLE, Box, Index, Layout
from napari_epp.images.memory import (
    FREE_SHARE,
    check_loadable,
    free_memory,
    load,
    memory_budget,
    readable_size,
)
from napari_epp.images.views import one_channel, reordered, selected

__all__ = [
    "AXIS_NAMES",
    "DESCRIPTION",
    "FREE_SHARE",
    "GIVEN",
    "GUESSED",
    "OPTICS_NAMES",
    "TRANSMITTED",
    "WHOLE",
    "Assumption",
    "Box",
    "Channel",
    "Excerpt",
    "Image",
    "Index",
    "Layout",
    "Origin",
    "active_client",
    "as_image",
    "check_axes",
    "check_loadable",
    "free_memory",
    "load",
    "memory_budget",
    "one_channel",
    "readable_size",
    "reordered",
    "selected",
    "sliceable_lazily",
    "unnamed_axes",
]
