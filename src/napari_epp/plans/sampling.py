"""Pick the few crops on which a channel's settings are estimated."""

import math

import numpy as np

from napari_epp.common import Array, Shape, Sliceable, Steps
from napari_epp.plans.crops import Crops
from napari_epp.plans.plan import Plan

PLANE_PIXELS = 330_000  # that the estimates may look at
VOLUME_PIXELS = 800_000
PLANE_CROPS, VOLUME_CROPS = 5, 3  # among which a large frame's pixels are shared
MOST_PLANES = 40
MOST_SCANNED = 64
MOST_WHOLE_FRAMES = 8


def sample(plan: Plan, data: Sliceable, channel: int) -> Steps[list[Array]]:
    """The pixels of the crops that `pick` chooses."""
    crops, numbers = yield from pick(plan, data, channel)
    return list(map(crops.read, numbers))


def pick(plan: Plan, data: Sliceable, channel: int) -> Steps[tuple[Crops, list[int]]]:
    """A small channel whole. Of a large one: the busiest crop, typical ones, and the darkest.

    A method that does not tile gets one whole frame.
    """
    frame = plan.layout.frame_shape
    if plan.method(channel).tiles:
        allowance = VOLUME_PIXELS if frame[0] > 1 else PLANE_PIXELS
        shape = frame if math.prod(frame) <= allowance else _crop_shape(frame)
        wanted = int(np.clip(allowance // math.prod(shape), 2, 200))
        most_scanned = max(MOST_SCANNED, wanted)
    else:
        shape, wanted, most_scanned = frame, 1, MOST_WHOLE_FRAMES
    crops = Crops(data, plan.layout, channel, shape, flicker=plan.flicker)
    if len(crops) <= wanted:
        return crops, list(range(len(crops)))
    scores = yield from crops.scan(_contrast_and_level, most_scanned)
    return crops, _representative(scores, wanted)


def _representative(scores: dict[int, tuple[float, float]], wanted: int) -> list[int]:
    numbers, (contrast, level) = list(scores), np.transpose(list(scores.values()))
    # Blank crops, such as a mosaic's padding, say nothing about the noise.
    ranked = np.argsort(-contrast, kind="stable")[: max(np.count_nonzero(contrast), 1)]
    typical = ranked[np.linspace(0, 0.6 * (len(ranked) - 1), max(wanted - 1, 1)).astype(int)]
    darkest = ranked[np.argmin(level[ranked])]
    return [numbers[pick] for pick in dict.fromkeys([*typical, darkest])][:wanted]


def _crop_shape(frame: Shape) -> Shape:
    """As nearly square as the frame allows, and deep enough to show the blur along z."""
    planes = min(frame[0], MOST_PLANES)
    area = (VOLUME_PIXELS // VOLUME_CROPS if planes > 1 else PLANE_PIXELS // PLANE_CROPS) // planes
    side = 16 * (math.isqrt(area) // 16)
    rows = min(frame[1], max(side, area // frame[2]))
    return planes, rows, min(frame[2], side * side // min(rows, side))


def _contrast_and_level(crop: Array) -> tuple[float, float]:
    values = crop.ravel()[::7].astype(float)
    values = values[np.isfinite(values)]
    return (float(values.std()), float(values.mean())) if values.size else (0.0, 0.0)
