"""A first look at the scene: the crops after Wiener filtering."""

from collections.abc import Iterator

import numpy as np

from napari_epp.camera import Camera
from napari_epp.common import Array
from napari_epp.methods.adaptive.differences import Differences
from napari_epp.methods.adaptive.problem import psf_widths
from napari_epp.methods.adaptive.spectrum import SpectrumFit
from napari_epp.methods.grid import Grid, margin
from napari_epp.numerics import f32, power_of
from napari_epp.tuning import TUNING

SAMPLES = 40_000
WIDEST_MARGIN = (6, 16, 16)  # the crops fade out towards their borders, so it matters little


class Pilot:
    """Averages over it weigh the pixels as the spectrum did. Crops are light above background."""

    def __init__(
        self, crops: list[Array], fades: list[Array], kernel: Array, fit: SpectrumFit
    ) -> None:
        self.fit, self.widths = fit, psf_widths(kernel)
        self.grid = grid = Grid(crops[0].shape, tuple(map(min, margin(kernel), WIDEST_MARGIN)))
        transfer = grid.transfer(kernel)
        orders = [Differences(grid, share, fit.aspect).symbol() for share in (0, 1)]
        precision = fit.gradient_weight * orders[0] + fit.hessian_weight * orders[1]
        self.power = power = power_of(transfer)
        inverse = 1 / (power + fit.noise_variance * precision + f32(1e-30))
        crossover = power * inverse * (1 - power * inverse) + f32(1e-30)

        def at_crossover(response: Array) -> float:
            """Its mean over the frequencies where the data give way to the prior."""
            return grid.mean_response(crossover * response) / grid.mean_response(crossover)

        # The weight with which either order alone would match the fit there.
        self.equivalents = at_crossover(precision) / np.array([at_crossover(o) for o in orders])
        self.blur_share = at_crossover(1 - power)  # 0 when only denoising
        self._crops = [grid.extend(crop) for crop in crops]
        self._spectra = [grid.forward(crop) for crop in self._crops]
        self.transfer, self._inverse = transfer, inverse
        self.images = self._filtered(transfer * inverse)
        self._weights = self.samples([fade**2 for fade in fades])

    def _filtered(self, response: Array) -> list[Array]:
        grid, spare = self.grid, self.grid.empty_spectrum()
        return [grid.inverse(grid.multiply(s, response, True, spare)) for s in self._spectra]

    def fits(self) -> Iterator[tuple[Array, Array]]:
        """Each crop on the grid, and its pilot blurred again."""
        return zip(self._crops, self._filtered(self.power * self._inverse), strict=True)

    def samples(self, images: list[Array]) -> Array:
        stride = len(images) * images[0][self.grid.seen].size // SAMPLES | 1
        picks = [image[self.grid.seen].ravel()[::stride] for image in images]
        return np.concatenate(picks, dtype=float)

    def mean(self, samples: Array) -> float:
        return float(np.mean(np.sum(samples * self._weights, axis=-1)) / self._weights.sum())

    def thinness(self) -> float:
        """The share of the scene's energy that lies in structures as thin as the PSF."""
        broad = self.grid.gaussian(TUNING.thin_widths * self.widths)
        # Broad patterns that the PSF hardly passes are mostly made up, by the guess at the margin.
        response = self.transfer / (1 / self._inverse + f32(TUNING.least_broad_power) * broad**2)
        x, detail = (self.samples(self._filtered(r)) for r in (response, response * (1 - broad)))
        return self.mean(detail**2) / (self.mean(x**2) + 1e-30)

    def photons(self, camera: Camera) -> float:
        """How many the typical photon has for company within a PSF's width."""
        light = np.maximum(self.samples(self._filtered(self.grid.gaussian(self.widths))), 0)
        volume = np.prod(np.maximum(2 * np.sqrt(np.pi) * self.widths, 1))
        return volume * self.mean(light**2) / (self.mean(light) * camera.gain + 1e-30)

    def blobs(self, camera: Camera) -> list[Array]:
        """The crops' detail at the PSF's scale, over the noise there.

        Spots and lines skew it towards the bright side. Edges, texture and noise do not, and
        neither a background nor haze changes it.
        """
        narrow, wide = (self.grid.gaussian(widths * self.widths) for widths in TUNING.blob_widths)
        pairs = zip(self._filtered(narrow - wide), self._filtered(wide), strict=True)
        return [(band / np.sqrt(camera.variance(level)))[self.grid.seen] for band, level in pairs]
