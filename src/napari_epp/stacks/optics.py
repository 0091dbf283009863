"""Settle the PSF's description and the pixel size between an image and a recipe."""

import numpy as np

from napari_epp.psf import Microscope, PsfModel, Spacing
from napari_epp.stacks.image import Image


def settle_models(
    image: Image, wanted: tuple[PsfModel, ...]
) -> tuple[tuple[PsfModel, ...], tuple[str, ...]]:
    """One model, or one for each channel, with the gaps filled from the image; and notices."""
    models, remarks = zip(*(_with_optics(model, image.optics) for model in wanted), strict=True)
    return models, sum(remarks, ())


def _with_optics(model: PsfModel, own: Microscope) -> tuple[PsfModel, tuple[str, ...]]:
    if not isinstance(model, Microscope):
        return model, ()
    notices = (
        f"The PSF's {name} was taken as {used}, although the image says {found}."
        for name in ("na", "emission")
        if (used := getattr(model, name)) and (found := getattr(own, name)) and used != found
    )
    return model.filled(own), tuple(notices)


def settle_spacing(own: Spacing, wanted: Spacing) -> tuple[Spacing, tuple[str, ...]]:
    if own is None or wanted is None:
        return wanted or own, ()
    spacing = own[: max(len(own) - len(wanted), 0)] + wanted
    if np.allclose(spacing[-len(own) :], own, rtol=1e-3):
        return spacing, ()
    used, found = (" × ".join(f"{s:.4g}" for s in sizes) for sizes in (spacing, own))
    return spacing, (f"The pixel size was taken as {used} µm, although the image says {found} µm.",)
