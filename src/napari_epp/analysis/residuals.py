"""Figures for a residual that is in units of the noise."""

import numpy as np

from napari_epp.common import Array


def residual_figures(residual: Array, axes: str) -> tuple[float, float]:
    """Its RMS, and the correlation between neighbouring pixels: 1 and 0 for pure noise.

    Pixels that were left out of the fit are zero, and do not count.
    """
    values = residual.astype(float)
    energy = float(np.sum(values**2))
    if not energy:
        return 0.0, 0.0
    lines = (np.moveaxis(values, axis, 0) for axis, letter in enumerate(axes) if letter in "YX")
    products = [np.sum(line[1:] * line[:-1]) for line in lines]
    return float(energy / np.count_nonzero(values)) ** 0.5, float(max(products) / energy)
