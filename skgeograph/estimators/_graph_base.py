"""The base of the graph estimators: rows in, a graph on nodes, and answers for later rows.

A fit merges rows into *nodes* (equal rows always; close ones when there are very many), solves
on the nodes' graph, and keeps the nodes, so that it can extend its answer to new rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from ..engine.affinity.out_of_sample import kernel_average, local_average, weighted_average
from ..engine.geometry.duplicates import RowIndex, equal_rows, near_copies, varying_columns
from ..engine.neighbors import TREE_DIMENSIONS, NeighborIndex
from ..engine.plan import Plan
from ..engine.solve.base import Graph
from ..kernels import Kernel, LocallyScaled
from ..utils.pairwise import unit_rows
from ..utils.parallel import resolve_threads, single_threaded_blas
from ..utils.typing import Array, Points
from ..utils.validation import check_option, compact_csr, refuse_negative
from ._base import KernelEstimator, Run
from ._graphs import Candidate, candidates, merge_cells, settle_gamma, warn_of_sampling
from ._kernel_choice import Aim, read_kernel
from ._validation import Nodes, check_sample_weight, check_X, merge_rows, own_copy

# Cells are far apart beside the rows in them, so a row averages only its few nearest.
_NEAREST_CELLS = 4
# Squared distances leave the range of float64 beyond these spreads.
_SPREAD_RANGE = (1e-120, 1e120)


def _unshrunk(means: Array, shrinkage: Array | float) -> Array:
    # Where nothing is left of an eigenvector, dividing would only amplify rounding.
    return means / np.where(np.abs(shrinkage) > 1e-9, shrinkage, 1)


class GraphEstimator(KernelEstimator):
    """What the estimators on a graph Laplacian share."""

    gamma: float | None
    n_neighbors: int
    metric: str
    kernel_: Kernel | LocallyScaled | str
    plan_: Plan
    # The nodes' points (None if precomputed), and their scales under a locally scaled kernel.
    _points: Points
    _scales: Any

    def _read(self, X: Any, sample_weight: Any, run: Run, min_rows: int = 1) -> Nodes:
        """Check the input, keep the rows, settle `kernel_` as far as it can be, and merge."""
        with run.stage("reading the rows"):
            X = check_X(self, X, reset=True, min_rows=min_rows)
            self._cosine = check_option("metric", self.metric, ("euclidean", "cosine")) == "cosine"
            kernel = read_kernel(self.kernel, self.gamma, self.n_neighbors, X.shape[1])
            self._rows = own_copy(X, X)
            self._row_weights = check_sample_weight(sample_weight, X.shape[0])
            self._columns: Array | None = None
            self._in_cells = False
            self.kernel_ = kernel
            nodes = self._merge_rows()
            self.kernel_ = settle_gamma(kernel, nodes, run)
            return nodes

    def _merge_rows(self) -> Nodes:
        spread = float(self._rows.max()) - float(self._rows.min())
        if spread and not _SPREAD_RANGE[0] < spread < _SPREAD_RANGE[1]:
            raise ValueError(f"X spans {spread:.1e}, too far from 1 to be squared. Rescale X.")
        if self.kernel_ == "precomputed":
            if self._rows.shape[0] != self._rows.shape[1]:
                raise ValueError(
                    f"With kernel='precomputed', X must be square, not {self._rows.shape}."
                )
            nodes = merge_rows(self._rows, self._row_weights, lambda rows: None)
            if nodes.of_row is None:
                return nodes
            self._columns = nodes.of_row >= 0
            return nodes._replace(points=self._place(nodes.points))
        self._columns = None
        points = self._place(self._rows)
        # Neighbours ignore constant columns. A named kernel needs them for later rows.
        from_data = not isinstance(self.kernel_, Kernel)
        if from_data and self.kernel_ != "rbf" and not sp.issparse(points):
            self._columns = varying_columns([points])
            if self._columns is not None:
                points = np.ascontiguousarray(points[:, self._columns])
        # Scales chosen from the data would shrink to the jitter among near-copies.
        return merge_rows(points, self._row_weights, near_copies if from_data else equal_rows)

    def _place(self, X: Points) -> Points:
        """Rows as points of the space in which the kernel works."""
        if self.kernel_ != "precomputed":
            if sp.issparse(X) and X.shape[1] <= 8:
                X = X.toarray()
            if self._cosine:
                X, norms = unit_rows(X.astype(np.float64, copy=False))
                # At the origin a zero row would be everyone's neighbour, so it gets its own axis.
                marks = 1.0 * (norms == 0)[:, None]
                X = compact_csr(sp.hstack([X, marks])) if sp.issparse(X) else np.hstack([X, marks])
        if self._columns is None:
            return X
        return X[:, self._columns] if sp.issparse(X) else np.ascontiguousarray(X[:, self._columns])

    def _merge_cells(
        self, nodes: Nodes, run: Run, eps: float | None, least: int = 0, pinned: Array | None = None
    ) -> Nodes:
        with run.stage("merging close points"):
            cells = merge_cells(nodes, self.kernel_, eps, run.n_threads, least, pinned)
        self._in_cells |= cells is not None
        return cells or nodes

    @property
    def _interpolates(self) -> bool:
        """Whether rows get values between those of their cells, which takes a cheap search."""
        return self._in_cells and self._points.shape[1] <= TREE_DIMENSIONS

    def _candidates(self, nodes: Nodes, run: Run, columns: int, aim: Aim) -> Iterator[Candidate]:
        return candidates(nodes, self.kernel_, run, columns, aim)

    def _adopt(self, nodes: Nodes, chosen: Candidate) -> None:
        """Keep what extending an answer from these nodes will need."""
        self.kernel_, self._scales, self._damping = chosen.kernel, chosen.scales, chosen.damping
        self._points = None if chosen.kernel == "precomputed" else nodes.points
        self._masses = np.array(chosen.graph.masses)
        if self._sampled and isinstance(chosen.kernel, Kernel):
            warn_of_sampling(chosen.kernel, self._rows.shape[0], nodes, chosen.graph)

    @contextmanager
    def _graph(self, nodes: Nodes, run: Run, columns: int, aim: Aim) -> Iterator[Graph]:
        """The kernel's graph. `plan_` records what has run on it when the block ends."""
        chosen = next(self._candidates(nodes, run, columns, aim))
        self._adopt(nodes, chosen)
        yield chosen.graph
        self.plan_ = chosen.plan()

    def _nearest_among(self, known: Array) -> Array:
        """For each node outside the mask `known`, the place among the known of the nearest."""
        index = NeighborIndex(self._points[known], resolve_threads(self.n_jobs))
        return index.query(self._points[~known], 1)[1][:, 0]

    def _index(self) -> NeighborIndex:
        threads = resolve_threads(self.n_jobs)
        return self._cache.get(f"index {threads}", lambda: NeighborIndex(self._points, threads))

    def _average(self, X: Points, values: Array, eigenvalues: Array | float = 0.0) -> Array:
        """The mean of the nodes' values at each row, weighted by the row's edges to them.

        Taking means shrinks an eigenvector of the Laplacian; given `eigenvalues`, that is undone.
        """
        points, kernel = self._place(X), self.kernel_
        if isinstance(kernel, LocallyScaled):
            k = min(_NEAREST_CELLS if self._in_cells else kernel.n_neighbors, len(values))
            pulls = self._masses * self._damping
            return local_average(kernel, self._index(), k, self._scales, pulls, points, values)
        if not isinstance(kernel, Kernel):
            return _unshrunk(weighted_average(points, self._masses, values), 1 - eigenvalues)
        threads = resolve_threads(self.n_jobs)
        means, totals = kernel_average(kernel, self._points, self._masses, points, values, threads)
        if not totals.all():
            means[totals == 0] = values[self._index().query(points[totals == 0], 1)[1][:, 0]]
        # The graph has no loops, but a later row is tied to its twin among the nodes.
        own = kernel.diagonal(points.astype(np.float64, copy=False))
        twin = np.divide(own, totals, out=np.ones(len(own)), where=totals > own)
        return _unshrunk(means, 1 - eigenvalues * (1 - twin[:, None]))

    def _on_rows(self, nodes: Nodes, values: Array, extend: Callable[[Points], Array]) -> Array:
        """The nodes' values on the training rows. Rows without weight are treated as new."""
        if nodes.of_row is None:
            return values
        result, new = values.take(nodes.of_row, axis=0), nodes.of_row < 0
        if new.any():
            result[new] = extend(self._rows[new])
        return result

    def _answer(
        self, X: Any, fitted: Callable[[Array], Array], extend: Callable[[Points], Array]
    ) -> Array:
        """`fitted` of the row numbers for rows that were in the fit, and `extend` of the others."""
        X = self._check_later(X)
        with single_threaded_blas():
            rows = self._match(X)
            result, new = fitted(np.maximum(rows, 0)), rows < 0
            if new.any():
                result[new] = extend(X if new.all() else X[new])
        return result

    def _match(self, X: Points) -> Array:
        """For each row the training row that it equals, or -1."""
        # The training rows as a whole match themselves, even where two of them are equal.
        if X.shape == self._rows.shape and not (self._rows != X).max():
            return np.arange(X.shape[0])
        return self._cache.get("rows", lambda: RowIndex(self._rows)).find(X)

    def _check_later(self, X: Any) -> Points:
        """Rows for a fitted estimator, dense or sparse as its own were."""
        check_is_fitted(self)
        X = check_X(self, X, reset=False)
        if self.kernel_ == "precomputed":
            refuse_negative(X, "With kernel='precomputed', X")
        if sp.issparse(X) != sp.issparse(self._rows):
            return X.toarray() if sp.issparse(X) else compact_csr(X)
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self._precomputed
        return tags
