"""Read a picture of a PSF, or of beads."""

from dataclasses import replace
from pathlib import Path

from napari_epp.files.open import open_image
from napari_epp.images import GUESSED, Image, load, one_channel
from napari_epp.notices import Kind, Notice


def open_psfs(path: Path) -> list[Image]:
    """The image in memory, or one for each of its channels. An RGB picture is one."""
    image = open_image(path)
    pixels, axes = load(image.data, path.name), image.axes
    notices: tuple[str, ...] = ()
    if axes.endswith("S") and pixels.shape[-1] <= 4:
        colours = pixels[..., : 1 if pixels.shape[-1] == 2 else 3]  # without alpha
        pixels, axes = colours.mean(axis=-1), axes[:-1]
        finding = f"{path.name} is a colour picture, and its colours were averaged to one PSF."
        notices = (Notice(finding, Kind.PSF),)
    elif image.origins.get("axes") == GUESSED:
        axes = axes.replace("C", "Q")
        finding = f"{path.name} does not name its axes, and its planes were taken as z."
        notices = (Notice(finding, Kind.PSF),)
    image = replace(image, data=pixels, axes=axes, levels=(), notices=notices)
    if "C" not in axes:
        return [image]
    notice = Notice(
        f"{path.name} has {image.size('C')} channels, which gave one PSF each.", Kind.PSF
    )
    return [one_channel(replace(image, notices=(notice,)), c) for c in range(image.size("C"))]
