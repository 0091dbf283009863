"""Apply a function to every frame of an image that fits in memory."""

from collections.abc import Callable

import numpy as np

from napari_epp.common import Array, Sliceable, Steps, share
from napari_epp.images import WHOLE, Excerpt, check_loadable
from napari_epp.plans import Plan


def map_frames(
    plan: Plan, data: Sliceable, function: Callable[[Array, Array], Steps[Array]]
) -> Steps[Array]:
    """`function(volume, kernel)` gets each frame with its channel's kernel. Alpha is kept."""
    check_loadable(data, "The image")
    layout = plan.layout
    out = np.empty(layout.shape, plan.dtype)
    frames = list(np.ndindex(layout.channels, layout.frames))
    for done, (channel, frame) in enumerate(frames):
        index = layout.index(channel, frame)
        steps = function(
            layout.as_volume(np.asarray(Excerpt(data, index))), plan.blurs[channel].middle
        )
        out[index] = layout.from_volume((yield from share(steps, done, len(frames))))
    for index in layout.alpha_indices([WHOLE]):
        out[index] = np.asarray(Excerpt(data, index))
    return out
