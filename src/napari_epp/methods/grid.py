"""The periodic grid: the image, and a margin that stands for the unknown scene around it."""

import numpy as np
from scipy import fft, ndimage

from napari_epp.common import Array, Shape, along
from napari_epp.numerics import workers
from napari_epp.psf import reach

LEAST_GAP = 4  # lets the scene pass from one border's values to the opposite's
HOLD = 0.25  # the share of the margin over which each border's values are first kept


def margin(kernel: Array) -> Shape:
    """How far the scene is modelled beyond each border. Volumes gain nothing from the tails."""
    return reach(kernel, 0.8 if len(kernel) > 1 else 0.99)


def padded_shape(shape: Shape, psf_reach: Shape) -> Shape:
    """A wide gap keeps a border from depending on its opposite, and so on which tile it is in."""

    def padded(n: int, r: int) -> int:
        affordable = min(16 + 3 * r, n // 4) if shape[0] == 1 else min(12, n // 10)
        gap = max(affordable, LEAST_GAP)
        return fft.next_fast_len(n + min(2 * r, max(n, 32)) + gap, real=True)

    return tuple(1 if n == 1 else padded(n, r) for n, r in zip(shape, psf_reach, strict=True))


class Grid:
    """The image sits at index 0, and the margin follows it on each axis."""

    def __init__(self, image_shape: Shape, kernel: Array) -> None:
        self.shape = padded_shape(image_shape, margin(kernel))
        self.seen = tuple(map(slice, image_shape))
        self._workers = workers(int(np.prod(self.shape)))
        self._outer_axes = [axis for axis in (0, 1) if self.shape[axis] > 1]

    def extend(self, image: Array) -> Array:
        """The image with a first guess at the margin: a fade from each border to its opposite."""
        out = np.empty(self.shape, np.float32)
        out[self.seen] = image
        for axis, (n, size) in enumerate(zip(image.shape, self.shape, strict=True)):
            if n == size:
                continue
            known = out[(slice(None),) * (axis + 1) + self.seen[axis + 1 :]]
            before = (slice(None),) * axis
            first, last = (
                ndimage.gaussian_filter(known[(*before, slice(i, i + 1))], 1) for i in (0, n - 1)
            )
            position = (np.arange(size - n) + 0.5) / (size - n)
            fade = np.sin(np.pi / 2 * np.clip((position - HOLD) / (1 - 2 * HOLD), 0, 1)) ** 2
            fade = fade.astype(np.float32).reshape(along(axis, 3))
            known[(*before, slice(n, None))] = last + fade * (first - last)
        return out

    def forward(self, x: Array) -> Array:
        spectrum: Array = fft.rfftn(x, axes=[*self._outer_axes, 2], workers=self._workers)
        return spectrum

    def inverse(self, spectrum: Array) -> Array:
        """The inverse transform, which uses `spectrum` as scratch space."""
        spectrum = fft.ifftn(
            spectrum, axes=self._outer_axes, overwrite_x=True, workers=self._workers
        )
        x: Array = fft.irfft(spectrum, self.shape[2], workers=self._workers)
        return x

    def filtered(self, x: Array, response: Array) -> Array:
        spectrum = self.forward(x)
        spectrum *= response
        return self.inverse(spectrum)
