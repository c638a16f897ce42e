"""Kernels that are functions of the squared distance z.

Beside each class stands its profile as a loop for numba. A loop takes even the number one
from `params`, so that it keeps the precision of its buffer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..utils.typing import Array
from ..utils.validation import check_number
from ._base import Facts, Formula, Kernel
from ._powers import polynomial_formula, power_formula
from ._vector_math import exp, log, scaled_exp2


def _gaussian(t: Any, count: int, params: Any) -> None:
    rate = params[0]
    for k in range(count):
        t[k] = scaled_exp2(t[k], rate)


class Gaussian(Kernel):
    """``exp(-gamma z)``, which scikit-learn calls "rbf".

    Parameters
    ----------
    gamma : float, default=1.0
        One over the squared bandwidth.

    Examples
    --------
    >>> from skgeograph.kernels import Gaussian
    >>> Gaussian(0.5)([[0, 0]], [[0, 0], [1, 1]]).round(3)
    array([[1.   , 0.368]])
    """

    def __init__(self, gamma: float = 1.0) -> None:
        self.gamma = gamma

    @property
    def facts(self) -> Facts:
        return Facts(
            nonnegative=True,
            trend=-1,
            lipschitz=math.inf,
            kinks=(),
            gaussian_rate=check_number("gamma", self.gamma, 0),
            positive_definite=True,
        )

    def profile(self, t: Array) -> Array:
        values = t * -float(self.gamma)
        return np.exp(values, out=values) if np.ndim(values) else np.exp(values)

    def _formula(self) -> Formula:
        return _gaussian, (-float(self.gamma) / math.log(2),)


def _exponential(t: Any, count: int, params: Any) -> None:
    rate = params[0]
    for k in range(count):
        t[k] = exp(rate * np.sqrt(t[k]))


class Exponential(Kernel):
    """``exp(-gamma sqrt(z))``. Unlike scikit-learn's "laplacian", the distance is Euclidean.

    Parameters
    ----------
    gamma : float, default=1.0
        One over the bandwidth.
    """

    def __init__(self, gamma: float = 1.0) -> None:
        self.gamma = gamma

    @property
    def facts(self) -> Facts:
        check_number("gamma", self.gamma, 0)
        return Facts(
            nonnegative=True, trend=-1, lipschitz=math.inf, kinks=(0.0,), positive_definite=True
        )

    def profile(self, t: Array) -> Array:
        return np.exp(-self.gamma * np.sqrt(t))

    def _formula(self) -> Formula:
        return _exponential, (-self.gamma,)


class Student(Kernel):
    """``(1 + gamma z) ** -power``: bell-shaped, with a heavy tail.

    Parameters
    ----------
    gamma : float, default=1.0
        One over the squared bandwidth.
    power : float, default=1.0
        How fast the tail falls.
    """

    def __init__(self, gamma: float = 1.0, power: float = 1.0) -> None:
        self.gamma = gamma
        self.power = power

    @property
    def facts(self) -> Facts:
        check_number("gamma", self.gamma, 0)
        power = check_number("power", self.power, 0)
        return Facts(nonnegative=True, trend=-1, lipschitz=power, kinks=(), positive_definite=True)

    def profile(self, t: Array) -> Array:
        return (1.0 + self.gamma * t) ** -float(self.power)

    def _formula(self) -> Formula:
        return power_formula(self.gamma, 1.0, -self.power)


class Power(Kernel):
    """``z ** exponent``. The exponent -0.5 gives the Coulomb potential.

    Parameters
    ----------
    exponent : float, default=-1.0
        With a negative one, no two points may coincide.
    """

    def __init__(self, exponent: float = -1.0) -> None:
        self.exponent = exponent

    @property
    def facts(self) -> Facts:
        p = check_number("exponent", self.exponent)
        polynomial = p >= 0 and p.is_integer()
        return Facts(
            nonnegative=True,
            trend=1 if p > 0 else -1,
            lipschitz=abs(p),
            coefficients=(0.0,) * int(p) + (1.0,) if polynomial else None,
            singular=p < 0,
            kinks=() if polynomial else (0.0,),
            homogeneity=p,
        )

    def profile(self, t: Array) -> Array:
        return t ** float(self.exponent)

    def _formula(self) -> Formula:
        return power_formula(1.0, 0.0, self.exponent)


def _log(t: Any, count: int, params: Any) -> None:
    exponent, offset, excess, one = params[0], params[1], params[2], params[3]
    for k in range(count):
        power = exp(exponent * log(t[k]))
        total = power + offset
        # What rounding the sum lost. It is most of the answer where the sum is close to one.
        lost = (power + excess) - (total - one)
        t[k] = log(total) + lost / total if abs(total - one) < 0.5 else log(total)


class Log(Kernel):
    """``log(z ** exponent + offset)``.

    Parameters
    ----------
    exponent : float, default=1.0
        A positive number.
    offset : float, default=1.0
        At least 0. Below 1, close pairs have negative values.
    """

    def __init__(self, exponent: float = 1.0, offset: float = 1.0) -> None:
        self.exponent = exponent
        self.offset = offset

    @property
    def facts(self) -> Facts:
        exponent = check_number("exponent", self.exponent, 0)
        offset = check_number("offset", self.offset, 0, include_low=True)
        return Facts(
            nonnegative=offset >= 1,
            trend=1,
            lipschitz=exponent if offset >= 1 else math.inf,
            singular=offset == 0,
            kinks=() if exponent.is_integer() and offset > 0 else (0.0,),
        )

    def profile(self, t: Array) -> Array:
        power = t ** float(self.exponent)
        return (
            np.log1p(power + (self.offset - 1)) if self.offset >= 1 else np.log(power + self.offset)
        )

    def _formula(self) -> Formula:
        return _log, (self.exponent, self.offset, self.offset - 1, 1.0)


def _piecewise_exponential(t: Any, count: int, params: Any) -> None:
    gamma, cap = params[0], params[1]
    for k in range(count):
        t[k] = exp(-min(gamma * t[k], cap))


class PiecewiseExponential(Kernel):
    """``exp(-min(gamma z, cap))``: a Gaussian with a floor, so its graph is always connected.

    Parameters
    ----------
    gamma : float, default=1.0
        One over the squared bandwidth.
    cap : float, default=10.0
        The floor is ``exp(-cap)``.
    """

    def __init__(self, gamma: float = 1.0, cap: float = 10.0) -> None:
        self.gamma = gamma
        self.cap = cap

    @property
    def facts(self) -> Facts:
        gamma, cap = check_number("gamma", self.gamma, 0), check_number("cap", self.cap, 0)
        return Facts(nonnegative=True, trend=-1, lipschitz=cap, kinks=(cap / gamma,))

    def profile(self, t: Array) -> Array:
        return np.exp(-np.minimum(self.gamma * t, self.cap))

    def _formula(self) -> Formula:
        return _piecewise_exponential, (self.gamma, self.cap)


def _threshold(t: Any, count: int, params: Any) -> None:
    limit = params[0]
    for k in range(count):
        t[k] = t[k] <= limit


class Threshold(Kernel):
    """1 for points within `radius` of each other, and 0 beyond.

    Parameters
    ----------
    radius : float, default=1.0
        The largest distance that counts.
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = radius

    @property
    def facts(self) -> Facts:
        limit = check_number("radius", self.radius, 0) ** 2
        return Facts(
            nonnegative=True,
            trend=-1,
            lipschitz=math.inf,
            kinks=(limit,),
            step_radius=float(self.radius),
            continuous=False,
        )

    def profile(self, t: Array) -> Array:
        return 1.0 * (t <= self.radius**2)

    def _formula(self) -> Formula:
        return _threshold, (self.radius**2,)


