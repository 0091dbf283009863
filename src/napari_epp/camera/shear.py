"""Which way a stack's PSF is sheared, if at all.

A specimen may lean any way, and one that lies on the coverslip looks upright in a skewed stack. But
none has detail at frequencies that the true PSF blocks. So of two PSFs, the wrong one blocks more
of the image's power where the other passes it. A shear only moves frequencies along z, so the two
sets that are compared hold the same noise.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from napari_epp.camera.sample import Sample
from napari_epp.common import Array

PASSED = 1e-3  # of the power
CONTRAST = 10  # by which one PSF must pass more power than the other
# The ratios of power that decide. A specimen's own shape gave up to 1.4 and 1.1.
MEAN_EXCESS, MEDIAN_EXCESS = 1.5, 1.3
SIGMAS = 8.0  # by which a ratio must stand out; they count for less, as the taper ties neighbours


class Shears:
    """Kernels are upright, and a drift moves each plane that many pixels further along y."""

    def __init__(self, sample: Sample) -> None:
        self._crop, self._fade = sample.crops[0], sample.fades[0]

    def is_upright(self, kernel: Array, drift: float) -> bool:
        """Return whether the image refutes the drift in both directions.

        The mean finds faint detail. The median is not swayed by a sloping layer, whose power lies
        in a few frequencies.
        """
        upright, *sheared = (self._blur(kernel, shift) for shift in (0, drift, -drift))
        return any(
            all(self._refutes(upright, other, typical, excess) for other in sheared)
            for typical, excess in ((np.mean, MEAN_EXCESS), (np.median, MEDIAN_EXCESS))
        )

    def direction(self, kernel: Array, drift: float) -> int | None:
        """Return 1 if the image refutes the opposite drift, −1 if this one, and else None."""
        same, opposite = self._blur(kernel, drift), self._blur(kernel, -drift)
        if self._refutes(same, opposite, np.mean, MEAN_EXCESS):
            return 1
        return -1 if self._refutes(opposite, same, np.mean, MEAN_EXCESS) else None

    def _refutes(
        self, blur: Array, rival: Array, typical: Callable[[Array], float], excess: float
    ) -> bool:
        ours, theirs = (
            self._power[(first > PASSED) & (first > CONTRAST * second)]
            for first, second in ((blur, rival), (rival, blur))
        )
        if not (ours.size and theirs.size):
            return False
        chance = np.exp(SIGMAS * np.sqrt(1 / ours.size + 1 / theirs.size))
        return bool(typical(ours) > max(excess, chance) * typical(theirs))

    @cached_property
    def _power(self) -> Array:
        """The power spectrum without what all planes share, such as a camera's fixed pattern."""
        changing = self._crop - np.average(self._crop, axis=0, weights=self._fade)
        return np.abs(fft.rfftn(changing * self._fade)[1:]) ** 2

    def _blur(self, kernel: Array, drift: float) -> Array:
        """Return |H|² at the frequencies of `_power`."""
        planes, rows, columns = self._crop.shape
        z, y, x = (np.arange(n) - n // 2 for n in kernel.shape)
        fz, fy, fx = fft.fftfreq(planes)[1:], fft.fftfreq(rows), fft.rfftfreq(columns)
        lateral = _waves(fy, y) @ (kernel.astype(np.float32) @ _waves(fx, x).T)
        sheared = lateral * _waves(drift * z, fy)[..., None]
        return np.abs(np.tensordot(_waves(fz, z), sheared, 1)) ** 2


def _waves(frequencies: Array, places: Array) -> Array:
    return np.exp(-2j * np.pi * np.outer(frequencies, places)).astype(np.complex64)
