"""Match a recipe to an image: its axes, a kernel for each channel, and the estimates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_epp.common import Array, Sliceable, Steps, for_channel, share
from napari_epp.errors import InputError
from napari_epp.psf._models import Microscope, PsfModel, Spacing, Target
from napari_epp.solver import methods
from napari_epp.solver.kernel import fitted, flattened
from napari_epp.solver.settings import Settings
from napari_epp.stacks.image import Image, unnamed_axes
from napari_epp.stacks.layout import Layout
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.sampling import sample

MOST_CHANNELS = 1024


@dataclass(frozen=True)
class Plan:
    """`recipe` has the axes, spacing and optics that apply, and settings for each channel."""

    layout: Layout
    dtype: np.dtype[np.floating]
    recipe: Recipe
    kernels: tuple[Array, ...]  # volumes
    notices: tuple[str, ...]

    def with_settings(self, **changes: Any) -> "Plan":
        return replace(self, recipe=self.recipe.with_settings(**changes))


def prepare(image: Image, recipe: Recipe) -> Plan:
    """Everything that can be decided without reading a pixel."""
    shape, (axes, notices) = tuple(image.data.shape), _axes(image, recipe.axes)
    spacing, changes = _spacing(image.spacing, recipe.spacing)
    models, remarks = zip(*(_with_optics(m, image.optics) for m in recipe.psf), strict=True)
    notices = sum(remarks, notices + changes)
    channels = Layout(shape, axes, "X").channels
    if channels > MOST_CHANNELS:
        raise InputError(f"The image has {channels:,} channels; check which axis holds them.")
    kernels = []
    for channel in range(channels):
        model = for_channel("PSFs", models, channel, channels)
        target = Target(_deepest(shape, axes, model, spacing), spacing, channel, channels)
        psf = model.build(target)
        kernel, changes = fitted(psf.array, target.ndim)
        kernels.append(kernel)
        notices += psf.notices + changes

    space = "ZYX"[-max(kernel.ndim for kernel in kernels) :]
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
        tuple(flattened(k[(None,) * (3 - k.ndim)], layout.frame_shape) for k in kernels),
        tuple(dict.fromkeys(image.notices + notices + _layout_notices(layout))),
    )


def estimate(plan: Plan, data: Sliceable) -> Steps[Plan]:
    """Fill in each channel's settings, once for all its frames and tiles."""

    def choose(channel: int) -> Steps[tuple[Settings, tuple[str, ...]]]:
        settings = plan.recipe.settings[channel]
        whole_frames = settings.method == "projection"
        crops = yield from share(sample(data, plan.layout, channel, whole_frames), 0, 2)
        return (yield from share(methods.choose(crops, plan.kernels[channel], settings), 1, 2))

    chosen = []
    for channel in range(plan.layout.channels):
        chosen.append((yield from share(choose(channel), channel, plan.layout.channels)))
    settings, remarks = zip(*chosen, strict=True)
    notices = tuple(dict.fromkeys(sum(remarks, plan.notices)))
    return replace(plan, recipe=replace(plan.recipe, settings=settings), notices=notices)


def _axes(image: Image, wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """The recipe's axes, unless they were written for another kind of image."""
    own = image.axes
    if wanted is None or len(wanted) != len(own) or wanted == own:
        return own, ()
    if "Q" in own and own == unnamed_axes(len(own)):
        return (own if "S" in wanted and image.data.shape[wanted.index("S")] > 4 else wanted), ()
    pairs = zip(own, wanted, strict=True)
    if any(b not in "CS" if a in "CS" else a in "YX" and a != b for a, b in pairs):
        return own, (f"The recipe's axes {wanted} do not suit this image, which kept its {own}.",)
    renamed = "Q" not in own and own.replace("S", "C") != wanted.replace("S", "C")
    return wanted, (f"The axes {own} were taken as {wanted}, as in the recipe.",) * renamed


def _with_optics(model: PsfModel, own: Microscope) -> tuple[PsfModel, tuple[str, ...]]:
    if not isinstance(model, Microscope):
        return model, ()
    notices = (
        f"The PSF's {name} was taken as {used}, although the image says {found}."
        for name in ("na", "emission")
        if (used := getattr(model, name)) and (found := getattr(own, name)) and used != found
    )
    return model.filled(own), tuple(notices)


def _spacing(own: Spacing, wanted: Spacing) -> tuple[Spacing, tuple[str, ...]]:
    if own is None or wanted is None:
        return wanted or own, ()
    spacing = own[: max(len(own) - len(wanted), 0)] + wanted
    if np.allclose(spacing[-len(own) :], own, rtol=1e-3):
        return spacing, ()
    used, found = (" × ".join(f"{s:.4g}" for s in sizes) for sizes in (spacing, own))
    return spacing, (f"The pixel size was taken as {used} µm, although the image says {found} µm.",)


def _deepest(shape: tuple[int, ...], axes: str, model: PsfModel, spacing: Spacing) -> int:
    """How many axes the PSF may act on."""
    if "Y" not in axes:
        return 1
    if isinstance(model, Microscope) and "Z" in axes:
        return 3 if shape[axes.index("Z")] > 1 else 2
    if isinstance(model, Microscope):
        return 3 if "Q" in axes and len(spacing or ()) == 3 else 2
    return 3 if "Z" in axes or "Q" in axes else 2


def _with_aspect(settings: Settings, spacing: Spacing, space: str) -> Settings:
    if spacing is None or len(spacing) < len(space):
        return settings
    return settings.filled(aspect=tuple(size / spacing[-1] for size in spacing[-len(space) :]))


def _layout_notices(layout: Layout) -> tuple[str, ...]:
    if layout.alpha_axis is not None:
        return ("The last colour was taken as alpha, and kept as it is.",)
    if (
        layout.axes.endswith("YX")
        and len(layout.shape) > 2
        and layout.shape[-1] in (3, 4)
        and layout.shape[0] > 4
    ):
        return ("The last axis was deblurred as x. If it holds colours, mark it as channels.",)
    return ()
