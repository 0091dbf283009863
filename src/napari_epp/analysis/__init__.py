"""Measurements on images, and the classic methods to compare with."""

from napari_epp.analysis.baselines import LUCY_ITERATIONS, richardson_lucy, total_variation, wiener
from napari_epp.analysis.metrics import against_reference, noise_level, resolution
from napari_epp.analysis.profiles import Profile, line_profile
from napari_epp.analysis.residuals import Verdict, judge
from napari_epp.analysis.simulation import blurred, with_shot_noise, with_white_noise
from napari_epp.analysis.spectra import radial_spectrum

__all__ = [
    "LUCY_ITERATIONS",
    "Profile",
    "Verdict",
    "against_reference",
    "blurred",
    "judge",
    "line_profile",
    "noise_level",
    "radial_spectrum",
    "resolution",
    "richardson_lucy",
    "total_variation",
    "wiener",
    "with_shot_noise",
    "with_white_noise",
]
