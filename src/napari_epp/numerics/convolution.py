"""Periodic convolution of float32 volumes (z, y, x), with every argument checked.

A response is a `Spectrum`, or a real array that is built entry by entry from
`Fourier.frequencies`. Its first axis is z and its second holds the frequencies of a plane, each in
an order that is the engine's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.numerics.fft import CompiledEngine, Engine, Factor, ScipyEngine, aligned, fast_shape
from napari_epp.numerics.jit import IS_JIT_DISABLED, f32, warn_uncompiled
from napari_epp.numerics.operators import wrapped

_ONE = Factor(np.empty((0, 1, 1), f32))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A complex frequency response, valid for a `Fourier` like the one that made it."""

    _parts: Array
    _layout: tuple[Shape, type[Engine]]
    _sign: float = 1.0

    @property
    def adjoint(self) -> "Spectrum":
        """The complex conjugate, which shares this memory."""
        return Spectrum(self._parts, self._layout, -self._sign)

    def power(self) -> Array:
        """Return the squared magnitude."""
        return np.einsum("i...,i...", self._parts, self._parts)

    def values(self) -> Array:
        """Return a copy as complex numbers; the inverse of `Fourier.spectrum`."""
        values = np.empty(self._parts.shape[1:], np.complex64)
        values.real, values.imag = self._parts
        return values if self._sign > 0 else values.conj()

    def __mul__(self, real: Array) -> "Spectrum":
        return replace(self, _parts=np.multiply(self._parts, real, out=aligned(self._parts.shape)))


Response: TypeAlias = Spectrum | Array | None  # None passes every frequency


class Fourier:
    """Transforms of one `fast_shape`.

    The compiled FFT takes a third of the time of SciPy's. That serves where numba does not, for
    single rows, and if `compiled` is false, which spares a first run the wait for the compiler.

    Examples
    --------
    >>> fourier, point = Fourier((1, 8, 8)), np.eye(1, 64, 9).reshape(1, 8, 8)
    >>> blur = fourier.transfer(np.array([[[0.0, 1, 2]]]))
    >>> np.abs(fourier.filtered(point, blur)[0, 1, :4]).round()
    array([0., 1., 2., 0.], dtype=float32)
    """

    def __init__(self, shape: Shape, compiled: bool = True) -> None:
        if shape != fast_shape(shape):
            raise ValueError(f"{shape} cannot be transformed")
        is_compiled = compiled and min(shape[1:]) > 1 and _compiles()
        self._engine = (CompiledEngine if is_compiled else ScipyEngine)(shape)
        self._layout = shape, type(self._engine)
        self.shape, self.spectrum_shape = shape, (shape[0], self._engine.multiplicity.size)

    def frequencies(self) -> tuple[Array, Array, Array]:
        """Return radians per pixel along z, y and x, each shaped to broadcast to a response."""
        y, x = (f.reshape(1, -1).astype(f32) for f in np.broadcast_arrays(*self._engine.lateral))
        return self._engine.axial.astype(f32)[:, None], y, x

    def multiplicity(self) -> Array:
        """Return how many of the full FFT's frequencies each entry of a response stands for."""
        return self._engine.multiplicity.reshape(1, -1)

    def mean_response(self, response: Array) -> float:
        """Average a response over all of the full FFT's frequencies."""
        lateral = np.broadcast_to(response, self.spectrum_shape).sum(axis=0)
        return float(np.sum(lateral * self.multiplicity(), dtype=float) / np.prod(self.shape))

    def gaussian(self, sigmas: Array | Sequence[float]) -> Array:
        """Return the response of a sampled Gaussian, which is never negative, however narrow."""
        frequencies = self._engine.axial, *self._engine.lateral
        z, y, x = map(_gaussian, frequencies, sigmas, self.shape)
        return z[:, None] * (y * x).ravel()

    def transfer(self, kernel: Array) -> Spectrum:
        """Return the spectrum of a kernel whose origin is at index `size // 2`."""
        return self.forward(wrapped(kernel.astype(f32), self.shape))

    def spectrum(self, values: Array) -> Spectrum:
        """Return the response that has these complex values."""
        parts = aligned((2, *self.spectrum_shape))
        parts[0], parts[1] = values.real, values.imag
        return Spectrum(parts, self._layout)

    def forward(self, x: Array) -> Spectrum:
        parts = aligned((2, *self.spectrum_shape))
        self._engine.forward(self._input(x), parts)
        return Spectrum(parts, self._layout)

    def inverse(self, spectrum: Spectrum) -> Array:
        parts, sign = self._factor(spectrum)
        scratch, out = aligned(parts.shape), aligned(self.shape)
        np.multiply(parts, np.array([1, sign], f32)[:, None, None], out=scratch)
        self._engine.inverse(scratch, out)
        return out

    def filtered(self, x: Array, response: Response, out: Array | None = None) -> Array:
        out = aligned(self.shape) if out is None else out
        self.mix([(x, response)], [(out, None)])
        return out

    def mix(
        self,
        inputs: Sequence[tuple[Array, Response]],
        outputs: Sequence[tuple[Array, Response]],
        common: Response = None,
    ) -> None:
        """out_k ← G_k C Σ_j F_j x_j, for one or two `inputs` (x, F) and `outputs` (out, G).

        An output may be an input's array. Either may have only the first planes: an input's others
        are zero, and an output's are not wanted.
        """
        if not 1 <= len(inputs) <= 2 or not 1 <= len(outputs) <= 2:
            raise ValueError("A mix has one or two inputs, and one or two outputs")
        self._engine.mix(
            [(self._input(x), self._factor(response)) for x, response in inputs],
            self._factor(common),
            [(self._output(out), self._factor(response)) for out, response in outputs],
        )

    def _input(self, x: Array) -> Array:
        if x.shape[1:] != self.shape[1:] or not 1 <= len(x) <= self.shape[0]:
            raise ValueError(f"The shape {x.shape} is not {self.shape}")
        return _as_c_float32(x)

    def _output(self, out: Array) -> Array:
        if not _is_c_float32(out):
            raise ValueError("An output must be a contiguous, writable float32 array")
        return self._input(out)

    def _factor(self, response: Response) -> Factor:
        if response is None:
            return _ONE
        if isinstance(response, Spectrum):
            if response._layout != self._layout:
                raise ValueError(f"The spectrum was not made by a transform like {self.shape}'s")
            return Factor(response._parts, response._sign)
        if np.iscomplexobj(response):
            raise ValueError("A complex response must be made a Spectrum first")
        if np.shape(response) != self.spectrum_shape:
            response = np.broadcast_to(response, self.spectrum_shape)
        return Factor(_as_c_float32(np.asarray(response))[None])


