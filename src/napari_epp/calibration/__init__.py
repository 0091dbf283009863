"""Fit a microscope's pupil to its images."""

from napari_epp.calibration.bead import fit_bead
from napari_epp.calibration.crop import STAGE, Crop
from napari_epp.calibration.fit import ChannelCrops, finalised, fit_pupil

__all__ = ["STAGE", "ChannelCrops", "Crop", "finalised", "fit_bead", "fit_pupil"]
