"""Fit a microscope's pupil to its images."""

from napari_epp.calibration.fit import ChannelCrops, fit_bead, fit_pupil, round_and_register
from napari_epp.calibration.phase_retrieval import STAGE, Crop

__all__ = ["STAGE", "ChannelCrops", "Crop", "fit_bead", "fit_pupil", "round_and_register"]
