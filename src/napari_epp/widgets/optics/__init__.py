"""The choice of PSF, which the three widgets share."""
