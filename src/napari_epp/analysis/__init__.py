"""Measurements on images, and the classic methods to compare with."""

from napari_epp.analysis.baselines import (
    LUCY_ITERATIONS,
    blurred,
    richardson_lucy,
    total_variation,
    wiener,
    with_shot_noise,
    with_white_noise,
)
from napari_epp.analysis.metrics import (
    against_reference,
    missed_objects,
    noise_level,
    radial_spectrum,
    residual_figures,
)
from napari_epp.analysis.profiles import Profile, clearest_objects, line_profile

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
