"""Estimate a Gaussian PSF from the pixels, for channels whose optics are not known."""

from collections.abc import Sequence

from napari_epp.errors import InputError
from napari_epp.images import Image, Layout
from napari_epp.plans.axes import planes_of
from napari_epp.plans.crops import Crops
from napari_epp.psf import Gaussian, NoBlur, starting_gaussian

CROP_SHAPE = (1, 384, 384)
MOST_SCANNED = 24  # crops of a channel, of which the busiest shows the blur


def estimate_gaussians(image: Image, channels: Sequence[int]) -> list[Gaussian | NoBlur]:
    """One for each of `channels`. A blank channel shows no blur."""
    if channels and "C" not in image.axes:  # an RGB picture's colours were blurred alike
        return [_shared_gaussian(image, channels)] * len(channels)
    return [_shared_gaussian(image, [channel]) for channel in channels]


def _shared_gaussian(image: Image, channels: Sequence[int]) -> Gaussian | NoBlur:
    if "Y" not in image.axes or min(image.size("Y"), image.size("X")) < 16:
        raise InputError(
            "The image has no optics, and its planes are too small to estimate the blur from; "
            "give a PSF."
        )
    layout = Layout(tuple(image.data.shape), image.axes, "YX")
    crops = (Crops(image.data, layout, c, CROP_SHAPE).busiest(MOST_SCANNED) for c in channels)
    planes = [crop[0] for crop in crops if crop is not None]
    has_z = "Z" in image.axes or len(image.spacing or ()) == 3
    is_volume = has_z and planes_of(image) > 1
    return starting_gaussian(planes, image.spacing, is_volume) if planes else NoBlur()
