"""The real FFT of a float32 volume, laid out for speed.

y is transformed first, on eight columns at once, with pairs of rows as complex numbers. Squares
of 8 × 8 are then transposed, so that x and z run on eight rows at once. A spectrum keeps that
layout: (real or imaginary part, z, block of rows, x, row in the block), with z and x unsorted.
A real response has the last four of those axes.
"""

import math

import numpy as np
from scipy.fft import next_fast_len

from napari_epp.common import Array, Shape
from napari_epp.numerics.butterflies import Stages, stages, transform
from napari_epp.numerics.compiling import compiled, f32, inlined, needs_compiling, u64
from napari_epp.numerics.lanes import (
    LANES,
    broadcast,
    conjugate,
    load,
    prefetch,
    scaled,
    store,
    times_minus_i,
    transpose,
)
from napari_epp.numerics.periodic import wrapped
from napari_epp.numerics.threads import in_parts, over_pixels

MULTIPLES = (1, LANES, LANES)  # of the lengths; y follows x, so that neither is special
Z_WIDTH = 512  # floats of each plane that go through all stages along z while in the cache
CACHE_LINE = 16  # floats
SQUARE = LANES * LANES


def fast_shape(shape: Shape) -> Shape:
    """The smallest shape that holds this one and can be transformed. Lengths of 1 stay."""
    return tuple(
        1 if n == 1 else unit * next_fast_len(-(-n // unit), real=True)
        for n, unit in zip(shape, MULTIPLES, strict=True)
    )


def is_first_run() -> bool:
    """Whether the next solve must compile its loops, which takes some seconds."""
    return needs_compiling(_along_y)


def aligned(shape: Shape) -> Array:
    """An empty float32 array that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(math.prod(shape) + CACHE_LINE, f32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + math.prod(shape)].reshape(shape)


def power_of(spectrum: Array) -> Array:
    """Its squared magnitude, as a real response."""
    return np.einsum("i...,i...", spectrum, spectrum)


class Fourier:
    """Transforms of one `fast_shape`. Along y and x, an axis of length 1 is repeated to fit."""

    def __init__(self, shape: Shape) -> None:
        if shape != fast_shape(shape):
            raise ValueError(f"{shape} cannot be transformed")
        self.shape, self._whole = shape, tuple(map(max, shape, MULTIPLES))
        planes, rows, columns = self._whole
        self.spectrum_shape = (planes, rows // 2 // LANES + 1, columns, LANES)
        self.z_stages, self._y, self._x = stages(planes), stages(rows // 2), stages(columns)
        self._y_roots = np.exp(-2j * np.pi * np.arange(rows // 2 + 1) / rows).astype(np.complex64)
        self._y_places = 2 * LANES * np.argsort(self._y.order)[np.r_[0 : rows // 2, 0]]

    def frequencies(self) -> tuple[Array, Array, Array]:
        """Radians per pixel along z, y and x, each shaped to broadcast to a response."""
        z, x = (2 * np.pi * np.fft.fftfreq(len(s.order))[s.order] for s in (self.z_stages, self._x))
        y = 2 * np.pi * np.minimum(self._rows() / self._whole[1], 0.5)
        return z.astype(f32).reshape(-1, 1, 1, 1), y.astype(f32), x.astype(f32).reshape(1, 1, -1, 1)

    def twins(self) -> Array:
        """How many of the volume's frequencies each entry of a response stands for."""
        (_, rows, columns), row = self.shape, self._rows()
        along_y = np.where(2 * row > rows, 0, np.where(2 * row % rows, 2, 1))
        return (along_y * (self._x.order < columns)[:, None]).astype(f32)

    def _rows(self) -> Array:
        return np.arange(self.spectrum_shape[1] * LANES).reshape(1, -1, 1, LANES)

    def empty_spectrum(self) -> Array:
        return aligned((2, *self.spectrum_shape))

    def forward(self, x: Array, out: Array | None = None) -> Array:
        if x.shape != self.shape:
            raise ValueError(f"{x.shape} is not {self.shape}")
        spectrum = self.empty_spectrum() if out is None else out
        self.forward_in_planes(x, spectrum)
        self._along_z(spectrum, inverse=False)
        return spectrum

    def inverse(self, spectrum: Array, out: Array | None = None) -> Array:
        """The inverse transform, which uses `spectrum` as scratch space."""
        self._along_z(spectrum, inverse=True)
        return self.inverse_in_planes(spectrum, aligned(self.shape) if out is None else out)

    def forward_in_planes(self, x: Array, out: Array) -> None:
        """All of `forward` but its last step, for a loop that calls `along_z` on parts itself.

        `x` may be the first planes alone, if the others are zero.
        """
        if self._whole != self.shape:
            x = np.broadcast_to(x, (len(x), *self._whole[1:])).copy()
        out[:, len(x) :] = 0
        self._across_planes(np.ascontiguousarray(x, f32), out, inverse=False)

    def inverse_in_planes(self, spectrum: Array, out: Array) -> Array:
        """All of `inverse` but its first step, for as many of the first planes as `out` has."""
        x = out if self._whole == self.shape else aligned((len(out), *self._whole[1:]))
        self._across_planes(x, spectrum, inverse=True)
        if x is not out:
            out[...] = x[tuple(map(slice, out.shape))]
        return out

    @property
    def z_parts(self) -> int:
        return -(-math.prod(self.spectrum_shape[1:]) // Z_WIDTH)

    def transfer(self, kernel: Array) -> Array:
        """The spectrum of a kernel that is wrapped onto the grid, with its origin at index 0."""
        folded = wrapped(kernel.astype(f32), self.shape)
        if self._whole == self.shape:
            return self.forward(folded)
        padding = [(0, whole - n) for whole, n in zip(self._whole, self.shape, strict=True)]
        return Fourier(self._whole).forward(np.pad(folded, padding))

    def multiply(
        self, spectrum: Array, by: Array, adjoint: bool = False, out: Array | None = None
    ) -> Array:
        """By a real response, by a spectrum or by that one's conjugate; in place without `out`."""
        out = spectrum if out is None else out
        if by.shape == spectrum.shape:
            over_pixels(_times_complex, *spectrum, *by, f32(-1 if adjoint else 1), *out)
        else:
            np.multiply(spectrum, by, out=out)
        return out

    def filtered(
        self, x: Array, response: Array, out: Array | None = None, adjoint: bool = False
    ) -> Array:
        return self.inverse(self.multiply(self.forward(x), response, adjoint), out)

    def _across_planes(self, x: Array, spectrum: Array, inverse: bool) -> None:
        planes, blocks, columns, _ = self.spectrum_shape
        along_y = x, spectrum, self._y, self._y_roots, self._y_places, inverse
        if planes > 1:
            in_parts(_whole_planes, len(x), x.size, self._x, *along_y)
            return
        if inverse:
            in_parts(_along_x, blocks, x.size, spectrum, self._x, inverse)
        in_parts(_along_y, columns // LANES, x.size, *along_y)
        if not inverse:
            in_parts(_along_x, blocks, x.size, spectrum, self._x, inverse)

    def _along_z(self, spectrum: Array, inverse: bool) -> None:
        if self.shape[0] > 1:
            in_parts(along_z, self.z_parts, spectrum.size, spectrum, self.z_stages, inverse)


@compiled
def _whole_planes(
    first: int,
    end: int,
    x_stages: Stages,
    x: Array,
    spectrum: Array,
    y_stages: Stages,
    roots: Array,
    places: Array,
    inverse: bool,
) -> None:
    """y and x of one plane after another, while it is in the cache."""
    blocks, strips = spectrum.shape[2], x.shape[2] // LANES
    for z in range(first, end):
        if inverse:
            _along_x(z * blocks, (z + 1) * blocks, spectrum, x_stages, inverse)
        _along_y(z * strips, (z + 1) * strips, x, spectrum, y_stages, roots, places, inverse)
        if not inverse:
            _along_x(z * blocks, (z + 1) * blocks, spectrum, x_stages, inverse)


@compiled
def _along_x(first: int, end: int, spectrum: Array, steps: Stages, inverse: bool) -> None:
    data, size, lanes = spectrum.ravel(), spectrum.shape[3] * LANES, spectrum.shape[4]
    for block in range(first, end):
        transform(data, block * size, block * size + len(data) // 2, lanes, lanes, steps, inverse)


@compiled
def along_z(first: int, end: int, spectrum: Array, steps: Stages, inverse: bool) -> None:
    data, plane = spectrum.ravel(), spectrum.size // 2 // spectrum.shape[1]
    for part in range(first, end):
        start = part * Z_WIDTH
        width = min(Z_WIDTH, plane - start)
        transform(data, start, start + len(data) // 2, plane, width, steps, inverse)


@inlined
def store_run(spectrum: Array, start: u64, count: u64, runs: Array, first: int) -> None:
    """Copy rows `first` and the next of `runs` into a flat spectrum's real and imaginary parts."""
    for k in range(2):
        for i in range(count):
            spectrum[k, start + i] = runs[first + k, i]


@compiled
def _along_y(
    first: int,
    end: int,
    volume: Array,
    spectrum: Array,
    steps: Stages,
    roots: Array,
    places: Array,
    inverse: bool,
) -> None:
    """Strips of eight columns, between the volume and the spectrum.

    With Z the transform of the even rows plus i times the odd ones, and h half the rows,
    X(k) = E + O and X(h − k) = (E − O)*, where E = (Z(k) + Z(h − k)*) / 2 and
    O = −i root(k) (Z(k) − Z(h − k)*) / 2.
    """
    x, data, (_, rows, columns) = volume.ravel(), spectrum.ravel(), volume.shape
    half, blocks, lanes = rows // 2, spectrum.shape[2], spectrum.shape[4]
    apart, strips = blocks * SQUARE, columns // LANES
    line, found = np.empty(rows * LANES, f32), np.zeros(2 * apart, f32)
    for strip in range(first, end):
        corner = strip // strips * rows * columns + strip % strips * LANES
        # The processor cannot foresee a strip's jumps, so each fetches half of a later pair.
        ahead = CACHE_LINE if strip % strips + 2 < strips else (rows - 1) * columns + CACHE_LINE
        square = (strip // strips * blocks * strips + strip % strips) * SQUARE
        if inverse:
            for block in range(blocks):
                at = square + block * strips * SQUARE
                _fetch_square(data, at + SQUARE)
                transpose(data, at, found, block * SQUARE)
                transpose(data, at + len(data) // 2, found, block * SQUARE + apart)
            for k in range(half // 2 + 1):
                i, j, p, q = k * LANES, (half - k) * LANES, places[k], places[half - k]
                a, b = load(found, i, i + apart), conjugate(load(found, j, j + apart))
                odd = times_minus_i(conjugate(broadcast(roots[k])) * (b - a))
                store(line, q, q + LANES, conjugate(a + b - odd))
                store(line, p, p + LANES, a + b + odd)
        else:
            for k in range(half):
                at = corner + 2 * k * columns
                prefetch(x, at + ahead + strip % 2 * columns)
                store(line, 2 * k * LANES, (2 * k + 1) * LANES, load(x, at, at + columns))
        transform(line, lanes - LANES, lanes, 2 * lanes, lanes, steps, inverse)
        if inverse:
            for k in range(half):
                at, pair = corner + 2 * k * columns, load(line, 2 * k * LANES, (2 * k + 1) * LANES)
                prefetch(x, at + ahead + strip % 2 * columns)
                store(x, at, at + columns, scaled(pair, 1 / (spectrum.shape[1] * rows * columns)))
        else:
            for k in range(half // 2 + 1):
                i, j, p, q = k * LANES, (half - k) * LANES, places[k], places[half - k]
                a, b = load(line, p, p + LANES), conjugate(load(line, q, q + LANES))
                odd = times_minus_i(broadcast(roots[k]) * (a - b))
                store(found, i, i + apart, scaled(a + b + odd, 0.5))
                store(found, j, j + apart, scaled(conjugate(a + b - odd), 0.5))
            for block in range(blocks):
                at = square + block * strips * SQUARE
                _fetch_square(data, at + SQUARE)
                transpose(found, block * SQUARE, data, at)
                transpose(found, block * SQUARE + apart, data, at + len(data) // 2)


@inlined
def _fetch_square(data: Array, start: int) -> None:
    for at in range(start, start + SQUARE, CACHE_LINE):
        prefetch(data, at)
        prefetch(data, at + len(data) // 2)


@compiled
def _times_complex(
    first: int,
    end: int,
    a: Array,
    b: Array,
    c: Array,
    d: Array,
    sign: f32,
    real: Array,
    imag: Array,
) -> None:
    """(a + bi)(c ± di), in runs that are finished before they are stored, as `real` may be `a`."""
    run = np.empty((2, Z_WIDTH), f32)
    for start in range(first, end, Z_WIDTH):
        count, at = u64(min(Z_WIDTH, end - start)), u64(start)
        for i in range(count):
            run[0, i] = a[at + i] * c[at + i] - sign * b[at + i] * d[at + i]
            run[1, i] = sign * a[at + i] * d[at + i] + b[at + i] * c[at + i]
        for i in range(count):
            real[at + i], imag[at + i] = run[0, i], run[1, i]
