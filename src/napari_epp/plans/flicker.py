"""Measure each stack's flicker once, so that all its tiles are evened out alike."""

from dataclasses import replace

import numpy as np

from napari_epp.camera import Flicker, measure_flicker, unseen_regions
from napari_epp.common import Array, Sliceable, Steps, share
from napari_epp.notices import Kind, Notice
from napari_epp.plans.crops import Crops, centred
from napari_epp.plans.plan import Plan

MOST_PIXELS = 2**21  # that are read of each frame
LARGEST_SIDE = 192


def find_flicker(plan: Plan, data: Sliceable) -> Steps[Plan]:
    """The plan with the flicker of each frame that has any."""
    found: dict[tuple[int, int], Flicker] = {}
    for channel in range(plan.layout.channels):
        frames = yield from share(_of_channel(plan, data, channel), channel, plan.layout.channels)
        found |= {(channel, frame): flicker for frame, flicker in frames.items() if flicker}
    if not found:
        return plan
    size = max(flicker.gains.std() for flicker in found.values())
    finding = f"The brightness flickered by {size:.1%} between planes, and was evened out."
    channels = sorted({channel for channel, _ in found})
    is_everywhere = len(channels) == plan.layout.channels
    notice = Notice(finding, Kind.PIXELS, channels=() if is_everywhere else channels)
    return replace(plan, flicker=found, notices=(*plan.notices, notice))


def _of_channel(plan: Plan, data: Sliceable, channel: int) -> Steps[dict[int, Flicker | None]]:
    """By frame, from the middle of all its planes."""
    planes, settings = plan.layout.frame_shape[0], plan.recipe.settings[channel]
    is_wanted = settings.even_flicker and "even_flicker" in plan.method(channel).options
    if planes == 1 or not is_wanted:
        return {}

    def measure(volume: Array) -> Flicker | None:
        volume = np.where(unseen_regions(volume) | np.isinf(volume), np.nan, volume)
        return measure_flicker(volume, plan.blurs[channel].middle)

    side = min(LARGEST_SIDE, int((MOST_PIXELS / planes) ** 0.5))
    crops = Crops(data, plan.layout, channel, (planes, side, side), centred)
    return (yield from crops.scan(measure, len(crops), "Looking for flicker"))