def _is_c_float32(x: Array) -> bool:
    """Return whether `x` is float32, contiguous, aligned and writable, as compiled loops need."""
    return x.dtype == f32 and x.flags.carray


def _as_c_float32(x: Array) -> Array:
    return x if _is_c_float32(x) else np.array(x, f32, order="C")


def _gaussian(frequency: Array, sigma: float, size: int) -> Array:
    index = np.rint(np.abs(frequency) / (2 * np.pi / size)).astype(int)
    return _gaussian_table(float(sigma), size)[np.minimum(index, size - index)]


@lru_cache(256)
def _gaussian_table(sigma: float, size: int) -> Array:
    """Return the response at 0 to size / 2 cycles."""
    half = int(4 * sigma + 0.5) if size > 1 else 0
    offsets = np.arange(-half, half + 1)
    weights = np.exp(-((offsets / (sigma or 1)) ** 2) / 2)
    step = 2 * np.pi / size
    table = np.cos(step * np.arange(size // 2 + 1)[:, None] * offsets) @ (weights / weights.sum())
    return np.where(np.abs(table) > 1e-9, table, 0).astype(f32)  # denormals would be slow


@cache
def _compiles() -> bool:
    """Test whether the compiled FFT works on this machine, by a round trip of a small volume."""
    if IS_JIT_DISABLED:
        return False
    x = np.arange(128, dtype=f32).reshape(-1, 8, 8)
    try:
        engine, out = CompiledEngine(x.shape), aligned(x.shape)
        engine.mix([(x, _ONE)], _ONE, [(out, _ONE)])
        engine.forward(out, spectrum := aligned((2, len(x), engine.multiplicity.size)))
        engine.inverse(spectrum, out)
        if not np.allclose(out, x, atol=1e-3):
            raise ArithmeticError("The compiled FFT is wrong")
    except Exception as error:
        warn_uncompiled(error)
        return False
    return True
