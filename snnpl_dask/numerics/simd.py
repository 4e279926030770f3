"""Four doubles as one Numba value, for kernels that the compiler would not vectorise.

It vectorises long loops, but neither short triangular ones nor a block that is held in registers.
LLVM maps the type to whatever vector registers the processor has. A wide vector has eight where one register does.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic

VECTOR_SIZE = 4

_VECTOR = ir.VectorType(ir.DoubleType(), VECTOR_SIZE)
_FEATURES = vars(config).get("CPU_FEATURES")
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
# Its size is no plain number here: those go into the cache's keys, and a portable kernel has a size of its own.
_WIDE = ir.VectorType(ir.DoubleType(), 8 if "+avx512f" in _FEATURES.split(",") else VECTOR_SIZE)
_INDEX = ir.IntType(32)

Vector = Any  # in annotations


class _VectorType(types.Type):
    """Numba's type for a vector of doubles. Its name says whether it is the wide one."""


_VECTOR_TYPE, _WIDE_TYPE = _VectorType("vector"), _VectorType("wide vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _WIDE if numba_type == _WIDE_TYPE else _VECTOR)


def _pointer(
    context: Any, builder: Any, signature: Any, arguments: Any, step: int, size: int = VECTOR_SIZE
) -> Any:
    """Point to the vector that starts at element `step` times the second argument."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    start = builder.mul(arguments[1], arguments[1].type(step))
    if vars(config).get("BOUNDSCHECK"):
        outside = builder.or_(
            builder.icmp_signed("<", start, start.type(0)),
            builder.icmp_signed(">", builder.add(start, start.type(size)), array.nitems),
        )
        with builder.if_then(outside):
            context.call_conv.return_user_exc(builder, IndexError, ("vector is out of bounds",))
    return builder.bitcast(
        builder.gep(array.data, [start]), ir.VectorType(ir.DoubleType(), size).as_pointer()
    )


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """Group number `at` of a contiguous array of doubles, whatever its shape."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments, VECTOR_SIZE), align=8)

    return _VECTOR_TYPE(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments, VECTOR_SIZE), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _VECTOR_TYPE), generate


@intrinsic
def read(_: Any, array: Any, at: Any) -> Any:
    """Like `load`, from any element: array.flat[at : at + 4]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments, 1), align=8)

    return _VECTOR_TYPE(array, types.intp), generate


@intrinsic
def read_pairs(_: Any, array: Any, first: Any, second: Any) -> Any:
    """Two elements from `first` on, then two from `second` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [_pointer(context, builder, signature, [arguments[0], at], 1, 2) for at in arguments[1:]]
        low, high = (builder.load(pointer, align=8) for pointer in pointers)
        return _shuffle(builder, low, high, [0, 1, 2, 3])

    return _VECTOR_TYPE(array, types.intp, types.intp), generate


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """(a0, b0, a2, b2) and (a1, b1, a3, b3)."""

    def generate(context: Any, builder: Any, signature: Any, both: Any) -> Any:
        halves = [_shuffle(builder, both[0], both[1], picks) for picks in ([0, 4, 2, 6], [1, 5, 3, 7])]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_VECTOR_TYPE, 2)(_VECTOR_TYPE, _VECTOR_TYPE), generate


@intrinsic
def write(_: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments, 1), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _VECTOR_TYPE), generate


@intrinsic(prefer_literal=True)
def lane(_: Any, value: Any, which: Any) -> Any:
    """One lane, whose number is a constant, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[0], [which.literal_value] * VECTOR_SIZE)

    return _VECTOR_TYPE(_VECTOR_TYPE, which), generate


@intrinsic
def with_bits(_: Any, value: Any, kept: Any, added: Any) -> Any:
    """Each lane's bits & kept | added."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), VECTOR_SIZE)
        singles = [builder.insert_element(words(None), word, _INDEX(0)) for word in arguments[1:]]
        mask, more = (_shuffle(builder, single, single, [0] * VECTOR_SIZE) for single in singles)
        bits = builder.or_(builder.and_(builder.bitcast(arguments[0], words), mask), more)
        return builder.bitcast(bits, _VECTOR)

    return _VECTOR_TYPE(_VECTOR_TYPE, types.int64, types.int64), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        single = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], _INDEX(0))
        return _shuffle(builder, single, single, [0] * VECTOR_SIZE)

    return _VECTOR_TYPE(types.float64), generate


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        form = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt.v4f64", (), form), arguments)

    return _VECTOR_TYPE(_VECTOR_TYPE), generate


