"""64-byte vectors for Numba: 8 doubles or 16 singles, with + - * /, or 8 words of bits, with & | ^.

LLVM maps them onto the host's vector unit, whatever its width. Loads and stores index an array's memory as if flat,
and are not checked.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from phylovi_tf.compiled.kernels import inlined, instruction

LANES = 8  # of doubles
LN2 = math.log(2)
_I32 = ir.IntType(32)
Vector = Any  # exists only in compiled code


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 512 // dtype.bitwidth
        self.mantissa, self.bias = (52, 1023) if dtype.bitwidth == 64 else (23, 127)
        super().__init__(f"Vector({dtype})")

    def floats(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.dtype.bitwidth == 64 else ir.FloatType(), self.lanes)

    def integers(self, value: int | None = None) -> Any:
        kind = ir.VectorType(ir.IntType(self.dtype.bitwidth), self.lanes)
        return kind if value is None else ir.Constant(kind, [value] * self.lanes)

    def stored(self) -> Any:
        return self.integers() if isinstance(self.dtype, types.Integer) else self.floats()


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.stored())


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of array[index], the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _broadcast(context: Any, builder: Any, value: Any, given: Any, kind: VectorType) -> Any:
    if isinstance(given, VectorType):
        return value
    empty = ir.Constant(kind.floats(), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, kind.lanes), None))


@instruction
def load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(pointer, signature.return_type.stored().as_pointer()), align=4)

    return VectorType(array.dtype)(array, index), build


@instruction
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Doubles may be stored into an array of singles."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value = arguments[2]
        if array.dtype != vector.dtype:
            value = builder.fptrunc(value, ir.VectorType(ir.FloatType(), vector.lanes))
        pointer = _address(context, builder, signature, arguments)
        builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)

    return types.none(array, index, vector), build


@instruction
def splat(typing: Any, array: Any, index: Any) -> Any:
    """One cell in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        return _broadcast(context, builder, value, array.dtype, signature.return_type)

    return VectorType(array.dtype)(array, index), build


@instruction
def full(typing: Any, like: Any, value: Any) -> Any:
    """A number in every lane, in the precision of an array or vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(context, builder, arguments[1], value, signature.return_type)

    return VectorType(like.dtype)(like, value), build


@instruction
def load_bits(typing: Any, bits: Any, index: Any, like: Any) -> Any:
    """Lane i is 1 if bit i of the uint16 cell is set, else 0."""
    kind = VectorType(like.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = builder.load(_address(context, builder, signature, arguments))
        mask = builder.bitcast(builder.trunc(word, ir.IntType(kind.lanes)), ir.VectorType(ir.IntType(1), kind.lanes))
        return builder.select(mask, ir.Constant(kind.floats(), [1.0] * kind.lanes), ir.Constant(kind.floats(), None))

    return kind(bits, index, like), build


def _lanewise(build: Callable[..., Any]) -> Any:
    """An intrinsic of two vectors, or of a vector and a number."""

    def define(typing: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, VectorType) else b

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(_broadcast(context, builder, value, given, kind) for value, given in pairs))

        return kind(a, b), lower

    return instruction(define)


def _define_operator(instruction: str, *operations: Any) -> None:
    flags = ["contract"] if instruction.startswith("f") else []
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=flags))

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the signature of the lambda
        return (lambda a, b: apply(a, b)) if isinstance(a, VectorType) or isinstance(b, VectorType) else None

    for operation in operations:
        overload(operation, jit_options={"forceinline": True})(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
_define_operator("and_", operator.and_)
_define_operator("or_", operator.or_)
_define_operator("xor", operator.xor)

maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
# The first argument where the second is positive, and 0 elsewhere.
where_positive = _lanewise(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, b.type(None)), a, a.type(None))
)


def _reduction(name: str, start: bool) -> Any:
    def define(typing: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            scalar = vector.floats().element
            operands = [scalar(0.0), *arguments] if start else list(arguments)
            kind = ir.FunctionType(scalar, [operand.type for operand in operands])
            symbol = f"llvm.vector.reduce.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
            result = builder.call(
                cgutils.get_or_insert_function(builder.module, kind, symbol), operands, fastmath=["reassoc"]
            )
            return context.cast(builder, result, vector.dtype, types.float64)

        return types.float64(vector), build

    return instruction(define)


total = _reduction("fadd", start=True)
least = _reduction("fmin", start=False)


@instruction
def count_bits(typing: Any, words: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), kind = arguments, words.integers()
        for name, result in ("ctpop", kind), ("vector.reduce.add", kind.element):
            called = ir.FunctionType(result, [kind])
            value = builder.call(cgutils.get_or_insert_function(builder.module, called, f"llvm.{name}.v8i64"), [value])
        return value

    return types.int64(words), build


@instruction
def exponent(typing: Any, vector: Any) -> Any:
    """floor(log2 x) for x >= 0, as floats; the least exponent for 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.lshr(builder.bitcast(arguments[0], vector.integers()), vector.integers(vector.mantissa))
        return builder.sitofp(builder.sub(biased, vector.integers(vector.bias)), vector.floats())

    return vector(vector), build


@instruction
def power_of_two(typing: Any, vector: Any) -> Any:
    """2 ** x for whole x: 0 below the normal range, and the largest power above it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(builder.fptosi(arguments[0], vector.integers()), vector.integers(vector.bias))
        for relation, limit in (("<", vector.integers(0)), (">", vector.integers(2 * vector.bias))):
            biased = builder.select(builder.icmp_signed(relation, biased, limit), limit, biased)
        return builder.bitcast(builder.shl(biased, vector.integers(vector.mantissa)), vector.floats())

    return vector(vector), build


@inlined
def row_times(matrix: np.ndarray, at: int, step: int, vectors: np.ndarray, start: int, states: int) -> Vector:
    """sum_j matrix[at + j * step] * (the j-th vector from `start`), in two chains so that the additions overlap."""
    lanes, even, odd = 64 // vectors.itemsize, full(vectors, 0.0), full(vectors, 0.0)
    for j in range(0, states - 1, 2):
        even += splat(matrix, at + j * step) * load(vectors, start + j * lanes)
        odd += splat(matrix, at + (j + 1) * step) * load(vectors, start + (j + 1) * lanes)
    if states % 2:
        even += splat(matrix, at + (states - 1) * step) * load(vectors, start + (states - 1) * lanes)
    return even + odd


@inlined
def log(x: Vector) -> Vector:
    """For positive normal x, to the last digit or two: the series of 2 atanh on a mantissa near 1."""
    power = exponent(x * 1.4142135623730951)
    mantissa = x * power_of_two(0.0 - power)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = s * s, full(x, 2.0 / 19)
    for odd in range(17, 0, -2):
        series = series * square + 2.0 / odd
    return series * s + power * LN2


@inlined
def expm1(x: Vector) -> Vector:
    """For doubles x <= 0: the Taylor series, after whole powers of two are taken out."""
    x = maximum(x, -700.0)
    power = (x * (1 / LN2) + 6755399441055744.0) - 6755399441055744.0  # adding 1.5 * 2**52 rounds to a whole number
    rest, series = x - power * LN2, full(x, 1.0)
    for order in range(13, 1, -1):
        series = series * (rest * (1.0 / order)) + 1.0
    scale = power_of_two(power)
    return scale * (series * rest) + (scale - 1.0)
