"""Whole images: their channels, time points and tiles."""
