"""A numba type for eight doubles that are added and multiplied as one.

The fast products spend their time in small matrix products whose sums must stay in registers,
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
from numpy.polynomial import Chebyshev, Polynomial

from ...utils.typing import Array

LANES = 8
# exp(-z) is no longer a normal double beyond this z, and counts as zero.
UNDERFLOW = 708.0

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
# On |r| <= 1/2, the Chebyshev interpolant of 2^r of this degree is within 2e-14.
_EXP_DEGREE = 9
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
    """Room for `n_vectors` vectors, none of which straddles a cache line."""
    raw = np.empty((n_vectors + 1) * LANES)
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
    # Reading the two fields by value emits far less code than numba's `make_array` would.
    model = context.data_model_manager[kind]

    def locate(position: Any, count: int) -> Any:
        if context.enable_boundscheck:
            for end in (position, builder.add(position, position.type(count - 1))):
                cgutils.do_boundscheck(context, builder, end, model.get(builder, value, "nitems"))
        entries = ir.VectorType(ir.DoubleType(), count) if count > 1 else ir.DoubleType()
        address = builder.gep(model.get(builder, value, "data"), [position])
        return builder.bitcast(address, entries.as_pointer())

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

    pairs = [fold(vectors[k], vectors[k + 1], [0, 8, 2, 10, 4, 12, 6, 14], 1) for k in (0, 2)]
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


@_instruction(types.intp)
def min_index(builder: Any, a: Any, b: Any) -> Any:
    """The smaller of two signed integers. numba would compile `min` as a function of its own."""
    return builder.select(builder.icmp_signed("<", a, b), a, b)


@_instruction(types.boolean)
def any_below(builder: Any, a: Any, b: Any) -> Any:
    """Whether a < b in some lane."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_instruction(_lanes)
def power_of_two(builder: Any, t: Any) -> Any:
    """2^t for t <= 0, as 2^k 2^r with a whole k and |r| <= 1/2."""
    rounded = builder.fadd(t, _constant(_ROUNDER))
    r = builder.fsub(t, builder.fsub(rounded, _constant(_ROUNDER)))
    fit = Chebyshev.interpolate(np.exp2, _EXP_DEGREE, domain=[-0.5, 0.5]).convert(kind=Polynomial)
    # The constant term is set to one, so that equal points have a weight of exactly one.
    terms = [_constant(term) for term in [1.0, *fit.coef[1:].tolist()]]
    series = terms.pop()
    while terms:
        series = builder.fmul(series, r, flags=("contract",))
        series = builder.fadd(series, terms.pop(), flags=("contract",))
    words = ir.VectorType(ir.IntType(64), LANES)
    power = builder.shl(builder.bitcast(rounded, words), ir.Constant(words, [52] * LANES))
    value = builder.fmul(series, builder.bitcast(power, _VECTOR))
    normal = builder.fcmp_ordered(">", t, _constant(-UNDERFLOW / math.log(2)))
    return builder.select(normal, value, _constant(0.0))


@_instruction(types.none)
def prefetch(builder: Any, array: Any, position: Any) -> None:
    """Start fetching the entry at `position` into the second-level cache, without waiting."""
    address = builder.bitcast(array(position, 1), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])


@_instruction(types.none)
def as_written(builder: Any) -> None:
    """Keep LLVM from unrolling or vectorising the loop that this stands in.

    On loops that are short or already in vectors, its versions run slower and double compile time.
    """
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("convergent",))
