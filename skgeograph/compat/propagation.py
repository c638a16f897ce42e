"""scikit-learn's ``LabelPropagation`` and ``LabelSpreading``.

Their answer is an iterate of a fixed-point iteration that often stops at `max_iter`, far from its
limit. So the same steps are taken here, each with one of the engine's products.
"""

import math
import warnings
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn import semi_supervised
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..engine.affinity.rowwise import rowwise_apply
from ..engine.affinity.stored import stored_matrix, storing_pays
from ..engine.linalg.cg import Operator
from ..engine.linalg.eigh import thin_product
from ..engine.multiply.base import Product
from ..engine.plan import Workload, make_product
from ..utils.typing import Array, Points
from . import _parameters as accepted
from ._dispatch import DropIn, shape_of, too_few_rows
from ._kernels import engine_kernel, kernel_problem, pairwise_matrix
from ._neighbors import connectivity, fitted_search, neighbor_lists

# The tolerance of products. Rows down to 1e-5 of the largest are then right at the first try.
_PRODUCT_TOL = 1e-9
# Steps that the clamped iteration is expected to take, for the choice of product.
_TYPICAL_STEPS = 300
# A narrow kernel's weights and scores are often subnormal, which slows a product tenfold. Scaling
# both by this power of two avoids that without rounding, and cannot overflow.
_LIFT = 2.0**480

_RULES = {
    "kernel": accepted.one_of("knn", "rbf") | accepted.FUNCTION,
    "gamma": accepted.NONNEGATIVE,
    "n_neighbors": accepted.COUNT,
    "max_iter": accepted.COUNT,
    "tol": accepted.NONNEGATIVE,
    "n_jobs": accepted.N_JOBS,
}


