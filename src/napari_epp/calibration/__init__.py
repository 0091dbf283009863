"""Fit a microscope's pupil to its images."""

from napari_epp.calibration.fit import ChannelCrops, finalised, fit_bead, fit_pupil
from napari_epp.calibration.phase_retrieval import STAGE, Crop

__all__ = ["STAGE", "ChannelCrops", "Crop", "finalised", "fit_bead", "fit_pupil"]
