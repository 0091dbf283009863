"""The PSFs that --psf and --beads stand for."""

from dataclasses import replace
from pathlib import Path

from napari_epp.calibration import fit_bead
from napari_epp.common import finish, for_channel
from napari_epp.errors import InputError
from napari_epp.files import open_psfs
from napari_epp.images import Image
from napari_epp.plans import as_imaged, filled_from
from napari_epp.psf import Measured, Microscope, PsfModel, Spacing, fit_notice, from_beads


def read_psfs(paths: list[Path], spacing: Spacing, notices: list[str]) -> list[Image]:
    """One for each channel of each file, with `spacing` in place of the file's own."""
    images = [image for path in paths for image in open_psfs(Path(path))]
    notices += [notice for image in images for notice in image.notices]
    return [
        replace(x, spacing=spacing or (x.spacing if x.has_pixel_size else None)) for x in images
    ]


def distilled(image: Image, notices: list[str]) -> Measured:
    bead = from_beads(image.data[...])
    notices += bead.notices
    return Measured(bead.array, image.spacing, clean=False)


def fitted(
    images: list[Image], models: tuple[PsfModel, ...], diameter: float, notices: list[str]
) -> tuple[PsfModel, ...]:
    """Each channel's microscope, fitted to its beads. Their file fills the gaps in its optics."""
    found = []
    for number, image in enumerate(images):
        model = for_channel("PSFs", models, number, len(images))
        if isinstance(model, Microscope):
            if image.spacing is None:
                raise InputError(f"The pixel size of {image.name} is unknown; give --psf-spacing.")
            own = model.of_channel(number) if len(images) > 1 else model
            optics, assumptions = filled_from(own, image.channel(0))
            bead = distilled(image, notices).pixels
            steps = fit_bead(
                bead, as_imaged(optics, image), spacing=image.spacing, diameter=diameter
            )
            model = replace(finish(steps), skew=optics.skew)
            for notice in filter(None, (*assumptions.values(), fit_notice(model))):
                notices.append(notice.replaced(finding=f"For the beads: {notice.finding}"))
        found.append(model)
    return tuple(found)
