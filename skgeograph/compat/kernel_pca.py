"""scikit-learn's ``KernelPCA``."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn import decomposition
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..engine.affinity.stored import can_store, stored_matrix, storing_pays
from ..engine.kernel_pca import precomputed_components, principal_components
from ..engine.kernel_pca.base import Components
from ..engine.linalg.eigh import ROWS_PER_VECTOR, lapack_eigenpairs
from ..engine.linalg.lanczos import block_width
from ..engine.plan import Workload
from ..engine.regression.expansion import Expansion, Products
from ..engine.regression.ridge import solve_ridge, solve_stored, warn_if_missed
from ..kernels import Cosine, Kernel, Linear
from ..utils.limits import require_memory
from ..utils.parallel import slices
from ..utils.typing import Array, Points
from ..utils.validation import as_generator, check_points
from . import _parameters as accepted
from ._dispatch import DropIn, float_type, shape_of, too_few_rows
from ._kernels import engine_kernel, kernel_problem, pairwise_matrix

# Measured: below this many rows scikit-learn's fit is as fast as ours on a matrix, or on features.
_LEAST_ROWS = 1500
_LEAST_ROWS_BY_FEATURES = 300
# With more features than this, filling the matrix takes most of an iterative fit.
_MOST_FEATURES = 100
# From this many components, scikit-learn's eigen_solver="auto" means a dense solver.
_DENSE_COMPONENTS = 10
# The relative error asked of the eigenvalues. That of the eigenvectors is about its square root.
_EIGENVALUE_TOL = 1e-10
# An error above this fraction of the largest eigenvalue draws a warning.
_TOLERATED_ERROR = 1e-6
# The error of a projected row, relative to the spread of its component.
_PROJECTION_TOL = 1e-8
# The relative error of the inverse's regression.
_RIDGE_TOL = 1e-7
# Seconds on two cores for a multiply-add of a Cholesky factor.
_FACTOR_SECONDS = 2e-11
# Products of a typical Lanczos run.
_PRODUCTS = 8
# Kernel values that a projection holds at a time, when it calls scikit-learn's kernels.
_BLOCK_ENTRIES = 2**24
# scikit-learn's limits for each float type. Eigenvalues below the first fraction of the largest are
# zero. A negative one is an error if it exceeds both the second fraction and the third value.
_EIGENVALUE_LIMITS = {"float64": (1e-12, 1e-5, 1e-10), "float32": (2e-7, 5e-3, 1e-6)}


class KernelPCA(DropIn, decomposition.KernelPCA):
    """:class:`sklearn.decomposition.KernelPCA`, without the dense kernel matrix.

    The parameters, attributes and methods are scikit-learn's. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skgeograph.compat import KernelPCA
    >>> X, _ = load_digits(return_X_y=True)
    >>> KernelPCA(3, kernel="rbf", gamma=1e-3).fit(X).eigenvalues_.round(1)
    array([85.3, 82.6, 61.4])
    """

    _rules: ClassVar = {
        "n_components": accepted.NONE | accepted.COUNT,
        "kernel": accepted.one_of("linear", "poly", "rbf", "sigmoid", "cosine", "precomputed")
        | accepted.FUNCTION,
        "gamma": accepted.NONE | accepted.NONNEGATIVE,
        "degree": accepted.NONNEGATIVE,
        "coef0": accepted.FINITE,
        "kernel_params": accepted.NONE | accepted.DICT,
        "alpha": accepted.NONNEGATIVE,
        "fit_inverse_transform": accepted.BOOLEAN,
        "eigen_solver": accepted.one_of("auto", "dense", "arpack", "randomized"),
        "tol": accepted.NONNEGATIVE,
        "max_iter": accepted.NONE | accepted.COUNT,
        "iterated_power": accepted.WHOLE | accepted.one_of("auto"),
        "remove_zero_eig": accepted.BOOLEAN,
        "random_state": accepted.RANDOM_STATE,
        "copy_X": accepted.BOOLEAN,
        "n_jobs": accepted.N_JOBS,
    }

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of the rows of X, or of a precomputed kernel matrix. y is ignored."""
        return self._dispatch_fit(X, y)

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Array:
        """Find the components, and return those of X."""
        self.fit(X, **params)
        return self.eigenvectors_ * np.sqrt(self.eigenvalues_)

    def transform(self, X: Any) -> Array:
        """Project rows, or their precomputed kernel values, on the components."""
        if not self._on_engine:
            return super().transform(X)
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        expansion = Expansion(self._points, self._coefficients, self._offset)
        dtype = np.result_type(float_type(X), self.eigenvalues_)
        return self._evaluate(expansion, X).astype(dtype, copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """Map components back to rows, by the regression that ``fit_inverse_transform`` learnt."""
        if not self._on_engine:
            return super().inverse_transform(X)
        if not hasattr(self, "dual_coef_"):
            raise NotFittedError("inverse_transform needs a fit with fit_inverse_transform=True.")
        X = check_array(X, accept_sparse="csr", input_name="X")
        if X.shape[1] != len(self.eigenvalues_):
            raise ValueError(
                f"X has {X.shape[1]} columns, but there are {len(self.eigenvalues_)} components."
            )
        expansion = Expansion(
            self.X_transformed_fit_.astype(np.float64, copy=False),
            self.dual_coef_.astype(np.float64, copy=False),
            np.zeros(self.n_features_in_),
        )
        dtype = np.result_type(float_type(X), self.dual_coef_)
        return self._evaluate(expansion, X).astype(dtype, copy=False)

    def _why_slower(self, X: Any) -> str | None:
        n, n_features = shape_of(X)
        count = self.n_components or n
        if callable(self.kernel):
            return "Calling the kernel on every pair takes most of the time on both sides."
        if self._by_features(X):
            return too_few_rows(n, _LEAST_ROWS_BY_FEATURES)
        if _needs_lapack(n, count):
            return "With so many components for so few rows, both sides would run a dense solver."
        automatic = "dense" if count >= _DENSE_COMPONENTS else "arpack"
        iterates = (automatic if self.eigen_solver == "auto" else self.eigen_solver) != "dense"
        costly = self.kernel in ("precomputed", "sigmoid") or n_features > _MOST_FEATURES
        if iterates and costly and can_store(n, 1):
            return "Both sides would store the kernel matrix and iterate on it."
        return too_few_rows(n, _LEAST_ROWS)

    def _by_features(self, X: Any) -> bool:
        """Whether the kernel is an inner product of rows, which are cheaper than its matrix."""
        if self.kernel not in ("linear", "cosine"):
            return False
        n, n_features = shape_of(X)
        iterates = not _needs_lapack(n, self.n_components or n)
        return 2 * n_features <= n or (iterates and (sp.issparse(X) or not can_store(n, 2)))

    def _fit_on_engine(self, X: Any, y: Any) -> None:
        if self.fit_inverse_transform and self.kernel == "precomputed":
            raise ValueError(
                "Cannot fit_inverse_transform with a precomputed kernel, which hides the rows to "
                "map back to. Pass the rows and name a kernel."
            )
        X = validate_data(self, X, accept_sparse="csr", copy=self.copy_X)
        if self.fit_inverse_transform and sp.issparse(X):
            raise NotImplementedError(
                "fit_inverse_transform=True needs a dense X. Use X.toarray()."
            )
        self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
        dtype = float_type(X)
        values, vectors, expansion = self._decompose(X)

        positive = values > _EIGENVALUE_LIMITS[dtype.name][0] * values[0]
        kept = positive if self.remove_zero_eig or self.n_components is None else slice(None)
        extremes = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
        signs = np.where(extremes < 0, -1.0, 1.0)
        self.eigenvalues_ = np.where(positive, values, 0)[kept].astype(dtype)
        self.eigenvectors_ = (vectors * signs)[:, kept].astype(dtype, copy=False)
        self._points = expansion.points
        self._coefficients = (expansion.coefficients * (signs * positive))[:, kept]
        self._offset = (expansion.offset * (signs * positive))[kept]
        self.X_fit_ = X
        if self.fit_inverse_transform:
            self.X_transformed_fit_ = self.eigenvectors_ * np.sqrt(self.eigenvalues_)
            self.dual_coef_ = self._regress(self.X_transformed_fit_, X).astype(dtype, copy=False)

    def _decompose(self, X: Points) -> tuple[Array, Array, Expansion]:
        """Falling eigenvalues and unit eigenvectors of the centred matrix, and the projection."""
        n, n_features = X.shape
        count = min(self.n_components or n, n)
        weights = np.ones(n)
        rng = as_generator(check_random_state(self.random_state))
        kernel = self._engine_kernel()
        points = None if self.kernel == "precomputed" else check_points(X)
        if kernel is None:
            K = self._matrix(X, None)
        else:
            by_features = self._by_features(X)
            if by_features and self.n_components is None:
                count = min(n, n_features)
            problem = kernel_problem(kernel, points, None, _EIGENVALUE_TOL, self._n_threads)
            workload = Workload(_PRODUCTS, block_width(count))
            if by_features or not (
                _needs_lapack(n, count) or storing_pays(problem, workload, copies=2)
            ):
                products = self._products(kernel)
                found = principal_components(points, weights, products, count, _EIGENVALUE_TOL, rng)
                return _unpacked(found[0])
            K = stored_matrix(problem)
        if not _needs_lapack(n, count):
            stored = precomputed_components(
                K, weights, count, _EIGENVALUE_TOL, self._n_threads, rng
            )
            # The engine gives a negative eigenvalue as zero, and scikit-learn refuses it.
            if kernel is not None or stored.values.all():
                values, vectors, expansion = _unpacked(stored)
                return values, vectors, expansion._replace(points=points)
        return _by_lapack(K, count, points, float_type(X))

    def _regress(self, Z: Array, X: Array) -> Array:
        """The dual coefficients of the ridge regression of the rows X on their components Z."""
        Z = check_points(Z)
        targets = X.astype(np.float64)
        kernel = self._engine_kernel()
        if kernel is None:
            return solve_stored(self._matrix(Z, None), targets, self.alpha)
        problem = kernel_problem(kernel, Z, None, _RIDGE_TOL, self._n_threads)
        workload = Workload(_PRODUCTS, targets.shape[1])
        factoring = _FACTOR_SECONDS * len(Z) ** 3 / 6
        if self.alpha == 0 or storing_pays(problem, workload, extra_seconds=factoring):
            return solve_stored(stored_matrix(problem), targets, self.alpha)
        rng = np.random.default_rng(0)
        products = self._products(kernel)
        solution = solve_ridge(Z, targets, np.ones(len(Z)), self.alpha, products, _RIDGE_TOL, rng)
        warn_if_missed(solution, _TOLERATED_ERROR, self.alpha)
        return solution.expansion.coefficients

    def _evaluate(self, expansion: Expansion, X: Points) -> Array:
        points, coefficients, offset = expansion
        kernel = self._engine_kernel()
        if kernel is not None:
            X = check_points(X)
            if sp.issparse(X) != sp.issparse(points) and not isinstance(kernel, Linear | Cosine):
                X = sp.csr_array(X)
                expansion = expansion._replace(points=sp.csr_array(points))
            return self._products(kernel).evaluate(expansion, X, _PROJECTION_TOL)
        if self.kernel == "precomputed":
            return X @ coefficients - offset
        blocks = slices(X.shape[0], max(1, _BLOCK_ENTRIES // len(coefficients)))
        return np.vstack([self._matrix(X[rows], points) @ coefficients for rows in blocks]) - offset

    def _engine_kernel(self) -> Kernel | None:
        """The engine's kernel, unless it may have negative eigenvalues, which must be checked."""
        kernel = engine_kernel(self.kernel, self.gamma_, self.degree, self.coef0)
        return kernel if kernel is not None and kernel.facts.positive_definite else None

    def _matrix(self, X: Points, Y: Points | None) -> Array:
        if callable(self.kernel):
            parameters = self.kernel_params or {}
        else:
            parameters = {"gamma": self.gamma_, "degree": self.degree, "coef0": self.coef0}
        K = pairwise_matrix(X, Y, self.kernel, parameters, self.n_jobs)
        return check_array(K, dtype=np.float64, input_name="K")

    def _products(self, kernel: Kernel) -> Products:
        return Products(kernel, self._n_threads)


def _needs_lapack(n: int, count: int) -> bool:
    return n < ROWS_PER_VECTOR * block_width(count)


def _unpacked(found: Components) -> tuple[Array, Array, Expansion]:
    """The engine's components in scikit-learn's terms. Warns if they are not accurate."""
    error = (found.errors * found.values).max()
    if error > _TOLERATED_ERROR * found.values[0]:
        warnings.warn(
            f"The eigenvalues reached an error of only {error / found.values[0]:.1e} of the "
            "largest, because they are too close to tell apart. Lower gamma or n_components.",
            ConvergenceWarning,
            stacklevel=6,
        )
    vectors = found.scores / np.sqrt(np.where(found.values > 0, found.values, np.inf))
    return found.values, vectors, found.expansion


def _by_lapack(
    K: Array, count: int, points: Points | None, dtype: np.dtype[Any]
) -> tuple[Array, Array, Expansion]:
    """The same from the lower triangle of the centred K, which may have negative eigenvalues."""
    n = len(K)
    require_memory(32 * n * n, f"{count:,} components of {n:,} rows", "Lower n_components.")
    means = K.mean(axis=0)
    centred = K - means
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = lapack_eigenpairs(centred, count)
    _, relative_limit, absolute_limit = _EIGENVALUE_LIMITS[dtype.name]
    if -values[-1] > max(relative_limit * values[0], absolute_limit):
        raise ValueError(
            f"There are significant negative eigenvalues among the {count} largest, which run from "
            f"{values[0]:.3g} to {values[-1]:.3g}. Lower n_components, or use a positive "
            "semi-definite kernel."
        )
    coefficients = vectors / np.sqrt(np.where(values > 0, values, np.inf))
    coefficients -= coefficients.mean(axis=0)
    return values, vectors, Expansion(points, coefficients, means @ coefficients)
