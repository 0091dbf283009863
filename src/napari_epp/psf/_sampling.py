"""Whether the pixels are fine enough for the PSF."""

from napari_epp.common import Array
from napari_epp.notices import Kind, Notice
from napari_epp.psf._microscope import Microscope
from napari_epp.psf._models import PsfModel
from napari_epp.psf._target import Target
from napari_epp.psf._widths import fwhm

NYQUIST_WIDTH = 2.0  # pixels across the half maximum
NYQUIST_MARGIN = 1.2  # the top sixth of a microscope's band carries next to no light
COARSEST_PIXEL = 10  # times the Nyquist limit: a pixel is then twice as wide as the Airy disk
ONE_PIXEL = 0.8  # of the light
TOO_NARROW = "The PSF is narrower than a pixel, so there is little to sharpen."
UNDERSAMPLING_REMEDY = "Deblurring can remove haze, but finer detail needs smaller pixels."


def sampling_notice(model: PsfModel, target: Target, kernel: Array) -> Notice | None:
    """What to say of a PSF that is narrower than a pixel, or of optics that are undersampled."""
    if not isinstance(model, Microscope) or target.spacing is None:
        remedy = "Check its size, and the pixel sizes of PSF and image."
        return (
            Notice(TOO_NARROW, Kind.SAMPLING, "check", remedy) if kernel.max() > ONE_PIXEL else None
        )
    # Until STED's resolution is fitted, only the confocal limit is certain.
    certain = model.of_kind("confocal") if model.lacks_resolution else model
    axial, lateral = certain.for_target(target).nyquist()
    is_implausible = min(target.spacing[-2:]) > COARSEST_PIXEL * lateral
    if kernel.max() > ONE_PIXEL or is_implausible:
        remedy = (
            "Check that the pixel size is that in the specimen: the camera's pitch divided by the "
            "magnification."
        )
        return Notice(TOO_NARROW, Kind.SAMPLING, "check" if is_implausible else "good", remedy)
    limits = [("the pixel size", max(target.spacing[-2:]), lateral)]
    if kernel.ndim == 3:
        limits.append(("the z step", target.spacing[0], axial))
    coarse = [
        f"{name} is {step:.3g} µm, and its Nyquist limit {limit:.2g}"
        for name, step, limit in limits
        if step > NYQUIST_MARGIN * limit
    ]
    if not coarse:
        return None
    finding = f"The image is undersampled for this {model.model} microscope: {'; '.join(coarse)}."
    return Notice(finding, Kind.SAMPLING, remedy=UNDERSAMPLING_REMEDY)


def width_notice(kernel: Array) -> Notice | None:
    """For a PSF whose optics are not known, its width has to tell."""
    coarse = [
        name
        for name, width, size in zip("zyx"[-kernel.ndim :], fwhm(kernel), kernel.shape, strict=True)
        if size > 1 and width < NYQUIST_WIDTH
    ]
    if not coarse:
        return None
    axes = " and ".join(coarse)
    finding = f"The image is undersampled along {axes}: the PSF is under two pixels wide there."
    return Notice(finding, Kind.SAMPLING, remedy=UNDERSAMPLING_REMEDY)