@intrinsic
def at_most(_: Any, value: Any, limit: Any) -> Any:
    """An integer with one bit a lane, set where value <= limit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered("<=", *arguments), ir.IntType(VECTOR_SIZE))
        return builder.zext(flags, ir.IntType(64))

    return types.uint64(_VECTOR_TYPE, _VECTOR_TYPE), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set. One must be."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.uint64(types.uint64), generate


@intrinsic(prefer_literal=True)
def count_below(_: Any, keys: Any, size: Any, key: Any) -> Any:
    """How many of the first `size` int32 keys are below `key`. `size` is a constant, 64 at most."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(_INDEX, size.literal_value)
        data = context.make_array(keys)(context, builder, arguments[0]).data
        single = builder.insert_element(words(None), arguments[2], _INDEX(0))
        limits = builder.shuffle_vector(single, single, words(None))
        below = builder.icmp_signed(
            "<", builder.load(builder.bitcast(data, words.as_pointer()), align=4), limits
        )
        return builder.ctpop(builder.zext(builder.bitcast(below, ir.IntType(words.count)), ir.IntType(64)))

    return types.uint64(keys, size, types.int32), generate


@intrinsic
def transpose(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        halves = [
            [_shuffle(builder, a, b, picks) for a, b in (rows[:2], rows[2:])]
            for picks in ([0, 4, 2, 6], [1, 5, 3, 7])
        ]
        columns = [
            _shuffle(builder, a, b, picks) for picks in ([0, 1, 4, 5], [2, 3, 6, 7]) for a, b in halves
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_VECTOR_TYPE, VECTOR_SIZE)(*[_VECTOR_TYPE] * VECTOR_SIZE), generate


@intrinsic
def wide_size(_: Any) -> Any:
    return types.intp(), lambda context, *_: context.get_constant(types.intp, _WIDE.count)


@intrinsic
def wide_splat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        single = builder.insert_element(ir.Constant(_WIDE, None), arguments[0], _INDEX(0))
        return _shuffle(builder, single, single, [0] * _WIDE.count)

    return _WIDE_TYPE(types.float64), generate


@intrinsic(prefer_literal=True)
def wide_read(_: Any, array: Any, at: Any, step: Any) -> Any:
    """array.flat[at : at + step * size : step], for a constant step."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = step.literal_value * _WIDE.count
        span = builder.load(_pointer(context, builder, signature, arguments, 1, size), align=8)
        return _shuffle(builder, span, span, list(range(0, size, step.literal_value)))

    return _WIDE_TYPE(array, types.intp, step), generate


@intrinsic
def wide_write(_: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments, 1, _WIDE.count), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _WIDE_TYPE), generate


@intrinsic
def narrowed(_: Any, value: Any) -> Any:
    """A vector with the same total as a wide one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (wide,), starts = arguments, range(0, _WIDE.count, VECTOR_SIZE)
        parts = [_shuffle(builder, wide, wide, list(range(at, at + VECTOR_SIZE))) for at in starts]
        return reduce(builder.fadd, parts)

    return _VECTOR_TYPE(_WIDE_TYPE), generate


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, signature, both: build(builder, *both)

    return apply


def _define(function: Any, instruction: str) -> None:
    # "contract" lets a product and a sum fuse; nothing is reordered.
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(function)
    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        return (
            (lambda left, right: apply(left, right))
            if isinstance(left, _VectorType) and left == right
            else None
        )


# Both give their second argument where the first is NaN.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
