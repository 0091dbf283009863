"""The Cooley-Tukey complex FFT, in place, on eight lines at once.

numba only vectorises long, simple loops, so eight complex numbers are given a type of their own,
which hands LLVM two SIMD vectors. Arrays are flat float32; offsets count floats and are unchecked.

Convolution does not care in which order the frequencies lie, so they are never sorted. The
forward transform decimates in frequency and leaves them digit-reversed. The inverse is its
transpose, applied with the real and imaginary parts exchanged.
"""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from napari_epp.common import Array
from napari_epp.numerics.jit import called

LANES = 8

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FAST = ("fast",)
RADICES = (5, 3, 4, 2)
SIN_THIRD = np.sin(2 * np.pi / 3)
COS_FIFTH, COS_TWO_FIFTHS = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
SIN_FIFTH, SIN_TWO_FIFTHS = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


def _parts(builder: Any, pair: Any) -> tuple[Any, Any]:
    return builder.extract_value(pair, 0), builder.extract_value(pair, 1)


def _pair(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imag, 1)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, LANES)(picks))


def _in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return [builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer()) for at in values[1:3]]


@intrinsic
def load(_: Any, array: Any, real_at: Any, imag_at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature, values)
        return _pair(builder, *(builder.load(at, align=4, typ=_VECTOR) for at in addresses))

    return _lanes(array, types.intp, types.intp), emit


@intrinsic
def store(_: Any, array: Any, real_at: Any, imag_at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, signature, values)
        for part, at in zip(_parts(builder, values[3]), addresses, strict=True):
            builder.store(part, at, align=4)

    return types.void(array, types.intp, types.intp, _lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to bring a cache line in from memory. An offset beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.gep(data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, level 2, data

    return types.void(array, types.intp), emit


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Put a complex number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = (_in_every_lane(builder, part) for part in _parts(builder, values[0]))
        return _pair(builder, *parts)

    return _lanes(types.complex64), emit


@intrinsic
def scaled(_: Any, value: Any, factor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        by = _in_every_lane(builder, values[1])
        parts = (builder.fmul(part, by, flags=_FAST) for part in _parts(builder, values[0]))
        return _pair(builder, *parts)

    return _lanes(_lanes, types.float32), emit


@intrinsic
def conjugate(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = _parts(builder, values[0])
        return _pair(builder, real, builder.fneg(imag))

    return _lanes(_lanes), emit


@intrinsic
def times_minus_i(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = _parts(builder, values[0])
        return _pair(builder, imag, builder.fneg(real))

    return _lanes(_lanes), emit


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    """Copy a square of 8 × 8 consecutive floats, with its rows turned into columns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def square(first: int) -> list[Any]:
            data = context.make_array(signature.args[first])(context, builder, values[first]).data
            corner = builder.bitcast(builder.gep(data, [values[first + 1]]), _VECTOR.as_pointer())
            return [builder.gep(corner, [_INDEX(i)], source_etype=_VECTOR) for i in range(LANES)]

        rows = [builder.load(at, align=4, typ=_VECTOR) for at in square(0)]
        for size in (1, 2, 4):  # swap ever larger blocks across the diagonal
            upper = [i + LANES - size if i & size else i for i in range(LANES)]
            lower = [i + LANES if i & size else i + size for i in range(LANES)]
            rows = [
                _shuffle(builder, rows[i & ~size], rows[i | size], lower if i & size else upper)
                for i in range(LANES)
            ]
        for row, at in zip(rows, square(2), strict=True):
            builder.store(row, at, align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _define(operation: Any, formula: Callable[..., tuple[Any, Any]]) -> None:
    """Overload an operator. `formula(builder, a, b, c, d)` gives the parts for a + bi, c + di."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = *_parts(builder, values[0]), *_parts(builder, values[1])
            return _pair(builder, *formula(builder, *parts))

        return _lanes(_lanes, _lanes), emit

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


def _sum(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return builder.fadd(a, c, flags=_FAST), builder.fadd(b, d, flags=_FAST)


def _difference(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return builder.fsub(a, c, flags=_FAST), builder.fsub(b, d, flags=_FAST)


def _product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    ac, bd, ad, bc = (builder.fmul(*two, flags=_FAST) for two in ((a, c), (b, d), (a, d), (b, c)))
    return builder.fsub(ac, bd, flags=_FAST), builder.fadd(ad, bc, flags=_FAST)


_define(operator.add, _sum)
_define(operator.sub, _difference)
_define(operator.mul, _product)


class Stages(NamedTuple):
    """The plan of a transform of one length. `order[i]` is the frequency that ends up at i."""

    radices: Array
    twiddles: Array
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
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length)
    return Stages(np.array(radices, np.intp), twiddles.astype(np.complex64), order)


@called
def transform(
    data: Array, real: int, imag: int, stride: int, width: int, steps: Stages, inverse: bool
) -> None:
    """Transform `width` adjacent lines, a multiple of eight, whose entries are `stride` apart.

    The first line's parts start at `real` and `imag`. The inverse is not divided by the length.
    """
    radices, twiddles, _ = steps
    if inverse:
        real, imag = imag, real
    n, apart = len(twiddles), imag - real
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
                _radix_4(data, where, twiddles, blocks, inverse)
            elif radix == 2:
                _radix_2(data, where)
            elif radix == 3:
                _radix_3(data, where, twiddles, blocks, inverse)
            else:
                _radix_5(data, where, twiddles, blocks, inverse)


@called
def _radix_2(data: Array, where: Any) -> None:
    """Apply radix-2 butterflies. They are only ever the last stage, whose twiddle factors are 1."""
    start, apart, step, _, _, count, jump = where
    for i in range(count):
        p = start + i * jump
        q = p + step
        a, b = load(data, p, p + apart), load(data, q, q + apart)
        store(data, p, p + apart, a + b)
        store(data, q, q + apart, a - b)


@called
def _radix_3(data: Array, where: Any, twiddles: Array, turn: int, inverse: bool) -> None:
    start, apart, step, stride, legs, count, jump = where
    for leg in range(legs):
        w1, w2 = broadcast(twiddles[leg * turn]), broadcast(twiddles[2 * leg * turn])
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
def _radix_4(data: Array, where: Any, twiddles: Array, turn: int, inverse: bool) -> None:
    start, apart, step, stride, legs, count, jump = where
    for leg in range(legs):
        k = leg * turn
        w1, w2, w3 = broadcast(twiddles[k]), broadcast(twiddles[2 * k]), broadcast(twiddles[3 * k])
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
def _radix_5(data: Array, where: Any, twiddles: Array, turn: int, inverse: bool) -> None:
    start, apart, step, stride, legs, count, jump = where
    for leg in range(legs):
        k = leg * turn
        w1, w2 = broadcast(twiddles[k]), broadcast(twiddles[2 * k])
        w3, w4 = broadcast(twiddles[3 * k]), broadcast(twiddles[4 * k])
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
