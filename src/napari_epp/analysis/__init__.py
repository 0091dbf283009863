"""Measurements on images, and the classic methods to compare with."""

from napari_epp.analysis.baselines import LUCY_ITERATIONS, richardson_lucy, total_variation, wiener
from napari_epp.analysis.metrics import against_reference, noise_level, residual_figures
from napari_epp.analysis.missed import missed_objects
from napari_epp.analysis.profiles import Profile, line_profile
from napari_epp.analysis.simulation import blurred, with_shot_noise, with_white_noise
from napari_epp.analysis.spectra import radial_spectrum
from napari_epp.analysis.widths import clearest_objects

__all__ = [
    "LUCY_ITERATIONS",
    "Profile",
    "against_reference",
    "blurred",
    "clearest_objects",
    "line_profile",
    "missed_objects",
    "noise_level",
    "radial_spectrum",
    "residual_figures",
    "richardson_lucy",
    "total_variation",
    "wiener",
    "with_shot_noise",
    "with_white_noise",
]
