"""A numba type for eight doubles that are added and multiplied as one.

The Gauss transform spends its time in small matrix products whose sums must stay in registers,
which LLVM's loop vectoriser does not arrange. This type states the vectors outright; LLVM maps
them to whatever registers the processor has. Positions count entries of a C-contiguous float64
array of any shape, and are checked under ``NUMBA_BOUNDSCHECK=1``.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..._typing import Array

LANES = 8
# exp(-z) is no longer a normal double beyond this z, and counts as zero.
UNDERFLOW = 708.0

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
# On |r| <= ln(2) / 2, the series of exp(r) is exact to rounding at this degree.
_EXP_DEGREE = 12
# ln(2) in two parts, the first so short that its integer multiples are exact.
_LN2_HEAD = 0.693145751953125
_LN2_TAIL = 1.4286068203094173e-06
# Adding this rounds to an integer k, and leaves k + 1023 (the exponent of 2^k) in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="skgeograph.lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned_buffer(n_vectors: int) -> Array:
    """Zeros for `n_vectors` vectors, none of which straddles a cache line."""
    raw = np.zeros((n_vectors + 1) * LANES)
    skip = -(raw.ctypes.data // raw.itemsize) % LANES
    return raw[skip : skip + n_vectors * LANES]


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        return lambda a, b: _lanes if a == _lanes and b == _lanes else None

    @lower_builtin(symbol, _lanes, _lanes)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _instruction(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *operands)` callable from compiled code.

    An array among the arguments reaches `emit` as a function of (position, count) that gives the
    address of that many entries.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = cgutils.unpack_tuple(builder, args[0])
            operands = [
                _locator(context, builder, kind, value) if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args[0], values, strict=True)
            ]
            result = emit(builder, *operands)
            return context.get_dummy_value() if returns is types.none else result

        def infer(typing_context: Any, *args: Any) -> Any:
            return returns(types.StarArgTuple.from_types(args)), lower

        infer.__name__, infer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(infer)

    return define


def _locator(context: Any, builder: Any, kind: Any, value: Any) -> Callable[[Any, int], Any]:
    array = context.make_array(kind)(context, builder, value)

    def locate(position: Any, count: int) -> Any:
        if context.enable_boundscheck:
            for end in (position, builder.add(position, position.type(count - 1))):
                cgutils.do_boundscheck(context, builder, end, array.nitems)
        entries = ir.VectorType(ir.DoubleType(), count) if count > 1 else ir.DoubleType()
        return builder.bitcast(builder.gep(array.data, [position]), entries.as_pointer())

    return locate


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return _pick(builder, first, first, [0] * LANES)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_instruction(_lanes)
def repeat(builder: Any, value: Any) -> Any:
    """A float in every lane."""
    return _repeat(builder, value)


@_instruction(_lanes)
def load(builder: Any, array: Any, position: Any) -> Any:
    """The eight entries from `position` on."""
    return builder.load(array(position, LANES), align=8)


@_instruction(_lanes)
def spread(builder: Any, array: Any, position: Any) -> Any:
    """The entry at `position` in every lane."""
    return _repeat(builder, builder.load(array(position, 1)))


@_instruction(types.none)
def store(builder: Any, array: Any, position: Any, vector: Any) -> None:
    """Write eight entries from `position` on."""
    builder.store(vector, array(position, LANES), align=8)


@_instruction(types.none)
def store_half(builder: Any, array: Any, position: Any, vector: Any) -> None:
    """Write the first four lanes from `position` on."""
    builder.store(_pick(builder, vector, vector, range(4)), array(position, 4), align=8)


@_instruction(types.none)
def add_totals(builder: Any, array: Any, position: Any, *vectors: Any) -> None:
    """Add the sum over the lanes of each of four vectors to four entries from `position` on."""

    def fold(a: Any, b: Any, left: list[int], step: int) -> Any:
        right = [lane + step for lane in left]
        return builder.fadd(_pick(builder, a, b, left), _pick(builder, a, b, right))

    pairs = [fold(*vectors[k : k + 2], [0, 8, 2, 10, 4, 12, 6, 14], 1) for k in (0, 2)]
    quads = fold(pairs[0], pairs[1], [0, 1, 8, 9, 2, 3, 10, 11], 4)
    address = array(position, 4)
    totals = builder.fadd(builder.load(address, align=8), fold(quads, quads, [0, 1, 2, 3], 4))
    builder.store(totals, address, align=8)


@_instruction(_lanes)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The lane-wise maximum."""
    return _larger(builder, a, b)


@_instruction(_lanes)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """The lane-wise minimum."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_instruction(types.boolean)
def any_below(builder: Any, a: Any, b: Any) -> Any:
    """Whether a < b in some lane."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_instruction(_lanes)
def decay(builder: Any, z: Any) -> Any:
    """exp(-z) for z >= 0, as 2^k exp(r) with |r| <= ln(2) / 2."""

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    rounded = multiply_add(z, _constant(-1 / math.log(2)), _constant(_ROUNDER))
    k = builder.fsub(rounded, _constant(_ROUNDER))
    minus_r = multiply_add(k, _constant(_LN2_TAIL), multiply_add(k, _constant(_LN2_HEAD), z))
    terms = [_constant((-1) ** j / math.factorial(j)) for j in range(_EXP_DEGREE + 1)]
    series = terms.pop()
    while terms:
        series = multiply_add(series, minus_r, terms.pop())
    words = ir.VectorType(ir.IntType(64), LANES)
    power = builder.shl(builder.bitcast(rounded, words), ir.Constant(words, [52] * LANES))
    value = builder.fmul(series, builder.bitcast(power, _VECTOR))
    return builder.select(builder.fcmp_ordered("<", z, _constant(UNDERFLOW)), value, _constant(0.0))
