"""Read crops of an image, and measure in them what its metadata leave open.

No measurement loads a large image whole.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_epp.camera import Flicker, Sample, Shears
from napari_epp.common import (
    Array,
    Progress,
    Shape,
    Sliceable,
    Steps,
    T,
    finish,
)
from napari_epp.errors import InputError
from napari_epp.images import Box, Excerpt, Image, Layout
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.plan import Plan, Value
from napari_epp.psf import (
    Gaussian,
    Microscope,
    NoBlur,
    stage_step,
    starting_gaussian,
)

Placing = Callable[[int, int], Sequence[int]]

PLANE_PIXELS = 330_000  # that the estimates may look at
VOLUME_PIXELS = 800_000
PLANE_CROPS, VOLUME_CROPS = 5, 3  # among which a large frame's pixels are shared
MOST_PLANES = 40
MOST_SCANNED = 64
MOST_WHOLE_FRAMES = 8

FEWEST_PLANES, FOCUS_PLANES = 5, 16
SMALLEST_SIDE, LARGEST_SIDE = 24, 256
FINE, COARSE = 1, 4  # the scales that are compared, in pairs of pixels
FADED = 0.25  # of the sharpest plane's detail, which is all that the first and last may keep
SOFTER = 0.8  # fine over coarse detail out of focus, against the same in focus
SIGNIFICANT = 20  # five standard errors, as about 16 filtered pixels count as one

GAUSSIAN_CROP = (1, 384, 384)
GAUSSIAN_CROPS = 24  # crops of a channel, of which the busiest shows the blur

SKEW_CROP = (48, 128, 96)
SKEW_CROPS = 8
SMALLEST_SKEW_SIDE = 8
THINNEST_SHEET = 0.6  # µm; what it blocks, any real sheet does


def side_by_side(length: int, side: int) -> Sequence[int]:
    """Return the starts of crops that cover an axis. The last is moved back to end with it."""
    return [min(start, length - side) for start in range(0, length, side)]


def centred(length: int, side: int) -> Sequence[int]:
    """Return the start of a single crop in the middle of an axis."""
    return [(length - side) // 2]


def evenly_spread(length: int, side: int) -> Sequence[int]:
    """Return the starts of crops that span an axis, leaving gaps of up to a quarter of one."""
    count = math.ceil(length / side - 0.25)
    if count == 1:
        return centred(length, side)
    return [int(start) for start in np.linspace(0, length - side, count)]


def _contrast(crop: Array) -> float:
    values = crop[np.isfinite(crop)].astype(float)
    return float(values.std()) if values.size else 0.0


@dataclass(frozen=True)
class Crops:
    """A channel's crops, numbered through all its frames. None is read until it is asked for.

    They have the `shape` (z, y, x), or less where a frame is smaller, and `placing` says where they
    start along each axis. They are corrected for `flicker`, by frame.
    """

    data: Sliceable
    layout: Layout
    channel: int
    shape: Shape
    placing: Placing = side_by_side
    flicker: Mapping[int, Flicker] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, channel: int, shape: Shape, placing: Placing = side_by_side) -> "Crops":
        flicker = plan.channels[channel].flicker
        return cls(plan.image.data, plan.layout, channel, shape, placing, flicker)

    def __len__(self) -> int:
        return math.prod(self._counts)

    def place(self, number: int) -> tuple[int, Shape]:
        """Return the crop's frame, and its first pixel (z, y, x) there."""
        frame, *places = np.unravel_index(number, self._counts)
        return int(frame), tuple(at[int(i)] for at, i in zip(self._starts, places, strict=True))

    def box(self, number: int) -> tuple[int, Box]:
        """Return the crop's frame, and its slices there."""
        frame, corner = self.place(number)
        return frame, tuple(slice(i, i + n) for i, n in zip(corner, self.shape, strict=True))

    def read(self, number: int) -> Array:
        frame, box = self.box(number)
        pixels = np.asarray(Excerpt(self.data, self.layout.index(self.channel, frame, box)))
        volume, flicker = self.layout.as_volume(pixels), self.flicker.get(frame)
        return volume if flicker is None else flicker.correct(volume, box[0].start)

    def scan(
        self, score: Callable[[Array], T], most: int, stage: str = "Looking over the image"
    ) -> Steps[dict[int, T]]:
        """Score at most `most` crops, the same ones on every run. Return the scores by number."""
        drawn = np.random.default_rng(0).choice(len(self), min(len(self), most), replace=False)
        scores = {}
        for done, number in enumerate(sorted(drawn.tolist())):
            yield Progress(done / len(drawn), stage)
            scores[number] = score(self.read(number))
        return scores

    def busiest(self, most: int) -> Array | None:
        """Return the one with the most contrast among `most` crops, or None if all are blank."""
        contrasts = finish(self.scan(_contrast, most))
        number = max(contrasts, key=contrasts.__getitem__)
        return self.read(number) if contrasts[number] else None

    @cached_property
    def _starts(self) -> list[Sequence[int]]:
        sides = zip(self.layout.frame_shape, self.shape, strict=True)
        return [self.placing(length, min(side, length)) for length, side in sides]

    @property
    def _counts(self) -> Shape:
        return self.layout.frames, *map(len, self._starts)


