"""Pick the few crops on which a channel's estimates are made."""

import math
from collections.abc import Callable

import numpy as np

from napari_epp.common import Array, Progress, Shape, Sliceable, Steps
from napari_epp.images import Excerpt, Layout

PLANE_PIXELS = 330_000  # that the estimates may look at
VOLUME_PIXELS = 800_000
MOST_SCANNED = 64
MOST_WHOLE_FRAMES = 8
CROPS = 5


def sample(
    data: Sliceable,
    layout: Layout,
    channel: int,
    whole_frames: bool,
    evened: Callable[[Array, int, int, int], Array] | None = None,
) -> Steps[list[Array]]:
    """A small channel whole. Of a large one: the busiest crop, typical ones, and the darkest."""
    shape = layout.frame_shape
    allowance = VOLUME_PIXELS if shape[0] > 1 else PLANE_PIXELS
    crop = shape if whole_frames or math.prod(shape) <= allowance else _crop_shape(shape)
    counts = [-(-n // c) for n, c in zip(shape, crop, strict=True)]
    total = layout.frames * math.prod(counts)

    def read(number: int) -> Array:
        frame, *places = np.unravel_index(number, (layout.frames, *counts))
        starts = [min(int(i) * c, n - c) for i, c, n in zip(places, crop, shape, strict=True)]
        box = tuple(slice(s, s + c) for s, c in zip(starts, crop, strict=True))
        volume = layout.as_volume(np.asarray(Excerpt(data, layout.index(channel, int(frame), box))))
        return evened(volume, channel, int(frame), starts[0]) if evened else volume

    wanted = 1 if whole_frames else int(np.clip(allowance // math.prod(crop), 2, 200))
    if total <= wanted:
        return [read(number) for number in range(total)]
    scanned = min(total, MOST_WHOLE_FRAMES if whole_frames else max(MOST_SCANNED, wanted))
    numbers = np.sort(np.random.default_rng(0).choice(total, scanned, replace=False))
    scores = []
    for done, number in enumerate(numbers):
        yield Progress(done / scanned, "Looking over the image")
        scores.append(_contrast_and_level(read(number)))
    contrast, level = np.transpose(scores)
    # Blank crops, such as a mosaic's padding, say nothing about the noise.
    ranked = np.argsort(-contrast, kind="stable")[: max(np.count_nonzero(contrast), 1)]
    typical = ranked[np.linspace(0, 0.6 * (len(ranked) - 1), max(wanted - 1, 1)).astype(int)]
    picks = dict.fromkeys([*typical, ranked[np.argmin(level[ranked])]])
    return [read(numbers[pick]) for pick in list(picks)[:wanted]]


def _crop_shape(shape: Shape) -> Shape:
    """As nearly square as the frame allows, and deep enough to show the blur along z."""
    planes = min(shape[0], 40)
    area = (VOLUME_PIXELS // 3 if planes > 1 else PLANE_PIXELS // CROPS) // planes
    side = 16 * (math.isqrt(area) // 16)
    rows = min(shape[1], max(side, area // shape[2]))
    return planes, rows, min(shape[2], side * side // min(rows, side))


def _contrast_and_level(crop: Array) -> tuple[float, float]:
    values = crop.ravel()[::7].astype(float)
    values = values[np.isfinite(values)]
    return (float(values.std()), float(values.mean())) if values.size else (0.0, 0.0)
