"""The adaptive method's margins, with spectra in SciPy's plain order."""

from scipy import fft

from napari_epp.common import Array, Shape
from napari_epp.methods import Margins, margin
from napari_epp.numerics import workers


class PlainGrid(Margins):
    def __init__(self, image_shape: Shape, kernel: Array) -> None:
        super().__init__(image_shape, margin(kernel))

    def forward(self, x: Array) -> Array:
        return fft.rfftn(x, workers=workers(x.size))

    def inverse(self, spectrum: Array) -> Array:
        return fft.irfftn(spectrum, self.shape, workers=workers(2 * spectrum.size))

    def filtered(self, x: Array, response: Array) -> Array:
        return self.inverse(self.forward(x) * response)
