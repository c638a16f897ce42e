"""Semi-supervised regression on a kernel graph."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from ..engine.propagation.regressor import can_refine, choose_smoothing
from ..graph.blocks.arrays import is_dask
from ..graph.build import build_graph
from ..graph.labels import gather_known, have_weight, warn_of_empty_rows
from ..graph.presets import AutoKernel, GraphKernel
from ..graph.rows import check_sample_weight
from ..graph.targets import extend_targets, solve_and_refine, solve_plainly
from ..kernels import Kernel, LocallyScaled
from ..utils.stages import stage
from ..utils.typing import Array, Points
from ..utils.validation import check_number
from ._docs import with_shared_docs
from ._graph_base import GraphEstimator
from ._lazy import answers_with_given, by_blocks, predicted_with
from ._targets import read_refine, read_targets, with_given_targets


@with_shared_docs
class LaplacianRegressor(MultiOutputMixin, RegressorMixin, GraphEstimator):
    """Fill in missing targets with a smooth function that passes through the known ones.

    The plain solution minimises the sum over all pairs of ``kernel(x, x') * (g(x) - g(x')) ** 2``.
    See :ref:`labels`.

    Parameters
    ----------
    %(kernel)s
    smoothing : float or "auto", default=0.0
        How far known targets may move. Each is averaged with what the other rows suggest, which
        counts this many times. "auto" is for noisy targets, and decides by held-out error.
    refine : bool or "auto", default="auto"
        Whether kernel ridge regression joins the plain solution, as far as held-out targets bear it
        out. "auto" refines if the kernel is the automatic one or a `LocallyScaled`.
    tol : float, default=1e-5
        The relative error of the solution in the Laplacian norm.
    %(running)s

    Attributes
    ----------
    transduction_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        The value of each row.
    smoothing_ : float
        The smoothing of the solution on the graph.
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
    # An estimator that was saved in format 1 or 2 has no attributes of these names.
    smoothing: float | str = 0.0
    refine: bool | str = "auto"

    def __init__(
        self,
        kernel: str | Kernel | LocallyScaled = "auto",
        *,
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        smoothing: float | str = 0.0,
        refine: bool | str = "auto",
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
        self.smoothing = smoothing
        self.refine = refine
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
            smoothing = self._read_smoothing()
            nodes, kernel, held_y = self._read_nodes(X, y, sample_weight, run)
            has_target, targets = read_targets(held_y, len(nodes.rows))
            weighted = have_weight(nodes.row_weights.values, has_target)
            labelled = np.flatnonzero(has_target)[weighted]
            columns = targets.reshape(len(targets), -1)[weighted]
            nodes = nodes.coarsen_around(labelled, kernel, run)
            known = gather_known(nodes, labelled, columns)
            refining = self._read_refine(kernel) and can_refine(known)
            graph = build_graph(nodes, kernel, "smooth", columns.shape[1] + 1, run)
            warn_of_empty_rows(nodes, graph)
            if smoothing is None:
                with stage("choosing the smoothing"):
                    self.smoothing_ = choose_smoothing(graph.weights, known, tol)
            else:
                self.smoothing_ = smoothing
            solve = solve_and_refine if refining else solve_plainly
            values, self._model, n_iter = solve(nodes, graph, known, self.smoothing_, tol, run)
            if refining and (smoothing is not None or self.smoothing_ == 0):
                moved = self.smoothing_ / (1 + self.smoothing_)
                values[known.mask] = known.means + moved * (values[known.mask] - known.means)
            self._keep(graph)
            self.n_iter_, self._target_shape = max(n_iter, 1), targets.shape[1:]
            if graph.interpolates and nodes.of_row is not None:
                # Rows are interpolated between coarse nodes, but labelled ones keep their value.
                nodes = replace(nodes, of_row=np.where(known.mask[nodes.of_row], nodes.of_row, -1))
            self._row_values = nodes.to_rows(values.reshape(-1, *self._target_shape), self._extend)
        self.transduction_ = self._row_values
        if is_dask(X):
            keep = with_given_targets if self.smoothing_ == 0 else None
            self.transduction_ = answers_with_given(self, "predict", X, y, sample_weight, keep)[1]
        return self

    @by_blocks(lambda self: (np.float64, *self._row_values.shape[1:]))
    def predict(self, X: Any) -> Array:
        """The value of each row, by the model that has filled in the training rows.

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

    def _read_smoothing(self) -> float | None:
        if isinstance(self.smoothing, str) and self.smoothing == "auto":
            return None
        if not isinstance(self.smoothing, numbers.Real) or not 0 <= self.smoothing < np.inf:
            raise ValueError(f"smoothing={self.smoothing!r} must be 'auto', or at least 0.")
        return float(self.smoothing)

    def _read_refine(self, kernel: GraphKernel) -> bool:
        unasked = isinstance(kernel, AutoKernel) or isinstance(self.kernel, LocallyScaled)
        return read_refine(self.refine, unasked)

    def _extend(self, X: Points) -> Array:
        values = extend_targets(self._graph, self._model, X, self._n_threads)
        return values.reshape(-1, *self._target_shape)
