"""Tell the picture of one bead from a field of them."""

import numpy as np
from scipy import ndimage

from napari_epp.common import Array


def bead_count(pixels: Array) -> int:
    """Spots of at least half the brightest one's height, which a PSF's own rings never reach."""
    pixels = np.nan_to_num(np.squeeze(pixels).astype(np.float32))
    soft = ndimage.gaussian_filter(pixels - np.median(pixels), 1)
    return ndimage.label(ndimage.binary_dilation(soft > soft.max() / 2, iterations=3))[1]
