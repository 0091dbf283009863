"""How far a sheared PSF leans."""

import numpy as np

from napari_epp.common import Array

BRIGHT = 0.1  # of the peak
LEAST_CORRELATION = 0.5  # between z and y or x; a bent or slightly tilted PSF stays below it


def lean(kernel: Array) -> Array:
    """The pixels (y, x) by which its bright part moves from plane to plane; 0 if it is upright."""
    bright = np.unravel_index(np.flatnonzero(kernel > BRIGHT * kernel.max()), kernel.shape)
    spread = np.cov(bright, aweights=kernel[bright], bias=True)
    variances = spread.diagonal() + 1e-9
    leans = spread[0, 1:] ** 2 > LEAST_CORRELATION**2 * variances[0] * variances[1:]
    return leans * spread[0, 1:] / variances[0]
