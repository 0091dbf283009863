"""Fit a microscope's pupil to its images."""

__all__ = []
