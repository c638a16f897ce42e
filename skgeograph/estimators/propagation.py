"""Semi-supervised classification on a kernel graph that is never formed."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_number, check_option
from ._affinity import build_affinity
from ._dask.blocks import is_dask, lazily
from ._docs import with_shared_docs
from ._graph_base import GraphEstimator
from ._input import GraphInput
from ._semi_supervised.base import (
    coarsen_around,
    fill_unreached,
    gather_known,
    have_weight,
)
from ._semi_supervised.class_mass import check_class_prior, correct_masses
from ._semi_supervised.objectives import OBJECTIVES
from ._semi_supervised.targets import label_strata, read_labels
from ._validation import check_sample_weight


@with_shared_docs
class LaplacianLabelPropagation(ClassifierMixin, GraphEstimator):
    """Label every row from a few labelled ones, by solving a Laplacian system.

    Parameters
    ----------
    %(kernel)s
    objective : {"harmonic", "spreading", "poisson"}, default="harmonic"
        "harmonic" keeps the labels and is the limit of scikit-learn's LabelPropagation.
        "spreading" may overrule labels and is the limit of its LabelSpreading. "poisson"
        treats labels as sources of current.
    alpha : float, default=0.99
        For "spreading": the share, in (0, 1), that a point takes from its neighbours.
    class_prior : "auto", None or array-like of shape (n_classes,), default="auto"
        None gives the plain solution. "auto" corrects the classes' masses as far as that gives a
        cleaner cut of the graph. An array gives each class's known share of the unlabelled rows.
    unlabeled : object, default="auto"
        What marks a row without a label, beside None, NaN and pandas' NA. "auto" means -1,
        unless the labels are exactly -1 and +1.
    tol : float, default=1e-5
        The relative error of the solution in the Laplacian norm.
    %(running)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    transduction_ : ndarray of shape (n_samples,)
        The label of each row.
    label_distributions_ : ndarray of shape (n_samples, n_classes)
        The share of each class in each row.
    n_iter_ : int
        Iterations of the solver.
    %(fitted)s

    See Also
    --------
    sklearn.semi_supervised.LabelPropagation : The harmonic objective on the stored matrix.
    LaplacianRegressor : The same for real values.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import make_moons
    >>> from skgeograph import LaplacianLabelPropagation
    >>> X, y = make_moons(2000, noise=0.06, random_state=0)
    >>> few = np.where(np.arange(2000) < 10, y, -1)
    >>> LaplacianLabelPropagation().fit(X, few).score(X, y)
    1.0
    """

    def __init__(
        self,
        kernel: str | Kernel | LocallyScaled = "auto",
        *,
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        objective: str = "harmonic",
        alpha: float = 0.99,
        class_prior: Any = "auto",
        unlabeled: Any = "auto",
        tol: float = 1e-5,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.metric_params = metric_params
        self.objective = objective
        self.alpha = alpha
        self.class_prior = class_prior
        self.unlabeled = unlabeled
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Spread the labels.

        Parameters
        ----------
        %(rows)s
        y : array-like of shape (n_samples,)
            Numbers or names, with a marker (see `unlabeled`) where a row has none.
        %(weights)s

        Returns
        -------
        LaplacianLabelPropagation
            The fitted estimator.
        """
        with self._fitting() as run:
            objective = OBJECTIVES[check_option("objective", self.objective, OBJECTIVES)]
            alpha = check_number("alpha", self.alpha, 0, 1)
            tol = check_number("tol", self.tol, 0, 1)
            rows, y, weights = self._in_memory(run, X, y, sample_weight, label_strata)
            data = self._read_input(rows, weights, run)
            self.classes_, labelled, indicators = _read_classes(data, y, self.unlabeled)
            prior = check_class_prior(self.class_prior, len(self.classes_))
            data = coarsen_around(data, labelled, run)
            known = gather_known(data, labelled, indicators)
            affinity = build_affinity(data, run, "classes", len(self.classes_))
            with run.stage("spreading"):
                shares, reached, iterations = objective(affinity.graph, known, tol, alpha)
                free = reached & ~known.mask
                shares = correct_masses(affinity.graph, _as_shares(shares), free, prior)
            fill_unreached(data, affinity.fitted, shares, reached, known, run)
            self._store_graph(data, affinity)
            self.n_iter_ = max(iterations, 1)
            self._node_shares = shares
            self._row_shares = self._on_rows(data.nodes, shares, self._extend)
        lazy = is_dask(X)
        self.label_distributions_ = self.predict_proba(X) if lazy else self._row_shares
        self.transduction_ = (
            self.predict(X) if lazy else self.classes_[self._row_shares.argmax(axis=1)]
        )
        return self

    def predict_proba(self, X: Any) -> Array:
        """The share of each class, averaged over each row's edges to the training rows.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            Shares that sum to one, in the order of `classes_`.
        """
        check_is_fitted(self)
        if is_dask(X):
            return lazily(self, "predict_proba", X, np.float64, len(self.classes_))
        return self._predict_rows(X, lambda rows: self._row_shares[rows], self._extend)

    def predict(self, X: Any) -> Array:
        """The class with the largest share in each row.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries,)
            The labels.
        """
        check_is_fitted(self)
        if is_dask(X):
            return lazily(self, "predict", X, self.classes_.dtype)
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the rows that have a label.

        Parameters
        ----------
        %(queries)s
        y : array-like of shape (n_queries,)
            Labels, marked as in `fit`.
        sample_weight : array-like of shape (n_queries,), default=None
            How many times each row counts.

        Returns
        -------
        float
            The share of labelled rows that are predicted right.
        """
        predicted = np.asarray(self.predict(X))
        known, labels = read_labels(y, self.unlabeled, len(predicted), self.classes_)
        weights = check_sample_weight(sample_weight, len(predicted))
        return float(
            accuracy_score(
                labels, predicted[known], sample_weight=None if weights is None else weights[known]
            )
        )

    def _extend(self, X: Points) -> Array:
        return _as_shares(self._graph.extend(X, self._node_shares, self._n_threads))


def _read_classes(data: GraphInput, y: Any, unlabeled: Any) -> tuple[Array, Array, Sparse]:
    """The classes, the labelled rows that have a weight, and the indicators of their classes."""
    labelled, labels = read_labels(y, unlabeled, len(data.rows))
    weighted = have_weight(data, labelled)
    classes, codes = np.unique(labels[weighted], return_inverse=True)
    indicators = sp.eye_array(len(classes), format="csr")[codes]
    return classes, np.flatnonzero(labelled)[weighted], indicators


def _as_shares(scores: Array) -> Array:
    """Rows without the solver's traces below zero, summing to one unless they are all zero."""
    np.maximum(scores, 0, out=scores)
    totals = scores @ np.ones(scores.shape[1])
    scores /= np.where(totals > 0, totals, 1)[:, None]
    return scores
