"""A time-lapse's estimates, which suit its merged frames, or else the advice to merge them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_epp.camera import Camera
from napari_epp.common import Array, Steps, share, within
from napari_epp.methods import Settings, estimate_settings
from napari_epp.notices import Kind, Notice
from napari_epp.plans.crops import Crops
from napari_epp.plans.plan import Plan
from napari_epp.plans.windows import TimeWindow

ADVISED_WINDOW = 7
MERGED_SHARE = 0.25  # of a short film, the most that is merged for the estimates alone
PROBED_PLANE, PROBED_VOLUME = (1, 64, 64), (8, 32, 32)
NOISY = 10.0  # the specimen's contrast over the noise, below which it is worth more light
SLOW = 2.4  # of three exposures, what the specimen must be worth once they are merged
ADVICE = Notice(
    "The film is noisy, and changes slowly enough for its time points to help each other.",
    Kind.TIME,
    remedy=f"Try a time window of {ADVISED_WINDOW}, unless frames must be independent.",
)
NO_TIME = Notice("The image has no time axis, so time_window had no effect.", Kind.SETTINGS)


def estimate_merged(
    plan: Plan, crops: Crops, pixels: dict[int, Array]
) -> Steps[tuple[Settings, tuple[Notice, ...]]]:
    """The camera from these `pixels` of some of the `crops`, and all else from them once merged.

    Less noise shows finer detail, and bears more iterations. A specimen that mostly refused its
    neighbours keeps the estimates that it would have had without them.
    """
    channel = crops.channel
    method, blur, given = plan.method(channel), plan.blurs[channel], plan.recipe.settings[channel]
    untried = replace(given, spot_size=0, sparse_iterations=1)
    steps = estimate_settings(method, list(pixels.values()), blur, untried)
    raw, notices = yield from within(steps, 0, 0.2)
    plan, merged = plan.with_channel(channel, settings=raw), []
    numbers = _fewer(pixels, max(int(MERGED_SHARE * len(crops)), 2))
    for done, number in enumerate(numbers):
        reading = TimeWindow(plan, channel, *crops.box(number)).read(crops.data)
        merged.append((yield from within(share(reading, done, len(numbers)), 0.2, 0.6)))
    volumes, exposures = zip(*merged, strict=True)
    if _worth(np.array(volumes), np.array(exposures)) ** 2 < np.max(exposures):
        steps = estimate_settings(method, list(pixels.values()), blur, given)
        return (yield from within(steps, 0.6, 1))
    unknown = replace(given, gain=None, read_noise=None, saturation=raw.saturation)
    found, _ = yield from within(estimate_settings(method, list(volumes), blur, unknown), 0.6, 1)
    # The read noise is that at the background, which the merged crops show better.
    dark = raw["read_noise"] ** 2
    dark = max(dark + raw["gain"] * (found["background"] - raw["background"]), dark / 4)
    camera = {"gain": raw.gain, "read_noise": dark**0.5, "saturation": raw.saturation}
    return given.filled(**found.geometry | found.estimates | camera), notices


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


def _fewer(pixels: dict[int, Array], count: int) -> list[int]:
    """That many crops, evenly picked, and the darkest one, which shows the background."""
    numbers = list(pixels)
    if count >= len(numbers):
        return numbers
    picked = [numbers[int((i + 0.5) * len(numbers) / count)] for i in range(count)]
    darkest = min(numbers, key=lambda number: np.nansum(pixels[number], dtype=float))
    return list(dict.fromkeys([*picked, darkest]))


def _brightest(crop: Array) -> tuple[slice, ...]:
    """The part with the most light, of those that lie side by side."""
    sides = np.minimum(PROBED_VOLUME if len(crop) > 1 else PROBED_PLANE, crop.shape)
    counts = crop.shape // sides
    parts = crop[tuple(map(slice, counts * sides))].reshape(np.c_[counts, sides].ravel())
    place = np.unravel_index(np.argmax(np.nansum(parts, axis=(1, 3, 5), dtype=float)), counts)
    return tuple(slice(int(i * n), int((i + 1) * n)) for i, n in zip(place, sides, strict=True))
