"""A first look at the scene: the crops after Wiener filtering."""

from collections.abc import Iterator

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive._kernels import Differences
from napari_epp.methods.adaptive.model import psf_widths
from napari_epp.methods.adaptive.spectrum import SpectrumFit
from napari_epp.methods.grid import Grid, margin
from napari_epp.numerics import Response, Spectrum, f32

SAMPLES = 40_000
WIDEST_MARGIN = (6, 16, 16)  # the crops fade out towards their borders, so it matters little


class Pilot:
    """Averages over it weigh the pixels as the spectrum did. Crops are light above background."""

    def __init__(
        self, crops: list[Array], fades: list[Array], kernel: Array, fit: SpectrumFit
    ) -> None:
        self.fit, self.widths = fit, psf_widths(kernel)
        self.grid = grid = Grid(crops[0].shape, tuple(map(min, margin(kernel), WIDEST_MARGIN)))
        self.blur = grid.transfer(kernel)
        orders = [Differences(grid, share, fit.aspect).symbol() for share in (0, 1)]
        precision = fit.gradient_weight * orders[0] + fit.hessian_weight * orders[1]
        self.power = power = self.blur.power()
        inverse = 1 / (power + fit.noise_variance * precision + f32(1e-30))
        crossover = power * inverse * (1 - power * inverse) + f32(1e-30)

        def at_crossover(response: Array) -> float:
            """Its mean over the frequencies where the data give way to the prior."""
            return grid.mean_response(crossover * response) / grid.mean_response(crossover)

        # The weight with which either order alone would match the fit there.
        self.equivalents = at_crossover(precision) / np.array([at_crossover(o) for o in orders])
        self._crops, self._inverse = [grid.extend(crop) for crop in crops], inverse
        self.images = self.filtered(self.blur.adjoint * inverse)
        self._weights = self.samples([fade**2 for fade in fades])

    def filtered(self, response: Response) -> list[Array]:
        return [self.grid.filtered(crop, response) for crop in self._crops]

    def wiener(self, damping: Array) -> Spectrum:
        """The Wiener filter, with `damping` added to its prior."""
        return self.blur.adjoint * (1 / (1 / self._inverse + damping))

    def fits(self) -> Iterator[tuple[Array, Array]]:
        """Each crop on the grid, and its pilot blurred again."""
        return zip(self._crops, self.filtered(self.power * self._inverse), strict=True)

    def samples(self, images: list[Array]) -> Array:
        stride = len(images) * images[0][self.grid.seen].size // SAMPLES | 1
        picks = [image[self.grid.seen].ravel()[::stride] for image in images]
        return np.concatenate(picks, dtype=float)

    def mean(self, samples: Array) -> float:
        return float(np.mean(np.sum(samples * self._weights, axis=-1)) / self._weights.sum())
