"""From an image and a recipe to a plan: its axes, optics, PSF and estimates."""

from napari_epp.plans.axes import IN_DEPTH, with_depth
from napari_epp.plans.channels import by_channel, channels_of
from napari_epp.plans.estimating import estimate
from napari_epp.plans.fitting import fit_psfs
from napari_epp.plans.gaussians import estimate_gaussians
from napari_epp.plans.lapses import ADVISED_WINDOW
from napari_epp.plans.optics import filled_from
from napari_epp.plans.plan import Plan, prepare
from napari_epp.plans.psfs import psf_from_metadata, transmitted_notice, with_shown_skew
from napari_epp.plans.recipe import Recipe
from napari_epp.plans.sampling import sample
from napari_epp.plans.skew import as_imaged, with_skew_of, with_stated_skew
from napari_epp.plans.windows import TimeWindow

__all__ = [
    "ADVISED_WINDOW",
    "IN_DEPTH",
    "Plan",
    "Recipe",
    "TimeWindow",
    "as_imaged",
    "by_channel",
    "channels_of",
    "estimate",
    "estimate_gaussians",
    "filled_from",
    "fit_psfs",
    "prepare",
    "psf_from_metadata",
    "sample",
    "transmitted_notice",
    "with_depth",
    "with_shown_skew",
    "with_skew_of",
    "with_stated_skew",
]
