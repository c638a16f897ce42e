"""The sparse kernel graph as the output of a transformer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from ..engine.plan import plan
from ..graph.blocks.arrays import in_memory, is_dask_array
from ..graph.build import build_graph
from ..kernels import Kernel, LocallyScaled
from ..utils.caller import warn_caller
from ..utils.parallel import single_threaded_blas
from ..utils.stages import stage
from ..utils.typing import Points, Sparse
from ..utils.validation import compact_csr
from ._docs import with_shared_docs
from ._graph_base import SparsifyingEstimator

# A new row's sample of a complete graph has at least this many edges.
_MIN_SAMPLED_EDGES = 16
_DEFAULT_EPS = 0.3


@with_shared_docs
class KernelGraphTransformer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, SparsifyingEstimator
):
    """A sparse affinity matrix, for any estimator that takes a precomputed one.

    Parameters
    ----------
    %(kernel)s
    eps : float, default=0.3
        The spectral error, in (0, 1), allowed between the kernel's graph and the sparse one.
    %(running)s

    Attributes
    ----------
    affinity_matrix_ : scipy.sparse.csr_array of shape (n_samples, n_samples)
        The symmetric graph on the training rows, without loops.
    %(fitted)s

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from skgeograph import KernelGraphTransformer
    >>> X, _ = make_moons(500, noise=0.06, random_state=0)
    >>> graph = KernelGraphTransformer(random_state=0).fit_transform(X)
    >>> graph.shape, graph.nnz < 30 * 500
    ((500, 500), True)
    """

    def __init__(
        self,
        *,
        kernel: str | Kernel | LocallyScaled = "auto",
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        eps: float = _DEFAULT_EPS,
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
        self.eps = eps
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Build the sparse graph.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts. An edge is multiplied by the weights of its ends.

        Returns
        -------
        KernelGraphTransformer
            The fitted estimator.
        """
        with self._fitting() as run:
            if is_dask_array(X):
                raise ValueError(
                    "KernelGraphTransformer builds a graph on all rows in one process. Pass "
                    "X.compute(), or a sample of the Dask array."
                )
            eps = self._read_eps(run)
            nodes, kernel, _ = self._read_nodes(in_memory(X), None, in_memory(sample_weight), run)
            graph = build_graph(nodes, kernel, "edges", 1, run)
            self._keep(graph)
            # The edges are the output, so they are in the units of the user's weights.
            unit, of_row = nodes.row_weights.unit, nodes.of_row
            self._graph = replace(self._graph, masses=self._graph.masses * unit)
            if of_row is None or len(nodes) == len(nodes.rows):
                self._first_rows = np.arange(len(nodes))
            else:
                self._first_rows = np.unique(of_row, return_index=True)[1][-len(nodes) :]
            with stage("sparsifying"):
                if of_row is None and isinstance(self.kernel_, LocallyScaled):
                    self.affinity_matrix_ = compact_csr(graph.weights.coarse_graph.W * unit**2)
                else:
                    self.affinity_matrix_ = self._row_graph()
            if isinstance(self.kernel_, Kernel):
                self.plan_ = replace(plan(nodes.points, self.kernel_), solve=self.plan_.solve)
            elif eps != _DEFAULT_EPS:
                warn_caller(
                    f"eps={eps!r} has no effect with kernel={self.kernel!r}, whose graph is "
                    "returned exactly. It applies to a kernel that is named by its formula, such "
                    "as 'rbf'. Leave eps at its default."
                )
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Sparse:
        """Build the sparse graph, and return it.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        %(weights)s

        Returns
        -------
        scipy.sparse.csr_array of shape (n_samples, n_samples)
            A copy of `affinity_matrix_`.
        """
        return self.fit(X, y, sample_weight).affinity_matrix_.copy()

    def transform(self, X: Any) -> Sparse:
        """The edges from rows to the training rows.

        A training row gets its row of `affinity_matrix_`. Under a named kernel, a new row gets
        its heaviest edges exactly and an even sample of the others, with its true total weight.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        scipy.sparse.csr_array of shape (n_queries, n_samples)
            The weights.
        """
        X = self._validate_queries(X)
        with single_threaded_blas():
            matches = self._data.rows.match(X)
            old, new = np.flatnonzero(matches >= 0), np.flatnonzero(matches < 0)
            parts = [self.affinity_matrix_[matches[old]]]
            if len(new):
                parts.append(self._new_edges(X[new]))
        return compact_csr(sp.vstack(parts, "csr")[np.argsort(np.append(old, new))])

    @property
    def _n_features_out(self) -> int:
        return int(self.affinity_matrix_.shape[0])

    def _new_edges(self, X: Points) -> Sparse:
        """The weights from new rows to the first training row of each node."""
        n_rows = self._n_features_out
        max_edges = max(_MIN_SAMPLED_EDGES, 2 * self.affinity_matrix_.nnz // n_rows)
        edges = self._graph.edges(X, max_edges, self._n_threads)
        columns = self._first_rows[edges.indices]
        return sp.csr_array((edges.data, columns, edges.indptr), (X.shape[0], n_rows))
