"""Eight complex numbers as one value in the compiled loops, held in two vector registers.

numba only vectorises long, simple loops. This type hands LLVM the vectors directly, on any
processor. Arrays are flat float32, and offsets count floats and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FAST = ("fast",)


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
    """A complex number in every lane."""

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
    """`formula(builder, a, b, c, d)` gives the parts of the result for a + bi and c + di."""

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