class RadialPolynomial(Kernel):
    """``sum(coef[k] * z ** k)``.

    Parameters
    ----------
    coef : sequence of float, default=(0.0, 1.0)
        The coefficients, lowest first.
    """

    def __init__(self, coef: Sequence[float] = (0.0, 1.0)) -> None:
        self.coef = coef

    @property
    def facts(self) -> Facts:
        if np.ndim(self.coef) != 1 or len(self.coef) == 0:
            raise ValueError(f"coef={self.coef!r} must be a non-empty sequence of numbers.")
        coef = [check_number(f"coef[{k}]", value) for k, value in enumerate(self.coef)]
        while len(coef) > 1 and coef[-1] == 0:
            coef.pop()
        positive = min(coef) >= 0
        return Facts(
            nonnegative=positive,
            trend=int(positive),
            lipschitz=len(coef) - 1.0 if positive else None,
            coefficients=tuple(coef),
            kinks=(),
        )

    def profile(self, t: Array) -> Array:
        return polyval(t, np.asarray(self.coef, float))

    def _formula(self) -> Formula:
        return polynomial_formula(self.coef)


class Radial(Kernel):
    """``f(z)`` for your own function.

    Nothing is assumed about f: the engine measures how smooth it is.

    Parameters
    ----------
    f : callable
        Maps a NumPy array of squared distances to an array of the same shape. Define it at the
        top of a module if the estimator is to be pickled.

    Examples
    --------
    >>> from skgeograph.kernels import Radial
    >>> Radial(lambda z: 1 / (1 + z * z))([[0.0]], [[1.0]])
    array([[0.5]])
    """

    def __init__(self, f: Callable[[Array], Array]) -> None:
        self.f = f

    @property
    def facts(self) -> Facts:
        if not callable(self.f):
            raise ValueError(f"f={self.f!r} must be a function of an array of squared distances.")
        return Facts(singular=not np.isfinite(self._values(np.zeros(1))[0]))

    def profile(self, t: Array) -> Array:
        # f gets a copy, since it may work in place.
        values = np.asarray(self.f(np.array(t, np.float64)), np.float64)
        if values.shape != np.shape(t):
            raise ValueError(
                f"f turned an array of shape {np.shape(t)} into one of shape {values.shape}. "
                "It must work entry by entry."
            )
        return values
