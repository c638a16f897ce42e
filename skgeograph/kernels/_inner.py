"""Kernels that are functions of the inner product or of the angle."""

import math
from typing import Any

import numpy as np

from ..utils.typing import Array
from ..utils.validation import check_count, check_number
from ._base import Facts, Formula, Kernel
from ._powers import SQUARING_LIMIT, power_formula


class Polynomial(Kernel):
    """``(gamma <x, y> + coef0) ** degree``, which scikit-learn calls "poly".

    Parameters
    ----------
    degree : int, default=3
        A positive integer.
    gamma : float, default=1.0
        The scale of the inner product.
    coef0 : float, default=1.0
        The constant term.
    """

    def __init__(self, degree: int = 3, gamma: float = 1.0, coef0: float = 1.0) -> None:
        self.degree = degree
        self.gamma = gamma
        self.coef0 = coef0

    @property
    def facts(self) -> Facts:
        whole = isinstance(self.degree, float) and self.degree % 1 == 0
        degree = check_count("degree", int(self.degree) if whole else self.degree)
        gamma, coef0 = check_number("gamma", self.gamma, 0), check_number("coef0", self.coef0)
        try:
            terms = [
                math.comb(degree, k) * gamma**k * coef0 ** (degree - k) for k in range(degree + 1)
            ]
        except OverflowError:
            raise ValueError(f"The coefficients of {self!r} overflow. Lower the degree.") from None
        return Facts(
            argument="inner",
            nonnegative=degree % 2 == 0,
            coefficients=tuple(terms),
            kinks=(),
            positive_definite=coef0 >= 0,
        )

    def profile(self, t: Array) -> Array:
        # NumPy's power is very slow on negative numbers.
        base = self.gamma * t + self.coef0
        values = np.abs(base) ** self.degree
        return np.copysign(values, base) if self.degree % 2 else values

    def _formula(self) -> Formula | None:
        if self.degree >= SQUARING_LIMIT:
            return None
        return power_formula(self.gamma, self.coef0, self.degree)


def _identity(t: Any, count: int, params: Any) -> None:
    pass


class Linear(Kernel):
    """The inner product ``<x, y>``."""

    @property
    def facts(self) -> Facts:
        return Facts(argument="inner", coefficients=(0.0, 1.0), kinks=(), positive_definite=True)

    def profile(self, t: Array) -> Array:
        return t.copy()

    def _formula(self) -> Formula:
        return _identity, ()


class Cosine(Kernel):
    """The cosine of the angle between x and y; 0 if either is zero."""

    @property
    def facts(self) -> Facts:
        return Facts(argument="angle", coefficients=(0.0, 1.0), kinks=(), positive_definite=True)

    def profile(self, t: Array) -> Array:
        return np.clip(t, -1, 1)

    def _formula(self) -> Formula:
        return _identity, ()


def _absolute(t: Any, count: int, params: Any) -> None:
    for k in range(count):
        t[k] = abs(t[k])


class AbsInnerProduct(Kernel):
    """``|<x, y>|``."""

    @property
    def facts(self) -> Facts:
        return Facts(argument="inner", nonnegative=True, kinks=(0.0,), absolute=True)

    def profile(self, t: Array) -> Array:
        return np.abs(t)

    def _formula(self) -> Formula:
        return _absolute, ()


class NeuralTangent(Kernel):
    """``<x, y> (1 - angle / pi)``, the tangent kernel of a two-layer ReLU network.

    It is negative at obtuse angles. This closed form is twice the integral by which Alman,
    Chu, Schild and Song define the kernel.
    """

    @property
    def facts(self) -> Facts:
        return Facts(argument="angle", norm_power=1, kinks=(-1.0, 1.0), positive_definite=True)

    def profile(self, t: Array) -> Array:
        cosine = np.clip(t, -1, 1)
        return cosine * (1 - np.arccos(cosine) / np.pi)
