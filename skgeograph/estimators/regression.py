"""Semi-supervised regression on a kernel graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from ..engine.propagation.known import extend_targets
from ..graph.blocks.arrays import is_dask
from ..graph.build import build_graph
from ..graph.labels import fill_unreached, gather_known, have_weight
from ..graph.rows import check_sample_weight
from ..kernels import Kernel, LocallyScaled
from ..utils.stages import stage
from ..utils.typing import Array, Points
from ..utils.validation import check_number
from ._docs import with_shared_docs
from ._graph_base import GraphEstimator
from ._lazy import by_blocks, predicted_with
from ._targets import read_targets


@with_shared_docs
class LaplacianRegressor(MultiOutputMixin, RegressorMixin, GraphEstimator):
    """Fill in missing targets with the smoothest function that passes through the known ones.

    It minimises the sum over all pairs of ``kernel(x, x') * (g(x) - g(x')) ** 2``.

    Parameters
    ----------
    %(kernel)s
    tol : float, default=1e-5
        The relative error of the solution in the Laplacian norm.
    %(running)s

    Attributes
    ----------
    transduction_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        The value of each row.
    n_iter_ : int
        Iterations of the solver.
    %(fitted)s

    See Also
    --------
    LaplacianLabelPropagation : The same for classes.

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph import LaplacianRegressor
    >>> X = np.arange(5.0)[:, None]
    >>> y = [0, np.nan, np.nan, np.nan, 8]
    >>> LaplacianRegressor(kernel="rbf", gamma=10).fit(X, y).transduction_.round(3)
    array([0., 2., 4., 6., 8.])
    """

    _row_attributes = ("transduction_",)

    def __init__(
        self,
        kernel: str | Kernel | LocallyScaled = "auto",
        *,
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        tol: float = 1e-5,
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
        self.tol = tol
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Extend the known targets to all rows.

        Parameters
        ----------
        %(rows)s
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets, with NaN where a row has none.
        %(weights)s

        Returns
        -------
        LaplacianRegressor
            The fitted estimator.
        """
        with self._fitting() as run:
            tol = check_number("tol", self.tol, 0, 1)
            nodes, kernel, y = self._read_nodes(X, y, sample_weight, run)
            has_target, targets = read_targets(y, len(nodes.rows))
            weighted = have_weight(nodes, has_target)
            labelled = np.flatnonzero(has_target)[weighted]
            columns = targets.reshape(len(targets), -1)[weighted]
            nodes = nodes.coarsen_around(labelled, kernel, run)
            known = gather_known(nodes, labelled, columns)
            graph = build_graph(nodes, kernel, "smooth", columns.shape[1] + 1, run)
            with stage("spreading"):
                values, reached, iterations = extend_targets(graph.weights, known, tol)
            fill_unreached(nodes, graph, values, reached, known, run)
            self._keep(graph)
            self.n_iter_ = max(iterations, 1)
            self._node_values = values.reshape(-1, *targets.shape[1:])
            if graph.interpolates and nodes.of_row is not None:
                # Rows are interpolated between coarse nodes, but labelled ones keep their value.
                nodes = replace(nodes, of_row=np.where(known.mask[nodes.of_row], nodes.of_row, -1))
            self._row_values = nodes.to_rows(self._node_values, self._extend)
        self.transduction_ = self.predict(X) if is_dask(X) else self._row_values
        return self

    @by_blocks(lambda self: (np.float64, *self._row_values.shape[1:]))
    def predict(self, X: Any) -> Array:
        """The mean of the fitted values over each row's edges to the training rows.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries,) or (n_queries, n_targets)
            The values.
        """
        return self._predict_rows(X, lambda rows: self._row_values[rows], self._extend)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination on the rows that have a target.

        Parameters
        ----------
        %(queries)s
        y : array-like of shape (n_queries,) or (n_queries, n_targets)
            The targets, with NaN where a row has none.
        sample_weight : array-like of shape (n_queries,), default=None
            How many times each row counts.

        Returns
        -------
        float
            R squared.
        """
        predicted, y, sample_weight = predicted_with(self, X, y, sample_weight)
        known, targets = read_targets(y, len(predicted))
        weights = check_sample_weight(sample_weight, len(predicted))
        return float(
            r2_score(
                targets, predicted[known], sample_weight=None if weights is None else weights[known]
            )
        )

    def _extend(self, X: Points) -> Array:
        values = self._node_values
        means = self._graph.extend(X, values.reshape(len(values), -1), self._n_threads)
        return means.reshape(-1, *values.shape[1:])
