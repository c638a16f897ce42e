"""Semi-supervised classification on a kernel graph."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ..engine.multilevel.level import indicator
from ..engine.propagation.class_mass import check_class_prior, correct_masses
from ..engine.propagation.known import as_shares
from ..engine.propagation.objectives import OBJECTIVES
from ..engine.propagation.refine import refine_shares
from ..graph.blocks.arrays import is_dask
from ..graph.build import build_graph
from ..graph.labels import (
    fill_unreached,
    gather_known,
    have_weight,
    representatives,
    suggest_distinct_rows,
)
from ..graph.nodes import Nodes
from ..graph.presets import GraphKernel
from ..graph.row_graph import row_graph
from ..graph.rows import check_sample_weight
from ..kernels import Kernel, LocallyScaled
from ..utils.caller import warn_caller
from ..utils.stages import stage
from ..utils.typing import Array, Points, Weights
from ..utils.validation import check_count, check_number, check_option
from ._docs import with_shared_docs
from ._graph_base import GraphEstimator
from ._lazy import by_blocks, predicted_with
from ._targets import read_labels

_DEFAULT_ALPHA = 0.99
# A vote of neighbours does not depend on the last digits of the solution.
_DEFAULT_TOL, _REFINED_TOL = 1e-5, 1e-3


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
    refine : bool or "auto", default="auto"
        Whether the solution is put to a vote of each row's neighbours, which a linear model joins
        in many dimensions. It corrects the classes' masses first. "auto" refines the harmonic
        objective under ``class_prior="auto"``, unless the kernel is named by its formula or is
        "nearest_neighbors".
    unlabeled : object, default="auto"
        What marks a row without a label, beside None, NaN and pandas' NA. "auto" means -1,
        unless the labels are exactly -1 and +1.
    tol : float, default=None
        The relative error of the solution in the Laplacian norm. None means 1e-5, or 1e-3 if the
        solution is refined.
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

    _row_attributes = ("transduction_", "label_distributions_")
    # An estimator that was saved in format 1 has no attribute of this name.
    refine: bool | str = "auto"

    def __init__(
        self,
        kernel: str | Kernel | LocallyScaled = "auto",
        *,
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        objective: str = "harmonic",
        alpha: float = _DEFAULT_ALPHA,
        class_prior: Any = "auto",
        refine: bool | str = "auto",
        unlabeled: Any = "auto",
        tol: float | None = None,
        memory: Any = None,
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
        self.refine = refine
        self.unlabeled = unlabeled
        self.tol = tol
        self.memory = memory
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
            alpha = self._read_alpha()
            nodes, kernel, y = self._read_nodes(X, y, sample_weight, run, strata="classes")
            has_label, labels = read_labels(y, self.unlabeled, len(nodes.rows))
            self.classes_, labelled, indicators = _read_classes(nodes, has_label, labels)
            prior = check_class_prior(self.class_prior, len(self.classes_))
            refining = self._read_refine(kernel, prior)
            tol = self._read_tol(refining)
            nodes = nodes.coarsen_around(labelled, kernel, run)
            known = gather_known(nodes, labelled, indicators)
            graph = build_graph(nodes, kernel, "classes", len(self.classes_), run)
            with stage("spreading"):
                shares, reached, iterations = objective(graph.weights, known, tol, alpha)
                shares, free = as_shares(shares), reached & ~known.mask
                if refining:
                    points = nodes.euclidean_points if graph.few_dimensions is False else None
                    shares = refine_shares(graph.weights, shares, known, free, points)
                else:
                    shares = correct_masses(graph.weights, shares, free, prior)
            fill_unreached(nodes, graph, shares, reached, known, run)
            self._keep(graph)
            self.n_iter_ = max(iterations, 1)
            self._node_shares = shares
            self._has_label, self._node_rows = has_label, representatives(nodes, labelled)
            self._row_shares = nodes.to_rows(shares, self._extend)
        lazy = is_dask(X)
        self.label_distributions_ = self.predict_proba(X) if lazy else self._row_shares
        self.transduction_ = (
            self.predict(X) if lazy else self.classes_[self._row_shares.argmax(axis=1)]
        )
        return self

    @by_blocks(lambda self: (np.float64, len(self.classes_)))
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
        return self._predict_rows(X, lambda rows: self._row_shares[rows], self._extend)

    @by_blocks(lambda self: (self.classes_.dtype,))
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
        predicted, y, sample_weight = predicted_with(self, X, y, sample_weight)
        known, labels = read_labels(y, self.unlabeled, len(predicted), self.classes_)
        weights = check_sample_weight(sample_weight, len(predicted))
        return float(
            accuracy_score(
                labels, predicted[known], sample_weight=None if weights is None else weights[known]
            )
        )

    def suggest_rows(self, n: int) -> Array:
        """Choose a batch of training rows whose labels would help the next fit most.

        They lie where the classes are in doubt or no label is near, and apart from each other.

        Parameters
        ----------
        n : int
            The number of rows.

        Returns
        -------
        ndarray of shape (n,)
            Their positions in the X of `fit`, the most useful first.
        """
        check_is_fitted(self)
        n = check_count("n", n)
        if not hasattr(self, "_has_label"):
            raise ValueError(
                "suggest_rows needs to know which training rows have a label, which a fit by an "
                "earlier release does not keep. Fit again."
            )
        if n > (~self._has_label).sum():
            among = " in the sample of the Dask array" if self._sampled else ""
            raise ValueError(
                f"n={n} is more than the {(~self._has_label).sum()} rows without a label{among}. "
                "Lower n."
            )
        self._data.rows.require_unchanged_for_query()
        graph = self._graph
        with self._running() as run:
            has_points = graph.points is not None and graph.space.metric != "precomputed"
            given = None if has_points else row_graph(self._data, self.kernel_, 0.0, run)
            rows = suggest_distinct_rows(
                graph, given, self._node_rows, self._has_label, self._node_shares, n, run
            )
        # Copies and rows without weight are suggested only when nothing else is left.
        others = ~self._has_label
        others[rows] = False
        rows = np.append(rows, np.flatnonzero(others)[: n - len(rows)])
        return rows if self._positions is None else self._positions[rows]

    def _read_alpha(self) -> float:
        alpha = check_number("alpha", self.alpha, 0, 1)
        if alpha != _DEFAULT_ALPHA and self.objective != "spreading":
            warn_caller(
                f"alpha={self.alpha!r} has no effect with objective={self.objective!r}. Pass "
                "objective='spreading', or leave alpha at its default."
            )
        return alpha

    def _read_tol(self, refining: bool) -> float:
        if self.tol is None:
            return _REFINED_TOL if refining else _DEFAULT_TOL
        return check_number("tol", self.tol, 0, 1)

    def _read_refine(self, kernel: GraphKernel, prior: Array | str | None) -> bool:
        """Whether the solution is to be refined."""
        if isinstance(self.refine, str) and self.refine == "auto":
            textbook = isinstance(kernel, Kernel) or self.kernel == "nearest_neighbors"
            return self.objective == "harmonic" and isinstance(prior, str) and not textbook
        if not isinstance(self.refine, bool | np.bool_):
            raise ValueError(f"refine={self.refine!r} must be True, False or 'auto'.")
        if self.refine and not isinstance(prior, str):
            raise ValueError(
                f"refine=True chooses the classes' masses itself, so it cannot keep class_prior="
                f"{self.class_prior!r}. Leave one of the two at 'auto'."
            )
        return bool(self.refine)

    def _extend(self, X: Points) -> Array:
        return as_shares(self._graph.extend(X, self._node_shares, self._n_threads))


def _read_classes(nodes: Nodes, labelled: Array, labels: Array) -> tuple[Array, Array, Weights]:
    """The classes, the labelled rows that have a weight, and the indicators of their classes."""
    weighted = have_weight(nodes, labelled)
    classes, codes = np.unique(labels[weighted], return_inverse=True)
    return classes, np.flatnonzero(labelled)[weighted], indicator(codes, len(classes))
