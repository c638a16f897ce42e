"""Kernel density estimation whose logarithms are right in the far tails too."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from ..engine.density.bandwidth import held_out_bandwidth
from ..engine.density.shapes import SHAPES, draw_offsets
from ..engine.density.sums import Density
from ..engine.plan import Plan
from ..graph.merging import merge_rows
from ..graph.reading import check_spread
from ..graph.rows import check_sample_weight
from ..graph.run import Run
from ..utils.stages import stage
from ..utils.typing import Array
from ..utils.validation import as_generator, check_count, check_number, check_option
from ._base import Estimator
from ._kernel_parameters import refuse_dask
from ._lazy import by_blocks
from ._validation import check_X


class KernelDensityApprox(DensityMixin, Estimator):
    """A kernel density estimate over all rows, whose logarithm is within `tol` everywhere.

    In up to three features, and four for the Gaussian, the time is near-linear in the rows and the
    queries. See :doc:`/kriging`.

    Parameters
    ----------
    bandwidth : float or "auto", default="auto"
        The kernel's width, in the units of X, so its features should share one unit. "auto" makes
        rows most likely when each is left out, together with its copies.
    kernel : str, default="gaussian"
        "gaussian", "exponential", "tophat", "epanechnikov", "linear" or "cosine", as in
        scikit-learn. The last four give a log density of minus infinity far from the rows.
    tol : float, default=1e-3
        The error allowed in each log density.
    n_jobs : int, default=None
        Threads, as in joblib, but None uses all that are available. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the rows on which the bandwidth is chosen.
    verbose : bool, default=False
        Whether to show a progress bar for each stage.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth that was used.
    plan_ : Plan
        ``plan_.multiply`` names the sum that serves as many queries as there are rows.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had any.

    See Also
    --------
    sklearn.neighbors.KernelDensity : The same estimate, by a tree alone.

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph import KernelDensityApprox
    >>> X = np.random.default_rng(0).normal(size=(2000, 1))
    >>> model = KernelDensityApprox(random_state=0).fit(X)
    >>> np.exp(model.score_samples([[0.0], [1.5]])).round(1)
    array([0.4, 0.1])
    """

    def __init__(
        self,
        bandwidth: float | str = "auto",
        *,
        kernel: str = "gaussian",
        tol: float = 1e-3,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Keep the rows, and choose the bandwidth.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts. Only the ratios of the weights matter.

        Returns
        -------
        KernelDensityApprox
            The fitted estimator.
        """
        with self._fitting() as run:
            refuse_dask(self, X, sample_weight)
            self._shape = check_option("kernel", self.kernel, SHAPES)
            self._tol = check_number("tol", self.tol, 0, 1)
            with stage("reading the rows"):
                X = self._read(X, reset=True)
                check_spread(X)
                weights = check_sample_weight(sample_weight, len(X))
                masses = np.ones(len(X)) if weights is None else weights
                self._points = X.compress(masses > 0, axis=0)
                self._masses = masses[masses > 0]
            if self._is_named("bandwidth", "auto"):
                with stage("choosing the bandwidth"):
                    self.bandwidth_ = self._choose_bandwidth(run)
            else:
                self.bandwidth_ = check_number("bandwidth", self.bandwidth, 1e-150, 1e150)
        return self

    @by_blocks(lambda self: (np.float64,))
    def score_samples(self, X: Any) -> Array:
        """The logarithm of the density at each row.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The rows. The answer for a Dask array is lazy.

        Returns
        -------
        ndarray of shape (n_queries,)
            The log densities. The density integrates to one.
        """
        queries = self._read(X, reset=False)
        with self._running() as run:
            return self._density.log_at(queries, self._tol, run.n_threads)

    def score(self, X: Any, y: Any = None) -> float:
        """The total log likelihood of rows.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The rows.
        y : None
            Ignored.

        Returns
        -------
        float
            The sum of `score_samples`.
        """
        return float(self.score_samples(X).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw new rows from the density.

        Parameters
        ----------
        n_samples : int, default=1
            How many.
        random_state : int, RandomState or Generator, default=None
            Seeds the draw.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The rows.
        """
        check_is_fitted(self)
        count = check_count("n_samples", n_samples, 0)
        rng = as_generator(random_state)
        centres = rng.choice(self._points, count, p=self._density.weights)
        return centres + self.bandwidth_ * draw_offsets(self._shape, count, centres.shape[1], rng)

    @property
    def plan_(self) -> Plan:
        """The sum that serves as many queries as there are rows."""
        check_is_fitted(self)
        with self._running() as run:
            return self._density.plan(self._tol, run.n_threads)

    @property
    def _density(self) -> Density:
        parts = self._points, self._masses, self._shape, self.bandwidth_
        return self._cache.get("density", lambda: Density(*parts))

    def _read(self, X: Any, *, reset: bool) -> Array:
        if sp.issparse(X):
            raise TypeError("A density needs dense rows, and X is sparse. Pass X.toarray().")
        return check_X(self, X, reset=reset).astype(np.float64, copy=False)

    def _choose_bandwidth(self, run: Run) -> float:
        points, masses, _ = merge_rows(self._points, self._masses)
        if len(points) < 2:
            raise ValueError(
                "X has one sample, or copies of one, so no row can be left out to choose the "
                "bandwidth. Give bandwidth a number."
            )
        masses = np.ones(len(points)) if masses is None else masses
        return held_out_bandwidth(points, masses, self._shape, run.n_threads, run.rng)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags
