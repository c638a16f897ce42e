"""The base class of kernels: a profile f, the argument of f, and facts about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from sklearn.base import BaseEstimator

from ..utils.pairwise import inner_products, paired, squared_distances, squared_norms, unit_rows
from ..utils.typing import Array, Points
from ..utils.validation import check_points

# A loop for numba, ``loop(t, count, params)``, that replaces t[:count] by f(t); and its params.
Formula = tuple[Callable[..., None], tuple[float, ...]]


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What the planner may assume about a kernel.

    The defaults describe a continuous function of the squared distance that is finite at zero.
    A kernel that is anything else must say so, in `argument`, `continuous` and `singular`. The
    other facts are optional: their defaults assume nothing.

    Attributes
    ----------
    argument : {"distance", "inner", "angle"}
        The profile f is a function of the squared distance z, of the inner product, or of the
        cosine of the angle.
    norm_power : int
        For "angle", the kernel is ``(|x| |y|) ** norm_power * f(cos)``.
    nonnegative : bool
        Whether no pair of points can have a negative value.
    trend : {-1, 0, 1}
        Whether f never rises (-1), never falls (1), or neither is known (0).
    lipschitz : float or None
        The largest ``|d log f / d log z|``: infinite if unbounded, None if unknown.
    coefficients : tuple of float or None
        Those of f, lowest first, if it is a polynomial.
    singular : bool
        Whether f is infinite at z = 0.
    kinks : tuple of float or None
        The arguments at which f is not smooth, or None if unknown.
    continuous : bool
        False if f is known to jump.
    gaussian_rate : float or None
        gamma, if f is ``exp(-gamma z)``.
    homogeneity : float or None
        p, if f is ``z ** p``. This is for information; no method depends on it.
    step_radius : float or None
        r, if f is one up to the distance r, and zero beyond.
    absolute : bool
        Whether f is the absolute value.
    positive_definite : bool
        Whether every kernel matrix is positive semi-definite.
    """

    argument: Literal["distance", "inner", "angle"] = "distance"
    norm_power: int = 0
    nonnegative: bool = False
    trend: int = 0
    lipschitz: float | None = None
    coefficients: tuple[float, ...] | None = None
    singular: bool = False
    kinks: tuple[float, ...] | None = None
    continuous: bool = True
    gaussian_rate: float | None = None
    homogeneity: float | None = None
    step_radius: float | None = None
    absolute: bool = False
    positive_definite: bool = False


class Kernel(BaseEstimator, ABC):
    """Base class of kernels. A subclass gives `facts` and `profile`."""

    @property
    @abstractmethod
    def facts(self) -> Facts:
        """What is known about the kernel. Reading it checks the parameters."""

    @abstractmethod
    def profile(self, t: Array) -> Array:
        """f at each entry of `t`, as a new array."""

    def _formula(self) -> Formula | None:
        """The profile as a compilable loop. Without one, compiled code calls `profile`."""
        return None

    def _rescaled(self, X: Points) -> Points:
        """The points in whose distances `profile` is a formula. No feature may be stretched.

        Cells that are sized by `profile` on the points as given are then small enough.
        """
        return X

    def _isotropic(self) -> "Kernel":
        """The kernel that has this one's values on `_rescaled` points."""
        return self

    def __call__(self, X: Any, Y: Any = None) -> Array:
        """The dense block of kernel values between the rows of X and those of Y (or X)."""
        X = check_points(X)
        Y = X if Y is None else check_points(Y, "Y")
        if X.shape[1] != Y.shape[1]:
            raise ValueError(
                f"X has {X.shape[1]} features and Y has {Y.shape[1]}; they must agree."
            )
        return self.block(X, Y)

    def block(self, X: Points, Y: Points) -> Array:
        """The dense block for float64 points that are already checked."""
        facts = self.facts
        if facts.argument == "distance":
            X, Y = self._rescaled(X), self._rescaled(Y)
            return self._values(squared_distances(X, Y, by_differences=not facts.continuous))
        if facts.argument == "inner":
            return self._values(inner_products(X, Y))
        (X, left), (Y, right) = unit_rows(X), unit_rows(Y)
        return self._values(inner_products(X, Y)) * np.outer(left, right) ** facts.norm_power

    def pairs(self, X: Points, i: Array, j: Array) -> Array:
        """The values K(X[i], X[j]) on listed pairs of checked points."""
        facts = self.facts
        if facts.argument != "angle":
            X = self._rescaled(X)
            return self._values(paired(X, i, X, j, distance=facts.argument == "distance"))
        X, norms = unit_rows(X)
        cosines = paired(X, i, X, j, distance=False)
        return self._values(cosines) * (norms[i] * norms[j]) ** facts.norm_power

    def diagonal(self, X: Points) -> Array:
        """The values K(x, x) on checked points."""
        facts = self.facts
        if facts.argument == "distance":
            return np.full(X.shape[0], self._values(np.zeros(1))[0])
        norms = squared_norms(X)
        if facts.argument == "inner":
            return self._values(norms)
        return self._values(1.0 * (norms > 0)) * norms**facts.norm_power

    def _values(self, t: Array) -> Array:
        # Infinities are expected on the diagonal; callers refuse those that they would use.
        with np.errstate(all="ignore"):
            return self.profile(t)
