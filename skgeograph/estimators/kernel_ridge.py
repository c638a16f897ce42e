"""Kernel ridge regression, which is kriging, on the complete kernel matrix in linear memory."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from ..engine.neighbors import on_sphere
from ..engine.regression.expansion import Expansion, Products
from ..engine.regression.kriging import krige
from ..engine.regression.sites import Sites
from ..engine.regression.tuning import MOST_LENGTHS, Family
from ..engine.regression.variance import Variances
from ..graph.merging import merge_rows
from ..graph.presets import named_kernel, own_kernel
from ..graph.reading import check_spread
from ..graph.rows import RowWeights, check_sample_weight
from ..kernels import Gaussian, Kernel
from ..kernels._foreign import refuse_foreign
from ..utils.columns import fold_columns, used_columns
from ..utils.stages import stage
from ..utils.typing import Array, Points
from ..utils.validation import check_flag, check_number, check_option
from ._base import Estimator
from ._kernel_parameters import has_feature_lengths, refuse_dask, warn_of_unused
from ._lazy import by_blocks, predicted_with
from ._validation import check_X, own_copy

_KERNEL_NAMES = ("auto", "rbf", "poly", "linear", "cosine")


class KernelRidgeApprox(MultiOutputMixin, RegressorMixin, Estimator):
    """Kernel ridge regression and kriging: the solution of the complete system, within `tol`.

    The kernel matrix is stored only for a few thousand rows. Beyond that, preconditioned conjugate
    gradients run on fast products, which take near-linear time in up to three features. What is
    left open of the kernel and of `alpha` is chosen by likelihood. See :doc:`/kriging`.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The ridge: the variance of the noise in a row of weight one, over that of the signal.
    kernel : {"auto", "rbf", "poly", "linear", "cosine"} or Kernel, default="auto"
        "auto" is a :class:`~skgeograph.kernels.Matern` kernel whose smoothness and lengths are
        chosen: one for each of up to 50 features, and otherwise one for all. The other names
        mean what they mean in scikit-learn. An object must be positive definite.
    gamma : float, default=None
        The coefficient of "rbf" and "poly". For "rbf", None chooses it; for "poly" it is
        ``1 / n_features``. Setting it turns "auto" into "rbf".
    degree : int, default=3
        The degree of "poly".
    coef0 : float, default=1
        The constant term of "poly".
    metric : {"euclidean", "haversine"}, default="euclidean"
        With "haversine", X holds latitudes and longitudes in radians, and the kernel is one of the
        chords between points on the unit sphere.
    fit_intercept : bool, default=True
        Whether to add a constant that is not penalised, as ordinary kriging does.
    tol : float, default=1e-3
        The relative error allowed in the solution.
    n_jobs : int, default=None
        Threads, as in joblib, but None uses all that are available. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the rows on which the kernel is chosen, and the preconditioner.
    verbose : bool, default=False
        Whether to show a progress bar for each stage.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel that was used.
    alpha_ : float
        The ridge that was used.
    intercept_ : float or ndarray of shape (n_outputs,)
        The constant, to which predictions return far from the rows.
    signal_variance_ : float or ndarray of shape (n_outputs,)
        The factor that makes the kernel the covariance of the signal.
    noise_variance_ : float or ndarray of shape (n_outputs,)
        The variance of the noise in a new measurement.
    error_ : float
        The fit's estimate of the relative error of its solution.
    n_iter_ : int
        The steps of conjugate gradients.
    plan_ : Plan
        The product and the preconditioner that ran.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had any.

    See Also
    --------
    sklearn.kernel_ridge.KernelRidge : The same regression on the stored matrix.
    sklearn.gaussian_process.GaussianProcessRegressor : The same with exact variances.

    References
    ----------
    C. E. Rasmussen and C. K. I. Williams, "Gaussian Processes for Machine Learning" (2006).

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph import KernelRidgeApprox
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (1000, 1))
    >>> y = np.sin(X[:, 0]) + rng.normal(0, 0.1, 1000)
    >>> model = KernelRidgeApprox(random_state=0).fit(X, y)
    >>> mean, std = model.predict([[np.pi / 2]], return_std=True)
    >>> mean.round(1), std.round(1)
    (array([1.]), array([0.1]))
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        kernel: str | Kernel = "auto",
        gamma: float | None = None,
        degree: int = 3,
        coef0: float = 1,
        metric: str = "euclidean",
        fit_intercept: bool = True,
        tol: float = 1e-3,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.metric = metric
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the kernel and the ridge, and solve for the targets.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows. They may repeat.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The targets. All outputs share the kernel and the ridge.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts. Its noise is inversely proportional to that.

        Returns
        -------
        KernelRidgeApprox
            The fitted estimator.
        """
        with self._fitting() as run:
            refuse_dask(self, X, y, sample_weight)
            alpha = None
            if not self._is_named("alpha", "auto"):
                alpha = check_number("alpha", self.alpha, 0, include_low=True)
            intercept = check_flag("fit_intercept", self.fit_intercept)
            tol = check_number("tol", self.tol, 0, 1)
            with stage("reading the rows"):
                X = check_X(self, X, reset=True)
                y = self._check_targets(X, y)
                weights = check_sample_weight(sample_weight, len(y))
                kernel = self._check_kernel()
                sites = self._read_sites(X, y.reshape(len(y), -1), weights, kernel)
            found = krige(sites, kernel, alpha, intercept, tol, run.n_threads, run.rng)

            self.kernel_ = found.kernel
            self.alpha_ = found.alpha
            self.plan_ = found.plan
            self.error_ = found.solution.error
            self.n_iter_ = found.solution.n_iterations
            _, self._coefficients, offset = found.solution.expansion
            self._output_shape = y.shape[1:]
            self.intercept_ = (0 - offset).reshape(self._output_shape)[()]
            self.signal_variance_ = found.variances.reshape(self._output_shape)[()]
            unit = RowWeights.normalize(weights).unit
            self.noise_variance_ = self.signal_variance_ * found.alpha / unit
            self._points = own_copy(sites.points, X)
            self._masses = sites.masses
            self._accuracy = found.tol / 10
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the targets of rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The rows. The answer for a Dask array is lazy.
        return_std : bool, default=False
            Whether to return standard deviations too.

        Returns
        -------
        mean : ndarray of shape (n_queries,) or (n_queries, n_outputs)
            The predictions.
        std : ndarray of the same shape
            The standard deviation of a new measurement about each, which includes the noise. For
            more than 2,500 distinct rows it comes from the nearest 100, and errs on the high side.
        """
        check_is_fitted(self)
        if check_flag("return_std", return_std):
            return self._means(X), self._deviations(X)
        return self._means(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination of the predictions.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The rows.
        y : array-like of shape (n_queries,) or (n_queries, n_targets)
            Their true targets.
        sample_weight : array-like of shape (n_queries,), default=None
            How much each row counts.

        Returns
        -------
        float
            R squared.
        """
        predicted, y, sample_weight = predicted_with(self, X, y, sample_weight)
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    @by_blocks(lambda self: (np.float64, *self._output_shape))
    def _means(self, X: Any) -> Array:
        queries = self._read_queries(X)
        expansion = Expansion(self._points, self._coefficients, -np.ravel(self.intercept_))
        with self._running() as run:
            products = Products(self.kernel_, run.n_threads)
            means = products.evaluate(expansion, queries, self._accuracy)
        return means.reshape(-1, *self._output_shape)

    @by_blocks(lambda self: (np.float64, *self._output_shape))
    def _deviations(self, X: Any) -> Array:
        queries = self._read_queries(X)
        with self._running() as run:
            process = self.kernel_, self._points, self.alpha_ / self._masses, run.n_threads
            variances = self._cache.get("variances", lambda: Variances(*process), run.n_threads)
            signal = np.multiply.outer(variances.at(queries), self.signal_variance_)
        return np.sqrt(signal + self.noise_variance_)

    def _check_targets(self, X: Points, y: Any) -> Array:
        if y is None:
            raise ValueError("KernelRidgeApprox requires y to be passed, but the target y is None.")
        y = check_array(
            y, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name="y"
        )
        check_consistent_length(X, y)
        if not np.isfinite(y).all():
            raise ValueError(
                "y contains NaN or infinity. Fit on the rows whose targets are known, and predict "
                "the others."
            )
        if np.abs(y).max() > 1e120:
            raise ValueError(f"y reaches {np.abs(y).max():.1e}, too large to square. Rescale y.")
        return y

    def _check_kernel(self) -> Kernel | Family:
        """The kernel, or the family from which to choose it."""
        kernel, gamma = self.kernel, self.gamma
        self._on_sphere = (
            check_option("metric", self.metric, ("euclidean", "haversine")) == "haversine"
        )
        if gamma is not None:
            check_number("gamma", gamma, 0)
        refuse_foreign(kernel)
        warn_of_unused(kernel, gamma, self.degree, self.coef0)
        if isinstance(kernel, Kernel):
            if has_feature_lengths(kernel) and self._on_sphere:
                raise ValueError(f"With metric='haversine', kernel={kernel!r} needs one length.")
            return own_kernel(kernel, gamma)
        if check_option("kernel", kernel, _KERNEL_NAMES) not in ("auto", "rbf"):
            return named_kernel(kernel, gamma, self.degree, self.coef0, self.n_features_in_)
        if gamma is not None:
            return Gaussian(gamma)
        return "gaussian" if kernel == "rbf" else "isotropic" if self._on_sphere else "matern"

    def _read_sites(self, X: Points, Y: Array, weights: Array | None, kernel: Any) -> Sites:
        check_spread(X)
        # Few columns are cheap to store, and dense ones have faster products and their own lengths.
        self._is_sparse = sp.issparse(X) and X.shape[1] > MOST_LENGTHS
        narrows = self._is_sparse and not has_feature_lengths(kernel)
        self._columns = used_columns(X) if narrows else None
        return Sites.of(*merge_rows(self._as_points(X), weights), Y, weights)

    def _read_queries(self, X: Any) -> Points:
        return self._as_points(check_X(self, X, reset=False))

    def _as_points(self, X: Points) -> Points:
        if self._is_sparse:
            return fold_columns(sp.csr_array(X, dtype=np.float64), self._columns)
        X = X.toarray() if sp.issparse(X) else X.astype(np.float64, copy=False)
        return on_sphere(X) if self._on_sphere else X
