"""The periodic grid: the image, and a margin that stands for the unknown scene around it."""

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.numerics import Fourier, aligned, extended, fast_shape
from napari_epp.psf import reach

LEAST_GAP = 4  # lets the scene pass from one border's values to the opposite's
LONGEST_FOR_THIN = 48  # margin of a thin stack, whose haze would otherwise wrap around into it
HOLD = 0.25  # the share of the margin over which each border's values are first kept


def margin(kernel: Array) -> Shape:
    """How far the scene is modelled beyond each border. Volumes gain nothing from the tails."""
    return reach(kernel, 0.8 if len(kernel) > 1 else 0.99)


def padded_shape(shape: Shape, psf_reach: Shape) -> Shape:
    """A wide gap keeps a border from depending on its opposite, and so on which tile it is in."""

    def padded(n: int, r: int) -> int:
        affordable = min(16 + 3 * r, n // 4) if shape[0] == 1 else min(12, n // 10)
        return n + min(2 * r, max(n, LONGEST_FOR_THIN)) + max(affordable, LEAST_GAP)

    pairs = zip(shape, psf_reach, strict=True)
    return fast_shape(tuple(1 if n == 1 else padded(n, r) for n, r in pairs))


class Margins:
    """The image sits at index 0, and the margin follows it on each axis."""

    def __init__(self, image_shape: Shape, psf_reach: Shape) -> None:
        self.shape = padded_shape(image_shape, psf_reach)
        self.seen = tuple(map(slice, image_shape))

    def empty(self) -> Array:
        return aligned(self.shape)

    def extend(self, image: Array) -> Array:
        """The image with a first guess at the margin."""
        return extended(image, self.empty(), HOLD)


class Grid(Margins, Fourier):
    """The margins, with the transforms of their shape."""

    def __init__(self, image_shape: Shape, psf_reach: Shape) -> None:
        Margins.__init__(self, image_shape, psf_reach)
        Fourier.__init__(self, self.shape)

    def gaussian(self, sigmas: Array | tuple[float, ...]) -> Array:
        """The response of a sampled Gaussian, which is nowhere negative however narrow it is."""
        responses = []
        for frequency, sigma, n in zip(self.frequencies(), sigmas, self.shape, strict=True):
            offsets = np.arange(-(half := int(4 * sigma + 0.5) * (n > 1)), half + 1)
            weights = np.exp(-((offsets / (sigma or 1)) ** 2) / 2)
            response = np.cos(frequency[..., None] * offsets) @ (weights / weights.sum())
            responses.append(np.where(np.abs(response) > 1e-9, response, 0).astype(np.float32))
        z, y, x = responses
        # Broadcasting over the short last axis would be several times as slow.
        plane = np.repeat(y, x.size, axis=2) * np.repeat(x, y.shape[3], axis=3)
        return z * plane

    def mean_response(self, response: Array) -> float:
        """Over all of the grid's frequencies."""
        rows = np.broadcast_to(response, self.spectrum_shape).sum(axis=0)
        return float(np.sum(rows * self.twins(), dtype=float) / np.prod(self.shape))
