"""Compilable loops for the powers and polynomials that several kernels share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._base import Formula
from ._vector_math import exp, inverse_sqrt, log

# Whole exponents below this are formed by repeated squaring, in four steps.
SQUARING_LIMIT = 16


def _any_power(t: Any, count: int, params: Any) -> None:
    scale, shift, exponent, at_zero = params[0], params[1], params[2], params[3]
    for k in range(count):
        base = scale * t[k] + shift
        t[k] = exp(exponent * log(base)) if base > 0 else at_zero


def _small_power(t: Any, count: int, params: Any) -> None:
    scale, shift, whole, one = params[0], params[1], int(params[2]), params[3]
    half, inverted = params[4] != 0, params[5] != 0
    for k in range(count):
        base = scale * t[k] + shift
        square = base * base
        fourth = square * square
        value = (base if whole & 1 else one) * (square if whole & 2 else one)
        value *= (fourth if whole & 4 else one) * (fourth * fourth if whole & 8 else one)
        if half:
            value *= np.sqrt(base)
        t[k] = one / value if inverted else value


def _inverse_sqrt(t: Any, count: int, params: Any) -> None:
    scale, shift, cubed = params[0], params[1], params[2] != 0
    one, half = params[3], count // 2
    # The divider takes one half while the multipliers take the other, so neither unit waits.
    for k in range(half):
        divided = one / np.sqrt(scale * t[k] + shift)
        root = inverse_sqrt(scale * t[half + k] + shift)
        t[k] = divided * divided * divided if cubed else divided
        t[half + k] = root * root * root if cubed else root
    if count % 2:
        root = one / np.sqrt(scale * t[count - 1] + shift)
        t[count - 1] = root * root * root if cubed else root


def power_formula(scale: float, shift: float, exponent: float) -> Formula:
    """``(scale * t + shift) ** exponent``. A negative base needs a whole exponent below 16."""
    if exponent in (-0.5, -1.5):  # The potential and the force of an inverse-square law.
        return _inverse_sqrt, (scale, shift, exponent == -1.5, 1.0)
    whole, fraction = divmod(abs(exponent), 1)
    if whole < SQUARING_LIMIT and fraction in (0, 0.5):
        return _small_power, (scale, shift, whole, 1.0, fraction, exponent < 0)
    return _any_power, (scale, shift, exponent, 0.0 if exponent > 0 else np.inf)


def _polynomial(t: Any, count: int, params: Any) -> None:
    degree = int(params[0])
    for k in range(count):
        value = params[degree + 1]
        for power in range(degree, 0, -1):
            value = value * t[k] + params[power]
        t[k] = value


def polynomial_formula(coefficients: Sequence[float]) -> Formula:
    """``sum(coefficients[k] * t ** k)``."""
    return _polynomial, (len(coefficients) - 1, *coefficients)
