"""The Matérn kernels, the usual covariances of kriging."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, kve

from ..utils.typing import Array, Points
from ..utils.validation import check_number
from ._base import Facts, Formula, Kernel
from ._radial import Gaussian
from ._vector_math import exp

# For these nu the kernel is (1 + a r + b r²) exp(-r), and this is (a, b).
_POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}
# Every kernel is zero in float64 from this r, and a larger one could overflow its polynomial.
_FARTHEST = 2000.0
# Beyond this nu the Bessel function overflows where the kernel still differs from one.
_LARGEST_NU = 30


def _matern(t: Any, count: int, params: Any) -> None:
    rate, linear, quadratic, one, farthest = params[0], params[1], params[2], params[3], params[4]
    for k in range(count):
        r = min(rate * np.sqrt(t[k]), farthest)
        t[k] = (one + r * (linear + r * quadratic)) * exp(-r)


class Matern(Kernel):
    """The Matérn kernel, as in scikit-learn's Gaussian processes.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        One length, or one for each feature. A feature with an infinite length is ignored.
    nu : float, default=1.5
        The smoothness. 0.5, 1.5, 2.5 and ``np.inf``, which is the Gaussian, are compiled. Any
        other value up to 30 needs a Bessel function, and is about a hundred times slower.

    Examples
    --------
    >>> from skgeograph.kernels import Matern
    >>> Matern([1.0, 10.0])([[0, 0]], [[1, 0], [0, 10], [0, 1]]).round(3)
    array([[0.483, 0.483, 0.987]])
    """

    def __init__(self, length_scale: Any = 1.0, nu: float = 1.5) -> None:
        self.length_scale = length_scale
        self.nu = nu

    @property
    def facts(self) -> Facts:
        self._check_lengths()
        if self.nu == math.inf:
            return self._gaussian.facts
        if check_number("nu", self.nu, 0) > _LARGEST_NU:
            raise ValueError(f"nu={self.nu!r} is above {_LARGEST_NU}. Use its limit, nu=np.inf.")
        return Facts(
            nonnegative=True, trend=-1, lipschitz=math.inf, kinks=(0.0,), positive_definite=True
        )

    def profile(self, t: Array) -> Array:
        """f at squared distances that are measured along the feature of the shortest length."""
        if self.nu == math.inf:
            return self._gaussian.profile(t)
        r = np.minimum(self._rate * np.sqrt(t), _FARTHEST)
        if self.nu in _POLYNOMIALS:
            linear, quadratic = _POLYNOMIALS[self.nu]
            return (1 + r * (linear + r * quadratic)) * np.exp(-r)
        with np.errstate(all="ignore"):
            factor = (1 - self.nu) * math.log(2) - gammaln(self.nu)
            values = np.exp(factor + self.nu * np.log(r) + np.log(kve(self.nu, r)) - r)
        return np.where(np.isfinite(values) | np.isnan(r), values, 1.0)

    def _formula(self) -> Formula | None:
        if self.nu == math.inf:
            return self._gaussian._formula()
        if self.nu not in _POLYNOMIALS:
            return None
        return _matern, (self._rate, *_POLYNOMIALS[self.nu], 1.0, _FARTHEST)

    def _isotropic(self) -> Kernel:
        return Matern(self._shortest, self.nu) if np.ndim(self.length_scale) else self

    def _rescaled(self, X: Points) -> Points:
        if np.size(self.length_scale) == 1:
            return X
        if len(self.length_scale) != X.shape[1]:
            raise ValueError(
                f"length_scale has {len(self.length_scale)} lengths, but the points have "
                f"{X.shape[1]} features. Give one length, or one for each feature."
            )
        factors = self._shortest / np.asarray(self.length_scale, np.float64)
        if not sp.issparse(X):
            return X * factors
        scaled = sp.csr_array(X, dtype=np.float64, copy=True)
        scaled.data *= factors[scaled.indices]
        scaled.eliminate_zeros()
        return scaled

    @property
    def _shortest(self) -> float:
        return float(np.min(self.length_scale))

    @property
    def _rate(self) -> float:
        return math.sqrt(2 * self.nu) / self._shortest

    @property
    def _gaussian(self) -> Gaussian:
        return Gaussian(0.5 / self._shortest**2)

    def _check_lengths(self) -> None:
        lengths = np.asarray(self.length_scale)
        is_numeric = lengths.dtype.kind in "iuf" and lengths.ndim <= 1 and lengths.size > 0
        if not (is_numeric and 0 < lengths.min() < math.inf):
            raise ValueError(
                f"length_scale={self.length_scale!r} must be a positive number, or one for each "
                "feature, of which at least one is finite."
            )
