"""Match a recipe to an image: its axes, and a blur and settings for each channel."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_epp.camera import Flicker
from napari_epp.common import Array, Shape, T, for_channel
from napari_epp.errors import InputError
from napari_epp.images import GIVEN, Channel, Image, Layout
from napari_epp.methods import Levels, Method, Settings, Unchanged, method_of
from napari_epp.notices import Notice, gravest
from napari_epp.plans.axes import (
    blurred_axes,
    layout_notices,
    layout_of,
    planes_of,
    settle_axes,
    settle_depth,
)
from napari_epp.plans.channels import by_channel, channels_of
from napari_epp.plans.pixel_size import settle_pixel_size
from napari_epp.plans.psfs import is_unaided, microscopes_with, settle_psfs
from napari_epp.plans.recipe import Recipe
from napari_epp.plans.restored import settle_restored
from napari_epp.plans.skew import settle_skew, unused_skew_notices, with_skew_of
from napari_epp.psf import (
    Blur,
    Microscope,
    NoBlur,
    PsfModel,
    Spacing,
    Target,
    build_blur,
    differs_by_channel,
)

MOST_CHANNELS = 1024

FASTEST = 4  # pixels a frame that a time window follows into a tile


@dataclass(frozen=True)
class Plan:
    """A recipe matched to one image, with settings and a blur for each channel."""

    layout: Layout
    dtype: np.dtype[np.floating]
    channels: tuple[Channel, ...]
    given_psf: tuple[PsfModel, ...]  # as the user described it, with nothing assumed or fitted
    recipe: Recipe  # with the axes, spacing and optics that apply
    blurs: tuple[Blur, ...]
    notices: tuple[str, ...]
    restored_by: str  # as the image's metadata say
    left_as_is: frozenset[int]  # the channels that have been restored before
    widest_psf: float = 1.0  # that all channels allow, over the width of the PSF that is used
    flicker: dict[tuple[int, int], Flicker] = field(default_factory=dict)  # by channel and frame

    def evened(self, volume: Array, channel: int, frame: int, first_plane: int) -> Array:
        """Part of a frame, without its flicker."""
        flicker = self.flicker.get((channel, frame))
        return volume if flicker is None else flicker.evened(volume, first_plane)

    def method(self, channel: int) -> Method:
        model = for_channel("PSFs", self.recipe.psf, channel, self.layout.channels)
        if isinstance(model, NoBlur) or channel in self.left_as_is:
            return Unchanged()
        return method_of(self.recipe.settings[channel])

    def time_window(self, channel: int) -> int:
        """How many time points each of that channel's frames may draw on."""
        can_merge = self.method(channel).merges and self.layout.time_axis is not None
        return self.recipe.settings[channel].time_window if can_merge else 1

    def with_microscope(self, channel: int, optics: Microscope) -> "Plan":
        """With these optics, and their blur, for one channel."""
        layout = self.layout
        ndim = 3 if len(self.blurs[channel].middle) > 1 else min(len(layout.space), 2)
        target = Target(ndim, self.recipe.spacing, channel, layout.channels, layout.frame_shape[0])
        blur = build_blur(optics, target)[0].flattened(layout.frame_shape)
        return self.with_channel(channel, optics.for_target(target), blur)

    def with_channel(
        self,
        channel: int,
        psf: PsfModel | None = None,
        blur: Blur | None = None,
        settings: Settings | None = None,
    ) -> "Plan":
        """With what is given in the place of that channel's own."""

        def changed(values: tuple[T, ...], new: T | None) -> tuple[T, ...]:
            if new is None:
                return values
            each = values * (self.layout.channels // len(values))
            return (*each[:channel], new, *each[channel + 1 :])

        own = self.recipe
        recipe = replace(own, psf=changed(own.psf, psf), settings=changed(own.settings, settings))
        return replace(self, recipe=recipe, blurs=changed(self.blurs, blur))

    def levels(self, channel: int) -> Levels | None:
        """How that channel is solved in two levels, if it is."""
        return self._levels[channel]

    @cached_property
    def _levels(self) -> list[Levels | None]:
        frame = self.layout.frame_shape
        return [self.method(n).levels(blur.middle, frame) for n, blur in enumerate(self.blurs)]

    def detail_kernel(self, channel: int) -> Array:
        """The PSF that its tiles work with."""
        kernel, levels = self.blurs[channel].middle, self.levels(channel)
        return levels.core(kernel) if levels else kernel

    def halo(self, channel: int) -> Shape:
        """How far beyond itself a tile must see."""
        method, settings = self.method(channel), self.recipe.settings[channel]
        kernel = self.blurs[channel].middle
        levels = self.levels(channel)
        own = levels.halo if levels else method.halo(kernel, settings)
        return self.with_travel(own, self.time_window(channel))

    @staticmethod
    def with_travel(halo: Shape, time_window: int) -> Shape:
        """Widened by how far the specimen may have come within that many time points."""
        travel = FASTEST * (time_window // 2)
        return halo[0], halo[1] + travel, halo[2] + travel

    def with_settings(self, **changes: Any) -> "Plan":
        return replace(self, recipe=self.recipe.with_settings(**changes))

    def with_notices(self, each: Iterable[Iterable[Notice]]) -> "Plan":
        """With more notices, from a list of them for each channel."""
        notices = self.notices + by_channel(self.channels, each)
        return replace(self, notices=tuple(dict.fromkeys(notices)))


def prepare(image: Image, recipe: Recipe, optics: Mapping[str, Any] | None = None) -> Plan:
    """Settle the axes, the pixel size and the PSF, each from what was settled before it.

    `optics` are fields of `Microscope` that stand in for the recipe's PSF, and leave the kind of
    microscope to each channel. Pixels are read only to estimate a PSF that nothing describes.
    """
    image, on_axes = settle_axes(image, recipe.axes)
    count = Layout(tuple(image.data.shape), image.axes, "X").channels
    if count > MOST_CHANNELS:
        raise InputError(f"The image has {count:,} channels; check which axis holds them.")
    is_own_size = image.origins.get("spacing") != GIVEN and recipe.spacing in (None, image.spacing)
    image, on_size = settle_pixel_size(image, recipe.spacing)
    given, on_kinds = microscopes_with(image, optics) if optics else (recipe.psf, ())
    image, on_depth = settle_depth(image, given)
    models, on_psfs = settle_psfs(image, given)
    models, on_skew = settle_skew(image, models, _checks_skew(image, recipe, given, count))

    blurs, ndims, on_blurs = zip(*_build_blurs(image, models, count), strict=True)
    has_doubt = gravest(notice for own in on_blurs for notice in own) is not None
    if has_doubt and is_own_size and is_unaided(image, given):  # coarse pixels are then no slip
        on_blurs = tuple([n.replaced(severity="good") for n in own] for own in on_blurs)
    layout = layout_of(image, max(ndims))
    settings = tuple(
        _with_aspect(for_channel("settings", recipe.settings, n, count), image.spacing, max(ndims))
        for n in range(count)
    )
    left_as_is, on_restored = settle_restored(image.restored_by, settings)
    dtype = np.dtype(image.data.dtype)
    on_psfs += on_skew + unused_skew_notices(image, models, blurs)
    plan = Plan(
        layout,
        np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32),
        tuple(channels_of(image)),
        given,
        Recipe(psf=models, settings=settings, spacing=image.spacing, axes=layout.axes),
        tuple(blur.flattened(layout.frame_shape) for blur in blurs),
        (
            *image.notices,
            *recipe.notices,
            *on_axes,
            *layout_notices(layout),
            *on_size,
            *on_depth,
            *on_kinds,
            *on_psfs,
        ),
        image.restored_by,
        left_as_is,
    )
    return plan.with_notices(on_restored).with_notices(on_blurs)


def _checks_skew(
    image: Image, recipe: Recipe, given: tuple[PsfModel, ...], count: int
) -> list[bool]:
    """For each channel. A file's skew is checked even with no fit, as it has no sign."""
    is_files = with_skew_of(replace(image, skew=None), given).skew is None
    return [
        is_files or for_channel("settings", recipe.settings, n, count).fit_psf for n in range(count)
    ]


def _build_blurs(
    image: Image, models: tuple[PsfModel, ...], count: int
) -> list[tuple[Blur, int, tuple[Notice, ...]]]:
    """What `build_blur` gives for each channel. A PSF that they share is built once."""

    def build(channel: int) -> tuple[Blur, int, tuple[Notice, ...]]:
        model = for_channel("PSFs", models, channel, count)
        ndim = blurred_axes(image, model)
        planes = planes_of(image) if ndim == 3 else 1
        return build_blur(model, Target(ndim, image.spacing, channel, count, planes))

    if len(models) == 1 and not differs_by_channel(models[0]):
        return [build(0)] * count
    return [build(channel) for channel in range(count)]


def _with_aspect(settings: Settings, spacing: Spacing, ndim: int) -> Settings:
    if spacing is None or len(spacing) < ndim:
        return settings
    return settings.with_geometry(aspect=[size / spacing[-1] for size in spacing[-ndim:]])
