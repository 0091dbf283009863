"""Cooley and Tukey's complex FFT, in place, on eight lines at once.

Convolution does not care in which order the frequencies lie, so they are never sorted. The
forward transform decimates in frequency and leaves them digit-reversed. The inverse is its
transpose, applied with the real and imaginary parts exchanged.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_epp.common import Array
from napari_epp.numerics.compiling import called
from napari_epp.numerics.lanes import LANES, broadcast, load, scaled, store, times_minus_i

RADICES = (5, 3, 4, 2)
SIN_THIRD = np.sin(2 * np.pi / 3)
COS_FIFTH, COS_TWO_FIFTHS = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
SIN_FIFTH, SIN_TWO_FIFTHS = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


class Stages(NamedTuple):
    """What a transform of one length needs. `order[i]` is the frequency that ends up at i."""

    radices: Array
    roots: Array
    order: Array


@lru_cache(maxsize=64)
def stages(length: int) -> Stages:
    radices, left = [], length
    for radix in RADICES:
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    if left != 1:
        raise ValueError(f"{length} has a prime factor above 5")
    order = np.arange(length).reshape(radices[::-1]).T.ravel()
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    return Stages(np.array(radices, np.intp), roots.astype(np.complex64), order)


@called
def transform(
    data: Array, real: int, imag: int, stride: int, width: int, steps: Stages, inverse: bool
) -> None:
    """Transform `width` adjacent lines, a multiple of eight, whose entries are `stride` apart.

    The first line's parts start at `real` and `imag`. The inverse is not divided by the length.
    """
    radices, roots, _ = steps
    if inverse:
        real, imag = imag, real
    n, apart = len(roots), imag - real
    span = 1 if inverse else n
    for stage in range(len(radices)):
        radix = radices[len(radices) - 1 - stage if inverse else stage]
        legs = span if inverse else span // radix  # how far apart one butterfly's entries are
        span = span * radix if inverse else legs
        blocks, step = n // (legs * radix), legs * stride
        # The innermost loop takes whichever is longer: the adjacent lines, or the blocks.
        count, jump, outer_count, outer_jump = blocks, radix * step, width // LANES, LANES
        if outer_count > 1:
            count, jump, outer_count, outer_jump = outer_count, outer_jump, count, jump
        for outer in range(outer_count):
            where = real + outer * outer_jump, apart, step, stride, legs, count, jump
            if radix == 4:
                _fours(data, where, roots, blocks, inverse)
            elif radix == 2:
                _twos(data, where)
            elif radix == 3:
                _threes(data, where, roots, blocks, inverse)
            else:
                _fives(data, where, roots, blocks, inverse)


@called
def _twos(data: Array, where: Any) -> None:
    """This is only ever the last stage, whose roots are all 1."""
    start, apart, step, _, _, count, jump = where
    for i in range(count):
        p = start + i * jump
        q = p + step
        a, b = load(data, p, p + apart), load(data, q, q + apart)
        store(data, p, p + apart, a + b)
        store(data, q, q + apart, a - b)


@called
def _threes(data: Array, where: Any, roots: Array, turn: int, inverse: bool) -> None:
    start, apart, step, stride, legs, count, jump = where
    for leg in range(legs):
        w1, w2 = broadcast(roots[leg * turn]), broadcast(roots[2 * leg * turn])
        for i in range(count):
            p = start + leg * stride + i * jump
            q, r = p + step, p + 2 * step
            a, b, c = load(data, p, p + apart), load(data, q, q + apart), load(data, r, r + apart)
            if inverse:
                b, c = b * w1, c * w2
            even, odd = a - scaled(b + c, 0.5), scaled(times_minus_i(b - c), SIN_THIRD)
            a, b, c = a + (b + c), even + odd, even - odd
            if not inverse:
                b, c = b * w1, c * w2
            store(data, p, p + apart, a)
            store(data, q, q + apart, b)
            store(data, r, r + apart, c)


@called
def _fours(data: Array, where: Any, roots: Array, turn: int, inverse: bool) -> None:
    start, apart, step, stride, legs, count, jump = where
    for leg in range(legs):
        k = leg * turn
        w1, w2, w3 = broadcast(roots[k]), broadcast(roots[2 * k]), broadcast(roots[3 * k])
        for i in range(count):
            p = start + leg * stride + i * jump
            q, r, s = p + step, p + 2 * step, p + 3 * step
            a, b = load(data, p, p + apart), load(data, q, q + apart)
            c, d = load(data, r, r + apart), load(data, s, s + apart)
            if inverse and leg:
                b, c, d = b * w1, c * w2, d * w3
            a, b, c, d = a + c, a - c, b + d, times_minus_i(b - d)
            a, b, c, d = a + c, b + d, a - c, b - d
            if not inverse and leg:
                b, c, d = b * w1, c * w2, d * w3
            store(data, p, p + apart, a)
            store(data, q, q + apart, b)
            store(data, r, r + apart, c)
            store(data, s, s + apart, d)


@called
def _fives(data: Array, where: Any, roots: Array, turn: int, inverse: bool) -> None:
    start, apart, step, stride, legs, count, jump = where
    for leg in range(legs):
        k = leg * turn
        w1, w2 = broadcast(roots[k]), broadcast(roots[2 * k])
        w3, w4 = broadcast(roots[3 * k]), broadcast(roots[4 * k])
        for i in range(count):
            p = start + leg * stride + i * jump
            q, r, s, t = p + step, p + 2 * step, p + 3 * step, p + 4 * step
            a, b, c = load(data, p, p + apart), load(data, q, q + apart), load(data, r, r + apart)
            d, e = load(data, s, s + apart), load(data, t, t + apart)
            if inverse:
                b, c, d, e = b * w1, c * w2, d * w3, e * w4
            b, c, d, e = b + e, c + d, times_minus_i(c - d), times_minus_i(b - e)
            even1 = a + scaled(b, COS_FIFTH) + scaled(c, COS_TWO_FIFTHS)
            even2 = a + scaled(b, COS_TWO_FIFTHS) + scaled(c, COS_FIFTH)
            odd1 = scaled(e, SIN_FIFTH) + scaled(d, SIN_TWO_FIFTHS)
            odd2 = scaled(e, SIN_TWO_FIFTHS) - scaled(d, SIN_FIFTH)
            a, b, c, d, e = a + b + c, even1 + odd1, even2 + odd2, even2 - odd2, even1 - odd1
            if not inverse:
                b, c, d, e = b * w1, c * w2, d * w3, e * w4
            store(data, p, p + apart, a)
            store(data, q, q + apart, b)
            store(data, r, r + apart, c)
            store(data, s, s + apart, d)
            store(data, t, t + apart, e)
