"""Fill in a plan's estimates from the pixels, and check its model against them."""

from dataclasses import astuple, replace

import numpy as np
from scipy import ndimage

from napari_epp.camera import (
    Camera,
    Flicker,
    Inspection,
    NoiseSpectrum,
    Sample,
    inspect,
    measure_flicker,
    unseen_regions,
)
from napari_epp.common import Array, Steps, share, within
from napari_epp.images import Excerpt
from napari_epp.methods import Settings, estimate_settings
from napari_epp.notices import Kind, Notice, Severity
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.measuring import Crops, centred, pick_crops
from napari_epp.plans.plan import Plan, TimeWindow
from napari_epp.plans.psf_fit import fit_psfs
from napari_epp.psf import Microscope

FLICKER_PIXELS = 2**21  # that are read of each frame
FLICKER_SIDE = 192

# How well a PSF's width is known from the objective's label, and once its pupil has been fitted.
LABEL_UNCERTAINTY, FITTED_UNCERTAINTY = 0.04, 0.0
# The widths that an image allows, below which its PSF is said to be too wide, and to spoil it.
TOO_WIDE, FAR_TOO_WIDE = 0.92, 0.8
CORRELATED = Notice(
    "The noise is correlated between pixels, as after interpolation or a camera's own denoising. "
    "It was measured and allowed for.",
    Kind.NOISE,
)

ADVISED_WINDOW = 7
PROBED_PLANE, PROBED_VOLUME = (1, 64, 64), (8, 32, 32)
NOISY = 10.0  # the specimen's contrast over the noise, below which more frames would help
SLOW = 2.4  # the effective frame count, out of three, from which the motion is slow enough
ADVICE = Notice(
    "The film is noisy, and changes slowly enough for its time points to help each other.",
    Kind.TIME,
    remedy=f"Try a time window of {ADVISED_WINDOW}, unless frames must be independent.",
)
NO_TIME = Notice("The image has no time axis, so time_window had no effect.", Kind.SETTINGS)


def estimate(plan: Plan) -> Steps[Plan]:
    """Fit each channel's PSF and fill in its settings, once for all its frames and tiles."""
    if plan.is_estimated:
        return plan
    plan = yield from within(measure_corrections(plan), 0, 0.05)
    plan = yield from within(fit_psfs(plan), 0.05, 0.6)
    plan = yield from within(_estimate_settings(plan), 0.6, 1)
    return replace(plan, is_estimated=True)


def _estimate_settings(plan: Plan) -> Steps[Plan]:
    notices, count = [], plan.layout.channels
    for channel in range(count):
        plan, found = yield from share(_estimate_channel(plan, channel), channel, count)
        notices.append(found)
    return plan.with_notices(notices)


def _estimate_channel(plan: Plan, channel: int) -> Steps[tuple[Plan, list[Notice]]]:
    crops, numbers = yield from within(pick_crops(plan, channel), 0, 0.5)
    pixels = {number: crops.read(number) for number in numbers}
    plan, on_model = _inspect(plan, channel, list(pixels.values()))
    method, given = plan.channels[channel].method, plan.settings(channel)
    steps = estimate_settings(method, list(pixels.values()), plan.channels[channel].blur, given)
    settings, notices = yield from within(steps, 0.5, 1)
    plan = plan.with_settings(channel, settings)
    on_time = yield from within(_time_notices(plan, crops, pixels), 1, 1)
    return plan, [*on_model, *notices, *on_time]


def measure_corrections(plan: Plan) -> Steps[Plan]:
    """Measure each frame's flicker once, so that all its tiles are corrected alike."""
    count = plan.layout.channels
    for channel in range(count):
        frames = yield from share(_channel_flicker(plan, channel), channel, count)
        if found := {frame: flicker for frame, flicker in frames.items() if flicker}:
            plan = plan.with_channel(channel, flicker=found)
    if not (affected := [n for n, channel in enumerate(plan.channels) if channel.flicker]):
        return plan
    size = max(f.gains.std() for channel in plan.channels for f in channel.flicker.values())
    finding = f"The brightness flickered by {size:.1%} between planes, and was evened out."
    notice = Notice(finding, Kind.PIXELS, channels=() if len(affected) == count else affected)
    return replace(plan, notices=(*plan.notices, notice))


def _channel_flicker(plan: Plan, channel: int) -> Steps[dict[int, Flicker | None]]:
    """Return each frame's flicker, measured in the middle of its planes."""
    planes, settings = plan.layout.frame_shape[0], plan.settings(channel)
    is_wanted = settings.even_flicker and "even_flicker" in plan.channels[channel].method.options
    if planes == 1 or not is_wanted:
        return {}

    def measure(volume: Array) -> Flicker | None:
        volume = np.where(unseen_regions(volume) | np.isinf(volume), np.nan, volume)
        return measure_flicker(volume, plan.kernel(channel))

    side = min(FLICKER_SIDE, int((FLICKER_PIXELS / planes) ** 0.5))
    crops = Crops.of(plan, channel, (planes, side, side), centred)
    return (yield from crops.scan(measure, len(crops), "Looking for flicker"))


