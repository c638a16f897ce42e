"""exp, log and the inverse square root for compiled loops, in float32 and float64.

A call to the C library's versions stops a loop from vectorising. These are branch-free
polynomials, right to a few units in the last place. They rely on the order of their
operations, so call them from ``jit`` functions, not from ``jit_fast`` ones.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.polynomial import Chebyshev, Polynomial

from ..utils.jit import intrinsic

_INTEGER_OF: dict[Any, Any] = {types.float32: types.int32, types.float64: types.int64}
_OPTIONS: Any = {"forceinline": True, "error_model": "numpy", "fastmath": {"contract"}}
# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = -2.1219444005469058e-4


@intrinsic
def _bits(typing_context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return _INTEGER_OF[x](x), generate


@intrinsic
def _from_bits(typing_context: Any, bits: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrowed = context.cast(builder, arguments[0], bits, _INTEGER_OF[like])
        return builder.bitcast(narrowed, context.get_value_type(like))

    return like(bits, like), generate


@intrinsic
def _horner(typing_context: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *lower, total = (builder.extract_value(arguments[1], k) for k in range(len(coefficients)))
        for coefficient in reversed(lower):
            product = builder.fmul(total, arguments[0], flags=("contract",))
            total = builder.fadd(product, coefficient, flags=("contract",))
        return total

    return x(x, coefficients), generate


def exp(x: Any) -> Any:
    """e ** x: exactly 0 below the smallest normal number, and infinite near overflow."""
    return np.exp(x)


def scaled_exp2(t: Any, rate: Any) -> Any:
    """2 ** (rate * t) for rate * t <= 0, in fewer steps than `exp`; exactly 0 on underflow.

    `power_of_two` in engine/multiply/_simd.py is the same method on explicit vectors.
    """
    return np.exp2(rate * t)


def log(x: Any) -> Any:
    """The natural logarithm of a normal x >= 0."""
    return np.log(x)


def inverse_sqrt(x: Any) -> Any:
    """1 / sqrt(x) for x >= 0; infinite below the smallest normal number."""
    return 1 / np.sqrt(x)


def _exp_series(degree: int) -> list[float]:
    """Coefficients for e ** r on |r| <= ln(2) / 2: the Taylor series, economised."""
    taylor = Polynomial([1 / math.factorial(k) for k in range(degree + 6)])
    reach = math.log(2) / 2
    series = taylor.convert(kind=Chebyshev, domain=[-reach, reach]).cutdeg(degree)
    return [1.0, *series.convert(kind=Polynomial).coef[1:]]


@overload(exp, jit_options=_OPTIONS)
def _exp(x: Any) -> Callable[[Any], Any]:
    real: Any = np.float32 if x == types.float32 else np.float64
    info = np.finfo(real)
    series = tuple(map(real, _exp_series(6 if x == types.float32 else 11)))
    mantissa, zero = int(info.nmant), real(0)
    # Adding this rounds to an integer, and leaves the biased exponent in the lowest bits.
    rounder = real(1.5 * 2.0**mantissa + (info.maxexp - 1))
    lowest, highest = real(math.log(info.tiny)), real((info.maxexp - 1) * math.log(2))
    infinity = real(np.inf)
    log2e, high, low = real(math.log2(math.e)), real(_LN2_HIGH), real(_LN2_LOW)

    def implementation(x: Any) -> Any:
        shifted = x * log2e + rounder
        whole = shifted - rounder
        rest = (x - whole * high) - whole * low
        value = _horner(rest, series) * _from_bits(_bits(shifted) << mantissa, x)
        return zero if x < lowest else infinity if x > highest else value

    return implementation


@overload(scaled_exp2, jit_options=_OPTIONS)
def _scaled_exp2(t: Any, rate: Any) -> Callable[[Any, Any], Any]:
    real: Any = np.float32 if t == types.float32 else np.float64
    info, in_e = np.finfo(real), _exp_series(5 if t == types.float32 else 11)
    series = tuple(real(c * math.log(2) ** k) for k, c in enumerate(in_e))
    mantissa, zero = int(info.nmant), real(0)
    rounder, lowest = real(1.5 * 2.0**mantissa + (info.maxexp - 1)), real(info.minexp)

    def implementation(t: Any, rate: Any) -> Any:
        shifted = t * rate + rounder
        whole = shifted - rounder
        value = _horner(t * rate - whole, series) * _from_bits(_bits(shifted) << mantissa, t)
        return zero if whole < lowest else value

    return implementation


@overload(log, jit_options=_OPTIONS)
def _log(x: Any) -> Callable[[Any], Any]:
    real: Any = np.float32 if x == types.float32 else np.float64
    integer: Any = np.int32 if x == types.float32 else np.int64
    # log m = 2 atanh s, where s = (m - 1) / (m + 1) is small for m in [sqrt(1/2), sqrt(2)).
    series = tuple(real(2 / (2 * k + 1)) for k in range(5 if x == types.float32 else 10))
    mantissa, root_half = int(np.finfo(real).nmant), real(math.sqrt(0.5)).view(integer)
    one, ln2, minus_infinity = real(1), real(math.log(2)), real(-np.inf)

    def implementation(x: Any) -> Any:
        exponent = (_bits(x) - root_half) >> mantissa
        m = _from_bits(_bits(x) - (exponent << mantissa), x)
        s = (m - one) / (m + one)
        value = real(np.int32(exponent)) * ln2 + s * _horner(s * s, series)
        return minus_infinity if x <= 0 else value if x < -minus_infinity else x

    return implementation


@overload(inverse_sqrt, jit_options=_OPTIONS)
def _inverse_sqrt(x: Any) -> Callable[[Any], Any]:
    def by_division(x: Any) -> Any:
        return np.float32(1) / np.sqrt(x)

    # Halving the bits halves the exponent, which gives a guess within 3.5 %. Each correction is
    # the series of (1 - miss) ** -0.5, and raises the error to its fourth power.
    guess, series = 0x5FE6EB50C7B537A9, (1 / 2, 3 / 8, 5 / 16)
    tiny = float(np.finfo(np.float64).tiny)

    def by_correction(x: Any) -> Any:
        y = _from_bits(guess - (_bits(x) >> 1), x)
        miss = 1.0 - x * y * y
        y += y * miss * _horner(miss, series)
        miss = 1.0 - x * y * y
        y += y * miss * _horner(miss, series)
        return np.inf if x < tiny else (0.0 if x == np.inf else y)

    return by_division if x == types.float32 else by_correction
