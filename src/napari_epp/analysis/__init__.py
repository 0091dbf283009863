"""Measurements on images, and the classic methods to compare with."""
