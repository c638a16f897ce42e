"""numba types for several doubles that are added and multiplied as one.

The fast products spend their time in small matrix products whose sums must stay in registers,
which LLVM's loop vectoriser does not arrange. These types state the vectors outright; LLVM maps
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
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from ...utils.processor import target_features
from ...utils.typing import Array

LANES = 8
# The features that numba compiles for, and by which it keys its cache. They may not be the host's.
_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
# For loops that hold a tile of sums. In vectors wider than a register, it would spill to memory.
REGISTER_LANES = 8 if "avx512f" in target_features("", "", _FEATURES) else 4
# exp(-z) is no longer a normal double beyond this z, and counts as zero.
UNDERFLOW = 708.0

_INDEX = ir.IntType(32)
# On |r| <= 1/2, the Chebyshev interpolant of 2^r of this degree is within 2e-14.
_EXP_DEGREE = 9
# Adding this rounds to an integer k, and leaves k + 1023 (the exponent of 2^k) in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"skgeograph.lanes{count}")


def _vector(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _vector(numba_type.count))


def aligned_buffer(n_vectors: int) -> Array:
    """Room for `n_vectors` vectors of `LANES`, none of which straddles a cache line."""
    raw = np.empty((n_vectors + 1) * LANES)
    skip = -(raw.ctypes.data // raw.itemsize) % LANES
    return raw[skip : skip + n_vectors * LANES]


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, _LanesType) and a == b else None

    @lower_builtin(symbol, _LanesType, _LanesType)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _instruction(returns: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *operands)` callable from compiled code.

    An array among the arguments reaches `emit` as a function of (position, count) that gives the
    address of that many entries. Without `returns`, the result has the first operand's type.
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
            result = args[0] if returns is None else returns
            return result(types.StarArgTuple.from_types(args)), lower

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
        entries = _vector(count) if count > 1 else ir.DoubleType()
        address = builder.gep(model.get(builder, value, "data"), [position])
        return builder.bitcast(address, entries.as_pointer())

    return locate


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(_vector(count)(ir.Undefined), value, _INDEX(0))
    return _pick(builder, first, first, [0] * count)


def _constant(value: float) -> Any:
    return ir.Constant(_vector(LANES), [value] * LANES)


def vector_makers(count: int) -> tuple[Any, Any, Any]:
    """`repeat`, `load` and `spread` for vectors of `count` lanes."""

    @_instruction(_LanesType(count))
    def repeat(builder: Any, value: Any) -> Any:
        """A float in every lane."""
        return _repeat(builder, value, count)

    @_instruction(_LanesType(count))
    def load(builder: Any, array: Any, position: Any) -> Any:
        """The entries from `position` on."""
        return builder.load(array(position, count), align=8)

    @_instruction(_LanesType(count))
    def spread(builder: Any, array: Any, position: Any) -> Any:
        """The entry at `position` in every lane."""
        return _repeat(builder, builder.load(array(position, 1)), count)

    return repeat, load, spread


repeat, load, spread = vector_makers(LANES)


@_instruction(types.none)
def store(builder: Any, array: Any, position: Any, vector: Any) -> None:
    """Write all lanes from `position` on."""
    builder.store(vector, array(position, vector.type.count), align=8)


@_instruction(types.none)
def store_four(builder: Any, array: Any, position: Any, vector: Any) -> None:
    """Write the first four lanes from `position` on."""
    builder.store(_pick(builder, vector, vector, range(4)), array(position, 4), align=8)


@_instruction(types.none)
def add_totals(builder: Any, array: Any, position: Any, *vectors: Any) -> None:
    """Add the sum over the lanes of each of four vectors to four entries from `position` on."""

    def fold(a: Any, b: Any, left: list[int], step: int) -> Any:
        right = [lane + step for lane in left]
        return builder.fadd(_pick(builder, a, b, left), _pick(builder, a, b, right))

    count = vectors[0].type.count
    alternate = [lane + side for lane in range(0, count, 2) for side in (0, count)]
    first, second = (fold(vectors[k], vectors[k + 1], alternate, 1) for k in (0, 2))
    if count == 4:
        totals = fold(first, second, [0, 1, 4, 5], 2)
    else:
        quads = fold(first, second, [0, 1, 8, 9, 2, 3, 10, 11], 4)
        totals = fold(quads, quads, [0, 1, 2, 3], 4)
    address = array(position, 4)
    builder.store(builder.fadd(builder.load(address, align=8), totals), address, align=8)


@_instruction()
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The lane-wise maximum."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_instruction()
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


@_instruction()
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
    value = builder.fmul(series, builder.bitcast(power, t.type))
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
