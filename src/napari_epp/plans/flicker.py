"""Measure each stack's flicker once, so that all its tiles are evened out alike."""

import numpy as np

from napari_epp.camera import Flicker, measure_flicker, unseen_regions
from napari_epp.common import Progress, Sliceable, Steps
from napari_epp.images import Excerpt
from napari_epp.plans.plan import Plan

MOST_PIXELS = 2**21  # that are read of each frame
LARGEST_SIDE = 192


def measure_frames(
    plan: Plan, data: Sliceable, channel: int
) -> Steps[dict[tuple[int, int], Flicker]]:
    """The flicker of each (channel, frame) that has any, from the middle of its planes."""
    layout, settings = plan.layout, plan.recipe.settings[channel]
    (planes, *sides), found = layout.frame_shape, {}
    is_wanted = settings.even_flicker and "even_flicker" in plan.method(channel).options
    if planes == 1 or not is_wanted:
        return {}
    side = min(LARGEST_SIDE, int((MOST_PIXELS / planes) ** 0.5))
    box = slice(None), *(slice(start := max(n - side, 0) // 2, start + side) for n in sides)
    for frame in range(layout.frames):
        yield Progress(frame / layout.frames, "Looking for flicker")
        volume = layout.as_volume(np.asarray(Excerpt(data, layout.index(channel, frame, box))))
        volume = np.where(unseen_regions(volume) | np.isinf(volume), np.nan, volume)
        if flicker := measure_flicker(volume, plan.blurs[channel].middle):
            found[channel, frame] = flicker
    return found


def flicker_notices(found: dict[tuple[int, int], Flicker]) -> tuple[str, ...]:
    if not found:
        return ()
    size = max(flicker.gains.std() for flicker in found.values())
    return (f"The brightness flickered by {size:.1%} between planes, and was evened out.",)
