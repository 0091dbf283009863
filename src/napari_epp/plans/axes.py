"""Settle an image's axes between what it says, what the recipe says and what the PSF needs."""

from dataclasses import replace

from napari_epp.images import Image, Layout, unnamed_axes
from napari_epp.notices import Kind, Notice
from napari_epp.plans.focus import passes_through_focus
from napari_epp.psf import Microscope, PsfModel

MOST_COLOURS = 4
IN_DEPTH = Notice(
    "The focus changes through the stack, so its unnamed axis was taken as z.",
    Kind.AXES,
    remedy="Set axes to change that.",
)


def settle_axes(image: Image, wanted: str | None) -> tuple[Image, tuple[Notice, ...]]:
    """The image with the recipe's axes, unless they were written for another kind of image."""
    own = image.axes
    if wanted is None or len(wanted) != len(own) or wanted == own:
        return image, ()
    names_nothing = "Q" in own and own == unnamed_axes(len(own))
    if names_nothing:
        has_too_many_colours = "S" in wanted and image.data.shape[wanted.index("S")] > MOST_COLOURS
        return (image if has_too_many_colours else replace(image, axes=wanted)), ()
    if any(map(_contradicts, own, wanted)):
        kept = f"The recipe's axes {wanted} do not suit this image, which kept its {own}."
        return image, (Notice(kept, Kind.AXES),)
    is_renamed = "Q" not in own and own.replace("S", "C") != wanted.replace("S", "C")
    renamed = Notice(f"The axes {own} were taken as {wanted}, as in the recipe.", Kind.AXES)
    return replace(image, axes=wanted), (renamed,) if is_renamed else ()


def _contradicts(own: str, wanted: str) -> bool:
    """Files often mistake z for time, but not their channels, y or x."""
    return wanted not in "CS" if own in "CS" else own in "YX" and wanted != own


def with_depth(image: Image) -> Image:
    """The last unnamed axis is z if there is a z step, or if the focus changes along it."""
    axis = image.axes.rfind("Q")
    if axis < 0 or "Z" in image.axes or "Y" not in image.axes:
        return image
    if len(image.spacing or ()) == 3 or passes_through_focus(image, axis):
        return replace(image, axes="Z".join(image.axes.rsplit("Q", 1)))
    return image


def settle_depth(image: Image, given: tuple[PsfModel, ...]) -> tuple[Image, tuple[Notice, ...]]:
    """`with_depth`, unless the PSF settles it: a z step does so later, and so does an array."""
    has_step = len(image.spacing or ()) == 3
    if has_step or any(model.model in ("array", "measured") for model in given):
        return image, ()
    if (deep := with_depth(image)) is image:
        return image, ()
    if not any(isinstance(model, Microscope) for model in given):
        return deep, (IN_DEPTH,)
    finding = "The focus changes through the stack, but each plane was deblurred on its own."
    return image, (Notice(finding, Kind.AXES, "check", "Give the z step."),)


def blurred_axes(image: Image, model: PsfModel) -> int:
    """How many axes the PSF may act on."""
    if "Y" not in image.axes:
        return 1
    if planes_of(image) == 1:
        return 2
    needs_z_step = isinstance(model, Microscope) and "Z" not in image.axes
    return 2 if needs_z_step and len(image.spacing or ()) < 3 else 3


def planes_of(image: Image) -> int:
    """The length of z, or else of the unnamed axis that may be z."""
    axis = image.axes.find("Z") if "Z" in image.axes else image.axes.rfind("Q")
    return image.data.shape[axis] if axis >= 0 else 1


def layout_of(image: Image, ndim: int) -> Layout:
    """For a PSF with `ndim` axes. The last unnamed axis is z if it needs one; others are time."""
    axes = image.axes
    if ndim == 3 and "Z" not in axes:
        axes = "Z".join(axes.rsplit("Q", 1))
    return Layout(tuple(image.data.shape), axes.replace("Q", "T"), "ZYX"[-ndim:])


def layout_notices(layout: Layout) -> tuple[Notice, ...]:
    if layout.alpha_axis is not None:
        return (Notice("The last colour was taken as alpha, and kept as it is.", Kind.AXES),)
    is_shaped_like_rgb = len(layout.shape) > 2 and layout.shape[-1] in (3, 4)
    if layout.axes.endswith("YX") and is_shaped_like_rgb and layout.shape[0] > MOST_COLOURS:
        remedy = "If it holds colours, mark it as channels."
        return (Notice("The last axis was deblurred as x.", Kind.AXES, "check", remedy),)
    return ()
