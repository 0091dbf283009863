"""Blur and differences without matrices, and their spectra."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, sparse

from napari_epp.common import Array, Shape
from napari_epp.numerics.periodic import wrapped
from napari_epp.numerics.threads import workers


def _convolve(x: Array, kernel: Array, mode: str = "full") -> Array:
    from scipy.signal import fftconvolve  # slow to import

    return fftconvolve(x, kernel, mode)


def autocorrelation(kernel: Array, axes: tuple[int, ...] | None = None) -> Array:
    """Every run needs it, and importing scipy.signal would add half a second to the command."""
    axes = axes or tuple(range(kernel.ndim))
    shape = [fft.next_fast_len(2 * kernel.shape[axis] - 1, real=True) for axis in axes]
    spectrum = fft.rfftn(kernel, shape, axes)
    lags = fft.irfftn(spectrum.real**2 + spectrum.imag**2, shape, axes)
    for axis in axes:
        lags = lags.take(np.arange(1 - kernel.shape[axis], kernel.shape[axis]), axis)
    return lags


def per_axis(matrices: Sequence[Array], x: Array) -> Array:
    """The Kronecker product of `matrices` applied to `x`."""
    for axis, matrix in enumerate(matrices):
        moved = np.moveaxis(x, axis, 0)
        product = matrix @ moved.reshape(len(moved), -1)
        x = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    return x


class ReflexiveBlur:
    """A: convolution of an image whose scene continues as its mirror image."""

    def __init__(self, kernel: Array, shape: Shape) -> None:
        self.kernel = kernel
        self._mirrors = [
            sparse.eye_array(n, format="csr")[np.pad(np.arange(n), m // 2, "symmetric")]
            for n, m in zip(shape, kernel.shape, strict=True)
        ]

    def forward(self, x: Array) -> Array:
        return _convolve(per_axis(self._mirrors, x), self.kernel, "valid")

    def adjoint(self, y: Array) -> Array:
        spread = _convolve(y, np.flip(self.kernel))
        return per_axis([mirror.T for mirror in self._mirrors], spread)


def gradient_matrix(shape: Shape) -> sparse.csr_array:
    """L: the forward differences along every axis, stacked."""

    def differences(axis: int) -> sparse.csr_array:
        factors = [sparse.eye_array(n, format="csr") for n in shape]
        factors[axis] = factors[axis][1:] - factors[axis][:-1]
        return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)

    return sparse.vstack([differences(axis) for axis in range(len(shape))], format="csr")


def cosine_frequencies(shape: Shape) -> tuple[Array, ...]:
    """Radians per pixel of the DCT's basis vectors, one broadcastable array for each axis."""
    return np.ix_(*(np.pi * np.arange(n) / n for n in shape))


def fourier_frequencies(shape: Shape) -> tuple[Array, ...]:
    """The same for the real FFT."""
    cycles = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    return np.ix_(*(2 * np.pi * f for f in cycles))


def twins(shape: Shape) -> Array:
    """How many frequencies each column of the real FFT stands for."""
    columns = np.arange(shape[-1] // 2 + 1)
    return np.where(2 * columns % shape[-1], 2, 1).astype(np.float32)


def difference_power(frequency: Array) -> Array:
    """The squared response of a forward difference."""
    return np.square(2 * np.sin(frequency / 2))


def cosine_response(kernel: Array, shape: Shape) -> Array:
    """The eigenvalues, in DCT order, of reflexive blur by a kernel symmetric on each axis."""
    cosines = [
        np.cos(np.outer(frequency, np.arange(m) - m // 2))
        for frequency, m in zip(cosine_frequencies(shape), kernel.shape, strict=True)
    ]
    return per_axis(cosines, kernel)


def transfer_function(kernel: Array, shape: Shape, dtype: DTypeLike = np.float32) -> Array:
    """The real FFT of a kernel wrapped onto a periodic grid, with its origin at index 0."""
    folded = wrapped(kernel.astype(dtype), shape)
    spectrum: Array = fft.rfftn(folded, workers=workers(folded.size))
    return spectrum


def is_symmetric(kernel: Array) -> bool:
    """Whether the kernel equals its mirror image along each axis."""
    tolerance = 1e-7 * np.abs(kernel).max()
    return all(np.abs(kernel - np.flip(kernel, a)).max() <= tolerance for a in range(kernel.ndim))
