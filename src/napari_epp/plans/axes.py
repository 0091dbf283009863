"""Settle an image's axes between what it says, what the recipe says and what the PSF needs."""

from napari_epp.images import Image, Layout, unnamed_axes
from napari_epp.psf import Microscope, PsfModel, Spacing

MOST_COLOURS = 4


def settle_axes(image: Image, wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """The recipe's axes, unless they were written for another kind of image."""
    own = image.axes
    if wanted is None or len(wanted) != len(own) or wanted == own:
        return own, ()
    names_nothing = "Q" in own and own == unnamed_axes(len(own))
    if names_nothing:
        has_too_many_colours = "S" in wanted and image.data.shape[wanted.index("S")] > MOST_COLOURS
        return (own if has_too_many_colours else wanted), ()
    if any(map(_contradicts, own, wanted)):
        return own, (f"The recipe's axes {wanted} do not suit this image, which kept its {own}.",)
    is_renamed = "Q" not in own and own.replace("S", "C") != wanted.replace("S", "C")
    return wanted, (f"The axes {own} were taken as {wanted}, as in the recipe.",) * is_renamed


def _contradicts(own: str, wanted: str) -> bool:
    """Files often mistake z for time, but not their channels, y or x."""
    return wanted not in "CS" if own in "CS" else own in "YX" and wanted != own


def blurred_axes(shape: tuple[int, ...], axes: str, model: PsfModel, spacing: Spacing) -> int:
    """How many axes the PSF may act on."""
    if "Y" not in axes:
        return 1
    if planes_of(shape, axes) == 1:
        return 2
    needs_z_step = isinstance(model, Microscope) and "Z" not in axes
    return 2 if needs_z_step and len(spacing or ()) < 3 else 3


def planes_of(shape: tuple[int, ...], axes: str) -> int:
    """The length of z, or else of the unnamed axis that may be z."""
    axis = axes.find("Z") if "Z" in axes else axes.rfind("Q")
    return shape[axis] if axis >= 0 else 1


def layout_notices(layout: Layout) -> tuple[str, ...]:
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
