"""Fit STED's resolution, which no label gives: it depends on the dye and the depleting power."""

from dataclasses import replace

from napari_epp.camera import Sample, inspect
from napari_epp.common import Array, Sliceable, Steps
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.plan import Plan
from napari_epp.plans.sampling import sample
from napari_epp.psf import USUAL_RESOLUTION, Microscope

WIDEST = 160.0  # nm; the search starts here, so a soft specimen cannot ask for a confocal PSF
FINEST = 20.0
# Of the widest resolution that an image allows. The specimen's own width and the noise put that at
# 1.2 to 2.5 times the true one, and a PSF that is too narrow only leaves some blur.
CAUTION = 0.6
REMEDY = "Give it if you have measured it."


def fit_resolution(
    plan: Plan, data: Sliceable, channel: int, optics: Microscope
) -> Steps[tuple[Plan, Notice]]:
    """The plan with a resolution for that channel, which is the usual one if none is fitted."""
    if plan.recipe.settings[channel].fit_psf:
        crops = yield from sample(plan, data, channel)
        widest = _widest(plan, channel, optics, crops, WIDEST)
        if widest < WIDEST / 2:  # near the end of what one inspection tries
            widest = _widest(plan, channel, optics, crops, WIDEST / 2)
        resolution = max(round(CAUTION * widest), FINEST)
        finding = f"The resolution was estimated from the image, cautiously, as {resolution:g} nm."
    else:
        resolution = USUAL_RESOLUTION
        finding = f"The resolution is not known, and was taken as {resolution:g} nm."
    plan = plan.with_microscope(channel, replace(optics, resolution=resolution))
    return plan, Notice(finding, Kind.PSF_FIT, remedy=REMEDY)


def _widest(plan: Plan, channel: int, optics: Microscope, crops: list[Array], most: float) -> float:
    kernel = plan.with_microscope(channel, replace(optics, resolution=most)).blurs[channel].middle
    settings = plan.recipe.settings[channel]
    with single_threaded_blas():
        found = inspect(Sample(crops, kernel, settings.saturation, settings.hot_pixels), kernel)
    return most * found.widest_psf
