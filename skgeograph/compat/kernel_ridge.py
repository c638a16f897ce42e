"""scikit-learn's ``KernelRidge``."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn import kernel_ridge
from sklearn.utils.validation import check_is_fitted, validate_data

from ..engine.regression.expansion import Expansion, Products
from ..engine.regression.ridge import solve_ridge, warn_if_missed
from ..engine.regression.sites import Sites
from ..graph.merging import merge_rows
from ..graph.rows import check_sample_weight
from ..utils.parallel import single_threaded_blas
from ..utils.typing import Array, Points
from ..utils.validation import check_points
from . import _parameters as accepted
from ._dispatch import DropIn, float_type, shape_of, too_few_rows
from ._kernels import engine_kernel

# Below this many rows scikit-learn's Cholesky factor is as fast, and needs no compiling.
_LEAST_ROWS = 4000
# The relative error of the solution, and the one above which it draws a warning.
_SOLVE_TOL = 1e-6
_TOLERATED_ERROR = 1e-4


def _is_ridge(value: Any) -> bool:
    ridges = np.asarray(value)
    is_numeric = ridges.dtype.kind in "iuf" and ridges.ndim <= 1 and ridges.size > 0
    return bool(is_numeric and (ridges >= 0).all() and np.isfinite(ridges).all())


class KernelRidge(DropIn, kernel_ridge.KernelRidge):
    """:class:`sklearn.kernel_ridge.KernelRidge`, without the dense kernel matrix.

    The parameters, attributes and methods are scikit-learn's. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> from skgeograph.compat import KernelRidge
    >>> KernelRidge(0.1, kernel="rbf").fit([[0], [1], [2]], [0, 1, 4]).predict([[1.5]]).round(2)
    array([2.65])
    """

    _rules: ClassVar = {
        "alpha": accepted.Rule("a number in [0, inf), or one for each target", _is_ridge),
        "kernel": accepted.one_of("linear", "poly", "polynomial", "rbf", "cosine"),
        "gamma": accepted.NONE | accepted.NONNEGATIVE,
        "degree": accepted.NONNEGATIVE,
        "coef0": accepted.FINITE,
        "kernel_params": accepted.NONE | accepted.DICT,
    }
    n_jobs = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve for the dual coefficients of the targets y."""
        return self._dispatch_fit(X, y, sample_weight=sample_weight)

    def predict(self, X: Any) -> Array:
        """Predict the targets of rows."""
        if not self._on_engine:
            return super().predict(X)
        check_is_fitted(self, "dual_coef_")
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        coefficients = self.dual_coef_.reshape(len(self.dual_coef_), -1).astype(np.float64)
        points = check_points(self.X_fit_)
        expansion = Expansion(points, coefficients, np.zeros(coefficients.shape[1]))
        queries = check_points(sp.csr_array(X) if sp.issparse(points) else X)
        with single_threaded_blas():
            values = Products(self._kernel, self._n_threads).evaluate(
                expansion, queries, _SOLVE_TOL
            )
        dtype = np.result_type(float_type(X), float_type(self.X_fit_))
        return values.reshape(-1, *self.dual_coef_.shape[1:]).astype(dtype, copy=False)

    def _why_unsupported(self) -> str | None:
        kernel = self._engine_kernel(1)
        if kernel is None or not kernel.facts.positive_definite:
            return "With these parameters the kernel is not known to be positive definite."
        return super()._why_unsupported()

    def _why_slower(self, X: Any) -> str | None:
        if not np.all(self.alpha):
            return "Without a ridge, an iteration may not converge."
        return too_few_rows(shape_of(X)[0], _LEAST_ROWS)

    def _fit_on_engine(self, X: Any, y: Any, sample_weight: Any = None) -> None:
        X, y = validate_data(
            self, X, y, accept_sparse=("csr", "csc"), multi_output=True, y_numeric=True
        )
        Y = np.asarray(y.toarray() if sp.issparse(y) else y, np.float64).reshape(X.shape[0], -1)
        if np.size(self.alpha) not in (1, Y.shape[1]):
            raise ValueError(f"alpha has {np.size(self.alpha)} ridges for {Y.shape[1]} targets.")
        ridges = np.broadcast_to(self.alpha, Y.shape[1])
        weights = check_sample_weight(sample_weight, len(Y))
        self._kernel = self._engine_kernel(X.shape[1])
        coefficients = np.empty_like(Y)
        with single_threaded_blas():
            for alpha in np.unique(ridges):
                some = ridges == alpha
                coefficients[:, some] = self._solve(check_points(X), Y[:, some], weights, alpha)
        self.dual_coef_ = coefficients.reshape(y.shape)
        self.X_fit_ = X

    def _solve(self, X: Points, Y: Array, weights: Array | None, alpha: float) -> Array:
        """The coefficient of each row, from those of the distinct rows."""
        points, masses, of_row = merge_rows(X, weights)
        sites = Sites.of(points, masses, of_row, Y, weights)
        products = Products(self._kernel, self._n_threads)
        rng = np.random.default_rng(0)
        solution = solve_ridge(
            points, sites.targets, sites.masses, alpha, products, _SOLVE_TOL, rng
        )
        warn_if_missed(solution, _TOLERATED_ERROR, alpha)
        totals = solution.expansion.coefficients
        if of_row is None:
            return totals
        # A row's coefficient is its weight times its residual, over alpha.
        shares = (totals / sites.masses[:, None])[of_row]
        shares += (Y - sites.targets[of_row]) / (alpha or np.inf)
        return shares if weights is None else shares * weights[:, None]

    def _engine_kernel(self, n_features: int) -> Any:
        gamma = 1 / n_features if self.gamma is None else self.gamma
        return engine_kernel(self.kernel, gamma, self.degree, self.coef0)