def sample(plan: Plan, channel: int) -> Steps[list[Array]]:
    """Return the pixels of the crops that `pick_crops` chooses."""
    crops, numbers = yield from pick_crops(plan, channel)
    return list(map(crops.read, numbers))


def pick_crops(plan: Plan, channel: int) -> Steps[tuple[Crops, list[int]]]:
    """Choose the crops for a channel's estimates: all, or the busiest, typical and darkest ones.

    A method that does not tile gets one whole frame.
    """
    frame = plan.layout.frame_shape
    if plan.channels[channel].method.tiles:
        allowance = VOLUME_PIXELS if frame[0] > 1 else PLANE_PIXELS
        shape = frame if math.prod(frame) <= allowance else _crop_shape(frame)
        wanted = int(np.clip(allowance // math.prod(shape), 2, 200))
        most_scanned = max(MOST_SCANNED, wanted)
    else:
        shape, wanted, most_scanned = frame, 1, MOST_WHOLE_FRAMES
    crops = Crops.of(plan, channel, shape)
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
    """Return a shape that is nearly square, and deep enough to show the blur along z."""
    planes = min(frame[0], MOST_PLANES)
    area = (VOLUME_PIXELS // VOLUME_CROPS if planes > 1 else PLANE_PIXELS // PLANE_CROPS) // planes
    side = 16 * (math.isqrt(area) // 16)
    rows = min(frame[1], max(side, area // frame[2]))
    return planes, rows, min(frame[2], side * side // min(rows, side))


def _contrast_and_level(crop: Array) -> tuple[float, float]:
    values = crop.ravel()[::7].astype(float)
    values = values[np.isfinite(values)]
    return (float(values.std()), float(values.mean())) if values.size else (0.0, 0.0)


def passes_through_focus(image: Image, axis: int) -> bool:
    """Return whether fine detail rises and falls along `axis`, and more so than coarse detail.

    Bleaching only falls, and a flash brightens every scale alike. The middle of a few planes is
    read, in the first channel.
    """
    count, side = image.data.shape[axis], min(image.size("Y"), image.size("X"))
    if count < FEWEST_PLANES or side < SMALLEST_SIDE:
        return False
    numbers = np.unique(np.linspace(0, count - 1, FOCUS_PLANES).round().astype(int))
    planes = [_middle_of_plane(image, axis, number) for number in numbers.tolist()]
    (fine, noise), (coarse, _) = (
        np.transpose([_band_power(plane, scale) for plane in planes]) for scale in (FINE, COARSE)
    )
    peak = fine.max()
    is_clear = peak > SIGNIFICANT * noise[fine.argmax()] / np.sqrt(planes[0].size / 4)
    if not is_clear or max(fine[0], fine[-1]) > FADED * peak:
        return False
    sharp = fine > peak / 2
    return bool(
        fine[~sharp].sum() * coarse[sharp].sum() < SOFTER * fine[sharp].sum() * coarse[~sharp].sum()
    )


def _middle_of_plane(image: Image, axis: int, number: int) -> Array:
    index: list[int | slice] = [0] * len(image.axes)
    index[axis] = number
    for letter in "YX":
        side = min(image.size(letter) // 2 * 2, LARGEST_SIDE)
        start = (image.size(letter) - side) // 2
        index[image.axes.index(letter)] = slice(start, start + side)
    plane = np.asarray(Excerpt(image.data, tuple(index)), float)
    is_seen = np.isfinite(plane)
    return np.where(is_seen, plane, plane[is_seen].mean() if is_seen.any() else 0)


def _band_power(plane: Array, scale: float) -> tuple[float, float]:
    """Return the power of the specimen and that of the noise, in one octave.

    The two colours of a chessboard see the same specimen with independent noise.
    """
    from scipy.ndimage import gaussian_filter

    halves = plane[::2, ::2] + plane[1::2, 1::2], plane[1::2, ::2] + plane[::2, 1::2]
    black, white = (gaussian_filter(x, scale) - gaussian_filter(x, 2 * scale) for x in halves)
    return float(np.mean(black * white)), float(np.mean((black - white) ** 2) / 2)


def estimate_gaussians(plan: Plan) -> Plan:
    """Give each channel that has no PSF a Gaussian that is estimated from its pixels."""
    unknown = [number for number, channel in enumerate(plan.channels) if channel.psf.value is None]
    is_rgb = "C" not in plan.image.axes  # a picture's colours were blurred alike
    notices: list[list[Notice]] = [[] for _ in plan.channels]
    for group in [unknown] if unknown and is_rgb else [[number] for number in unknown]:
        model = _shared_gaussian(plan.image, group)
        changes: dict[str, Any] = {"psf": Value(model, "measured")}
        if isinstance(model, NoBlur):
            changes["skipped"] = "it is blank"
            finding = "The image is blank, so it was passed through unchanged."
        else:
            sigma = " × ".join(f"{s:g}" for s in model.sigma)
            finding = f"The PSF is a Gaussian estimated from the image, with σ = {sigma} pixels."
        for number in group:
            plan = plan.with_channel(number, **changes)
            notices[number].append(Notice(finding, Kind.PSF))
    return plan.with_notices(notices)


def _shared_gaussian(image: Image, channels: Sequence[int]) -> Gaussian | NoBlur:
    if "Y" not in image.axes or min(image.size("Y"), image.size("X")) < 16:
        raise InputError(
            "The image has no optics, and its planes are too small to estimate the blur from; "
            "give a PSF."
        )
    layout = Layout(tuple(image.data.shape), image.axes, "YX")
    crops = (Crops(image.data, layout, c, GAUSSIAN_CROP).busiest(GAUSSIAN_CROPS) for c in channels)
    planes = [crop[0] for crop in crops if crop is not None]
    is_volume = image.size("Z") > 1
    return starting_gaussian(planes, image.spacing, is_volume) if planes else NoBlur()


def check_skew(plan: Plan) -> Plan:
    """Confirm, reverse or refute the light sheets' skew. The first channel that shows it decides.

    A skew that the user gave is checked only with `fit_psf`. A file's always is, as it has no sign.
    """
    image = plan.image
    skewed = {
        number: model
        for number, channel in enumerate(plan.channels)
        if isinstance(model := channel.psf.value, Microscope) and model.is_skewed
    }
    checked = [
        number
        for number in skewed
        if plan.settings(number).fit_psf or plan.channels[number].optics["skew"].source == "file"
    ]
    if not checked or image.restored_by or image.size("Z") == 1 or len(image.spacing or ()) < 3:
        return plan
    found = (_measure_skew(image, number, skewed[number]) for number in checked)
    shown = next((skew for skew in found if skew is not None), None)
    if shown is not None:
        for number, optics in skewed.items():
            changed = plan.channels[number].with_optics(replace(optics, skew=shown), "measured")
            plan = plan.with_channel(number, **vars(changed))
    return replace(plan, notices=(*plan.notices, _skew_notice(skewed[checked[0]].skew or 0, shown)))


def _measure_skew(image: Image, channel: int, optics: Microscope) -> float | None:
    """Return the optics' skew, its opposite or 0, or None if the channel cannot tell."""
    layout = Layout(tuple(image.data.shape), image.axes, "ZYX")
    if min(layout.frame_shape) < SMALLEST_SKEW_SIDE:
        return None
    (step, *pixel), skew = image.spacing or (), optics.skew or 0
    advance, drift = step * np.array(stage_step(skew)) / (1, pixel[0])
    upright = replace(optics.nominal(), skew=0)
    # Planes that lie far apart show a direction only through a sheet that spans them.
    thin, spanning = (
        replace(upright, sheet_thickness=sheet).array((advance, *pixel))
        for sheet in (THINNEST_SHEET, max(THINNEST_SHEET, 2 * advance))
    )
    crops = Crops(image.data, layout, channel, SKEW_CROP, evenly_spread)
    if (crop := crops.busiest(SKEW_CROPS)) is None:
        return None
    with single_threaded_blas():
        shears = Shears(Sample([crop], thin, None, hot_pixels=False))
        if shears.is_upright(thin, drift):
            return 0.0
        direction = shears.direction(spanning, drift)
    return direction and direction * skew


def _skew_notice(stated: float, shown: float | None) -> Notice:
    if shown is None:
        finding = f"The image is too dim or coarse to confirm the skew of {stated:g}°."
        remedy = "If objects lean in the 3D view, give the other sign, or 0."
        return Notice(finding, Kind.OPTICS, remedy=remedy)
    if shown == stated:
        return Notice(f"The image confirms the skew of {stated:g}°.", Kind.OPTICS)
    if shown:
        finding = (
            f"The image leans the other way, so the skew of {stated:g}° was taken as {shown:g}°."
        )
    else:
        finding = f"The image is upright, so the skew of {stated:g}° was not applied."
    return Notice(finding, Kind.OPTICS)
