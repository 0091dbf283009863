"""How much of its surroundings a tile must see to come out as it would in the whole image."""

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.methods.adaptive.model import colour_of
from napari_epp.methods.adaptive.prior import Prior
from napari_epp.methods.settings import Settings
from napari_epp.numerics import Fourier, fast_shape
from napari_epp.psf import reach

TAIL = 0.004
LONGEST = 22  # PSF radii; only blurs with sharp rims, such as the disk, ring that far
PRIOR_REACH = 8


def halo(kernel: Array, settings: Settings, prior: Prior) -> Shape:
    """For each axis, the distance beyond which the Wiener filter's response is negligible."""
    kernel = colour_of(settings).within_band(kernel)
    extent = reach(kernel)
    side = 512 if len(kernel) == 1 else 128
    shape = fast_shape(tuple(max(side, 4 * r) if r else 1 for r in extent))
    if max(shape) == 1:
        return (0, 2 * PRIOR_REACH, 2 * PRIOR_REACH)
    fourier = Fourier(shape)
    transfer = fourier.transfer(kernel)
    divisor = transfer.power() + prior.penalty(fourier, settings)
    energy = fourier.inverse(transfer * (1 / divisor)) ** 2
    halos = []
    for axis, n in enumerate(shape):
        profile = np.moveaxis(energy, axis, 0).reshape(n, -1).sum(axis=1, dtype=float)
        beyond = np.bincount(np.minimum(np.arange(n), n - np.arange(n)), profile)[::-1].cumsum()
        longest = min(LONGEST * max(extent[axis], 2), side // 3)
        needed = max(min(int(np.sum(beyond > TAIL**2)), longest), extent[axis])
        halos.append(needed + PRIOR_REACH)
    return tuple(halos)
