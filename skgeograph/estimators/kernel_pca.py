"""Kernel principal component analysis in linear memory, within a tolerance."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..engine.kernel_pca import precomputed_components, principal_components
from ..engine.kernel_pca.base import Components
from ..engine.kernel_pca.novelty import Subspace
from ..engine.kernel_pca.reduced import evaluation_accuracy
from ..engine.regression.expansion import Expansion, Products
from ..engine.regression.preimage import fit_linear, fit_ridge, is_affine
from ..engine.regression.ridge import indefinite, is_positive_definite
from ..graph.blocks.arrays import is_dask
from ..graph.blocks.kernel_pca import distributed_components
from ..graph.blocks.reader import hold_rows
from ..graph.merging import merge_rows
from ..graph.rows import check_sample_weight
from ..graph.run import Run
from ..kernels import Kernel
from ..utils.caller import warn_caller
from ..utils.columns import fold_columns, unfold_columns, used_columns
from ..utils.limits import require_memory
from ..utils.pairwise import squared_norms
from ..utils.parallel import single_threaded_blas, slices
from ..utils.stages import stage
from ..utils.typing import Array, Points
from ..utils.validation import check_count, check_flag, check_number
from . import _principal
from ._base import Estimator
from ._kernel_parameters import has_feature_lengths, warn_of_unused
from ._lazy import by_blocks, transformed, wants_table
from ._validation import check_X, own_copy

# Arrays of one number for each row and component that exist at once in any fit.
_SCORE_COPIES = 4
# Entries of restored rows that a score holds at a time.
_RESTORED_ENTRIES = 2**22


class KernelPCAApprox(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Kernel PCA whose eigenvalues are those of the full kernel matrix, within `tol`.

    The matrix is stored only for a few thousand rows. Beyond that the fit merges close points or
    chooses landmarks (the Nyström method), and checks the result against the true matrix. It then
    refines the result, or runs block Lanczos on fast products, until the tolerance is met.

    Parameters
    ----------
    n_components : int, default=2
        The number of components. Those without a positive eigenvalue are zero.
    kernel : {"rbf", "poly", "cosine", "linear", "precomputed", "auto"} or Kernel, default="rbf"
        The names mean what they mean in scikit-learn, and "auto" is "rbf". An object from
        :mod:`skgeograph.kernels` may be indefinite, but must be finite at distance zero.
    gamma : float, default=None
        The coefficient of "rbf" and "poly". For "rbf", None is one over the total variance of X
        without its outliers; for "poly" it is ``1 / n_features``.
    degree : int, default=3
        The degree of "poly".
    coef0 : float, default=1
        The constant term of "poly".
    tol : float, default=1e-2
        The relative error allowed in each eigenvalue.
    fit_inverse_transform : bool, default=False
        Whether to learn the map from components back to rows.
    alpha : float, default=1.0
        The ridge penalty of that map. More gives smoother rows. Under "linear" and "cosine" the
        map is linear, as in PCA, and has no penalty.
    n_jobs : int, default=None
        Threads, as in joblib, but None uses all that are available. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the landmarks, the checked rows and the starting vectors.
    verbose : bool, default=False
        Whether to show a progress bar for each stage.

    Attributes
    ----------
    eigenvalues_ : ndarray of shape (n_components,)
        The largest eigenvalues of the centred kernel matrix, in descending order.
    eigenvectors_ : ndarray of shape (n_samples, n_components)
        The components of the training rows over the roots of the eigenvalues: unit vectors, when
        each row is counted with its weight.
    error_ : float
        The fit's estimate of the largest relative error of an eigenvalue.
    kernel_ : Kernel or "precomputed"
        The kernel that was used.
    plan_ : Plan
        ``plan_.solve`` names the route that was taken and ``plan_.multiply`` its last product.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had any.

    See Also
    --------
    sklearn.decomposition.KernelPCA : The same analysis on the stored matrix.

    References
    ----------
    B. Schölkopf, A. Smola and K.-R. Müller, "Nonlinear component analysis as a kernel eigenvalue
    problem", Neural Computation 10 (1998).

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skgeograph import KernelPCAApprox
    >>> X = load_digits().data
    >>> model = KernelPCAApprox(3, gamma=1e-3, random_state=0)
    >>> model.fit_transform(X).shape
    (1797, 3)
    >>> model.eigenvalues_.round(1)
    array([85.3, 82.6, 61.4])
    """

    _row_attributes = ("eigenvectors_",)
    # Models of formats 1 and 2 have neither.
    _centre: Array | None = None
    _columns: Array | None = None

    def __init__(
        self,
        n_components: int = 2,
        *,
        kernel: str | Kernel = "rbf",
        gamma: float | None = None,
        degree: int = 3,
        coef0: float = 1,
        tol: float = 1e-2,
        fit_inverse_transform: bool = False,
        alpha: float = 1.0,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.tol = tol
        self.fit_inverse_transform = fit_inverse_transform
        self.alpha = alpha
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows, or their square kernel matrix if ``kernel="precomputed"``.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        KernelPCAApprox
            The fitted estimator.
        """
        self._fit(X, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Find the components, and return those of X.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows, or their square kernel matrix if ``kernel="precomputed"``.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            What `transform` gives for X.
        """
        self._fit(X, sample_weight)
        if is_dask(X) and wants_table(self):
            return self.transform(X)
        return self.eigenvectors_ * np.sqrt(self.eigenvalues_)

    @by_blocks(lambda self: (np.float64, self._n_features_out))
    def transform(self, X: Any) -> Array:
        """Project rows on the components.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The rows, or their kernel values with the training rows if ``kernel="precomputed"``.

        Returns
        -------
        ndarray of shape (n_queries, n_components)
            The components of each row.
        """
        return self._project(check_X(self, X, reset=False))

    def inverse_transform(self, X: Any) -> Array:
        """Map components back to the rows that typically have them, which removes noise.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_components)
            Components, as `transform` gives them.

        Returns
        -------
        ndarray of shape (n_queries, n_features)
            The rows.
        """
        check_is_fitted(self)
        if self._inverse is None:
            raise NotFittedError("inverse_transform needs a fit with fit_inverse_transform=True.")
        X = check_array(X, dtype=np.float64, order="C", input_name="X")
        if X.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {X.shape[1]} columns, but n_components={self._n_features_out}."
            )
        require_memory(8 * len(X) * self.n_features_in_, "The dense rows", "Pass fewer at a time.")
        return unfold_columns(self._restore(X), self._columns, self.n_features_in_)

    @available_if(lambda self: not self._precomputed)
    @by_blocks(lambda self: (np.float64,))
    def score_samples(self, X: Any) -> Array:
        """Minus each row's reconstruction error in feature space, which is low for novel rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_queries,)
            Minus the squared distance from each row's image to the span of the components.
        """
        return -self._feature_errors(self._as_points(check_X(self, X, reset=False)))[0]

    @available_if(lambda self: not self._precomputed)
    def score(self, X: Any, y: Any = None) -> float:
        """The fraction of the rows' spread about the training mean that the components restore.

        With ``fit_inverse_transform=True`` it is measured on the rows themselves, so a grid search
        can compare kernels by it. Otherwise it is measured in the kernel's own feature space, where
        a wider kernel always has less to restore.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The rows.
        y : None
            Ignored.

        Returns
        -------
        float
            At most one.
        """
        missed, total = np.asarray(self._errors(X).sum(axis=0))
        return float(1 - missed / total) if total else 1.0

    @by_blocks(lambda self: (np.float64, 2))
    def _errors(self, X: Any) -> Array:
        """Each row's squared distance from its reconstruction, and from the mean."""
        X = check_X(self, X, reset=False)
        if self._inverse is None or self._centre is None:
            return np.column_stack(self._feature_errors(self._as_points(X)))
        scores, points, errors = self._project(X), self._as_points(X), np.empty((X.shape[0], 2))
        for part in slices(len(errors), max(1, _RESTORED_ENTRIES // points.shape[1])):
            rows = points[part].toarray() if sp.issparse(points) else points[part]
            errors[part, 0] = squared_norms(rows - self._restore(scores[part]))
            errors[part, 1] = squared_norms(rows - self._mean)
        return errors

    def _feature_errors(self, points: Points) -> tuple[Array, Array]:
        centre, kernel = self._centre, self.kernel_
        if centre is None or not isinstance(kernel, Kernel):
            raise ValueError("This model was saved before it could score rows. Fit it again.")
        if not is_positive_definite(kernel, self._points):
            raise indefinite(kernel)
        products = self._products(kernel)
        expansion = Expansion(self._points, self._coefficients, self._offset)
        with single_threaded_blas():
            subspace = self._cache.get("subspace", lambda: Subspace(expansion, centre, products))
            return subspace.squared_distances(points, products)

    def _restore(self, Z: Array) -> Array:
        assert self._inverse is not None
        kernel, *functions = self._inverse
        with single_threaded_blas():
            return self._products(kernel).by_blocks(Expansion(*functions), Z)

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

    def _fit(self, X: Any, sample_weight: Any) -> None:
        with self._fitting() as run:
            count, tol = self._check_parameters()
            held = hold_rows(X, None, sample_weight, run.rng, square=self._precomputed)
            self._sampled, self._positions = held.blocks is not None, held.positions
            with stage("reading the rows"):
                rows = check_X(self, held.X, reset=True, min_rows=2)
                n = rows.shape[0]
                needed = 8 * _SCORE_COPIES * n * count
                require_memory(needed, f"n_components={count} on {n:,} rows", "Ask for fewer.")
                weights = check_sample_weight(held.weights, n)
            self._accuracy = evaluation_accuracy(tol)
            self._centre = self._columns = None
            self._inverse: tuple[Kernel, Array, Array, Array] | None = None
            if self._precomputed:
                found = self._fit_matrix(rows, weights, count, tol, run)
            else:
                whole = (X, sample_weight) if self._sampled else None
                found = self._fit_points(rows, weights, count, tol, run, whole)
            _principal.report_shortfalls(found, tol)
            self.eigenvalues_, self.error_ = found.values, float(found.errors.max())
        self.eigenvectors_ = transformed(self, X) if is_dask(X) else found.scores
        self.eigenvectors_ /= np.sqrt(np.where(found.values > 0, found.values, 1))

    def _check_parameters(self) -> tuple[int, float]:
        if self.gamma is not None:
            check_number("gamma", self.gamma, 0)
        check_number("alpha", self.alpha, 0)
        check_flag("fit_inverse_transform", self.fit_inverse_transform)
        if self.fit_inverse_transform and self._precomputed:
            raise ValueError(
                "fit_inverse_transform=True needs the rows, and kernel='precomputed' hides them. "
                "Pass the rows and a kernel."
            )
        warn_of_unused(self.kernel, self.gamma, self.degree, self.coef0)
        if self.alpha != 1 and not self.fit_inverse_transform:
            warn_caller(
                f"alpha={self.alpha!r} has no effect with fit_inverse_transform=False. Set that to "
                "True, or leave alpha=1.0."
            )
        return check_count("n_components", self.n_components), check_number("tol", self.tol, 0, 1)

    def _fit_matrix(
        self, K: Points, weights: Array | None, count: int, tol: float, run: Run
    ) -> Components:
        if K.shape[0] != K.shape[1]:
            raise ValueError(
                f"With kernel='precomputed', X must be square, but has shape {K.shape}."
            )
        masses = np.ones(K.shape[0]) if weights is None else weights
        with stage("finding components"):
            found = precomputed_components(K, masses, count, tol, run.n_threads, run.rng)
        self.kernel_: Kernel | str = "precomputed"
        self.plan_ = _principal.PRECOMPUTED_PLAN
        self._points, self._coefficients, self._offset = found.expansion
        return found

    def _fit_points(
        self,
        X: Points,
        weights: Array | None,
        count: int,
        tol: float,
        run: Run,
        whole: tuple[Any, Any] | None,
    ) -> Components:
        """Fit on X or, if X is only a sample, on the Dask array and weights in `whole`."""
        with stage("choosing the kernel"):
            if whole is None and not has_feature_lengths(self.kernel):
                self._columns = used_columns(X)
            points, masses, of_row = merge_rows(fold_columns(X, self._columns), weights)
            points = points.astype(np.float64, copy=False)
            masses = np.ones(points.shape[0]) if masses is None else masses
            if len(masses) < 2:
                raise ValueError(
                    "X has one distinct row with weight, and so no components. Give at least two."
                )
            self.kernel_ = kernel = _principal.resolve_kernel(
                self.kernel, self.gamma, self.degree, self.coef0, points, masses, X.shape[1]
            )
        with stage("finding components"):
            products = Products(kernel, run.n_threads)
            if whole is None:
                found, route = principal_components(points, masses, products, count, tol, run.rng)
            else:
                found = distributed_components(*whole, points, masses, kernel, count, tol, run)
                route = "landmarks"
            _principal.refuse_isolation(points, masses, products, found.values[0])
            self.plan_ = _principal.describe(points, products, route)
            support, self._coefficients, self._offset = found.expansion
            self._points = own_copy(support, X)
            self._centre = found.centre
        if self.fit_inverse_transform:
            with stage("learning the inverse"):
                self._fit_inverse(found.scores, points, masses, kernel, run)
        if of_row is None:
            return found
        scores, weightless = found.scores[of_row], np.flatnonzero(of_row < 0)
        if len(weightless):
            scores[weightless] = self._project(X[weightless])
        return found._replace(scores=scores)

    def _fit_inverse(self, Z: Array, X: Points, masses: Array, kernel: Kernel, run: Run) -> None:
        fitted: tuple[Kernel, Expansion]
        if is_affine(kernel):
            if self.alpha != 1:
                warn_caller(
                    f"alpha={self.alpha!r} has no effect with kernel={self.kernel!r}, whose "
                    "inverse is linear. Leave alpha=1.0."
                )
            fitted = fit_linear(Z, X, masses)
        else:
            fitted = fit_ridge(Z, X, masses, self.alpha, run.n_threads, run.rng)
        self._inverse = (fitted[0], *fitted[1])
        self._mean = masses @ X / masses.sum()

    def _products(self, kernel: Kernel) -> Products:
        return Products(kernel, self._n_threads)

    def _as_points(self, X: Points) -> Points:
        return fold_columns(X.astype(np.float64, copy=False), self._columns)

    def _project(self, X: Points) -> Array:
        with single_threaded_blas():
            if not isinstance(self.kernel_, Kernel):
                return X @ self._coefficients - self._offset
            expansion = Expansion(self._points, self._coefficients, self._offset)
            return self._products(self.kernel_).evaluate(
                expansion, self._as_points(X), self._accuracy
            )
