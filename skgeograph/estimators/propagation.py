"""Semi-supervised classification on a kernel graph."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ..engine.propagation.objectives import OBJECTIVES
from ..engine.propagation.suggest import doubt_of
from ..graph.blocks.arrays import is_dask
from ..graph.blocks.given import with_entries
from ..graph.build import build_graph
from ..graph.classes import (
    HeldOut,
    Task,
    extend_classes,
    hold_out_plainly,
    solve_and_refine,
    solve_plainly,
)
from ..graph.familiarity import remoteness, smoothed_support
from ..graph.labels import representatives, suggest_distinct_rows, warn_of_empty_rows
from ..graph.nodes import Nodes
from ..graph.presets import GraphKernel
from ..graph.reading import purpose_of
from ..graph.row_graph import row_graph
from ..graph.rows import check_sample_weight
from ..kernels import Kernel, LocallyScaled
from ..utils.caller import warn_caller
from ..utils.parallel import single_threaded_blas
from ..utils.typing import Array, Points
from ..utils.validation import check_count, check_number, check_option
from ._docs import with_shared_docs
from ._graph_base import GraphEstimator
from ._lazy import answers_with_given, by_blocks, predicted_with, take_rows
from ._targets import (
    Labels,
    encode_labels,
    read_class_priors,
    read_labels,
    read_refine,
    with_given_labels,
)

_DEFAULT_ALPHA = 0.99
# Refined probabilities do not depend on the last digits of the solution.
_DEFAULT_TOL, _REFINED_TOL = 1e-5, 1e-3
# Lower odds against a label list more right ones, and higher odds miss more wrong ones.
_ISSUE_ODDS = 5.0


@with_shared_docs
class LaplacianLabelPropagation(ClassifierMixin, GraphEstimator):
    """Label every row from a few labelled ones, by solving a Laplacian system.

    See :ref:`labels`.

    Parameters
    ----------
    %(kernel)s
    objective : {"harmonic", "spreading", "poisson"}, default="harmonic"
        "harmonic" keeps the labels and is the limit of scikit-learn's LabelPropagation.
        "spreading" may overrule labels and is the limit of its LabelSpreading. "poisson"
        treats labels as sources of current.
    alpha : float, default=0.99
        For "spreading": the share, in (0, 1), that a point takes from its neighbours.
    class_prior : "auto", None, dict or array-like of shape (n_classes,), default="auto"
        The classes' shares of the unlabelled rows. "auto" estimates them. A dict by class, or an
        array in the order of `classes_`, gives them; for tags, the share of rows that has each.
        None gives the plain solution of the objective.
    refine : bool or "auto", default="auto"
        Whether the solution and a kernel classifier are weighed by how well they predict held-out
        labels, which gives calibrated probabilities. "auto" refines the harmonic objective, unless
        the kernel is named by its formula or is "nearest_neighbors", or `class_prior` is None.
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
        The labels, sorted. For tags, the numbers of their columns.
    transduction_ : ndarray of shape (n_samples,) or (n_samples, n_tags)
        The label of each row, or its tags as zeros and ones.
    label_distributions_ : ndarray of shape (n_samples, n_classes)
        The probability of each class or tag in each row. It is calibrated if the fit is refined.
    held_out_distributions_ : ndarray of shape (n_samples, n_classes)
        The same, but a labelled row has what the fit would say without its label. If the fit is not
        refined, the first access solves again for each of five folds.
    held_out_score_ : float
        The accuracy of those on the labelled rows. The only label of a class counts as an error.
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

    _row_attributes = ("transduction_", "label_distributions_", "_predicted")
    # An estimator that was saved in format 1 has no attribute of this name.
    refine: bool | str = "auto"
    _are_tags = False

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
        y : array-like of shape (n_samples,) or (n_samples, n_tags)
            Numbers or names, with a marker (see `unlabeled`) where a row has none. Or several tags
            a row, each 0, 1 or that marker.
        %(weights)s

        Returns
        -------
        LaplacianLabelPropagation
            The fitted estimator.
        """
        with self._fitting() as run:
            objective = check_option("objective", self.objective, OBJECTIVES)
            alpha = self._read_alpha()
            nodes, kernel, held_y = self._read_nodes(X, y, sample_weight, run, strata="classes")
            refining = self._read_refine(kernel)
            labels = read_labels(held_y, self.unlabeled, len(nodes.rows))
            tasks = self._read_tasks(nodes, labels, objective, alpha, self._read_tol(refining))
            labelled = np.unique(np.concatenate([task.rows for task in tasks]))
            nodes = nodes.coarsen_around(labelled, kernel, run)
            graph = build_graph(nodes, kernel, "classes", tasks[0].n_classes, run)
            warn_of_empty_rows(nodes, graph)
            solve = solve_and_refine if refining else solve_plainly
            solutions = [solve(nodes, graph, task, run) for task in tasks]
            shares, supports, models, held_out, n_iter = zip(*solutions)
            self._keep(graph)
            self.n_iter_, self._models = max(*n_iter, 1), list(models)
            self._tasks = [task._asdict() for task in tasks]
            self._held_out = [each and tuple(each) for each in held_out]
            self._node_shares = self._side_by_side(shares)
            self._node_support = smoothed_support(graph, np.mean(supports, axis=0))
            self._labelled_nodes = np.unique(nodes.holding(labelled))
            self._node_rows = representatives(nodes, labelled[self._has_label[labelled]])
            self._row_shares = nodes.to_rows(self._node_shares, self._extend)
            self._row_support = nodes.to_rows(self._node_support, self._extend_support)
        self._predicted = self.label_distributions_ = self._row_shares
        if is_dask(X):
            keep = partial(with_given_labels, unlabeled=self.unlabeled, classes=self.classes_)
            self._predicted, self.label_distributions_ = answers_with_given(
                self, "predict_proba", X, y, sample_weight, keep
            )
        self.transduction_ = _decide(self.label_distributions_, self.classes_, self._are_tags)
        return self

    @property
    def held_out_distributions_(self) -> Any:
        answers = self._held_out_answers("held_out_distributions_", AttributeError)
        table = self.label_distributions_  # It says what to do if a lazy table was not saved.
        table = self._predicted if self._sampled else table
        for column, (task, held) in enumerate(answers):
            columns = slice(column, column + 1) if self._are_tags else slice(None)
            values = self._side_by_side([held.probabilities])
            table = with_entries(table, self._in_X(task.rows), columns, values)
        return table

    @property
    def held_out_score_(self) -> float:
        answers = self._held_out_answers("held_out_score_", AttributeError)
        known, wrong = np.zeros((2, len(self._has_label)), bool)
        for task, held in answers:
            known[task.rows] = True
            wrong[task.rows] |= held.probabilities.argmax(axis=1) != task.codes
        weights = self._data.rows.weights
        return float(np.average(~wrong[known], weights=None if weights is None else weights[known]))

    @by_blocks(lambda self: (np.float64, len(self.classes_)))
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class or tag, by the model that has labelled the training rows.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            In the order of `classes_`. Those of classes sum to one.
        """
        return self._predict_rows(X, lambda rows: self._row_shares[rows], self._extend)

    @by_blocks(lambda self: (self.classes_.dtype, *self.classes_.shape[: self._are_tags]))
    def predict(self, X: Any) -> Array:
        """The most probable class of each row, or its tags that are more likely than not.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries,) or (n_queries, n_tags)
            The labels.
        """
        return _decide(self.predict_proba(X), self.classes_, self._are_tags)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the rows that have a label.

        Parameters
        ----------
        %(queries)s
        y : array-like of shape (n_queries,) or (n_queries, n_tags)
            Labels, marked as in `fit`.
        sample_weight : array-like of shape (n_queries,), default=None
            How many times each row counts.

        Returns
        -------
        float
            The share of labelled rows that are predicted right, in all of their known tags.
        """
        predicted, y, sample_weight = predicted_with(self, X, y, sample_weight)
        labels = read_labels(y, self.unlabeled, len(predicted), self.classes_)
        if labels.known.shape[1] != len(self._models):
            raise ValueError(
                f"y has {labels.known.shape[1]} columns, but that of the fit had "
                f"{len(self._models)}."
            )
        known = np.flatnonzero(labels.known.any(axis=1))
        weights = check_sample_weight(sample_weight, len(predicted))
        weights = None if weights is None else weights[known]
        if not self._are_tags:
            return float(accuracy_score(labels.values[0], predicted[known], sample_weight=weights))
        right: Array = np.ones(len(predicted), bool)
        for rows, tags, found in zip(labels.known.T, labels.values, predicted.T):
            right[rows] &= found[rows] == tags
        return float(np.average(right[known], weights=weights))

    @by_blocks(lambda self: (np.float64,))
    def score_samples(self, X: Any) -> Array:
        """How much each row is like a labelled class. It is low for unseen classes and outliers.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries,)
            About 0 for a typical training row, and in units of about their standard deviation.
        """
        self._require_kept("_node_support", "score_samples", ValueError)
        X, n_threads = self._validate_queries(X), self._n_threads
        with single_threaded_blas():
            matches = self._data.rows.match(X)
            support = self._row_support[matches]
            if (matches < 0).any():
                support[matches < 0] = self._extend_support(X[matches < 0])
            build = partial(remoteness, self._graph, self._labelled_nodes, n_threads)
            return support - self._cache.get("remoteness", build, n_threads)(X)

    def find_label_issues(self) -> Array:
        """Find the training rows whose label is probably wrong.

        Without its label, such a row is five times as likely to be of another class. After a fit
        on a Dask collection, only the rows of its sample are judged.

        Returns
        -------
        ndarray of shape (n_issues,)
            Their positions in the X of `fit`, the worst first.
        """
        answers = self._held_out_answers("find_label_issues", ValueError)
        odds = np.ones(len(self._has_label))
        for task, held in answers:
            odds[task.rows] = np.maximum(odds[task.rows], held.odds)
        return self._in_X(np.argsort(-odds, kind="stable")[: np.sum(odds > _ISSUE_ODDS)])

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
        self._require_kept("_has_label", "suggest_rows", ValueError)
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
            doubt = doubt_of(
                self._node_shares, getattr(self, "_node_support", None), self._are_tags
            )
            rows = suggest_distinct_rows(
                graph, given, self._node_rows, self._has_label, doubt, n, run
            )
        # Copies and rows without weight are suggested only when nothing else is left.
        others = ~self._has_label
        others[rows] = False
        rows = np.append(rows, np.flatnonzero(others)[: n - len(rows)])
        return self._in_X(rows)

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

    def _read_refine(self, kernel: GraphKernel) -> bool:
        textbook = isinstance(kernel, Kernel) or self._is_named("kernel", "nearest_neighbors")
        plain = textbook or self.objective != "harmonic" or self.class_prior is None
        refining = read_refine(self.refine, not plain)
        if refining and self.class_prior is None:
            raise ValueError(
                "refine=True corrects the classes' masses, so it cannot keep class_prior=None. "
                "Leave one of the two at 'auto'."
            )
        return refining

    def _read_tasks(self, nodes: Nodes, labels: Labels, *method: Any) -> list[Task]:
        """Keep the classes and the labelled rows, and return a task for each column of y."""
        self._are_tags, n_known = labels.are_tags, labels.known.sum(axis=1)
        self._has_label = n_known == n_known.max()
        self.classes_, columns = encode_labels(labels, nodes.row_weights.values)
        priors = read_class_priors(self.class_prior, self.classes_, labels.are_tags)
        n_classes = 2 if labels.are_tags else len(self.classes_)
        return [Task(*column, n_classes, prior, *method) for column, prior in zip(columns, priors)]

    def _held_out_answers(self, name: str, error: type[Exception]) -> list[tuple[Task, HeldOut]]:
        check_is_fitted(self)
        self._require_kept("_tasks", name, error)
        tasks = [Task(**task) for task in self._tasks]

        def refit() -> list[HeldOut]:
            self._data.rows.require_unchanged(every_row=True)
            with self._running() as run:
                nodes = self._data.nodes(purpose_of(self.kernel_))
                graph = build_graph(nodes, self.kernel_, "classes", tasks[0].n_classes, run)
                return [
                    HeldOut(*held) if held else hold_out_plainly(nodes, graph, task)
                    for task, held in zip(tasks, self._held_out)
                ]

        if all(self._held_out):
            return [(task, HeldOut(*held)) for task, held in zip(tasks, self._held_out)]
        return list(zip(tasks, self._cache.get("held out", refit)))

    def _require_kept(self, attribute: str, name: str, error: type[Exception]) -> None:
        if not hasattr(self, attribute):
            raise error(f"{name} needs what a fit by an earlier release does not keep. Fit again.")

    def _in_X(self, rows: Array) -> Array:
        return rows if self._positions is None else self._positions[rows]

    def _side_by_side(self, shares: Any) -> Array:
        """The shares of the classes, or that of each tag."""
        return np.column_stack([each[:, 1] for each in shares]) if self._are_tags else shares[0]

    def _extend(self, X: Points) -> Array:
        return self._side_by_side(extend_classes(self._graph, self._models, X, self._n_threads))

    def _extend_support(self, X: Points) -> Array:
        return self._graph.extend(X, self._node_support[:, None], self._n_threads)[:, 0]


def _decide(probabilities: Any, classes: Array, are_tags: bool) -> Any:
    """The labels for probabilities, which may be lazy."""
    if are_tags:
        return (probabilities > 0.5).astype(classes.dtype)
    return take_rows(classes, probabilities.argmax(axis=1))
