"""Advise a time window for a film that would gain from one."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_epp.camera import Camera
from napari_epp.common import Array, Steps
from napari_epp.notices import Kind, Notice
from napari_epp.plans.crops import Crops
from napari_epp.plans.plan import Plan
from napari_epp.plans.windows import TimeWindow

ADVISED_WINDOW = 7
PROBED_PLANE, PROBED_VOLUME = (1, 64, 64), (8, 32, 32)
NOISY = 10.0  # the specimen's contrast over the noise, below which it is worth more light
SLOW = 2.4  # of three exposures, what the specimen must be worth once they are merged
ADVICE = Notice(
    "The film is noisy, and changes slowly enough for its time points to help each other.",
    Kind.TIME,
    remedy=f"Try a time window of {ADVISED_WINDOW}, unless frames must be independent.",
)
NO_TIME = Notice("The image has no time axis, so time_window had no effect.", Kind.SETTINGS)


def time_notices(plan: Plan, crops: Crops, pixels: dict[int, Array]) -> Steps[list[Notice]]:
    """For a channel with its estimates. A small trial says whether a window would help."""
    channel, axis = crops.channel, plan.layout.time_axis
    settings = plan.recipe.settings[channel]
    if not plan.method(channel).merges or (settings.time_window == 1 and axis is None):
        return []
    if axis is None:
        return [NO_TIME]
    if settings.time_window > 1 or plan.layout.shape[axis] < ADVISED_WINDOW:
        return []
    number = next(iter(pixels))
    frame, box = crops.box(number)
    inner = _brightest(pixels[number])
    box = tuple(slice(b.start + i.start, b.start + i.stop) for b, i in zip(box, inner, strict=True))
    time = min(max(plan.layout.time_of(frame), 1), plan.layout.shape[axis] - 2)
    trial = plan.with_channel(channel, settings=replace(settings, time_window=3))
    window = TimeWindow(trial, channel, plan.layout.at_time(frame, time), box)
    volume, exposures = yield from window.read(crops.data)
    assert exposures is not None
    light = np.nan_to_num(volume.astype(float) - settings["background"], posinf=0, neginf=0)
    noise = Camera(0, settings["gain"], settings["read_noise"]).variance(light)
    is_noisy = _contrast(volume).mean() < NOISY**2 * noise.mean()
    return [ADVICE] * bool(is_noisy and _worth(volume, exposures) > SLOW)


def _contrast(volumes: Array) -> Array:
    """The square by which each pixel's neighbourhood stands out."""
    is_known = np.isfinite(volumes)
    level = np.median(volumes[is_known]) if is_known.any() else 0
    light = np.where(is_known, volumes.astype(float) - level, 0)
    return ndimage.gaussian_filter(light, 1, axes=(-2, -1)) ** 2


def _worth(volumes: Array, exposures: Array) -> float:
    """The exposures of the specimen, as the empty background always agrees with itself."""
    weights = _contrast(volumes)
    return float(weights.sum() / np.sum(weights / exposures)) if weights.any() else 1.0


def _brightest(crop: Array) -> tuple[slice, ...]:
    """The part with the most light, of those that lie side by side."""
    sides = np.minimum(PROBED_VOLUME if len(crop) > 1 else PROBED_PLANE, crop.shape)
    counts = crop.shape // sides
    parts = crop[tuple(map(slice, counts * sides))].reshape(np.c_[counts, sides].ravel())
    place = np.unravel_index(np.argmax(np.nansum(parts, axis=(1, 3, 5), dtype=float)), counts)
    return tuple(slice(int(i * n), int((i + 1) * n)) for i, n in zip(place, sides, strict=True))
