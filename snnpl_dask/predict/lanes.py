"""Four doubles in one register, for kernels. Numba vectorises loops, but never a block held in registers.

These are LLVM's portable vectors, so any processor runs them. Arrays are flat and no bound is checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]], inbounds=True)


def _repeat(builder: Any, vector: Any, lane: int) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_LANE, 4), [lane] * 4))


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """array[at : at + 4]"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _LANES(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """array[at : at + 4] = lanes"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, lanes), build


@intrinsic
def spread(_: Any, array: Any, at: Any) -> Any:
    """array[at] in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        return _repeat(builder, builder.insert_element(_VECTOR(None), value, _LANE(0)), 0)

    return _LANES(array, types.intp), build


@intrinsic(prefer_literal=True)
def lane(_: Any, lanes: Any, which: Any) -> Any:
    """One lane, whose number is a constant, in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[0], which.literal_value)

    return _LANES(lanes, which), build


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def times_plus(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64"), arguments
        )

    return _LANES(a, b, c), build