def _inspect(plan: Plan, channel: int, crops: list[Array]) -> tuple[Plan, list[Notice]]:
    """Measure the noise spectrum, narrow a PSF that is too wide, and skip a restored channel.

    A PSF whose width was checked on an earlier image is kept as it is.
    """
    method, settings = plan.channels[channel].method, plan.settings(channel)
    if not method.inspects:
        return plan, []
    was_checked, kernel = "width_doubt" in settings.estimates, plan.kernel(channel)
    settings = method.carried(settings)
    colour = NoiseSpectrum(*settings.noise_colour) if settings.noise_colour else None
    with single_threaded_blas():
        found = inspect(
            Sample(crops, kernel, settings.saturation, settings.hot_pixels), kernel, colour
        )

    notices = []
    if found.seems_restored and not plan.image.restored_by:
        notices.append(restored_notice("", is_left=settings.already_restored is None))
        if settings.already_restored is None:
            return plan.with_channel(channel, skipped="it seems to be restored already"), notices
    settings = settings.filled(noise_colour=astuple(found.noise_spectrum))
    if not found.noise_spectrum.is_white:
        notices.append(CORRELATED)

    model = plan.channels[channel].model
    if isinstance(model, Microscope) and settings.fit_psf and not was_checked:
        settings = settings.filled(
            width_doubt=FITTED_UNCERTAINTY if model.is_fitted else LABEL_UNCERTAINTY
        )
        if model.width_scale is None:
            if (scale := round(found.widest_psf, 2)) < 1:
                plan = plan.with_microscope(channel, replace(model, width_scale=scale))
            notices += _narrowing_notices(scale, settings)
            found = replace(found, widest_psf=1.0)
    plan = replace(plan, widest_psf=min(plan.widest_psf, round(found.widest_psf, 2)))
    return plan.with_settings(channel, settings), notices + _width_notices(found)


def _narrowing_notices(scale: float, settings: Settings) -> list[Notice]:
    uncertainty = settings["width_doubt"]
    hedge = f"{uncertainty:.0%} of its width was taken as uncertain"
    if scale == 1:
        finding = f"The image allows the PSF's width, and {hedge}."
        return [Notice(finding, Kind.PSF_WIDTH)] if uncertainty else []
    finding = f"The PSF was too wide for the image's detail, and was narrowed by {1 - scale:.0%}"
    finding += f"; a further {hedge}." if uncertainty else "."
    if scale >= FAR_TOO_WIDE:
        return [Notice(finding, Kind.PSF_WIDTH)]
    remedy = "Check the pixel size, the NA and the kind of microscope."
    return [Notice(finding, Kind.PSF_WIDTH, "check", remedy)]


def _width_notices(found: Inspection) -> list[Notice]:
    if (scale := found.widest_psf) >= TOO_WIDE:
        return []
    severity: Severity = "check" if scale >= FAR_TOO_WIDE else "poor"
    finding = (
        "The PSF is too wide for the image's detail, unless that comes from compression. Either "
        "gives false rims and filaments."
    )
    remedy = f"Use a PSF that is at most {scale:.2f} times as wide."
    return [Notice(finding, Kind.PSF_WIDTH, severity, remedy)]


def restored_notice(restored_by: str, is_left: bool) -> Notice:
    """Return the notice for an image that `restored_by`, or else its pixels, show as restored."""
    finding = (
        f"The image has already been restored, by {restored_by}"
        if restored_by
        else "The image has finer detail than this PSF passes and no camera noise, so it seems to "
        "have been restored or filtered already"
    )
    if is_left:
        remedy = "Use the raw image, or ask to deblur it again."
        return Notice(f"{finding}. It was left as it is.", Kind.RESTORED, "check", remedy)
    finding += ". Deblurring it again gives ripples and hollow objects."
    return Notice(finding, Kind.RESTORED, "poor", "Use the raw image.")


def _time_notices(plan: Plan, crops: Crops, pixels: dict[int, Array]) -> Steps[list[Notice]]:
    """Advise a time window if a small trial shows that the channel would gain from one."""
    channel, axis = crops.channel, plan.layout.time_axis
    settings = plan.settings(channel)
    if not plan.channels[channel].method.merges or (settings.time_window == 1 and axis is None):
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
    trial = plan.with_settings(channel, replace(settings, time_window=3))
    window = TimeWindow(trial, channel, plan.layout.at_time(frame, time), box)
    volume, counts = yield from window.merged(Excerpt(crops.data, window.index))
    assert counts is not None
    signal = np.nan_to_num(volume.astype(float) - settings["background"], posinf=0, neginf=0)
    noise = Camera(0, settings["gain"], settings["read_noise"]).variance(signal)
    is_noisy = _contrast(volume).mean() < NOISY**2 * noise.mean()
    return [ADVICE] if is_noisy and _effective_frames(volume, counts) > SLOW else []


def _contrast(volumes: Array) -> Array:
    """Return the squared difference between each pixel's neighbourhood and the median."""
    is_known = np.isfinite(volumes)
    level = np.median(volumes[is_known]) if is_known.any() else 0
    signal = np.where(is_known, volumes.astype(float) - level, 0)
    return ndimage.gaussian_filter(signal, 1, axes=(-2, -1)) ** 2


def _effective_frames(volumes: Array, counts: Array) -> float:
    """Return the mean frame count on the specimen. Empty background always agrees with itself."""
    weights = _contrast(volumes)
    return float(weights.sum() / np.sum(weights / counts)) if weights.any() else 1.0


def _brightest(crop: Array) -> tuple[slice, ...]:
    """Return the slices of the crop's brightest part."""
    sides = np.minimum(PROBED_VOLUME if len(crop) > 1 else PROBED_PLANE, crop.shape)
    counts = crop.shape // sides
    parts = crop[tuple(map(slice, counts * sides))].reshape(np.c_[counts, sides].ravel())
    place = np.unravel_index(np.argmax(np.nansum(parts, axis=(1, 3, 5), dtype=float)), counts)
    return tuple(slice(int(i * n), int((i + 1) * n)) for i, n in zip(place, sides, strict=True))
