"""Short SIMD vectors for kernels.

A net's box is four maxima, of (x, y, -x, -y), or eight with both tiers. Numba does not vectorise across those, so
this gives it LLVM's portable vectors of float32 or int32, with + - * /, indexing, and the functions below.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from or3d.runtime.kernels.threads import inlined

#: A vector, in kernels' annotations. It exists only in compiled code.
Lanes = Any
# The decorator drops a function's first argument, which its declared type does not say.
intrinsic: Any = extending.intrinsic
_INT = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.real = dtype, count, dtype == types.float32
        self.vector = ir.VectorType(ir.FloatType() if self.real else _INT, count)
        super().__init__(f"_Vector({dtype}, {count})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.vector)


def _gather(context: Any, builder: Any, kind: _Vector, values: Any, value_types: Any) -> Any:
    vector = ir.Constant(kind.vector, None)
    for lane, (value, value_type) in enumerate(zip(values, value_types, strict=True)):
        vector = builder.insert_element(vector, context.cast(builder, value, value_type, kind.dtype), _INT(lane))
    return vector


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), kind.vector.as_pointer())


@intrinsic
def pack(typing: Any, values: Any) -> Any:
    """A vector from a tuple of numbers."""
    kind = _Vector(types.float32 if isinstance(values[0], types.Float) else types.int32, len(values))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _gather(context, builder, kind, [builder.extract_value(args[0], k) for k in range(kind.count)], values)

    return kind(values), emit


def _loader(count: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        kind = _Vector(array.dtype, count)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind), align=4)

        return kind(array, index), emit

    return load


#: load(array, index): consecutive elements of a C-contiguous array, from a flat index. Bounds are not checked.
load4, load8 = _loader(4), _loader(8)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return (types.void(array, index, vector), emit) if array.dtype == vector.dtype else None


def _lanewise(on_floats: Callable[..., Any], on_ints: Callable[..., Any]) -> Any:
    """A function of two vectors, or of a vector and a number."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = [
                value if given == kind else _gather(context, builder, kind, [value] * kind.count, [given] * kind.count)
                for value, given in zip(args, signature.args, strict=True)
            ]
            return (on_floats if kind.real else on_ints)(builder, *operands)

        return kind(left, right), emit

    return apply


def _extreme(sign: str) -> Any:
    return _lanewise(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b),
        lambda builder, a, b: builder.select(builder.icmp_signed(sign, a, b), a, b),
    )


maximum, minimum = _extreme(">"), _extreme("<")


def _define(symbol: Any, on_floats: str, on_ints: str) -> None:
    apply = _lanewise(
        lambda builder, a, b: getattr(builder, on_floats)(a, b, flags=("contract",)),
        lambda builder, a, b: getattr(builder, on_ints)(a, b),
    )

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(symbol)
    def _(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, _Vector) or isinstance(right, _Vector) else None


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "sdiv")


@intrinsic
def _lane(typing: Any, vector: Any, index: Any) -> Any:
    return vector.dtype(vector, index), lambda context, builder, signature, args: builder.extract_element(*args)


@overload(operator.getitem)
def _getitem(vector: Any, index: Any) -> Any:
    def implementation(vector: Any, index: Any) -> Any:
        return _lane(vector, index)

    return implementation if isinstance(vector, _Vector) else None


@intrinsic
def _whole_power(typing: Any, vector: Any) -> Any:
    """(n, 2**n) for the integer n nearest to each lane, which lies in [-126, 0]."""
    whole = ir.VectorType(_INT, vector.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        n = builder.fptosi(builder.fsub(args[0], vector.vector([0.5] * vector.count)), whole)
        bits = builder.shl(builder.add(n, whole([127] * vector.count)), whole([23] * vector.count))
        parts = builder.sitofp(n, vector.vector), builder.bitcast(bits, vector.vector)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), emit


@inlined
def exp(x: Lanes) -> Lanes:
    """e**x for x <= 0, to 3e-6. It stops at 2**-60, so that products never become (slow) denormals."""
    power = maximum(x * 1.4426950408889634, -60.0)
    n, scale = _whole_power(power)
    r = (power - n) * 0.6931471805599453
    return scale * (1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120))))))


@inlined
def sum4(x: Lanes) -> float:
    return (x[0] + x[1]) + (x[2] + x[3])
