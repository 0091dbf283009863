"""Fit a microscope's pupil to its images."""

from napari_epp.calibration.bead import fit_bead
from napari_epp.calibration.crop import STAGE, Crop
from napari_epp.calibration.fit import fit_pupil

__all__ = ["STAGE", "Crop", "fit_bead", "fit_pupil"]
