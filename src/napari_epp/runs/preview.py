"""Deblur the part of an image that is in view: roughly at once, then as a full run would."""

import math
import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from napari_epp.analysis import wiener
from napari_epp.common import Array, Progress, Shape, Sliceable, Steps, for_channel, share, within
from napari_epp.images import Box, Excerpt, Image, Index, Layout, memory_budget
from napari_epp.methods import Observed, Unchanged, solve_volume
from napari_epp.plans import Plan, Recipe, TimeWindow, estimate, prepare
from napari_epp.psf import Blur, PsfModel
from napari_epp.runs import tiles
from napari_epp.runs.coarse import Hazes

# The longest side that is shown of a plane and of a volume, and the context around it (z, y, x).
PLANE_SIDE, VOLUME_SIDE = 1024, 192
PLANE_CONTEXT: Shape = (0, 40, 40)
VOLUME_CONTEXT: Shape = (14, 24, 24)
ROUGH_CONTEXT = (5, 8, 8)
ROUGH_SHARPNESS = -3.0  # so thin a slab is mostly border, whose errors a sharper filter would show
CHECKED_WHOLE = 2**27  # bytes
CHECKED_SIDE = 32

Solver = Callable[[Plan, int, Observed, Blur], Steps[Array]]


@dataclass(frozen=True)
class PreviewPatch:
    """Restored pixels with all of the image's axes, and the index of the first one."""

    pixels: Array
    corner: Shape
    notices: tuple[str, ...]
    psf: tuple[PsfModel, ...]  # as used, with any fit
    is_rough: bool = False  # whether a full run would differ


