"""Match a recipe to an image: its axes, and a blur and settings for each channel."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_epp.camera import Flicker
from napari_epp.common import Array, for_channel
from napari_epp.errors import InputError
from napari_epp.images import Image, Layout
from napari_epp.methods import Method, Settings, Unchanged, method_of
from napari_epp.plans.axes import blurred_axes, layout_notices, planes_of, settle_axes
from napari_epp.plans.optics import settle_models, settle_spacing
from napari_epp.plans.recipe import Recipe
from napari_epp.psf import Blur, NoBlur, Spacing, Target, build_blur, differs_by_channel

MOST_CHANNELS = 1024


@dataclass(frozen=True)
class Plan:
    """A recipe matched to one image, with settings and a blur for each channel."""

    layout: Layout
    dtype: np.dtype[np.floating]
    recipe: Recipe  # with the axes, spacing and optics that apply
    blurs: tuple[Blur, ...]
    notices: tuple[str, ...]
    flicker: dict[tuple[int, int], Flicker] = field(default_factory=dict)  # by channel and frame

    def evened(self, volume: Array, channel: int, frame: int, first_plane: int) -> Array:
        """Part of a frame, without its flicker."""
        flicker = self.flicker.get((channel, frame))
        return volume if flicker is None else flicker.evened(volume, first_plane)

    def method(self, channel: int) -> Method:
        model = for_channel("PSFs", self.recipe.psf, channel, self.layout.channels)
        return (
            Unchanged() if isinstance(model, NoBlur) else method_of(self.recipe.settings[channel])
        )

    def with_settings(self, **changes: Any) -> "Plan":
        return replace(self, recipe=self.recipe.with_settings(**changes))


def prepare(image: Image, recipe: Recipe) -> Plan:
    """Everything that can be decided without reading a pixel."""
    shape, (axes, notices) = tuple(image.data.shape), settle_axes(image, recipe.axes)
    spacing, changes = settle_spacing(image.spacing, recipe.spacing)
    models, remarks = settle_models(image, recipe.psf)
    notices += changes + remarks
    channels = Layout(shape, axes, "X").channels
    if channels > MOST_CHANNELS:
        raise InputError(f"The image has {channels:,} channels; check which axis holds them.")
    built: list[tuple[Blur, int, tuple[str, ...]]] = []
    for channel in range(channels):
        model = for_channel("PSFs", models, channel, channels)
        ndim = blurred_axes(shape, axes, model, spacing)
        target = Target(
            ndim, spacing, channel, channels, planes_of(shape, axes) if ndim == 3 else 1
        )
        is_shared = channel > 0 and len(models) == 1 and not differs_by_channel(model)
        built.append(built[0] if is_shared else build_blur(model, target))
    blurs, ndims, accounts = zip(*built, strict=True)

    space = "ZYX"[-max(ndims) :]
    if "Z" in space and "Z" not in axes:
        axes = "Z".join(axes.rsplit("Q", 1))
    layout = Layout(shape, axes.replace("Q", "T"), space)
    settings = tuple(
        _with_aspect(for_channel("settings", recipe.settings, channel, channels), spacing, space)
        for channel in range(channels)
    )
    dtype = np.dtype(image.data.dtype)
    return Plan(
        layout,
        np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32),
        Recipe(psf=models, settings=settings, spacing=spacing, axes=layout.axes),
        tuple(blur.flattened(layout.frame_shape) for blur in blurs),
        tuple(dict.fromkeys(sum(accounts, image.notices + notices) + layout_notices(layout))),
    )


def _with_aspect(settings: Settings, spacing: Spacing, space: str) -> Settings:
    if spacing is None or len(spacing) < len(space):
        return settings
    return settings.with_geometry(aspect=[size / spacing[-1] for size in spacing[-len(space) :]])