class _LabelIteration(DropIn):
    """What the two classes share: the graph, the loop and the prediction."""

    _builders: ClassVar = {"nn_fit": fitted_search}
    # Measured for each kernel: below this many rows scikit-learn's fit is as fast.
    _least_rows: ClassVar = {"rbf": 1000, "knn": 5000}

    def fit(self, X: Any, y: Any) -> Self:
        """Label the rows of X for which y is -1."""
        return self._dispatch_fit(X, y)

    def predict_proba(self, X: Any) -> Array:
        """The mean label distribution of the training rows, weighted by their edges to each row."""
        if not self._on_engine:
            return super().predict_proba(X)  # type: ignore[misc]
        check_is_fitted(self)
        formats = (
            ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"] if callable(self.kernel) else "csr"
        )
        X = validate_data(self, X, accept_sparse=formats, reset=False)
        votes = self._votes(X)
        return votes / votes.sum(axis=1, keepdims=True)

    def _make_step(self, X: Points, seeds: Array) -> Operator:
        """The map from one iterate to the next. `seeds` has a one for each given label."""
        raise NotImplementedError

    def _why_slower(self, X: Any) -> str | None:
        if callable(self.kernel):
            return "A function gives the whole matrix, which leaves the engine nothing to save."
        return too_few_rows(shape_of(X)[0], self._least_rows[self.kernel])

    def _fit_on_engine(self, X: Any, y: Any) -> None:
        X, y = validate_data(self, X, y, accept_sparse=["csr", "csc"])
        check_classification_targets(y)
        values = np.unique(y)
        classes = values[values != -1]
        if not len(classes):
            raise ValueError(
                "Every entry of y is -1, which means no label. Label at least one row."
            )
        seeds = (y[:, None] == classes).astype(np.float64)
        scores, self.n_iter_ = self._iterate(self._make_step(X, seeds), seeds)
        self.X_ = X
        self.classes_ = classes
        self.label_distributions_ = _normalise_rows(scores)
        self.transduction_ = classes[scores.argmax(axis=1)]
        if self.kernel == "knn":
            self._defer("nn_fit", X, self.n_neighbors, self.n_jobs)

    def _iterate(self, step: Operator, seeds: Array) -> tuple[Array, int]:
        """The first iterate within `tol` of the one before it, and the number of steps to it."""
        scores = seeds
        change = seeds.sum()
        n_steps = 0
        while n_steps < self.max_iter and not change < self.tol:
            previous = scores
            scores = step(previous)
            change = np.abs(scores - previous).sum()
            n_steps += 1
        if n_steps == self.max_iter:
            warnings.warn(
                f"max_iter={self.max_iter} was reached without convergence. The last step changed "
                f"the labels by {change:.3g} in all, and tol={self.tol:g}.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return scores, n_steps

    def _graph(self, X: Points, workload: Workload, *, zero_diagonal: bool) -> Points | Product:
        """A new copy of the graph's matrix, or the product with it if that is faster."""
        kernel = engine_kernel(self.kernel, self.gamma)
        if kernel is None:
            W = self._weights(X, X)
            diagonal = W.diagonal() * zero_diagonal
            return W - (sp.diags_array(diagonal) if sp.issparse(W) else np.diag(diagonal))
        problem = kernel_problem(
            kernel, X, None, _PRODUCT_TOL, self._n_threads, zero_diagonal=zero_diagonal
        )
        if storing_pays(problem, workload):
            return stored_matrix(problem)
        return make_product(problem, "auto", workload)

    def _multiplier(self, W: Points | Product) -> Operator:
        """The product with W, which may be overwritten."""
        if isinstance(W, Product):
            return partial(rowwise_apply, W)
        if sp.issparse(W) or callable(self.kernel):
            return W.dot
        W *= _LIFT
        n_threads = self._n_threads
        return lambda scores: thin_product(W, _LIFT * scores, n_threads) / _LIFT**2

    def _weights(self, X: Points, queries: Points) -> Points:
        """The stored matrix of a kernel that the engine lacks, with a row for each query."""
        if self.kernel == "knn":
            neighbors = neighbor_lists(X, queries, self.n_neighbors, self._n_threads)
            return connectivity(neighbors, X.shape[0])
        if self.kernel == "rbf":
            return pairwise_matrix(queries, X, "rbf", {"gamma": self.gamma})
        return _as_matrix(self.kernel(X, queries))

    def _votes(self, X: Points) -> Array:
        """For each row of X, the weighted sum of the training rows' label distributions."""
        distributions = self.label_distributions_
        if callable(self.kernel):
            return _as_matrix(self.kernel(self.X_, X)).T @ distributions
        kernel = engine_kernel(self.kernel, self.gamma)
        if kernel is None:
            return self._weights(self.X_, X) @ distributions
        problem = kernel_problem(kernel, X, self.X_, _PRODUCT_TOL, self._n_threads)
        product = make_product(problem, "auto", Workload(1, distributions.shape[1]))
        return rowwise_apply(product, distributions)


class LabelPropagation(_LabelIteration, semi_supervised.LabelPropagation):
    """:class:`sklearn.semi_supervised.LabelPropagation`, without the dense kernel matrix.

    The parameters, attributes and methods are scikit-learn's. See :doc:`/from_sklearn`.

    References
    ----------
    X. Zhu and Z. Ghahramani, "Learning from labeled and unlabeled data with label propagation",
    2002.

    Examples
    --------
    >>> from skgeograph.compat import LabelPropagation
    >>> X = [[0.0], [0.2], [0.4], [2.0], [2.2]]
    >>> LabelPropagation().fit(X, [7, -1, -1, -1, 8]).transduction_
    array([7, 7, 7, 8, 8])
    """

    _rules: ClassVar = _RULES
    # Its time goes to many products with a stored matrix, which gain only once that is large.
    _least_rows: ClassVar = {"rbf": 4000, "knn": 5000}

    def _make_step(self, X: Points, seeds: Array) -> Operator:
        workload = Workload(min(self.max_iter, _TYPICAL_STEPS), seeds.shape[1])
        multiply = self._multiplier(self._graph(X, workload, zero_diagonal=False))
        labelled = np.flatnonzero(seeds.any(axis=1))
        given = seeds[labelled]

        def step(scores: Array) -> Array:
            # Normalising each row of the result makes a division by the degrees needless.
            scores = _normalise_rows(multiply(scores))
            scores[labelled] = given
            return scores

        return step


class LabelSpreading(_LabelIteration, semi_supervised.LabelSpreading):
    """:class:`sklearn.semi_supervised.LabelSpreading`, without the dense kernel matrix.

    The parameters, attributes and methods are scikit-learn's. See :doc:`/from_sklearn`.

    References
    ----------
    D. Zhou, O. Bousquet, T. N. Lal, J. Weston and B. Schölkopf, "Learning with local and global
    consistency", 2004.

    Examples
    --------
    >>> from skgeograph.compat import LabelSpreading
    >>> X = [[0.0], [0.2], [0.4], [2.0], [2.2]]
    >>> LabelSpreading().fit(X, [7, -1, -1, -1, 8]).predict([[0.5], [1.9]])
    array([7, 8])
    """

    _rules: ClassVar = _RULES | {"alpha": accepted.FRACTION}

    def _make_step(self, X: Points, seeds: Array) -> Operator:
        # The change shrinks by a factor of alpha in each step.
        shrinkage = max(self.tol, np.finfo(float).eps) / seeds.sum()
        n_steps = int(np.clip(math.log(shrinkage, self.alpha), 1, self.max_iter))
        workload = Workload(n_steps + 1, seeds.shape[1])
        multiply = self._normalised(self._graph(X, workload, zero_diagonal=True))
        source = (1 - self.alpha) * seeds
        return lambda scores: self.alpha * multiply(scores) + source

    def _normalised(self, W: Points | Product) -> Operator:
        """The product with ``W / sqrt(d d')``, where d holds the sums of W's columns."""
        if isinstance(W, Product):
            degrees = rowwise_apply(W, np.ones((W.problem.shape[0], 1)))
        else:
            degrees = W.sum(axis=0)[:, None]
        scale = 1 / np.sqrt(np.where(degrees == 0, 1, degrees))
        if not isinstance(W, np.ndarray):
            multiply = self._multiplier(W)
            return lambda scores: scale * multiply(scale * scores)
        # Scaling the matrix, as scikit-learn does, lets scores underflow where they do there.
        W *= scale
        W *= scale.T
        return self._multiplier(W)


def _normalise_rows(scores: Array) -> Array:
    """Divide each row by its sum, in place. A row of zeros stays."""
    sums = scores @ np.ones(scores.shape[1])
    sums[sums == 0] = 1
    scores /= sums[:, None]
    return scores


def _as_matrix(W: Any) -> Points:
    return sp.csr_array(W, dtype=np.float64) if sp.issparse(W) else np.asarray(W, np.float64)
