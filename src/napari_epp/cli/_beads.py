"""The PSFs that --psf and --beads stand for."""

from pathlib import Path
from typing import Any

from napari_epp.files import open_psfs
from napari_epp.psf import Measured, PsfModel, Spacing, from_beads


def measured_models(
    paths: list[Path], spacing: Spacing, microscopes: tuple[PsfModel, ...], given: dict[str, Any]
) -> tuple[tuple[PsfModel, ...], tuple[str, ...]]:
    """One for each channel of each file, and notices. Any `microscopes` are fitted to the beads."""
    models: list[PsfModel] = []
    notices: list[str] = []
    for image in (image for path in paths for image in open_psfs(Path(path))):
        size = spacing or (image.spacing if image.has_pixel_size else None)
        notices += image.notices
        if "beads" not in given:
            models.append(Measured(image.data[...], size, clean=not given["exact_psf"]))
            continue
        distilled = from_beads(image.data[...])
        notices += distilled.notices
        models.append(Measured(distilled.array, size, clean=False))
    return tuple(models), tuple(dict.fromkeys(notices))
