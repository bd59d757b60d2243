"""A vector of LANES numbers, for kernels whose sums must stay in registers, and a prefetch.

The compiler's own vectorizer keeps such sums in memory, since it cannot tell that arrays do not
overlap. These functions work only inside kernels, on any processor. Offsets count the elements of
a C-ordered array, and are not checked.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from kaldi_margin._util.types import LANES

_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_ONE_BITS, _MANTISSA = 0x3F800000, 23  # of a single-precision number


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _vector(builder: Any, element: Any) -> Any:
    return builder.bitcast(element, ir.VectorType(element.type.pointee, LANES).as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_vector(builder, _element(context, builder, *call)), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, *call: Any) -> None:
        builder.store(call[1][2], _vector(builder, _element(context, builder, *call)), align=4)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """One element in every lane."""

    def emit(context: Any, builder: Any, *call: Any) -> Any:
        value, zeros = builder.load(_element(context, builder, *call)), _INTEGERS(None)
        first = builder.insert_element(
            ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0)
        )
        return builder.shuffle_vector(first, first, zeros)

    return Vector(array.dtype)(array, types.intp), emit


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    name = f"llvm.{name}.v{LANES}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, vectors)


def _unary(operation: Callable[..., Any]) -> Any:
    def typed(_: Any, a: Any) -> Any:
        return a(a), lambda _, builder, __, values: operation(builder, *values)

    return intrinsic(typed)


def _binary(operation: Callable[..., Any]) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, values: operation(builder, *values)

    return intrinsic(typed)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda _, builder, __, values: _call(builder, "fmuladd", *values)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _call(builder, "fmuladd", value, x, x.type(coefficient))
    return value


def _exp(builder: Any, x: Any) -> Any:
    """It is 2^n exp(r) with a small r. In single precision x may reach 80, and below -80 the
    result stays at exp(-80); in double precision the bounds are 700."""
    is_double = isinstance(x.type.element, ir.DoubleType)
    lowest, terms, mantissa = (-700.0, 13, 52) if is_double else (-80.0, 7, _MANTISSA)
    x = _maximum(builder, x, x.type(lowest))
    n = _call(builder, "rint", builder.fmul(x, x.type(1 / math.log(2))))
    r = _call(builder, "fmuladd", n, x.type(-math.log(2)), x)
    series = _polynomial(builder, r, [1 / math.factorial(k) for k in range(terms)])
    bits = ir.VectorType(ir.IntType(64), LANES) if is_double else _INTEGERS
    exponent = builder.shl(builder.sext(builder.fptosi(n, _INTEGERS), bits), bits(mantissa))
    return builder.bitcast(builder.add(builder.bitcast(series, bits), exponent), x.type)


def _log(builder: Any, x: Any) -> Any:
    """For positive x = 2^n m, with m from 1 to 2: log m is 2 atanh((m - 1) / (m + 1))."""
    if isinstance(x.type.element, ir.DoubleType):
        return _call(builder, "log", x)
    bits, one = builder.bitcast(x, _INTEGERS), x.type(1.0)
    n = builder.ashr(builder.sub(bits, _INTEGERS(_ONE_BITS)), _INTEGERS(_MANTISSA))
    m = builder.bitcast(builder.sub(bits, builder.shl(n, _INTEGERS(_MANTISSA))), x.type)
    z = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(z, z), [2 / k for k in range(1, 15, 2)])
    whole = builder.fmul(builder.sitofp(n, x.type), x.type(math.log(2)))
    return _call(builder, "fmuladd", series, z, whole)


add = _binary(lambda builder, a, b: builder.fadd(a, b))
subtract = _binary(lambda builder, a, b: builder.fsub(a, b))
multiply = _binary(lambda builder, a, b: builder.fmul(a, b))
maximum = _binary(_maximum)
exp, log = _unary(_exp), _unary(_log)


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache. An offset beyond the array does no harm."""

    def emit(context: Any, builder: Any, *call: Any) -> None:
        address = builder.bitcast(_element(context, builder, *call), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep, data

    return types.void(array, types.intp), emit
