"""What `Fourier` asks of an FFT, and SciPy's as one answer. Arguments have been checked by then.

A spectrum is float32, with the axes (real or imaginary part, z, lateral frequency).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_epp.common import Array, Shape
from napari_epp.numerics.operators import fourier_frequencies, twins
from napari_epp.numerics.threads import workers


class Factor(NamedTuple):
    """What a spectrum is multiplied by: 1 if `parts` is empty, a real response, or a spectrum."""

    parts: Array  # none, one or two along the first axis
    sign: float = 1.0  # of the imaginary part


class Engine(ABC):
    """`axial` and `lateral` (y and x, which broadcast together) are in radians per pixel.

    `twins` says for how many of a plane's frequencies each lateral one stands.
    """

    axial: Array
    lateral: tuple[Array, Array]
    twins: Array

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None: ...

    @abstractmethod
    def inverse(self, spectrum: Array, out: Array) -> None:
        """It may use `spectrum` as scratch space."""

    @abstractmethod
    def mix(
        self,
        inputs: Sequence[tuple[Array, Factor]],
        common: Factor,
        outputs: Sequence[tuple[Array, Factor]],
    ) -> None:
        """As `Fourier.mix`."""


class ScipyEngine(Engine):
    def __init__(self, shape: Shape) -> None:
        z, y, x = fourier_frequencies(shape)
        self.axial, self.lateral = z.ravel(), (y[0], x[0])
        self.twins = np.tile(twins(shape), shape[1])
        self._shape = shape

    def forward(self, x: Array, out: Array) -> None:
        spectrum = self._forward(x)
        out[0], out[1] = spectrum.real, spectrum.imag

    def inverse(self, spectrum: Array, out: Array) -> None:
        self._inverse(_as_numbers(Factor(spectrum)), out)

    def mix(
        self,
        inputs: Sequence[tuple[Array, Factor]],
        common: Factor,
        outputs: Sequence[tuple[Array, Factor]],
    ) -> None:
        total = sum(self._forward(x) * _as_numbers(factor) for x, factor in inputs)
        total = total * _as_numbers(common)
        for out, factor in outputs:
            self._inverse(total * _as_numbers(factor), out)

    def _forward(self, x: Array) -> Array:
        return fft.rfftn(x, self._shape, workers=workers(x.size)).reshape(self._shape[0], -1)

    def _inverse(self, spectrum: Array, out: Array) -> None:
        spectrum = spectrum.reshape(*self._shape[:2], -1)
        out[...] = fft.irfftn(spectrum, self._shape, workers=workers(out.size))[: len(out)]


def _as_numbers(factor: Factor) -> Array:
    parts, sign = factor
    if len(parts) < 2:
        return parts[0] if len(parts) else np.ones((), np.float32)
    return parts[0] + np.complex64(1j * sign) * parts[1]
