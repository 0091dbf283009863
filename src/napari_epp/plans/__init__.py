"""From an image and a recipe to a plan: its axes, optics, PSF and estimates."""

from napari_epp.plans.crops import sample
from napari_epp.plans.default_psf import choose_psf, psf_from_metadata, with_psf
from napari_epp.plans.estimating import estimate
from napari_epp.plans.fitting import fit_psfs
from napari_epp.plans.optics import (
    by_channel,
    channels_of,
    filled_from,
    passed_through,
    with_optics,
)
from napari_epp.plans.plan import Plan, prepare
from napari_epp.plans.recipe import Recipe

__all__ = [
    "Plan",
    "Recipe",
    "by_channel",
    "channels_of",
    "choose_psf",
    "estimate",
    "filled_from",
    "fit_psfs",
    "passed_through",
    "prepare",
    "psf_from_metadata",
    "sample",
    "with_optics",
    "with_psf",
]