class Previewer:
    """Previews of one image. `view` has a slice, with start and stop, for each of its axes.

    It keeps the estimates, finished or not, for as long as only the view and the sharpness change.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()  # a cancelled preview may still be in its last step
        self._made_for: tuple[object, ...] = ()
        self._plan: Plan
        self._estimating: Steps[Plan] | None = None
        self._hazes: Hazes | None = None

    def rough(self, image: Image, recipe: Recipe, view: Box) -> Steps[PreviewPatch]:
        """For a volume, a Wiener filter with the nominal PSF, which needs no estimates.

        A plane is quick enough to get its final picture at once.
        """
        yield Progress(0, "Previewing")
        with self._lock:
            self._start_over_if_changed(image, recipe)
        if self._plan.layout.frame_shape[0] > 1:
            plan = _with_sharpness(self._plan, recipe).with_settings(time_window=1)
            patch = yield from _restore_view(image, plan, view, _filtered, ROUGH_CONTEXT)
            return replace(patch, is_rough=True)
        return (yield from self._solve(image, (yield from self._estimated(recipe)), view))

    def steps(self, image: Image, recipe: Recipe, view: Box) -> Steps[PreviewPatch]:
        yield Progress(0, "Previewing")
        with self._lock:
            self._start_over_if_changed(image, recipe)
        return (yield from self._solve(image, (yield from self._estimated(recipe)), view))

    def _estimated(self, recipe: Recipe) -> Steps[Plan]:
        while (progress := self._estimate_further()) is not None:
            yield progress
        return _with_sharpness(self._plan, recipe)

    def _solve(self, image: Image, plan: Plan, view: Box) -> Steps[PreviewPatch]:
        frame = plan.layout.frame_shape
        side, context = (
            (VOLUME_SIDE, VOLUME_CONTEXT) if frame[0] > 1 else (PLANE_SIDE, PLANE_CONTEXT)
        )
        if max(frame) <= side and not plan.method(0).tiles:
            context = frame
        hazes, self._hazes = self._hazes, None  # a cancelled preview may still be writing to them
        if not any(map(plan.levels, channels := range(plan.layout.channels))):
            return (yield from _restore_view(image, plan, view, _solved, context))
        if hazes is None or hazes.plan.recipe != plan.recipe:
            hazes = Hazes(plan, tiles.cut(plan, budget := memory_budget(None)), budget)
        halos = [levels.halo for levels in map(plan.levels, channels) if levels]
        context = tuple(np.max([context, *halos], axis=0).tolist())
        patch = yield from _restore_view(image, plan, view, _solved, context, hazes)
        self._hazes = hazes
        return patch

    def _start_over_if_changed(self, image: Image, recipe: Recipe) -> None:
        neutral = recipe.with_settings(sharpness=0)
        wanted = fingerprint(image.data), image.axes, image.spacing, image.channels, neutral
        if wanted != self._made_for:
            plan = prepare(image, neutral)
            tiles.check_fits(plan, memory_budget(None))
            self._hazes = None
            self._made_for, self._plan, self._estimating = wanted, plan, estimate(plan, image.data)

    def _estimate_further(self) -> Progress | None:
        with self._lock:
            try:
                return None if self._estimating is None else next(self._estimating)
            except StopIteration as end:
                self._plan, self._estimating = end.value or self._plan, None
                return None
            except Exception:
                self._made_for = ()
                raise


def fingerprint(data: Sliceable) -> tuple[object, ...]:
    """What changes when an array is replaced, or edited in place.

    A large or unread array is judged by small squares along its diagonal, as an edit that could
    change its estimates would be a wide one.
    """
    if isinstance(data, np.ndarray) and data.nbytes <= CHECKED_WHOLE:
        parts = [data]
    else:
        places = np.outer((0.2, 0.5, 0.8), data.shape).astype(int).tolist()
        sides = [1] * (len(data.shape) - 2) + [CHECKED_SIDE] * 2
        boxes = (tuple(slice(i, i + n) for i, n in zip(at, sides, strict=False)) for at in places)
        parts = [np.asarray(Excerpt(data, box)) for box in boxes]
    return id(data), data.shape, *(zlib.crc32(np.ascontiguousarray(part).data) for part in parts)


def _with_sharpness(plan: Plan, recipe: Recipe) -> Plan:
    count = plan.layout.channels
    settings = tuple(
        replace(own, sharpness=for_channel("settings", recipe.settings, channel, count).sharpness)
        for channel, own in enumerate(plan.recipe.settings)
    )
    return replace(plan, recipe=replace(plan.recipe, settings=settings))


def _restore_view(
    image: Image, plan: Plan, view: Box, solver: Solver, context: Shape, hazes: Hazes | None = None
) -> Steps[PreviewPatch]:
    layout = plan.layout
    is_plane = layout.frame_shape[0] == 1 and len(list(_frames_in(layout, view))) <= 3
    view = tuple(_middle(part, PLANE_SIDE if is_plane else VOLUME_SIDE) for part in view)
    context = plan.with_travel(context, max(map(plan.time_window, range(layout.channels))))
    outer, inner = tiles.with_halo(layout.in_frame(view), context, layout.frame_shape)
    pixels = np.asarray(Excerpt(image.data, view)).astype(plan.dtype)
    frames = list(_frames_in(layout, view))
    if hazes is not None:
        yield from within(hazes.solve(image.data, [(c, f, outer) for c, f, _ in frames]), 0, 0)
    for done, (channel, frame, place) in enumerate(frames):
        if isinstance(plan.method(channel), Unchanged):
            continue
        reading = TimeWindow(plan, channel, frame, outer).read(image.data)
        volume, exposures = yield from within(reading, done / len(frames), done / len(frames))
        blur = plan.blurs[channel].from_plane(outer[0].start)
        haze = hazes.at(channel, frame, outer) if hazes else None
        steps = solver(plan, channel, Observed(volume, haze, exposures), blur)
        pixels[place] = layout.from_volume((yield from share(steps, done, len(frames)))[inner])
    return PreviewPatch(pixels, tuple(part.start for part in view), plan.notices, plan.recipe.psf)


def _frames_in(layout: Layout, view: Box) -> Iterator[tuple[int, int, Index]]:
    """The channel and number of each frame that `view` touches, and its place within the view."""
    spans: Iterator[Any] = (
        [slice(None)] if letter in layout.space else range(part.stop - part.start)
        for letter, part in zip(layout.axes, view, strict=True)
    )
    for place in product(*spans):
        pairs = zip(view, place, strict=True)
        point = tuple(part.start + (i if isinstance(i, int) else 0) for part, i in pairs)
        if (alpha := layout.alpha_axis) is None or point[alpha] < layout.shape[alpha] - 1:
            yield *layout.locate(point), place


def _middle(part: slice, most: int) -> slice:
    start = part.start + max(part.stop - part.start - most, 0) // 2
    return slice(start, min(start + most, part.stop))


def _solved(plan: Plan, channel: int, observed: Observed, blur: Blur) -> Steps[Array]:
    method, part = plan.method(channel), observed.image.size / math.prod(plan.layout.frame_shape)
    settings = method.for_crop(plan.recipe.settings[channel], part)
    return (yield from solve_volume(method, observed, blur, settings)).restored


def _filtered(plan: Plan, channel: int, observed: Observed, blur: Blur) -> Steps[Array]:
    """The PSF is cut to what the crop can see of it, which keeps the grid small."""
    kernel = blur.at(len(observed.image) / 2)
    reaches = zip(kernel.shape, ROUGH_CONTEXT, strict=True)
    kernel = kernel[tuple(slice(max(n // 2 - 2 * r, 0), n // 2 + 2 * r + 1) for n, r in reaches)]
    sharpness = plan.recipe.settings[channel].sharpness + ROUGH_SHARPNESS
    return wiener(observed.image, kernel / kernel.sum(), sharpness)
